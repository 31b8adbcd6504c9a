"""What happens around every command: shared options, warnings, errors and the compile cache."""

import contextlib
import functools
import inspect
import os
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import typer

from ..errors import ConvergenceError, DesignWarning, InputError
from .options import READING, Json
from .output import Output, remark

BAD_INPUT, NOT_CONVERGED = 2, 3
Reading = dict[str, list[str]]
"""The values given for each option in `READING`."""


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Make a command of a function whose parameters `output` and `reading` stand for options."""
    own = dict(inspect.signature(function).parameters)
    del own["output"]
    shared: dict[str, tuple[Any, Any]] = {"json": (Json, False)}
    if reads := own.pop("reading", None) is not None:
        shared |= {name: (annotation, None) for name, annotation in READING.items()}

    @functools.wraps(function)
    def run(**given: Any) -> None:
        output = Output(given.pop("json"))
        if reads:
            given["reading"] = {name: words for name in READING if (words := given.pop(name))}

        def worded(message: object) -> str:
            return _with_flags(str(message), {*own, *shared})

        # A user's model may print, and standard output is for the result alone.
        with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
            warnings.simplefilter("always", DesignWarning)
            warnings.showwarning = lambda message, *_, **__: output.warn(worded(message))
            try:
                function(output=output, **given)
            except (InputError, ConvergenceError) as error:
                remark(f"Error: {worded(error)}")
                raise typer.Exit(
                    BAD_INPUT if isinstance(error, InputError) else NOT_CONVERGED
                ) from None
        output.finish()

    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)
        for name, (kind, default) in shared.items()
    ]
    run.__signature__ = inspect.Signature([*own.values(), *added])  # type: ignore[attr-defined]
    run.__annotations__ = {item.name: item.annotation for item in [*own.values(), *added]}
    return run


def _with_flags(message: str, options: set[str]) -> str:
    """The library's `name` and `name="value"` as the flags that stand for them here."""

    def flag(match: re.Match[str]) -> str:
        name, value = match[1], match[2]
        if name not in options or name in ("cohort", "pilot", "record"):
            return match[0]
        dashes = "-" if len(name) == 1 else "--"
        return dashes + name.replace("_", "-") + (" " + value.strip("\"'") if value else "")

    return re.sub(r"`(\w+)(?:=([^`]+))?`", flag, message)


def use_compile_cache() -> None:
    """Keep compiled code between runs, in a folder of this user's. JAX reads these on import."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = _cache_home() / "jtwophase"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        if os.access(folder, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _cache_home() -> Path:
    chosen = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", "")
    if os.path.isabs(chosen):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
