"""The exceptions and the warning that users see, and help in wording them."""

import difflib
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple, Self, SupportsIndex

_PACKAGE = str(Path(__file__).parent)
_LISTENERS: ContextVar[tuple[list[str], ...]] = ContextVar("listeners", default=())
_MUTED: ContextVar[bool] = ContextVar("muted", default=False)
_Handler = Callable[["Message"], str | None]
_HANDLERS: ContextVar[tuple[_Handler, ...]] = ContextVar("handlers", default=())


class Part(NamedTuple):
    """A stretch of a message, with what an interface needs to word it in its own way."""

    text: str
    code: str | None = None
    argument: str | None = None
    table: str | None = None
    rows: tuple[int, ...] = ()
    details: Mapping[str, object] = {}


class _WithData:
    """The data of a message, or of the exception that holds it. Any of them may be lacking."""

    def part(self, code: str) -> Part | None:
        """The first part with this code."""
        return next((part for part in message_of(self).parts if part.code == code), None)

    @property
    def code(self) -> str | None:
        codes = (part.code for part in message_of(self).parts)
        return next((code for code in codes if code not in (None, "rows", "term")), None)

    @property
    def argument(self) -> str | None:
        return next((part.argument for part in message_of(self).parts if part.argument), None)

    @property
    def table(self) -> str | None:
        return next((part.table for part in message_of(self).parts if part.table), None)

    @property
    def rows(self) -> tuple[int, ...]:
        return tuple(row for part in message_of(self).parts for row in part.rows)


class Message(_WithData, str):
    """Text that carries data. Adding with `+` keeps the data, and an f-string drops it."""

    parts: tuple[Part, ...]

    def __new__(cls, *pieces: str | Part) -> Self:
        parts: list[Part] = []
        for piece in pieces:
            if isinstance(piece, Message):
                parts += piece.parts
            else:
                parts.append(piece if isinstance(piece, Part) else Part(piece))
        message = super().__new__(cls, "".join(part.text for part in parts))
        message.parts = tuple(parts)
        return message

    def __add__(self, other: str) -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)

    def renaming(self, names: Mapping[str, str]) -> "Message":
        """With other words for these arguments or tables, which messages write in backticks."""
        parts = self.parts
        for name, new in names.items():
            parts = tuple(part._replace(text=part.text.replace(f"`{name}`", new)) for part in parts)
        return Message(*parts)


def coded(code: str, text: str, argument: str | None = None, **details: object) -> Message:
    """A fault or a remedy in the words of the Python interface, under a code for the others."""
    return Message(Part(text, code, argument, details=details))


def rows_in(table: str | None, *rows: SupportsIndex, word: str = "row") -> Message:
    """`row 3`, by position from 0. `table` is the argument that holds it, or else the cohort."""
    positions = tuple(map(int, rows))
    text = f"{word} {listing(positions)}"
    return Message(Part(text, "rows", None, table, positions, {"word": word}))


def term(text: str) -> Message:
    """A column or a term of a formula, which may well be named like an argument."""
    return coded("term", f"`{text}`")


def message_of(problem: object) -> Message:
    """What an error or a warning says, with its data."""
    said = problem.args[0] if isinstance(problem, Exception) and problem.args else problem
    return said if isinstance(said, Message) else Message(str(problem))


class InputError(_WithData, ValueError):
    """An argument, column or row cannot be used. The message says which, and what to do."""


class ConvergenceError(_WithData, RuntimeError):
    """An estimate or a design could not be reached."""


class DesignWarning(_WithData, UserWarning):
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


@contextmanager
def handling_warnings(handler: _Handler) -> Iterator[None]:
    """Pass this thread's warnings through `handler`, which returns what goes on, if anything."""
    token = _HANDLERS.set((handler, *_HANDLERS.get()))
    try:
        yield
    finally:
        _HANDLERS.reset(token)


def recall(*messages: str) -> None:
    """Have warnings kept, without issuing them again."""
    for heard in () if _MUTED.get() else _LISTENERS.get():
        heard += [message for message in dict.fromkeys(messages) if message not in heard]


def warn(message: str) -> None:
    """Issue a `DesignWarning` that points at the user's line, however deep the call."""
    if _MUTED.get():
        return
    recall(message)
    for handler in _HANDLERS.get():
        if (passed := handler(Message(message))) is None:
            return
        message = passed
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
