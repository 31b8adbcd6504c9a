"""Keeping the processes of a `jax.distributed` run in step. With one process, all is trivial."""

import hashlib
import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import ConvergenceError, InputError
from .checks import as_groups
from .devices import from_each_process
from .padding import pad
from .types import Ints

_KINDS: tuple[type[Exception], ...] = (InputError, ConvergenceError, RuntimeError)


def all_sum(local: Any) -> Any:
    """The sum over processes of a small array."""
    return from_each_process(local).sum(axis=0)


def gathered(local: NDArray[Any]) -> list[NDArray[Any]]:
    """Every process's vector, whatever their lengths."""
    lengths = from_each_process(len(local))
    padded = from_each_process(pad(local, max(lengths.max(), 1), fill=0))
    return [row[:length] for row, length in zip(padded, lengths, strict=True)]


def exchanged(local: Any) -> list[Any]:
    """Every process's Python object. They are pickled, as the processes are all the user's own."""
    if jax.process_count() == 1:
        return [local]
    packed = gathered(np.frombuffer(pickle.dumps(local), np.uint8))
    return [pickle.loads(each.tobytes()) for each in packed]


def shared_groups(labels: Any, name: str, size: int) -> tuple[NDArray[Any], Ints]:
    """Like `as_groups`, with the distinct labels of all processes."""
    with failing_together():
        own, codes = as_groups(labels, name, size)
    if len(each := exchanged(own)) == 1:
        return own, codes
    distinct, places = as_groups(pd.concat(map(pd.Series, each)), name)
    return distinct, places[sum(map(len, each[: jax.process_index()])) + codes]


@contextmanager
def failing_together() -> Iterator[None]:
    """Raise in every process if the block raises in one. The block must not communicate."""
    try:
        yield
    except Exception as error:
        kind = next((k for k, known in enumerate(_KINDS) if isinstance(error, known)), 2)
        gathered(np.frombuffer(bytes([kind]) + str(error).encode(), np.uint8))
        raise
    for process, report in enumerate(gathered(np.zeros(0, np.uint8))):
        if report.size:
            raise _KINDS[report[0]](f"In process {process}: {report[1:].tobytes().decode()}")


def require_same(values: Mapping[str, Any]) -> None:
    """Refuse to go on if a value differs between processes. Keys are the messages' subjects."""
    if jax.process_count() == 1:
        return
    digests = from_each_process(np.stack([_digest(value) for value in values.values()]))
    for subject, differs in zip(values, (digests != digests[0]).any(axis=2).T, strict=True):
        if differs.any():
            raise InputError(
                f"Processes 0 and {np.argmax(differs)} differ in {subject}. Every process must "
                "pass the same arguments but for its rows. If a formula is the cause, give it "
                "levels, knots and bounds outright, and centre or scale beforehand."
            )


def _digest(tree: Any) -> NDArray[np.uint8]:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(np.asarray(leaf).tobytes() if hasattr(leaf, "shape") else repr(leaf).encode())
    return np.frombuffer(digest.digest(), np.uint8)
