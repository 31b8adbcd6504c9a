"""Categories: those that a file declares, and those typed in several ways, as Male and MALE."""

import re
import unicodedata
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from .grid import Column, Grid, ask_or_assume

_MOST_CATEGORIES = 200


class Levels(NamedTuple):
    """What a file declares of a category, be it used in the file's rows or not."""

    order: list[object]
    ordered: bool
    words: dict[float, object]
    """If the column was read as 0 and 1, the label of each."""


def declared_levels(column: Column, read: pd.Series) -> Levels | None:
    """The stored categories or the value labels of a column, unless it was `read` otherwise."""
    cells, labels = column.cells, column.labels
    if pa.types.is_dictionary(cells.type):
        levels = Levels(cells.dictionary.to_pylist(), cells.type.ordered, {})
    elif codes := sorted(code for code in labels if not isinstance(code, str)):
        levels = Levels([labels[code] for code in codes], True, {})
    else:
        return None
    if isinstance(read.dtype, pd.CategoricalDtype):
        return levels
    if (
        read.dtype.kind not in "if"
        or not (shown := read.dropna().drop_duplicates()).isin([0, 1]).all()
    ):
        return None
    stored = cells.take(shown.index.to_numpy()).to_pylist()
    words = [labels.get(code) for code in stored] if labels else stored
    return None if None in words else levels._replace(words=dict(zip(shown, words, strict=True)))


def spelling_key(label: str) -> str:
    """What different spellings of one category have in common."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).removesuffix(".")


def case_may_matter(key: str) -> bool:
    """Whether this could be a code or a genotype, in which Aa is not AA."""
    return len(key) < 3 or re.fullmatch(r"(?:(\w)\W?\1\W?)+", key) is not None


def case_carries_meaning(spellings: Iterable[str]) -> bool:
    """Whether capitals stand inside these words as they do in the haplotypes DCe and DcE."""
    odd = {
        word
        for label in spellings
        for word in re.findall(r"[^\W\d_]+", label)
        if word not in (word.lower(), word.upper(), word.title())
    }
    paired = any(a != b and a == b.upper() for word in odd for a, b in pairwise(word))
    return paired or len({word.lower() for word in odd}) < len(odd) or any(len(w) < 4 for w in odd)


def merge_spellings(grid: Grid, column: Column, labels: pd.Series) -> pd.Series:
    """Give each category its most frequent spelling. Free text and codes are left alone."""
    if labels[:2000].nunique() > _MOST_CATEGORIES:
        return labels
    counts = (
        labels.value_counts(sort=False).sort_index().sort_values(ascending=False, kind="stable")
    )
    groups: dict[str, list[str]] = {}
    for label in counts.index if len(counts) <= _MOST_CATEGORIES else ():
        groups.setdefault(spelling_key(label), []).append(label)
    merged = {}
    for key, (usual, *others) in groups.items():
        if others and (case_may_matter(key) or case_carries_meaning([usual, *others])):
            question = (
                f"{grid.cell(column, int(np.argmax(labels == others[0])))}, which may or may not "
                f"be the same as {usual!r}. Write them alike, or add the column to `text` to "
                "keep them apart."
            )
            ask_or_assume(question, grid.assumed, column.recorded and not case_may_matter(key))
        for label in others:
            merged[label] = usual
            grid.assumed.append(f"In column {column.name!r}, {label!r} is read as {usual!r}.")
    return labels.replace(merged) if merged else labels
