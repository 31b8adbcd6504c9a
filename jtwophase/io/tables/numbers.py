"""Numbers as people write them: decimal commas, grouped thousands, signs and units."""

import re
import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...core.types import Bools, Floats
from ...errors import InputError
from .detection import beyond, limit_error
from .grid import NUMBER_LIKE, Column, Grid, Mark, as_mask, ask_or_assume, blank_where

_GROUPING: dict[Mark, str] = {".": ",", ",": "."}
_EVIDENCE_ROWS = 2000
_DRESSED = re.compile(
    r"([-+(]?)\s*([$€£¥]?)\s*(-?)([\d.,][\d.,' ]*?(?:e[-+]?\d+)?)\s*([%$€£]?)([-)]?)"
)
_WITH_UNIT = r"^[-+]?[\d.,]+ ?(?i:[kmµun]?g|[cm]?m|[md]?l|years?|yrs?|months?|days?|\pL+/\pL+)$"


def _pattern(mark: Mark) -> str:
    """A number whose decimal mark is `mark`. Groups of two digits are the Indian way."""
    group = f"[{_GROUPING[mark]} ']"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}})"
    return rf"^[-+]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$"


def _fits(cells: pa.Array, mark: Mark) -> Bools:
    return as_mask(pc.match_substring_regex(cells, _pattern(mark)))


def _as_floats(cells: pa.Array) -> Floats:
    return cells.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)


def read_numbers(grid: Grid, column: Column, decimal: Mark | None, required: bool) -> Floats | None:
    """A text column as numbers, or `None` if it is one of words and numbers are not `required`."""
    cells = column.cells
    plain = _plain_numbers(cells)
    if plain is not None and not _may_be_grouped(grid, column, plain, decimal):
        _remark_on_spelling(column, plain)
        return plain
    if not required and not _has_many_digits(cells):
        return None
    stored = np.zeros(len(cells), bool) if column.stored_numbers is None else column.stored_numbers
    stored = stored & as_mask(cells.is_valid())
    said = len(column.remarks)
    typed, fits = _bare_numbers(column, stored)
    mark = max(fits, key=lambda mark: fits[mark].sum())
    if (stray := as_mask(typed.is_valid()) & ~fits[mark]).any():
        numbers = fits["."] | fits[","] | stored
        if required or _is_meant_as_numbers(cells, numbers):
            raise stray_error(grid, column, stray)
        column.remarks[said:] = []
        if numbers.any():
            if _is_censored(cells, numbers):
                ask_or_assume(str(stray_error(grid, column, stray)), grid.assumed, column.recorded)
            word, number = (cells[int(np.argmax(some))].as_py() for some in (stray, numbers))
            column.remarks.append(f"is text, since it holds {word[:40]!r} beside {number}")
        return None
    if not required and _looks_graded(cells):
        question = (
            f"{grid.cell(column, int(np.argmax(as_mask(pc.ends_with(cells, '-')))))}, which could "
            "be a grade or a negative number. Add the column to `text` or to `numeric`."
        )
        ask_or_assume(question, grid.assumed, column.recorded)
    if (fits["."] == fits[","]).all():
        mark = _settle_mark(grid, column, typed, decimal)
    elif mark == "," and decimal != "," and _comma_is_doubtful(grid, typed, decimal, required):
        question = (
            f"{grid.cell(column, int(np.argmax(fits[','] & ~fits['.'])))}, which could be a list "
            "or have a decimal comma. Add the column to `text` or to `numeric`."
        )
        ask_or_assume(question, grid.assumed, column.recorded)
    values = _as_floats(_with_point(typed, mark))
    values[stored] = _as_floats(cells.filter(stored))
    if np.isinf(values).any():
        raise stray_error(grid, column, np.isinf(values))
    if mark == ",":
        grid.assumed.append("Numbers have a decimal comma.")
    return values


def _remark_on_spelling(column: Column, values: Floats) -> None:
    """Say so where the first rows show that codes may have been taken for numbers."""
    some = column.cells[:_EVIDENCE_ROWS]
    odd = some.filter(pc.match_substring_regex(some, r"^(0\d+\.\d+|\d+[eE]\d+)$"))
    known = values[:_EVIDENCE_ROWS][as_mask(some.is_valid())]
    if len(odd):
        text = odd[0].as_py()
        column.remarks.append(f"is numbers, so {text} is {float(text):g}; `text` keeps codes")
    elif len(texts := pc.unique(some).drop_null()) > len(np.unique(known)):
        seen: dict[float, str] = {}
        for text in texts.to_pylist():
            if "." in text and (twin := seen.setdefault(float(text), text)) != text and float(text):
                column.remarks.append(f"is numbers, so {text} is {twin}; `text` keeps codes apart")
                break


def _is_censored(cells: pa.Array, numbers: Bools) -> bool:
    """Whether measurements stand beside nothing but limits, such as <0.1 or >LOQ."""
    limits = beyond(cells) | as_mask(pc.match_substring_regex(cells, "^[<>≤≥＜＞]"))
    measured = pc.unique(cells.filter(numbers))
    varied = len(measured) > 1 or not measured[0].as_py().isdecimal()
    return varied and bool((limits | numbers).sum() == len(cells) - cells.null_count)


def _looks_graded(cells: pa.Array) -> bool:
    """Accounts write 12.50- for a negative amount, but 1- and 3- are rather marks."""
    signed = cells.filter(pc.ends_with(cells, "-"))
    return len(signed) > 0 and pc.max(pc.utf8_length(cells)).as_py() == 2


def _look_listed(cells: pa.Array) -> bool:
    """Whether every comma stands between small rising numbers, as among ticked answers."""
    marked = pc.unique(cells.filter(pc.match_substring(cells, ",")))[:_EVIDENCE_ROWS].to_pylist()
    pairs = (re.fullmatch(r"([1-9]\d?),([1-9]\d?)", text) for text in marked)
    bare = pc.any(pc.ascii_is_decimal(cells)).as_py()
    return bare and bool(marked) and all(pair and int(pair[1]) < int(pair[2]) for pair in pairs)


def _comma_is_doubtful(grid: Grid, cells: pa.Array, decimal: Mark | None, required: bool) -> bool:
    """Whether the user or the rest of the file speaks against a column's decimal comma."""
    if required or decimal == ".":
        return not required
    shown = _marks_shown(grid)
    if grid.separator == "," and "." in shown:
        return True
    return "," not in shown and (grid.separator == "," or "." in shown) and _look_listed(cells)


def _bare_numbers(column: Column, stored: Bools) -> tuple[pa.Array, dict[Mark, Bools]]:
    """The cells that were typed as text, without signs, and which of them fit each decimal mark."""
    typed = blank_where(stored, column.cells)
    fits = {mark: _fits(typed, mark) for mark in _GROUPING}
    if (fits["."] | fits[","] | ~as_mask(typed.is_valid())).all():
        return typed, fits
    bare, signs = _undress(typed)
    if len(signs) > 1 or (signs == {"%"} and not _all_percent(column.cells)):
        return typed, fits
    if signs:
        sign = signs.pop()
        column.remarks.append(f"is read without its {sign} signs{': 5% is 5' * (sign == '%')}")
    if len(negative := typed.filter(pc.match_substring_regex(typed, r"^\(.*\)$|\d-$"))):
        column.remarks.append(f"has negative numbers written like {negative[0].as_py()}")
    return bare, {mark: _fits(bare, mark) for mark in _GROUPING}


def _is_meant_as_numbers(cells: pa.Array, numbers: Bools) -> bool:
    """Whether most cells are numbers, or most distinct values, as when many say "not done"."""
    with_unit = as_mask(pc.match_substring_regex(cells, _WITH_UNIT))
    numbers = numbers | (with_unit & (with_unit.sum() > 1))
    distinct, in_all = (pc.count_distinct(some).as_py() for some in (cells.filter(numbers), cells))
    most_cells = 2 * numbers.sum() >= len(cells) - cells.null_count
    return bool(most_cells or (distinct >= 5 and 2 * distinct > in_all))


def stray_error(grid: Grid, column: Column, stray: Bools) -> InputError:
    """The message for cells that are not numbers, in a column of numbers."""
    if column.cells.type == pa.large_string() and (error := limit_error(grid, column, stray)):
        return error
    first, count = int(np.argmax(stray)), int(stray.sum())
    others = f" ({count - 1:,} more rows are like it)" if count > 1 else ""
    heading = (
        " If that row holds the column names, set `header`."
        if first == 0 and _is_wordy(grid)
        else ""
    )
    return InputError(
        f"{grid.cell(column, first)}, which is not a number like the others{others}. Correct it, "
        f"add it to `missing` if it means no value, or add the column to `text`.{heading}"
    )


def _is_wordy(grid: Grid) -> bool:
    """Whether the first row holds no number, as a second row of headings would."""
    return not any(NUMBER_LIKE.fullmatch(str(other.cells[0])) for other in grid.columns)


def _plain_numbers(cells: pa.Array) -> Floats | None:
    try:
        _as_floats(cells[:100])  # A failing cast is slow, so most text is turned away here.
        values = _as_floats(cells)
    except pa.ArrowInvalid:
        return None
    return values if np.isfinite(values).sum() == len(cells) - cells.null_count else None


def _may_be_grouped(grid: Grid, column: Column, values: Floats, decimal: Mark | None) -> bool:
    """Whether the points in these numbers could all stand between thousands."""
    if (grid.separator == "," and decimal != ",") or (np.abs(values) >= 1000).any():
        return False
    pointed = as_mask(pc.match_substring(column.cells, "."))
    if column.stored_numbers is not None:
        pointed = pointed & ~column.stored_numbers
    marked = column.cells.filter(pointed)
    return len(marked) > 0 and bool(_fits(marked[:100], ",").all() and _fits(marked, ",").all())


def _has_many_digits(cells: pa.Array) -> bool:
    """A quick look, which spares columns of words the full check."""
    present = cells.drop_null()
    some = present.take(np.arange(0, len(present), max(1, len(present) // 5000)))
    digits = (pc.match_substring_regex(part, r"^[^\pL]*\p{Nd}") for part in (some, pc.unique(some)))
    return any(as_mask(found).mean() > 0.3 for found in digits)


def _undress(cells: pa.Array) -> tuple[pa.Array, set[str]]:
    """Bring other digits, spaces and minus signs to ASCII, and take off currency and % signs."""
    coded, bare = cells.dictionary_encode(), []
    signs: set[str] = set()
    for text in coded.dictionary.to_pylist():
        if not text.isascii() and not re.search("[²³¹⁰-⁹]", text):
            text = unicodedata.normalize("NFKC", text).translate(str.maketrans("−–’", "--'"))
        if match := _DRESSED.fullmatch(text.lower()):
            before, currency, inner, digits, unit, after = match.groups()
            if (sign := before + inner + after) in ("", "+", "-", "()"):
                text = ("-" if sign in ("-", "()") else "") + digits
                signs.update(currency + unit)
        bare.append(text)
    return pa.array(bare, cells.type).take(coded.indices), signs


def _all_percent(cells: pa.Array) -> bool:
    """Beside 50%, a bare 0.5 could mean either scale."""
    return bool(pc.all(pc.ends_with(cells, "%")).as_py())


def _with_point(cells: pa.Array, mark: Mark) -> pa.Array:
    for grouping in (_GROUPING[mark], " ", "'"):
        cells = pc.replace_substring(cells, grouping, "")
    return pc.replace_substring(cells, mark, ".")


def _settle_mark(grid: Grid, column: Column, cells: pa.Array, decimal: Mark | None) -> Mark:
    """The decimal mark of a column such as 1,250 and 980, from the user or the other columns."""
    marked = as_mask(pc.match_substring_regex(cells, "[.,]"))
    if not marked.any():
        return "."
    if decimal is not None:
        return decimal
    first = int(np.argmax(marked))
    shown = _marks_shown(grid)
    if len(shown) == 1:
        (mark,) = shown
    elif "." in cells[first].as_py() and grid.separator != ";" and not _look_grouped(cells, marked):
        mark = "."
    else:
        raise InputError(
            f"{grid.cell(column, first)}, in which the mark could stand before decimals or "
            "between thousands. Set `decimal` to '.' or ','."
        )
    value = _with_point(cells[first : first + 1], mark)[0].as_py()
    if value != cells[first].as_py():
        grid.assumed.append(f"In column {column.name!r}, {cells[first].as_py()} is {value}.")
    elif not shown:
        grid.assumed.append("Numbers have a decimal point; `decimal` changes that.")
    return mark


def _look_grouped(cells: pa.Array, marked: Bools) -> bool:
    """No program writes 1.250 beside 980 if both have three decimals."""
    padded = pc.any(pc.ends_with(cells.filter(marked), "0")).as_py()
    return bool(padded and marked.sum() < len(cells) - cells.null_count)


def _marks_shown(grid: Grid) -> set[Mark]:
    """The decimal marks of the columns that can be read in only one way."""
    if grid.marks is not None:
        return grid.marks
    shown: set[Mark] = set()
    listed: set[Mark] = set()
    for column in grid.columns:
        if column.cells.type == pa.large_string():
            cells = column.cells[:_EVIDENCE_ROWS]
            if column.stored_numbers is not None:
                cells = blank_where(column.stored_numbers[:_EVIDENCE_ROWS], cells)
            counts = {mark: _fits(cells, mark).sum() for mark in _GROUPING}
            mostly_numbers = 2 * max(counts.values()) > len(cells) - cells.null_count
            if mostly_numbers and counts["."] != counts[","]:
                mark = max(counts, key=counts.__getitem__)
                (listed if mark == "," and _look_listed(cells) else shown).add(mark)
    # What may be lists counts only where nothing speaks against a decimal comma.
    grid.marks = shown or (set() if grid.separator == "," else listed)
    return grid.marks
