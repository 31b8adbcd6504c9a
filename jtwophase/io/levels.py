"""Giving a category the same levels in all files of a study, whichever of them comes first."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import pandas as pd

from ..core.variables import holds_categories
from ..errors import listing, warn
from .tables.categories import case_may_matter, spelling_key
from .tables.reader import DataFile


def with_shared_levels(files: Sequence[DataFile], skip: Collection[str | None]) -> list[DataFile]:
    """The cohort and the other `files`, with one spelling and one order for each category."""
    files = [replace(file, frame=file.frame.copy(deep=False)) for file in files]
    for name in dict.fromkeys(n for file in files[1:] for n in file.frame if n not in skip):
        having = [file for file in files if name in file.frame and file.frame[name].notna().any()]
        if len(having) < 2 or not any(holds_categories(file.frame[name]) for file in having):
            continue
        columns = [_in_words(file, name) for file in having]
        if not all(map(holds_categories, columns)):
            continue  # The join refuses numbers beside words.
        declared = [file.levels[name] for file in having if name in file.levels]
        # Capitals sort first, so one file's style must win: the cohort's, or else the fullest's.
        ranks = [
            (
                file is not files[0],
                name not in file.levels,
                -v.count(),
                sorted(map(str, v.unique())),
            )
            for file, v in zip(having, columns, strict=True)
        ]
        usual = _spellings([columns[k] for k in sorted(range(len(ranks)), key=ranks.__getitem__)])
        columns = [values.astype(object).map(usual) for values in columns]
        kind: pd.CategoricalDtype | None = None
        if declared:
            ordered = any(each.ordered for each in declared)
            by_key = {spelling_key(str(word)): word for word in usual.values()}
            orders = [
                [usual.get(word, by_key.get(spelling_key(str(word)))) for word in each.order]
                for each in declared
                if each.ordered == ordered
            ]
            kind = _in_order(name, {*usual.values()}, orders, ordered)
        for file, values in zip(having, columns, strict=True):
            file.frame[name] = values if kind is None else values.astype(kind)
    return files


def _in_words(file: DataFile, name: str) -> pd.Series:
    """A file that happens to hold only the labels no and yes has been read as 0 and 1."""
    words = file.levels[name].words if name in file.levels else {}
    return file.frame[name].map(words) if words else file.frame[name]


def _spellings(columns: list[pd.Series]) -> dict[object, object]:
    """For each label, its spelling in the first of `columns` that has it."""
    groups: dict[str, list[object]] = {}
    apart: set[str] = set()
    for values in columns:
        keys = {label: spelling_key(str(label)) for label in values.dropna().unique()}
        apart.update(key for key, times in Counter(keys.values()).items() if times > 1)
        for label, key in keys.items():
            groups.setdefault(key, []).append(label)
    return {
        label: label if key in apart or case_may_matter(key) else labels[0]
        for key, labels in groups.items()
        for label in labels
    }


def _in_order(
    name: str, labels: set[object], orders: Iterable[list[object]], ordered: bool
) -> pd.CategoricalDtype:
    """The one order of `labels` that agrees with all `orders`; failing that, the alphabet's."""
    orders = [[*dict.fromkeys(word for word in order if word in labels)] for order in orders]
    steps = {step for order in orders for step in pairwise(order)}
    graph: TopologicalSorter[object] = TopologicalSorter(dict.fromkeys(labels, ()))
    for lower, higher in steps:
        graph.add(higher, lower)
    with suppress(CycleError):
        if steps.issuperset(pairwise(levels := list(graph.static_order()))):
            return pd.CategoricalDtype(levels, ordered)
    levels = sorted(labels, key=str)
    if ordered or any(order != sorted(order, key=str) for order in orders):
        warn(
            f"The files do not settle the order of the levels of {name!r}, so it is that of the "
            f"alphabet: {listing(levels)}. Give every file the same labels, or write "
            f"C({name}, levels=[...]) in the model."
        )
    return pd.CategoricalDtype(levels)
