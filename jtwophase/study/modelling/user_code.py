"""Models that the user names as FILE.py:NAME."""

import ast
import functools
import re
import runpy
import sys
import traceback
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ...errors import DesignWarning, InputError, coded, handling_warnings, suggestion, warn
from ...io.paths import as_path, reading


def is_code(text: str) -> bool:
    """Whether `text` names an object in a Python file, and is no formula."""
    return re.fullmatch(r"[^~]+\.py(:\w*)?|~[/\\].+\.py(:\w*)?", text.strip()) is not None


def code_files(texts: Iterable[str]) -> list[Path]:
    """The Python files that `texts` name."""
    return [as_path(text.strip().rpartition(".py")[0] + ".py") for text in texts if is_code(text)]


def load_object(text: str) -> Any:
    """Run the file, once, and return the object."""
    path, name = _split(text)
    namespace = _run(path.resolve())
    if name not in namespace:
        public = [known for known in namespace if not known.startswith("_")]
        raise InputError(f"{path} defines no {name!r}. {suggestion(name, public)}")
    return namespace[name]


def words_in(text: str) -> list[str]:
    """The file's short strings, among which are the names of the columns that it reads."""
    path, _ = _split(text)
    load_object(text)
    constants = (
        node for node in ast.walk(ast.parse(path.read_bytes())) if type(node) is ast.Constant
    )
    return [
        node.value for node in constants if isinstance(node.value, str) and 0 < len(node.value) < 80
    ]


def _split(text: str) -> tuple[Path, str]:
    file, _, name = text.strip().rpartition(".py")
    if len(name) < 2:
        raise InputError(f"Name the object too, as in {file}.py:model.")
    return as_path(f"{file}.py"), name[1:]


@functools.cache
def _run(path: Path) -> dict[str, Any]:
    import jax

    with reading(path):
        path.open("rb").close()
    sys.path.insert(0, str(path.parent))
    try:
        # The file's own filters decide on its warnings.
        as_usual = handling_warnings(lambda said: warnings.warn(said, DesignWarning, stacklevel=1))
        with jax.enable_x64(True), warnings.catch_warnings(record=True) as caught, as_usual:
            namespace = runpy.run_path(str(path))
    except Exception as error:  # The user's file may raise anything.
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        where = f", line {lines[-1]}" if lines else ""
        raise InputError(
            coded("users_code", f"{path}{where}: {type(error).__name__}: {error}")
        ) from None
    finally:
        sys.path.remove(str(path.parent))
    for warning in caught:
        said = coded("users_code", f"{path}: {warning.message}")
        if issubclass(warning.category, DesignWarning):
            warn(said)
        else:
            warnings.warn(said, warning.category, stacklevel=1)
    return namespace
