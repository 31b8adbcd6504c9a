"""Fitted means and risks for the rows of a file."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import jtwophase as jt

from ...core.text import row_names
from ...errors import InputError
from ...io.tables.grid import Hints, name_key
from ...io.tables.reader import DataFile
from ..inputs import Inputs, about_files
from ..modelling.settings import numbers

FIGURES = ["by", "of", "estimate", "se", "lower", "upper"]
_BATCH = 1000
"""Rows at a time, since a prediction holds the covariance of all its rows."""


def read_new_rows(
    inputs: Inputs, path: Path, data: DataFile, id: str, columns: list[str], *times: str | None
) -> tuple[DataFile, str]:
    """The file, and the column that names its rows: the IDs, a label, or else their numbers.

    The model's `columns` are spelt and typed as in the study's `data`.
    """
    named = tuple(text for text in times if text is not None and numbers(text) is None)
    known = [name for name in columns if name in data.frame and name != id]
    words = tuple(name for name in known if data.frame[name].dtype.kind not in "biufmM")
    hints = Hints(columns=named, optional=(*known, id), text=(*words, id), numeric=named)
    rows = inputs.read(path, hints)
    if id in rows.frame and rows.frame[id].is_unique:
        return rows, id
    taken = {name_key(str(name)) for name in (*rows.frame, *FIGURES, "row")}
    others = tuple(name for name in rows.headers if name and name_key(name) not in taken)
    labels = []
    if others:
        with suppress(InputError):  # The predictions do not need these columns.
            more = replace(hints, optional=(*hints.optional, *others), text=(*hints.text, *others))
            rows = inputs.read(path, more)
            labels = [name for name in others if _is_label(rows, name)]
    rows.frame.insert(0, "row", rows.rows, allow_duplicates=True)
    return rows, [*labels, "row"][0]


def _is_label(rows: DataFile, name: str) -> bool:
    """Distinct numbers are more likely a measurement, unless they come first in the file."""
    if name not in rows.frame or not (values := rows.frame[name]).is_unique or values.hasnans:
        return False
    return name == rows.headers[0] or bool(pd.to_numeric(values, errors="coerce").isna().any())


def predictions(
    result: jt.Fit, rows: DataFile, key: str, at: str | None, start: str | None, level: float
) -> pd.DataFrame:
    """A row for each of the file's, and for each of the times `at`."""
    starts = None if start is None else numbers(start)
    if starts is not None and len(starts) > 1:
        raise InputError(f"`start` must be a column, or one number, not {start!r}.")
    parts = []
    times: Sequence[float | str | None] = [*(numbers(at or "") or ())] or [at]
    for time in times:
        for first in range(0, len(rows.frame), _BATCH):
            some = slice(first, first + _BATCH)
            batch = replace(rows, frame=rows.frame[some], rows=rows.rows[some])
            with about_files({"table": batch}, None if key == "row" else key):
                found = result.predict(batch.frame, time=time, start=starts or start)
            lower, upper = found.confint(level).T
            figures = {"estimate": found.coef, "se": found.se, "lower": lower, "upper": upper}
            by = {"by": time} if isinstance(time, float) else {}
            # An outcome with levels has a probability for each, named like "0[mild]".
            each = found.coef.size // len(batch.frame)
            of = {"of": [name.partition("[")[2][:-1] for name in found.names]} if each > 1 else {}
            parts.append(pd.DataFrame(by | of | figures, batch.frame.index.repeat(each)))
    found = pd.concat(parts).sort_index(kind="stable")
    given = rows.frame.loc[found.index, np.asarray(~rows.frame.columns.duplicated())]
    given = given.rename(columns={name: f"{name} (given)" for name in found})
    return pd.concat([given, found], axis="columns").set_index(key)


def as_results(predicted: pd.DataFrame, level: float, columns: list[str]) -> pd.DataFrame:
    """The predictions with the columns of `Fit.table`.

    A row with no ID or label is named by its values in `columns`.
    """
    names = [f"{predicted.index.name} {key}" for key in predicted.index]
    given = {
        name: f"{name} (given)" if f"{name} (given)" in predicted else name for name in columns
    }
    values = {name: predicted[column] for name, column in given.items() if column in predicted}
    if predicted.index.name == "row" and values:
        names = row_names(values)
    by = predicted["by"].map("by {:g}".format) if "by" in predicted else predicted.get("of", "")
    words = {"term": names, "level": by, "measure": "estimate", "name": names}
    return predicted[["estimate", "lower", "upper"]].assign(
        confidence=level, p_value=np.nan, **words
    )
