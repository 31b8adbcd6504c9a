"""Rows among the data that hold no unit: units of measurement, totals, notes and the like."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...core.types import Ints
from .grid import NUMBER_LIKE, Column, as_mask

_LAST_ROWS = 20
_EVIDENCE_ROWS = 1000
_UNIT = re.compile(
    r"[(\[]\D.*[)\]]|[-–%$€£]|°[cf]|[kmµμunp]?(g|mol|iu|u|eq)/[a-zµμ]+[23²³]?|[kmµμ]g|[cm]m|[md]l"
    r"|g|m|l|s|h|min|mmhg|bpm|(year|yr|month|week|day|hour|unit)s?|usd|eur|gbp|pcs",
    re.IGNORECASE,
)
_TOTAL = re.compile(
    r"((grand )?totals?|sum|summe|summa|gesamt|totale|totaal|totalt|mean|average):?", re.IGNORECASE
)
# Unlike "Total", several of these are also names and codes.
_STATISTIC = re.compile(
    r"(sub-?total|overall|all|avg|median|s\.?d|se|sem|st(an)?d(ard)?\.? ?(dev(iation)?|err(or)?)?"
    r"|st\.? ?dev|var(iance)?|min(imum)?|max(imum)?|range|iqr|n|count|missing|mittelwert|moyenne"
    r"|(total|mean|sum) [^\d]+)[.:]?",
    re.IGNORECASE,
)
_REMARK = re.compile(r"#\s|```|(notes?|source)\s*:|\(\d+ rows?( affected)?\)", re.IGNORECASE)
_CREDIT = re.compile(
    r"[*†©]+ ?\w+ |(\w+ )?(exported|generated|printed|downloaded|extracted|copyright)\b.*[ \d]",
    re.IGNORECASE,
)
_NO_NUMBER = {"na", "n/a", "nan", "-", ".", "#div/0!", "#n/a"}

Finding = tuple[int, str, bool]
"""A row's position, what it looks like, and whether the evidence is clear."""


def other_rows(columns: list[Column], used: Ints, id: int | None) -> list[Finding]:
    """What the rows at the positions `used` hold besides units. `id` is the IDs' column."""
    if len(used) < 2:
        return []
    found = [
        *_headings(columns, used),
        *_footer(columns, used, id),
        *_subtotals(columns, id),
        *_repeated_names(columns),
    ]
    # Where two rules speak of a row, a clear one comes last and wins.
    return sorted({item[0]: item for item in sorted(found, key=lambda item: item[2])}.values())


def cells_of(columns: list[Column], position: int) -> list[str]:
    """One row, with "" for a blank."""
    return [column.cells[position].as_py() or "" for column in columns]


def _has_digit(cell: str) -> bool:
    return re.search(r"\d", cell) is not None


def _headings(columns: list[Column], used: Ints) -> Iterator[Finding]:
    """The questions and import codes that Qualtrics writes, or a row of units."""
    row, below = cells_of(columns, used[0]), cells_of(columns, used[1])
    for last, cells in enumerate((row, below)):
        if all(cell.startswith('{"ImportId"') for cell in cells if cell):
            yield from ((position, "a further heading", True) for position in used[: last + 1])
    filled = [k for k, cell in enumerate(row) if cell]
    if not all(_UNIT.fullmatch(row[k]) for k in filled):
        return
    if not row[0] or any(NUMBER_LIKE.fullmatch(below[k]) for k in filled):
        # Above words, "M" is a sex and "mg" a value.
        values = [columns[k].cells.drop_null()[1:6].to_pylist() for k in filled if row[k].isalpha()]
        measured = all(not some or any(map(_has_digit, some)) for some in values)
        yield used[0], "a row of units", measured


def _repeated_names(columns: list[Column]) -> Iterator[Finding]:
    names = [column.name for column in columns]
    for position in np.flatnonzero(as_mask(pc.equal(columns[0].cells, names[0])))[:_EVIDENCE_ROWS]:
        if len(names) > 1 and cells_of(columns, position) == names:
            yield position, "a repeat of the column names", True


def _subtotals(columns: list[Column], id: int | None) -> Iterator[Finding]:
    """Totals anywhere in a column of IDs that otherwise all have digits."""
    if id is not None:
        ids = columns[id].cells
        wordy = np.flatnonzero(as_mask(pc.invert(pc.match_substring_regex(ids, r"\d"))))
        if len(wordy) <= min(_EVIDENCE_ROWS, len(ids) / 2):
            for position in wordy.tolist():
                if _TOTAL.fullmatch(re.sub("(?i)^sub-?", "", ids[position].as_py())):
                    yield position, "a total", True


def _footer(columns: list[Column], used: Ints, id: int | None) -> Iterator[Finding]:
    """Notes and summaries, from the last row up to the first that is a unit."""
    block: list[tuple[int, list[str], int, bool]] = []
    for position in used[1:][-_LAST_ROWS:][::-1]:
        row = cells_of(columns, position)
        place, *others = [k for k, cell in enumerate(row) if cell]
        summary = bool(_TOTAL.fullmatch(row[place]) or _STATISTIC.fullmatch(row[place])) and all(
            _has_digit(row[k]) or row[k].lower() in _NO_NUMBER for k in others
        )
        if others and not summary and not (place == 0 and _is_remark(row[0])):
            break
        block.append((position, row, place, summary))
    body = used[: len(used) - len(block)]
    gaps = used[:-1][np.diff(used) > 1] + 1
    gap = gaps[-1] if gaps.size and gaps[-1] > used[-1] - _LAST_ROWS else np.inf
    summaries = {row[place]: row for _, row, place, summary in block if summary}
    # A row that adds up vouches for the other summaries around it.
    adds_up = any(_adds_up(columns, row, body) for row in summaries.values())
    for position, row, place, summary in block:
        label, column = row[place], columns[place]
        # A table of one column is all in the block, and is judged by the rows above this one.
        earlier = body if len(row) > 1 else used[used < position]
        above = column.cells.take(earlier[-_EVIDENCE_ROWS:]).drop_null().to_pylist()
        coded = bool(above) and all(map(_has_digit, above))
        if not summary:
            if not _is_note(row, place, above, coded, position > gap, place == id):
                return
            yield position, "a note", True
            continue
        total, several = _TOTAL.fullmatch(label) is not None, len(summaries) > 1
        if _is_category(label, column):
            return
        if id is not None and id != place:
            clear = not row[id] or (total and adds_up)
        elif total:
            alone = sum(map(bool, row)) == 1
            clear = coded or position > gap or place == id or alone or adds_up
        else:
            # Among numbers that are no IDs, a word may be a value that needs the user's eye.
            set_apart = position > gap or (several and (coded or adds_up))
            clear = (coded and place == id) or (len(row) > 1 and set_apart)
        if not (clear or total or several):
            return
        yield position, "a total" if total else "a summary", clear


def _is_remark(cell: str) -> bool:
    return bool(_REMARK.match(cell) or _CREDIT.match(cell))


def _is_note(
    row: list[str], place: int, above: list[str], coded: bool, after_gap: bool, is_id: bool
) -> bool:
    """Whether a cell is prose, and unlike the values `above` it, which may all be `coded`."""
    label, alone = row[place], sum(map(bool, row)) == 1
    words, most = len(label.split()), max((len(cell.split()) for cell in above), default=0)
    if alone and (_REMARK.match(label) or (after_gap and len(row) > 1 and words > 2)):
        return True
    if place > 0 and not is_id:
        return False
    if _is_remark(label):
        return words > most and (alone or coded)
    prose = len(re.findall(r"[^\W\d]{2,}", label)) > (1 if len(row) > 1 else 2)
    if coded and most == 1:
        return prose or (is_id and len(row) > 1 and not _has_digit(label))
    return prose and words > most + 3


def _is_category(label: str, column: Column) -> bool:
    """Whether a word such as "Total" is one of the values that a column repeats."""
    repeats = len(column.cells) - column.cells.null_count - pc.count_distinct(column.cells).as_py()
    repeating = 2 * repeats > len(column.cells) and not any(
        NUMBER_LIKE.fullmatch(cell) for cell in column.cells.drop_null()[:5].to_pylist()
    )
    return repeating or pc.sum(pc.equal(column.cells, label)).as_py() > 1


def _adds_up(columns: list[Column], row: list[str], body: Ints) -> bool:
    """Whether most of a row's numbers are their column's sum or mean, as far as they are shown."""
    agree = []
    for column, cell in zip(columns, row, strict=True):
        if _has_digit(cell):
            cells = pa.concat_arrays([pa.array([cell], column.cells.type), column.cells.take(body)])
            agree.append(any(_is_sum_or_mean(cells, mark) for mark in ".,"))
    return 2 * sum(agree) > len(agree)


def _is_sum_or_mean(cells: pa.Array, mark: str) -> bool:
    """Whether the first cell is that of the others, if `mark` stands before decimals."""
    bare = pc.replace_substring(pc.replace_substring_regex(cells, rf"[^-\d{mark}]", ""), mark, ".")
    valid = as_mask(pc.match_substring_regex(bare, r"^-?\d*\.?\d+$"))
    if not valid[0] or valid.sum() < 2:
        return False
    numbers = bare.filter(valid).cast(pa.float64()).to_numpy()
    rounding = 0.51 * 10.0 ** -len(bare[0].as_py().partition(".")[2]) + 1e-9 * abs(numbers[0])
    return any(
        abs(numbers[0] - made) <= rounding for made in (numbers[1:].sum(), numbers[1:].mean())
    )
