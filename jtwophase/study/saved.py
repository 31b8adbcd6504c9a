"""A study record at its path: the files that it names, and that no output replaces one."""

import codecs
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pandas as pd

from ..design.result import Design
from ..errors import InputError
from ..io.archive import Record, read_record
from ..io.locking import lock_file
from ..io.writing import csv_bytes, real_path, same_file
from ..sampling.sample import Sample
from .inputs import Inputs, as_reading
from .modelling.settings import Settings
from .modelling.user_code import code_files
from .request import (
    CACHE_FAULT,
    Reading,
    Request,
)


@dataclass(frozen=True)
class SavedStudy:
    """A record, with what the command line remembers in it. None of that is trusted."""

    path: Path
    record: Record

    @classmethod
    def read(cls, path: Path) -> Self:
        return cls(path, read_record(path))

    @property
    def id(self) -> str:
        """The name of the IDs, which the command line cannot do without."""
        if self.record.id is None:
            raise InputError(
                f"{self.path} holds no IDs. Save it with save(path, cohort=..., id=...)."
            )
        return self.record.id

    @property
    def sample(self) -> Sample:
        """All that has been drawn."""
        if self.record.sample is None:
            raise InputError(f"Nothing has been drawn yet. Run: jtwophase draw {self.path}")
        return self.record.sample

    @property
    def design(self) -> Design:
        """The latest optimized design."""
        if self.record.design is None:
            raise InputError(
                f"{self.path} holds no optimized design: a first wave with no pilot has no "
                "anticipated precision. Measure it, and design the next wave with: "
                "jtwophase design --previous"
            )
        return self.record.design

    @property
    def settings(self) -> Settings:
        """The options with which the latest design was made."""
        return Settings.given(self._entries("settings")).with_roles(self.record.roles)

    def file(self, role: str) -> Path | None:
        """Where the record says that the cohort or the pilot is."""
        name = self.record.command.get(role)
        return self._beside(name) if isinstance(name, str) else None

    def labs(self) -> list[Path]:
        """The laboratory's files from which the latest design learned."""
        return [self._beside(name) for name in self._texts("labs")]

    def warnings(self) -> list[str]:
        """What the latest `design` warned of, in its own words."""
        # Earlier releases also kept what JAX said of its cache.
        return [text for text in self._texts("warnings") if not re.match(CACHE_FAULT, text)]

    def _texts(self, key: str) -> list[str]:
        texts = self.record.command.get(key)
        return [*map(str, texts)] if isinstance(texts, list) else []

    def sibling(self, ending: str) -> Path:
        """Where an output goes unless the user says."""
        return self.path.with_name(self.path.stem + ending)

    def reading(self) -> dict[Path, Reading]:
        """The options with which each file was read."""
        stored = self._entries("reading")
        return {real_path(self._beside(name)): as_reading(how) for name, how in stored.items()}

    def input_files(self) -> list[Path]:
        """The files that earlier commands read."""
        command = self.record.command
        names = [command.get("cohort"), command.get("pilot"), *self._entries("reading")]
        # A record without the list has its code files only as they were typed.
        listed = command.get("inputs")
        names += listed if isinstance(listed, list) else code_files(self.settings.models)
        return [self._beside(str(name)) for name in names if isinstance(name, str | Path)]

    def lists(self) -> dict[Path, int]:
        """The files to which the waves drawn so far were listed, or would be by default."""
        waves = range(1, 1 if self.record.sample is None else int(self.sample.wave.max()) + 1)
        named = [(self.sibling(f"-wave{wave}.csv"), wave) for wave in waves]
        named += [(self._beside(name), wave) for name, wave in self._entries("lists").items()]
        return {real_path(file): wave for file, wave in named if wave in waves}

    def with_list(self, out: Path, wave: int) -> dict[str, Any]:
        """The record's memory of commands, once `out` is the only list of `wave`."""
        others = {name: k for name, k in self._entries("lists").items() if k != wave}
        return self.record.command | {"lists": others | {_relative(out, self.path): wave}}

    def drawn_ids(self, wave: int) -> list[str]:
        ids = self.record.ids
        return [] if ids is None else ids[self.sample.wave == wave].tolist()

    def list_content(self, wave: int) -> bytes:
        """The list of IDs that goes to the laboratory."""
        content = csv_bytes(pd.DataFrame({self.record.id: self.drawn_ids(wave), "wave": wave}))
        # Excel takes a file without the mark for the local code page.
        return content if content.isascii() else codecs.BOM_UTF8 + content

    def require_not_own(self, out: Path, but_wave: int | None = None) -> None:
        """Refuse an output that belongs to the study. The list of `but_wave` may be replaced."""
        if real_path(out) == lock_file(self.path):
            raise _taken(out, f"the lock of {self.path}")
        if any(same_file(out, file) for file in self.input_files()):
            raise _taken(out, f"an input of the study in {self.path}")
        if (wave := self._wave_listed_in(real_path(out))) not in (None, but_wave):
            raise _taken(out, f"the list of wave {wave}")

    def _wave_listed_in(self, file: Path) -> int | None:
        """A list is known by its content wherever it is, and by its name once it is edited."""
        lists = self.lists() if os.path.isfile(file) else {}
        by_content = (k for k in set(lists.values()) if holds(file, self.list_content(k)))
        by_name = (wave for listed, wave in lists.items() if same_file(file, listed))
        return next(by_content, None) or next(by_name, None)

    def _entries(self, key: str) -> Mapping[str, Any]:
        entries = self.record.command.get(key)
        return entries if isinstance(entries, dict) else {}

    def _beside(self, name: str) -> Path:
        near = Path(os.path.normpath(real_path(self.path).parent / name.replace("\0", "")))
        return near.relative_to(Path.cwd()) if near.is_relative_to(Path.cwd()) else near


def require_no_input(call: Request, out: Path, but: Path | None = None) -> None:
    """Refuse an output that the command was given to read, `but` for a record that it extends."""
    files = [*call.files, *code_files(Settings.given(call.options).models)]
    if any(same_file(out, file) for file in files if file is not but):
        raise _taken(out, "an input of this command")


def require_writable(
    call: Request, study: SavedStudy, out: Path, overwrite: bool, but_wave: int | None = None
) -> None:
    """Refuse to write over an input or a file of the study, or over anything else unasked."""
    require_no_input(call, out)
    study.require_not_own(out, but_wave)
    if os.path.exists(out) and not overwrite:
        raise InputError(f"{out} exists. Choose another `out`, or pass `overwrite`.")


def _taken(out: Path, what: str) -> InputError:
    return InputError(f"{out} is {what}. Choose another `out`.")


def holds(file: Path, content: bytes) -> bool:
    """Whether `file` has exactly this content."""
    try:
        return (
            file.is_file() and file.stat().st_size == len(content) and file.read_bytes() == content
        )
    except OSError:
        return False


def remember(
    out: Path,
    settings: Settings,
    inputs: Inputs,
    earlier: SavedStudy | None = None,
    labs: Sequence[Path] = (),
    **roles: Path | None,
) -> dict[str, Any]:
    """What a record at `out` keeps of a command. Paths are relative, so the folder may move."""
    files = [*inputs.remembered, *code_files(settings.models)]
    files += filter(os.path.exists, earlier.input_files()) if earlier else ()
    lists = earlier.lists() if earlier else {}
    return {
        **{role: _relative(file, out) for role, file in roles.items() if file is not None},
        "labs": [_relative(file, out) for file in labs],
        "warnings": inputs.remarks.warnings,
        "settings": settings.chosen(),
        "reading": {_relative(file, out): how for file, how in inputs.remembered.items() if how},
        "inputs": sorted({_relative(file, out) for file in files}),
        "lists": {_relative(file, out): wave for file, wave in lists.items() if file.exists()},
    }


def _relative(file: Path, record: Path) -> str:
    try:
        return Path(os.path.relpath(real_path(file), real_path(record).parent)).as_posix()
    except ValueError:  # another drive
        return str(real_path(file))
