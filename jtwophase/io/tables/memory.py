"""Refusing a file that would not fit in memory, before it is loaded."""

import sys
from pathlib import Path

import psutil

from ...errors import InputError

BYTES_PER_TEXT_BYTE = 8
SMALLER = "Save the columns that the study needs as a Parquet file, and list them in `columns`."
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def free_memory() -> int:
    """What this process may still take, under the limits of the machine, container and shell."""
    free = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        import resource

        used = psutil.Process().memory_info()
        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                free.append(limit - taken)
        for name in _CONTAINER_LIMITS:
            try:
                free.append(int(Path(name).read_text()) - used.rss)
            except (OSError, ValueError):
                continue  # No container, or one whose limit is "max".
    return max(0, min(free))


def require_room(file: str, needed: int, remedy: str = SMALLER, free: int | None = None) -> None:
    """Refuse a file that needs more bytes than are `free`, by default at this moment."""
    free = free_memory() if free is None else free
    if needed > free:
        raise InputError(
            f"Reading {file} needs {needed / 1e9:,.1f} GB of memory or more, and "
            f"{free / 1e9:,.1f} GB is free. {remedy}"
        )
