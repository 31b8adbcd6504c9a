"""The names of files, and why one does not open."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError, suggestion

PathLike = str | os.PathLike[str]


def as_path(path: object) -> Path:
    """A file's name, with `~` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`path` must be the name of a file, not {type(path).__name__}.")
    return Path(os.path.expanduser(path))


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Word the system's reasons for not opening `path`."""
    try:
        yield
    except FileNotFoundError:
        nearby = os.listdir(path.parent) if path.parent.is_dir() else []
        hint = suggestion(path.name, nearby)
        raise InputError(
            f"There is no file {path}.{' ' + hint if hint.startswith('Did') else ''}"
        ) from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None
