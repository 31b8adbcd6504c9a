"""The files of a study: how its record names them, and that no output replaces one."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..io.archive import Record
from ..io.locking import lock_file
from ..io.writing import real_path, same_file
from .inputs import Inputs
from .lists import list_content
from .settings import Settings, stored_settings
from .user_code import code_files


def require_no_input(
    out: Path,
    given: Iterable[Path | None],
    record: Record | None = None,
    path: Path = Path(),
    *,
    but_wave: int | None = None,
) -> None:
    """Refuse an output that is one of the `given` files, or belongs to the record at `path`.

    The list of `but_wave` may be replaced.
    """
    if any(same_file(out, file) for file in given if file is not None):
        raise InputError(f"{out} is an input of this command. Choose another `out`.")
    if record is None:
        return
    if real_path(out) == lock_file(path):
        raise InputError(f"{out} is the lock of {path}. Choose another `out`.")
    if any(same_file(out, file) for file in _stored_inputs(record, path)):
        raise InputError(f"{out} is an input of the study in {path}. Choose another `out`.")
    if (wave := _wave_listed_in(out, record, path)) not in (None, but_wave):
        raise InputError(f"{out} is the list of wave {wave}. Choose another `out`.")


def require_new(out: Path, overwrite: bool) -> None:
    """Refuse to write over anything unasked."""
    if os.path.exists(out) and not overwrite:
        raise InputError(f"{out} exists. Choose another `out`, or pass `overwrite`.")


def holds(file: Path, content: bytes) -> bool:
    """Whether `file` has exactly this content."""
    try:
        return (
            file.is_file() and file.stat().st_size == len(content) and file.read_bytes() == content
        )
    except OSError:
        return False


def default_list(path: Path, wave: int) -> Path:
    """Where the list of a wave goes unless the user says."""
    return path.with_name(f"{path.stem}-wave{wave}.csv")


def stored_lists(record: Record, path: Path) -> dict[Path, int]:
    """The files to which the waves drawn so far were listed, or would be by default."""
    waves = range(1, 1 if record.sample is None else int(record.sample.wave.max()) + 1)
    named = _entries(record, "lists")
    return {real_path(default_list(path, wave)): wave for wave in waves} | {
        real_path(beside(path, name)): wave for name, wave in named.items() if wave in waves
    }


def with_list(record: Record, path: Path, out: Path, wave: int) -> dict[str, Any]:
    """The record's memory of commands, once `out` is the only list of `wave`."""
    others = {name: k for name, k in _entries(record, "lists").items() if k != wave}
    return record.command | {"lists": others | {_relative(out, path): wave}}


def stored_path(record: Record, path: Path, role: str) -> Path | None:
    """Where the record at `path` says that a file is."""
    name = record.command.get(role)
    return beside(path, name) if isinstance(name, str) else None


def stored_reading(record: Record, path: Path) -> dict[Path, object]:
    """The options with which the record says that each file was read."""
    reading = _entries(record, "reading")
    return {real_path(beside(path, name)): options for name, options in reading.items()}


def remember(
    out: Path,
    settings: Settings,
    inputs: Inputs,
    earlier: tuple[Record, Path] | None = None,
    **roles: Path | None,
) -> dict[str, Any]:
    """What a record at `out` keeps of a command. Paths are relative, so the folder may move."""
    files = [*inputs.remembered, *code_files(settings.models)]
    files += filter(os.path.exists, _stored_inputs(*earlier)) if earlier else ()
    lists = stored_lists(*earlier) if earlier else {}
    return {
        **{role: _relative(file, out) for role, file in roles.items() if file is not None},
        "settings": settings.chosen(),
        "reading": {_relative(file, out): how for file, how in inputs.remembered.items() if how},
        "inputs": sorted({_relative(file, out) for file in files}),
        "lists": {_relative(file, out): wave for file, wave in lists.items() if file.exists()},
    }


def beside(record: Path, name: str) -> Path:
    """The file that a record calls `name`."""
    near = Path(os.path.normpath(real_path(record).parent / name.replace("\0", "")))
    return near.relative_to(Path.cwd()) if near.is_relative_to(Path.cwd()) else near


def _relative(file: Path, record: Path) -> str:
    try:
        return Path(os.path.relpath(real_path(file), real_path(record).parent)).as_posix()
    except ValueError:  # another drive
        return str(real_path(file))


def _entries(record: Record, key: str) -> Mapping[str, Any]:
    entries = record.command.get(key)
    return entries if isinstance(entries, dict) else {}


def _stored_inputs(record: Record, path: Path) -> list[Path]:
    listed = record.command.get("inputs")
    names = [
        record.command.get("cohort"),
        record.command.get("pilot"),
        *_entries(record, "reading"),
    ]
    # A record without the list has its code files only as they were typed.
    names += listed if isinstance(listed, list) else code_files(stored_settings(record).models)
    return [beside(path, str(name)) for name in names if isinstance(name, str | Path)]


def _wave_listed_in(file: Path, record: Record, path: Path) -> int | None:
    """A list is known by its content wherever it is, and by its name once it has been edited."""
    file = real_path(file)
    if not os.path.isfile(file):
        return None
    lists = stored_lists(record, path)
    by_content = (k for k in set(lists.values()) if holds(file, list_content(record, k)))
    by_name = (wave for listed, wave in lists.items() if same_file(file, listed))
    return next(by_content, None) or next(by_name, None)
