"""The compiled code that is kept between runs."""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path

from ..study.request import CACHE_FAULT


def use_compile_cache() -> None:
    """Keep compiled code between runs, in a folder of this user's. JAX reads these on import."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = _cache_home() / "jtwophase"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        if os.access(folder, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _cache_home() -> Path:
    chosen = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", "")
    if os.path.isabs(chosen):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def discard_if_broken(warning: str) -> bool:
    """Delete the entries of the function that `warning` names, if it is about the cache.

    JAX writes an entry in place and never replaces it, so one that was cut short would stay.
    """
    if not (fault := re.match(CACHE_FAULT, warning)):
        return False
    with suppress(KeyError, OSError):
        for entry in Path(os.environ["JAX_COMPILATION_CACHE_DIR"]).glob("*-cache"):
            if entry.name.startswith(f"{fault[1]}-"):
                entry.unlink(missing_ok=True)
    return True
