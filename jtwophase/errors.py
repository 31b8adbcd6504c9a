"""The exceptions and the warning that users see, and help in wording them."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)
_LISTENERS: ContextVar[tuple[list[str], ...]] = ContextVar("listeners", default=())
_MUTED: ContextVar[bool] = ContextVar("muted", default=False)


class InputError(ValueError):
    """An argument, column or row cannot be used. The message says which, and what to do."""


class ConvergenceError(RuntimeError):
    """An estimate or a design could not be reached."""


class DesignWarning(UserWarning):
    """A result was returned, but there is reason to doubt it."""


@contextmanager
def keeping_warnings() -> Iterator[list[str]]:
    """Gather the warnings issued meanwhile, each once, so that a result can carry them all."""
    heard: list[str] = []
    token = _LISTENERS.set((*_LISTENERS.get(), heard))
    try:
        yield heard
    finally:
        _LISTENERS.reset(token)


@contextmanager
def muted() -> Iterator[None]:
    """Drop the warnings issued meanwhile, since they are about no data of the user's."""
    token = _MUTED.set(True)
    try:
        yield
    finally:
        _MUTED.reset(token)


def recall(*messages: str) -> None:
    """Have warnings kept, without issuing them again."""
    for heard in () if _MUTED.get() else _LISTENERS.get():
        heard += [message for message in dict.fromkeys(messages) if message not in heard]


def warn(message: str) -> None:
    """Issue a `DesignWarning` that points at the user's line, however deep the call."""
    if _MUTED.get():
        return
    recall(message)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DesignWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 6) -> str:
    """The first few items for a message, text in quotes: `'a', 'b' and 3 more`."""
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name or, failing that, lists them."""
    by_folded = {str(item).casefold(): str(item) for item in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"The choices are {listing(by_folded.values(), most=12)}."
