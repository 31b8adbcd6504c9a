"""What happens around every command: shared options, warnings and errors."""

import contextlib
import functools
import inspect
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import typer

from ..errors import ConvergenceError, DesignWarning, InputError, message_of
from ..study.request import CACHE_FAULT, Remarks, Request
from .advice import Rewording
from .cache import discard_if_broken
from .options import Json
from .output import Output, remark

BAD_INPUT, NOT_CONVERGED = 2, 3
_ABOUT_SOFTWARE = (DeprecationWarning, FutureWarning, ResourceWarning)
"""These cast no doubt on a study, so they stay out of its record and its pages."""
_Command = Callable[..., None]
_OPTIONS: dict[str, frozenset[str]] = {}
"""Those of each command."""


def command(
    before: Mapping[str, object] = {}, after: Mapping[str, object] = {}
) -> Callable[[_Command], _Command]:
    """Make a command of a function that takes a `Request`, an `Output` and then its own options.

    The help lists shared options `before` and `after` those, and every command has --json.
    """

    def decorate(function: _Command) -> _Command:
        _, _, *own = inspect.signature(function).parameters.values()
        options = [*_parameters(before), *own, *_parameters({**after, "json": Json})]
        options = [option.replace(kind=option.KEYWORD_ONLY) for option in options]
        _OPTIONS[function.__name__] = frozenset(option.name for option in options)

        @functools.wraps(function)
        def run(**given: Any) -> None:
            files = _files_read(given)
            remarks = Remarks(Rewording(function.__name__, _OPTIONS, files), remark)
            output = Output(remarks, given["json"])
            # An empty text counts as left out in a shared option, as a script may pass one.
            chosen = {name: value for name, value in given.items() if value or value == 0}
            chosen |= {option.name: "" for option in own if given[option.name] == ""}
            with _reported(remarks):
                function(
                    Request(chosen, files, remarks), output, *(given[option.name] for option in own)
                )
            output.finish()

        run.__signature__ = inspect.Signature(options)  # type: ignore[attr-defined]
        run.__annotations__ = {option.name: option.annotation for option in options}
        return run

    return decorate


def _parameters(shared: Mapping[str, object]) -> Iterator[inspect.Parameter]:
    for name, kind in shared.items():
        yield inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)


def _files_read(given: Mapping[str, object]) -> list[Path]:
    values = [value for name, value in given.items() if name not in ("out", "predict_out")]
    items = [item for value in values for item in (value if isinstance(value, list) else [value])]
    return [item for item in items if isinstance(item, Path)]


@contextlib.contextmanager
def _reported(remarks: Remarks) -> Iterator[None]:
    """Turn warnings and errors into messages that speak of the command's options."""

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if issubclass(category, _ABOUT_SOFTWARE):
            remark(f"{category.__name__}: {message}")
        elif not discard_if_broken(str(message)):
            remarks.warn(message_of(message))

    # A user's model may print, and standard output is for the result alone.
    with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
        warnings.simplefilter("always", DesignWarning)
        warnings.filterwarnings("always", CACHE_FAULT)
        warnings.showwarning = show
        try:
            yield
        except (InputError, ConvergenceError) as error:
            remark(f"Error: {remarks.reworded(message_of(error))}")
            raise typer.Exit(
                BAD_INPUT if isinstance(error, InputError) else NOT_CONVERGED
            ) from None
