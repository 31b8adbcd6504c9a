"""Writing files whole or not at all, strict JSON, and CSV that is safe in a spreadsheet."""

import csv
import math
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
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


def json_ready(value: Any, non_finite: Callable[[float], Any] = str) -> Any:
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
