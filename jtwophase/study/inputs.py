"""Reading a command's files with the options meant for each, and naming their rows."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..errors import InputError, handling_warnings
from ..io.joining import in_files
from ..io.tables.grid import Hints, name_key
from ..io.tables.reader import DataFile, no_column, read_file, row_numbers
from .request import LIMITS, LISTS, OF_COLUMNS, READING, Reading, Remarks


@dataclass
class Inputs:
    """The files of one command."""

    remarks: Remarks
    reading: Reading
    remembered: dict[Path, Reading] = field(default_factory=dict)
    """The options with which each file was read, by this command or an earlier one."""
    _headers: set[str] = field(default_factory=set)

    def read(self, path: Path, hints: Hints) -> DataFile:
        """Read a file, and say what was assumed about it."""
        options = {**self.remembered.get(path.resolve(), {})}
        for name, words in self.reading.items():
            parts = [_with_substitute(name, word) for word in words]
            if meant := [v + end for w, end in parts if (v := _meant_for(w, path)) is not None]:
                kept = options.get(name, []) if name in (*LISTS, "keep_rows") else []
                options[name] = list(dict.fromkeys([*(w for w in kept if w not in meant), *meant]))
        self.remembered[path.resolve()] = options
        # Every file gets the flag, or its units would seem to lack a value.
        flagged: dict[str, Any] = {
            name: dict.fromkeys(
                word.rpartition("=")[0].rpartition("=")[2]
                for each in (self.reading, *self.remembered.values())
                for word in each.get(name, ())
            )
            for name in LIMITS
        }
        file = read_file(path, _with_options(replace(hints, **flagged), options))
        for note in file.assumed:
            self.remarks.assume(f"{file.name}: {note}")
        self._headers.update(file.headers)
        return file

    def read_cohort(self, path: Path, hints: Hints, number_rows: bool | None) -> DataFile:
        """Read the cohort. With `number_rows`, units without IDs are numbered from 1."""
        if number_rows and hints.id is not None:
            file = self.read(path, replace(hints, id=None, units=None))
            if name_key(hints.id) not in map(name_key, file.headers):
                file.frame.insert(0, hints.id, (file.frame.index + 1).astype(str))
                return file
        return self.read(path, hints)

    def require_options_used(self) -> None:
        """Refuse a column in --text, --numeric or the like that none of the files has."""
        given = [(name, w) for name in (*OF_COLUMNS, *LIMITS) for w in self.reading.get(name, ())]
        for word, _ in (_with_substitute(*each) for each in given):
            name = word.rpartition("=")[2]
            if not {name_key(name), name_key(word)} & {*map(name_key, self._headers)}:
                raise no_column("The input", name, self._headers)


def as_reading(stored: object) -> Reading:
    """The reading options in a record, whatever has been done to it."""
    options = stored if isinstance(stored, dict) else {}
    lists = {name: words for name, words in options.items() if isinstance(words, list) and words}
    return {name: [*map(str, words)] for name, words in lists.items() if name in READING}


@contextmanager
def about_files(files: Mapping[str, DataFile], id: str | None = None) -> Iterator[None]:
    """Have the errors and warnings of the block name these files and their rows."""
    try:
        with handling_warnings(lambda warning: in_files(warning, files, id)):
            yield
    except InputError as error:
        raise InputError(in_files(error, files, id)) from None


def _with_substitute(name: str, word: str) -> tuple[str, str]:
    """`word` without the =VALUE of a detection limit, and that ending."""
    if name not in LIMITS:
        return word, ""
    column, equals, value = word.rpartition("=")
    if not column:
        raise InputError(
            f"`{name}` needs a column and its substitute, as in x=limit, not {word!r}."
        )
    return column, equals + value


def _meant_for(word: str, path: Path) -> str | None:
    """The value of VALUE or of FILE=VALUE, unless it is meant for another file."""
    file, equals, value = word.partition("=")
    if equals and (
        file == path.name or (os.path.isfile(file) and Path(file).resolve() == path.resolve())
    ):
        return value
    return None if equals and re.search(r"\.[A-Za-z]\w*$", file) else word


def _with_options(hints: Hints, options: Reading) -> Hints:
    values: dict[str, Any] = {name: words[-1] for name, words in options.items()}
    values |= {name: (*getattr(hints, name), *options.get(name, ())) for name in LISTS}
    for name in LIMITS:
        pairs = (word.rpartition("=") for word in options.get(name, ()))
        values[name] = getattr(hints, name) | {column: rule for column, _, rule in pairs}
    if "header" in values:
        if not values["header"].isdecimal():
            raise InputError(f"`header` must be a row number, not {values['header']!r}.")
        values["header"] = int(values["header"])
    values["keep_rows"] = row_numbers(options.get("keep_rows", ()))
    for name in values.keys() & {"day_first", "row_names"}:
        if values[name] not in ("yes", "no"):
            raise InputError(f"`{name}` must be yes or no, not {values[name]!r}.")
        values[name] = values[name] == "yes"
    return replace(hints, **values)
