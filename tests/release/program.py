"""The `jtwophase` program, run in this process so that it shares compiled code."""

import contextlib
import io
import os
import pkgutil
import shlex
import sys
import tomllib
from pathlib import Path
from unittest import mock

import jtwophase as jt


def run(line):
    """The exit status, standard output and standard error of a command."""
    project = tomllib.loads((Path(jt.__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    main = pkgutil.resolve_name(project["project"]["scripts"]["jtwophase"])
    with (
        mock.patch.object(sys, "argv", ["jtwophase", *shlex.split(line)]),
        mock.patch.object(sys, "excepthook", sys.excepthook),
        # Naming a cache keeps the program from making one in the home folder.
        mock.patch.dict(os.environ, JAX_COMPILATION_CACHE_DIR=""),
        contextlib.redirect_stdout(io.StringIO()) as output,
        contextlib.redirect_stderr(io.StringIO()) as remarks,
    ):
        try:
            status = main()
        except SystemExit as stop:
            status = stop.code
    return status or 0, output.getvalue(), remarks.getvalue()
