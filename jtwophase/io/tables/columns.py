"""Giving a column its type, in the same way whatever format it came from."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...core.text import limit_side
from ...core.types import Floats
from ...errors import InputError, coded, listing, warn
from .categories import merge_spellings
from .dates import read_dates
from .grid import Column, Grid, Hints, as_mask, blank_where
from .numbers import read_numbers, stray_error
from .peeking import Peek, is_digit

_MISSING = ["na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "nat", "null", "#null!", "\\n", "."]
# Among words these can be categories, as "none" and "-" often are.
_MISSING_AMONG_NUMBERS = ["none", "missing", "unknown", "-", "--", "–", "—", "?", "..", "._"] + [
    f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"
]
_YES = ["yes", "y", "true", "t", "ja", "oui", "si", "sí", "wahr", "vrai", "checked", "1"]
_NO = ["no", "n", "false", "f", "nein", "nej", "nee", "nei", "non", "falsch", "faux", "0"]
_NO += ["unchecked"]
ANSWERS = dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0)
_EXACT_WHOLE = 2**53
_MOST_DIGITS = 15


def read_values(grid: Grid, column: Column, hints: Hints, numeric: bool) -> pd.Series:
    """Numbers, 1 and 0 for yes and no, dates, categories or text. `numeric` demands numbers."""
    kind = column.cells.type
    if pa.types.is_dictionary(kind) and numeric:
        return read_values(grid, _as_text(column), hints, numeric)
    if pa.types.is_dictionary(kind):
        words = _without(grid, _as_text(column), hints.missing)
        categories = column.cells.to_pandas().where(as_mask(words.cells.is_valid()))
        answers = _read_answers(grid, words)
        return categories.cat.remove_unused_categories() if answers is None else answers
    if kind == pa.large_string():
        return _read_text(grid, column, hints, numeric)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return _read_stored_numbers(grid, column, hints, numeric)
    if numeric:
        raise stray_error(grid, column, as_mask(column.cells.is_valid()))
    if hints.missing and pa.types.is_temporal(kind):
        days = pc.replace_substring_regex(_as_text(column).cells, r" 00:00:00[.0]*Z?$", "")
        kept = _without(grid, replace(column, cells=days), hints.missing).cells
        column = replace(column, cells=blank_where(kept.is_null(), column.cells))
    if pa.types.is_date(kind) or (pa.types.is_timestamp(kind) and kind.tz is None):
        return column.cells.cast(pa.timestamp("us"), safe=False).to_pandas()
    return column.cells.to_pandas()


def read_labels(grid: Grid, column: Column, hints: Hints, asked: bool = False) -> pd.Series:
    """A column as text, whatever it looks like. `asked` says that the user wants it so."""
    column, usual = _as_text(column), _usual(_MISSING, hints)
    if pc.any(pc.equal(column.cells, "NA")).as_py() and "na" in usual and _are_initials(column):
        if asked:
            usual.remove("na")
        if "na" not in map(str.lower, hints.missing):
            other = (
                "a value, unless you add it to `missing`" if asked else "missing; `text` keeps it"
            )
            column.remarks.append(f"holds codes of two letters, among which 'NA' is {other}")
    return _unescaped(_without(grid, column, [*usual, *hints.missing]).cells).to_pandas()


def _are_initials(column: Column) -> bool:
    """Whether NA has the shape of the other values, as Namibia has among countries."""
    shaped, genotypes = (
        pc.all(pc.match_substring_regex(column.cells, pattern)).as_py()
        for pattern in ("^[A-Z]{2}$", "^(NA|[ACGT]{2})$")
    )
    return shaped and not genotypes


def _usual(spellings: list[str], hints: Hints) -> list[str]:
    """Those spellings of a missing value that the user has not declared to be values."""
    values = {word.lower() for word in hints.not_missing}
    return [word for word in spellings if word not in values]


def read_ids(grid: Grid, column: Column, repeats: bool = False) -> pd.Series:
    """A column as text that is present in every row and, unless it `repeats`, differs in each."""
    column = _as_text(column)
    ids = _whole_ids(grid, replace(column, cells=_unescaped(column.cells)))
    if ids.null_count:
        row = grid.rows[np.argmax(as_mask(ids.is_null()))]
        raise InputError(
            f"{grid.file}, row {row}: there is no ID in column {column.name!r}. "
            "Fill it in, or delete the row."
        )
    if repeats:
        return ids.to_pandas()
    codes = ids.dictionary_encode().indices.to_numpy()
    if (repeated := np.flatnonzero(codes != np.arange(len(codes)))).size:
        again = repeated[0]
        raise InputError(
            f"{grid.file}: ID {ids[again].as_py()!r} is in row {grid.rows[codes[again]]} and "
            f"again in row {grid.rows[again]}. "
            + coded("repeated_id", "Keep one row for each unit.")
        )
    return ids.to_pandas()


def _whole_ids(grid: Grid, column: Column) -> pa.Array:
    """Undo what programs do to whole numbers, 12.0 and R's 1e+05, where no digit was lost."""
    ids = column.cells
    if all(pc.all(pc.match_substring_regex(some, r"^\d+\.0$")).as_py() for some in (ids[:9], ids)):
        grid.assumed.append(f"IDs such as {ids.drop_null()[0].as_py()} lose their '.0'.")
        return pc.utf8_slice_codeunits(ids, 0, -2)
    exponents = as_mask(pc.match_substring_regex(ids, r"^\d([.,]\d+)?[eE]\+\d+$"))
    written_out = []
    for position in np.flatnonzero(exponents).tolist():
        text = ids[position].as_py()
        value = float(text.replace(",", "."))
        if "E" in text or value >= 1e15 or value % 1:
            raise InputError(
                f"{grid.cell(column, position)}: this ID was stored as a number and has lost its "
                "last digits. Export the file again with the IDs as text."
            )
        written_out.append(str(int(value)))
    if written_out:
        grid.assumed.append(f"IDs such as {text} are written out, as {written_out[-1]}.")
    return pc.replace_with_mask(ids, exponents, pa.array(written_out, ids.type))


def _as_text(column: Column) -> Column:
    cells = column.cells
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if pa.types.is_floating(cells.type):
        values = cells.to_numpy(zero_copy_only=False)
        known = ~np.isnan(values)
        if (np.abs(values[known]) < _EXACT_WHOLE).all() and (values[known] % 1 == 0).all():
            cells = pa.array(np.nan_to_num(values).astype(np.int64), mask=~known)
    try:
        return replace(column, cells=cells.cast(pa.large_string()))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise InputError(f"Column {column.name!r} holds {cells.type}, which is no text.") from None


def _unescaped(cells: pa.Array) -> pa.Array:
    """Take off what keeps a spreadsheet from interpreting text: '=1+1 and ="007"."""
    if not any((Peek(cells).all == ord(mark)).any() for mark in "'="):
        return cells
    cells = pc.replace_substring_regex(cells, r'^="([^"]*)"$', r"\1")
    return pc.replace_substring_regex(cells, r"^'('*[-=+@])", r"\1")


def _without(grid: Grid, column: Column, spellings: Sequence[str]) -> Column:
    """The column with these spellings of a missing value blanked."""
    lowered = pa.array([word.lower() for word in spellings], pa.large_string())
    lower = pc.ascii_lower if all(map(str.isascii, spellings)) else pc.utf8_lower
    # No usual spelling ends in a digit, which rules out nearly all cells among numbers.
    absent = ~is_digit(Peek(column.cells).last()) | any(word[-1:].isdigit() for word in spellings)
    if absent.any():
        absent[absent] = as_mask(pc.is_in(lower(column.cells.filter(absent)), lowered))
    if not absent.any():
        return column
    found = pc.unique(column.cells.filter(absent)).to_pylist()
    grid.assumed.append(f"In column {column.name!r}, missing values are written {listing(found)}.")
    return replace(column, cells=blank_where(absent, column.cells))


def _read_text(grid: Grid, column: Column, hints: Hints, numeric: bool) -> pd.Series:
    said = len(grid.assumed)
    usual = _usual([*_MISSING, *_MISSING_AMONG_NUMBERS], hints)
    bare = _without(grid, column, [*usual, *hints.missing])
    blanked = column.cells[:0] if bare is column else column.cells.filter(bare.cells.is_null())
    words = {word.lower() for word in pc.unique(blanked).drop_null().to_pylist()}
    words -= {*_MISSING, *map(str.lower, hints.missing)}
    if bare.cells.null_count == len(bare.cells) and len(words) > 1 and not numeric:
        del grid.assumed[said:]  # With no number beside them, "none" and "unknown" are categories.
        return read_labels(grid, column, hints)
    if "none" in words:
        grid.assumed.append(
            f"In column {column.name!r}, 'none' is missing, not 0. If it means zero, write 0."
        )
    bare = replace(bare, cells=_unescaped(bare.cells))
    if bare.cells.null_count < len(bare.cells):
        if (answers := _read_answers(grid, bare)) is not None:
            return answers
        if not numeric and (dates := read_dates(grid, bare, hints.day_first)) is not None:
            return dates
    if not numeric and (code := _code_example(bare.cells)) is not None:
        del grid.assumed[said:]
        grid.assumed.append(f"Column {column.name!r} is text, since it holds {code!r}.")
        return read_labels(grid, column, hints)
    if (values := read_numbers(grid, bare, hints.decimal, numeric)) is not None:
        if limits := [word for word in pc.unique(blanked).to_pylist() if limit_side(word)]:
            warn(
                f"{grid.file}: column {column.name!r} loses the values in `missing`, which biases "
                f"the estimates if they were measured. {limits[0]!r} is {limit_side(limits[0])} a "
                f"detection limit, so give it a substitute with `{limit_side(limits[0])}_limit`."
            )
        return narrowed(_without_codes(values, hints))
    del grid.assumed[said:]
    return merge_spellings(grid, column, read_labels(grid, column, hints))


def _code_example(cells: pa.Array) -> str | None:
    """A value that shows a column of digits to be codes: one that a number would change."""
    peek = Peek(cells)
    lengths = peek.lengths()
    zeros = np.flatnonzero((peek.first() == ord("0")) & (lengths > 1))
    padded = zeros[is_digit(peek.second(zeros))]
    if not len(padded) and lengths.max(initial=0) <= _MOST_DIGITS:
        return None
    if any(pc.all(pc.ascii_is_decimal(some)).as_py() is False for some in (cells[:9], cells)):
        return _dotted_code_example(cells, cells.take(padded).drop_null())
    changed = cells.take(np.union1d(padded, np.flatnonzero(lengths > _MOST_DIGITS))).drop_null()
    return changed[0].as_py() if len(changed) else None


def _dotted_code_example(cells: pa.Array, padded: pa.Array) -> str | None:
    """A code such as 038.9. Numbers that a program pads with zeros have equally many decimals."""
    if not len(padded) or not pc.all(pc.match_substring_regex(cells, r"^\d+(\.\d+)?$")).as_py():
        return None
    decimals = pc.binary_length(pc.replace_substring_regex(cells, r"^\d+", ""))
    widths = pc.binary_length(cells)
    regular = pc.count_distinct(decimals).as_py() == 1 or pc.count_distinct(widths).as_py() == 1
    return None if regular or len(padded) < 0.01 * len(cells) else padded[0].as_py()


def _read_answers(grid: Grid, column: Column) -> pd.Series | None:
    """Yes and no as 1 and 0."""
    for cells in (column.cells[:100], column.cells):
        words = {word.lower() for word in pc.unique(cells).drop_null().to_pylist()}
        if not words <= ANSWERS.keys():
            return None
    if words <= {"0", "1"} or not _letters_are_answers(words):
        return None
    boxes = "Checked is 1 and Unchecked is 0, as is a box on a form that nobody filled in"
    meaning = boxes if words & {"checked", "unchecked"} else "yes is 1 and no is 0"
    grid.assumed.append(f"In column {column.name!r}, {meaning}.")
    yes = as_mask(pc.is_in(pc.utf8_lower(cells), pa.array(_YES, cells.type)))
    return narrowed(np.where(as_mask(cells.is_valid()), yes, np.nan))


def _letters_are_answers(words: set[str]) -> bool:
    """F is false only beside true: it is also female or former, and T beside N is a tumour."""
    letters = {"t": {"f", "false", "true"}, "f": {"t", "true", "false"}}
    return all(words & others for letter, others in letters.items() if letter in words)


def _read_stored_numbers(grid: Grid, column: Column, hints: Hints, numeric: bool) -> pd.Series:
    values = column.cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    if np.isinf(values).any():
        raise stray_error(grid, column, np.isinf(values))
    if pa.types.is_integer(column.cells.type) and (np.abs(values) >= 1e15).any() and not numeric:
        return _read_text(grid, _as_text(column), hints, numeric)
    values = _without_codes(values, hints)
    absent = {word.lower() for word in hints.missing}
    named = {
        code: label for code, label in column.labels.items() if label.strip().lower() in absent
    }
    if named:
        column.remarks.append(f"is missing where its label is {listing(named.values())}")
        values = np.where(
            np.isin(values, [c for c in named if not isinstance(c, str)]), np.nan, values
        )
    if not column.labels or numeric:
        return narrowed(values)
    codes = np.unique(values[~np.isnan(values)])
    labels = [column.labels.get(code) for code in codes]
    if None in labels or len(set(labels)) < len(labels) or set(codes) <= {0, 1}:
        pairs = ", ".join(f"{code:g} = {label}" for code, label in [*column.labels.items()][:6]
                          if not isinstance(code, str))  # fmt: skip
        grid.assumed.append(f"Column {column.name!r} keeps its codes ({pairs}).")
        return narrowed(values)
    grid.assumed.append(f"Column {column.name!r} is read as its value labels, in their order.")
    positions = np.where(np.isnan(values), -1, np.searchsorted(codes, values))
    labelled = pa.array(pd.Categorical.from_codes(positions, labels, ordered=True))
    return read_values(grid, Column(column.name, labelled), hints, numeric)


def _without_codes(values: Floats, hints: Hints) -> Floats:
    """Blank the numbers, such as -99, that the user has declared missing."""
    if not hints.missing:
        return values
    codes = pd.to_numeric(pd.Series(hints.missing, dtype=object), errors="coerce").dropna()
    return np.where(np.isin(values, codes), np.nan, values) if len(codes) else values


def narrowed(values: Floats) -> pd.Series:
    """Integers where all are whole, since SAS, SPSS and Excel do not tell 2 from 2.0."""
    whole = all((some == np.rint(some)).all() for some in (values[:100], values))
    if whole and (np.abs(values) < _EXACT_WHOLE).all():
        return pd.Series(values.astype(np.int64), copy=False)
    return pd.Series(values, copy=not values.flags.writeable)
