"""Refusing a file that would not fit in memory, before it is loaded."""

from ...core.memory import free_memory
from ...errors import InputError

BYTES_PER_TEXT_BYTE = 8
SMALLER = "Save the columns that the study needs as a Parquet file, and list them in `columns`."


def require_room(file: str, needed: int, remedy: str = SMALLER, free: int | None = None) -> None:
    """Refuse a file that needs more bytes than are `free`, by default at this moment."""
    free = free_memory() if free is None else free
    if needed > free:
        raise InputError(
            f"Reading {file} needs {needed / 1e9:,.1f} GB of memory or more, and "
            f"{free / 1e9:,.1f} GB is free. {remedy}"
        )
