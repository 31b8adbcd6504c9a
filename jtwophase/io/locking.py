"""One writer at a time for a study record."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import filelock

from ..errors import InputError, warn
from .writing import real_path

_HELD: ContextVar[tuple[Path, ...]] = ContextVar("held", default=())


def lock_file(path: Path) -> Path:
    """The file that carries the lock. The record itself cannot, since a write replaces it."""
    target = real_path(path)
    return target.parent / f".{target.name}.lock"


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other threads and processes from changing `path`, or refuse if one is doing so.

    Calls may nest. The system releases the lock of a process that dies.
    """
    file = lock_file(path)
    lock = None if file in _HELD.get() else _acquire(file, path)
    token = _HELD.set((*_HELD.get(), file))
    try:
        yield
    finally:
        _HELD.reset(token)
        if lock is not None:
            # Once released it may be the next writer's. On Windows, filelock removes it.
            with suppress(OSError):
                file.unlink()
            lock.release()


def _acquire(file: Path, path: Path) -> filelock.BaseFileLock | None:
    # Nothing can change a record in such a folder, and filelock would create a missing one.
    if not (os.path.isdir(file.parent) and os.access(file.parent, os.W_OK)):
        return None
    lock = filelock.FileLock(file, timeout=0, mode=0o666)  # Colleagues share a study's folder.
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"{path} is being changed by another command. Try again when that has finished."
        ) from None
    except (OSError, NotImplementedError) as error:
        warn(f"{path} cannot be locked ({error}). Run one command on it at a time.")
        return None
    return lock
