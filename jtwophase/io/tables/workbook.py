"""Excel and OpenDocument workbooks."""

import datetime
import io
import itertools
import zipfile
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from ...errors import InputError, listing, suggestion
from .grid import MOST_WORKBOOK_BYTES, MOST_WORKBOOK_CELLS, Column, Grid, Hints, require_within
from .layout import TOP_ROWS, find_header, make_grid, names_found, tidy_text
from .memory import require_room
from .sheet_xml import SheetOutline, squeezed, survey_sheets

_BYTES_PER_CELL = 64
_SMALL_AREA = 10**6
_STRAY = "Delete any stray cells far from the table, or save it as CSV."
Places = tuple[list[int], list[int]]


def read_workbook(data: bytes, file: str, hints: Hints) -> Grid:
    """The cells of the sheet that holds the table."""
    content, surveys, places = _opened(data, file, hints)
    assumed: list[str] = []
    with CalamineWorkbook.from_filelike(content) as book:
        name, sheet = _choose_sheet(book, file, hints)
        if len(book.sheet_names) > 1 and hints.sheet is None:
            assumed.append(f"The table is on sheet {name!r}.")
        require_room(file, _BYTES_PER_CELL * sheet.height * sheet.width, _STRAY)
        rows = sheet.to_python(skip_empty_area=False)
    top = _as_text(rows[: max(TOP_ROWS, hints.header or 0)])
    header = find_header(top, file, hints)
    survey = surveys.get(name, SheetOutline("", [], [], [], {}))
    whole = (range(1, len(rows) + 1), range(1, len(rows[0]) + 1))
    row_numbers, column_numbers = places.get(survey.member, whole)
    # A long gap shrinks to its first row, since a stray cell may lie far below the table.
    filled = np.array([row.count("") < len(row) for row in rows])
    kept = header + 1 + np.flatnonzero(filled[header + 1 :] | filled[header:-1])
    table = [rows[header], *(rows[position] for position in kept)]
    columns = []
    for number, (title, *cells) in zip(column_numbers, zip(*table, strict=True), strict=False):
        text = tidy_text(pa.array(map(_cell_text, cells), pa.large_string()))
        stored = np.array([type(cell) in (int, float) for cell in cells], dtype=bool)
        column = Column(_cell_text(title), text, stored, remarks=survey.remarks.get(number, []))
        if not column.name.strip() and text.null_count < len(text):
            column.name = f"column_{number}"
        if survey.merged.get(number, 0) > header + 1:
            column.remarks.append("has merged cells, whose value only the first row gets")
        columns.append(column)
    below = np.asarray(row_numbers)[kept]
    grid = make_grid(file, columns, header, below, hints, assumed)
    if (hidden := np.intersect1d(survey.hidden, grid.rows)).size:
        assumed.append(f"Hidden rows are read too: {hidden.size:,}, first row {hidden[0]}.")
    return grid


def _opened(
    data: bytes, file: str, hints: Hints
) -> tuple[io.BytesIO, dict[str, SheetOutline], dict[str, Places]]:
    """The workbook to load, its sheets, and the rows and columns left of any thinned one."""
    if not data.startswith(b"PK"):
        return io.BytesIO(data), {}, {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        require_within(file, size, MOST_WORKBOOK_BYTES, "bytes when unpacked")
        require_room(file, size)
        surveys, places, members = survey_sheets(archive), {}, archive.namelist()
        if "record.json" in members:
            raise InputError(f"{file} is a study record, not a table.")
        if not surveys and not any(m.startswith("xl/") or m == "content.xml" for m in members):
            raise InputError(f"{file} is a ZIP archive, not a workbook. Unpack the table first.")
        for survey in surveys.values():
            area = survey.area
            if area > _SMALL_AREA:
                # One stray cell makes a vast rectangle. The top and the start of each gap stay.
                top = range(1, max(TOP_ROWS, hints.header or 0) + 1)
                rows = sorted({*top, *survey.rows, *(row + 1 for row in survey.rows)})
                if 2 * len(rows) * len(survey.columns) < area:
                    places[survey.member] = rows, survey.columns
                    area = len(rows) * len(survey.columns)
            require_within(file, area, MOST_WORKBOOK_CELLS, "cells on a sheet")
            require_room(file, _BYTES_PER_CELL * area, _STRAY)
        return squeezed(archive, places) if places else io.BytesIO(data), surveys, places


def _choose_sheet(book: CalamineWorkbook, file: str, hints: Hints) -> tuple[str, CalamineSheet]:
    if hints.sheet is not None:
        matches = [name for name in book.sheet_names if name.casefold() == hints.sheet.casefold()]
        if not matches:
            hint = suggestion(hints.sheet, book.sheet_names)
            raise InputError(f"{file} has no sheet {hints.sheet!r}. {hint}")
        return matches[0], book.get_sheet_by_name(matches[0])
    sheets = {
        about.name: book.get_sheet_by_name(about.name)
        for about in book.sheets_metadata
        if about.typ == SheetTypeEnum.WorkSheet and about.visible == SheetVisibleEnum.Visible
    }

    def merit(sheet: CalamineSheet) -> tuple[bool, int, bool]:
        if sheet.height == 0:
            return False, 0, False
        top = _as_text(itertools.islice(sheet.iter_rows(), 30))
        found = max((names_found(row, hints) for row in top), default=0)
        return True, found, sheet.width > 1 and sheet.height > 1

    merits = {name: merit(sheet) for name, sheet in sheets.items()}
    best = [name for name in merits if merits[name] == max(merits.values())]
    if not best or not merits[best[0]][0]:
        raise InputError(f"{file} is empty.")
    if len(best) > 1:
        raise InputError(f"{file} has tables on the sheets {listing(best)}. Set `sheet` to one.")
    return best[0], sheets[best[0]]


def _as_text(rows: Iterable[Iterable[object]]) -> list[list[str]]:
    return [[_cell_text(cell) for cell in row] for row in rows]


def _cell_text(cell: object) -> str:
    if type(cell) is float:
        # A workbook keeps 15 digits: the exponent shows that a longer ID has been rounded.
        if abs(cell) >= 1e15:
            return f"{cell:.16E}"
        return str(int(cell)) if cell.is_integer() else repr(cell)
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    return str(cell)
