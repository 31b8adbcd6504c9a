"""Categories that were typed in several ways, such as Male, male and MALE."""

import re
import unicodedata

import numpy as np
import pandas as pd

from ..errors import InputError
from .grid import Column, Grid

_MOST_CATEGORIES = 200


def spelling_key(label: str) -> str:
    """What different spellings of one category have in common."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).removesuffix(".")


def case_may_matter(key: str) -> bool:
    """Whether this could be a code or a genotype, in which Aa is not AA."""
    return len(key) < 3 or re.fullmatch(r"(?:(\w)\W?\1\W?)+", key) is not None


def merge_spellings(grid: Grid, column: Column, labels: pd.Series) -> pd.Series:
    """Give each category its most frequent spelling. Free text and codes are left alone."""
    if labels[:2000].nunique() > _MOST_CATEGORIES:
        return labels
    counts = (
        labels.value_counts(sort=False).sort_index().sort_values(ascending=False, kind="stable")
    )
    usual: dict[str, str] = {}
    merged = {}
    for label in counts.index if len(counts) <= _MOST_CATEGORIES else ():
        key = spelling_key(label)
        if usual.setdefault(key, label) == label:
            continue
        if case_may_matter(key):
            raise InputError(
                f"{grid.cell(column, int(np.argmax(labels == label)))}, which may or may not be "
                f"the same as {usual[key]!r}. Write them alike, or add the column to `text` to "
                "keep them apart."
            )
        merged[label] = usual[key]
        grid.assumed.append(f"In column {column.name!r}, {label!r} is read as {usual[key]!r}.")
    return labels.replace(merged) if merged else labels
