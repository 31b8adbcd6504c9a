"""Writing files whole or not at all, strict JSON, and CSV that is safe in a spreadsheet."""

import csv
import math
import os
import re
import secrets
import socket
import stat
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

from ..errors import InputError, listing


def real_path(path: Path) -> Path:
    """The file that a write to `path` replaces. Unlike `resolve`, this survives a loop of links."""
    return Path(os.path.realpath(path))


def same_file(one: Path, other: Path) -> bool:
    """Whether two names lead to one existing file, by any link or spelling."""
    try:
        return os.path.samefile(real_path(one), real_path(other))
    except (OSError, ValueError):
        return False


def require_ending(path: Path, endings: tuple[str, ...], what: str) -> None:
    """Refuse another name, and a link to another kind of file, which is likely to be an input."""
    if path.suffix.lower() not in endings:
        choice = listing(endings).replace(", ", " or ")
        raise InputError(f"The name of {what} must end in {choice}, unlike {str(path)!r}.")
    if path.exists() and real_path(path).suffix.lower() not in endings:
        raise InputError(
            f"{path} is a link to {real_path(path)}, another kind of file. Choose another name."
        )


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path whose contents replace `path` in one step, if all goes well."""
    target = real_path(path)
    scratch = _hidden_beside(target)
    try:
        mode = _mode_to_keep(path, target)
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        if mode is not None:
            scratch.chmod(mode)
        os.replace(scratch, target)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def set_aside(path: Path, still_valid: Callable[[], bool]) -> Iterator[None]:
    """Hide a file that is about to be outdated, and put it back if it is `still_valid` after all.

    A process that is killed in between leaves no file at `path`, and so no wrong one.
    """
    target = real_path(path)
    aside = _hidden_beside(target)
    try:
        if target.exists():
            os.replace(target, aside)
        yield
    finally:
        if aside.exists() and still_valid():
            os.replace(aside, target)
        aside.unlink(missing_ok=True)


def _hidden_beside(target: Path) -> Path:
    """A new scratch name. Those that killed processes of this machine left there are deleted."""
    prefix = f".jtwophase-{zlib.crc32(os.fsencode(socket.gethostname())):08x}-"
    with suppress(OSError):
        for file in target.parent.glob(f"{prefix}*"):
            owner = re.match(r"(\d{1,9})-", file.name.removeprefix(prefix))
            if owner and not psutil.pid_exists(int(owner[1])):
                with suppress(OSError):  # It may be a colleague's.
                    file.unlink()
    return target.parent / f"{prefix}{os.getpid()}-{secrets.token_hex(6)}{target.suffix}"


def _mode_to_keep(path: Path, target: Path) -> int | None:
    """The permissions of the file to be replaced. A rename would overrule any of these refusals."""
    if not os.path.lexists(target):
        return None
    # "gone/../a.csv" looks free to every check for an existing file, yet resolves to "a.csv".
    mode = path.stat().st_mode
    if not stat.S_ISREG(mode):
        raise InputError(f"{path} is not a file that can be replaced. Choose another name.")
    if not mode & 0o222:
        raise InputError(f"{path} cannot be written: it is read-only.")
    return stat.S_IMODE(mode)


def json_ready(value: object, non_finite: Callable[[float], object] = str) -> Any:
    """Plain JSON values. `non_finite` stands in for the numbers that JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): json_ready(item, non_finite) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item, non_finite) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return non_finite(value)
    return value if isinstance(value, str | int | float | None) else str(value)


def csv_bytes(frame: pd.DataFrame) -> bytes:
    """UTF-8 CSV in which no text can start a formula. The reader takes the guard off again."""
    safe = pd.DataFrame(
        {
            name: values if pd.api.types.is_numeric_dtype(values) else _guarded(values)
            for name, (_, values) in zip(_guarded(frame.columns), frame.items(), strict=True)
        }
    )
    return safe.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").encode()


def _guarded(values: pd.Series | pd.Index) -> pd.Series:
    text = pd.Series(values).astype("string")
    return text.mask(text.str.match(r"\s*'*[-=+@]", na=False), "'" + text)
