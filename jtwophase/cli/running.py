"""What happens around every command: shared options, warnings, errors and the compile cache."""

import contextlib
import functools
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import ConvergenceError, DesignWarning, InputError
from .advice import Wording
from .options import GROUPS, MODEL, MODELS, READING, Json, Words, option
from .output import Output, remark

BAD_INPUT, NOT_CONVERGED = 2, 3
Given = dict[str, Any]
"""The options of a group that were given, by name."""
Reading = dict[str, list[str]]
_IMPUTING = {
    "impute_family": Annotated[
        Words,
        option(
            MODEL,
            "The family of an --impute formula: gaussian, binomial, categorical or poisson.",
            metavar="VARIABLE=NAME",
        ),
    ],
    "ridge": Annotated[float | None, option(MODEL, "A penalty for the --impute formulas.")],
}
_GROUPS = {"models": MODELS | _IMPUTING, "groups": GROUPS, "reading": READING}
_OPTIONS: dict[str, frozenset[str]] = {}
"""Those of each command."""


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Make a command of a function, some of whose parameters stand for shared options.

    `output` stands for --json, and each name in `_GROUPS` for the options of that group.
    """
    own = inspect.signature(function).parameters
    options = [item for parameter in own.values() for item in _options_for(parameter)]
    _OPTIONS[function.__name__] = frozenset(item.name for item in options)

    @functools.wraps(function)
    def run(**given: Any) -> None:
        wording = Wording(function.__name__, _OPTIONS, _files_read(given))
        output = Output(given.pop("json"), wording)
        for group in own.keys() & _GROUPS.keys():
            values = {name: given.pop(name) for name in _GROUPS[group]}
            given[group] = {name: value for name, value in values.items() if value or value == 0}
        with _reported(output):
            function(output=output, **given)
        output.finish()

    run.__signature__ = inspect.Signature(options)  # type: ignore[attr-defined]
    run.__annotations__ = {option.name: option.annotation for option in options}
    return run


def _files_read(given: Given) -> list[Path]:
    values = [value for name, value in given.items() if name != "out"]
    items = [item for value in values for item in (value if isinstance(value, list) else [value])]
    return [item for item in items if isinstance(item, Path)]


def _options_for(parameter: inspect.Parameter) -> list[inspect.Parameter]:
    plain = parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
    if parameter.name == "output":
        return [plain.replace(name="json", annotation=Json, default=False)]
    group = _GROUPS.get(parameter.name, {}).items()
    return [plain.replace(name=name, annotation=kind, default=None) for name, kind in group] or [
        plain
    ]


@contextlib.contextmanager
def _reported(output: Output) -> Iterator[None]:
    """Turn warnings and errors into messages that speak of the command's options."""
    # A user's model may print, and standard output is for the result alone.
    with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
        warnings.simplefilter("always", DesignWarning)
        warnings.showwarning = lambda doubt, *_, **__: output.warn(str(doubt))
        try:
            yield
        except (InputError, ConvergenceError) as error:
            remark(f"Error: {output.reworded(str(error))}")
            raise typer.Exit(
                BAD_INPUT if isinstance(error, InputError) else NOT_CONVERGED
            ) from None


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
