"""Writing files whole or not at all, and CSV that is safe to open in a spreadsheet."""

import csv
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from ..errors import InputError


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path whose contents replace `path` in one step, if all goes well."""
    target = path.resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is not a file that can be replaced. Choose another name.")
    scratch = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from None
    finally:
        if scratch.exists():
            scratch.unlink()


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
