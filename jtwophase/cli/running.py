"""What happens around every command: shared options, warnings, errors and the compile cache."""

import contextlib
import functools
import inspect
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import typer

from ..errors import ConvergenceError, DesignWarning, InputError
from .options import GROUPS, MODELS, READING, Json
from .output import Output, remark

BAD_INPUT, NOT_CONVERGED = 2, 3
Given = dict[str, Any]
"""The options of a group that were given, by name."""
Reading = dict[str, list[str]]
_GROUPS = {"models": MODELS, "groups": GROUPS, "reading": READING}


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Make a command of a function, some of whose parameters stand for shared options.

    `output` stands for --json, and each name in `_GROUPS` for the options of that group.
    """
    own = inspect.signature(function).parameters
    options = [item for parameter in own.values() for item in _options_for(parameter)]

    @functools.wraps(function)
    def run(**given: Any) -> None:
        output = Output(given.pop("json"))
        for group in own.keys() & _GROUPS.keys():
            given[group] = {name: value for name in _GROUPS[group] if (value := given.pop(name))}
        with _reported(output, {option.name for option in options}):
            function(output=output, **given)
        output.finish()

    run.__signature__ = inspect.Signature(options)  # type: ignore[attr-defined]
    run.__annotations__ = {option.name: option.annotation for option in options}
    return run


def _options_for(parameter: inspect.Parameter) -> list[inspect.Parameter]:
    plain = parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
    if parameter.name == "output":
        return [plain.replace(name="json", annotation=Json, default=False)]
    group = _GROUPS.get(parameter.name, {}).items()
    return [plain.replace(name=name, annotation=kind, default=None) for name, kind in group] or [
        plain
    ]


@contextlib.contextmanager
def _reported(output: Output, options: set[str]) -> Iterator[None]:
    """Turn warnings and errors into messages that speak of the command's `options`."""
    # A user's model may print, and standard output is for the result alone.
    with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
        warnings.simplefilter("always", DesignWarning)
        warnings.showwarning = lambda doubt, *_, **__: output.warn(_with_flags(str(doubt), options))
        try:
            yield
        except (InputError, ConvergenceError) as error:
            remark(f"Error: {_with_flags(str(error), options)}")
            raise typer.Exit(
                BAD_INPUT if isinstance(error, InputError) else NOT_CONVERGED
            ) from None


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
