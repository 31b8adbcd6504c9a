"""Excel and OpenDocument workbooks."""

import datetime
import io
import itertools
import re
import zipfile
from typing import Any

import numpy as np
import pyarrow as pa
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from ..errors import InputError, listing, suggestion
from .grid import MOST_WORKBOOK_BYTES, MOST_WORKBOOK_CELLS, Column, Grid, Hints, require_within
from .layout import TOP_ROWS, find_header, make_grid, names_found, tidy_text


def read_workbook(data: bytes, file: str, hints: Hints) -> Grid:
    """The cells of the sheet that holds the table."""
    if data.startswith(b"PK"):
        _check_archive(data, file)
    assumed: list[str] = []
    with CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
        name, sheet = _choose_sheet(book, file, hints)
        if len(book.sheet_names) > 1 and hints.sheet is None:
            assumed.append(f"The table is on sheet {name!r}.")
        rows = sheet.to_python(skip_empty_area=False)
    top = _as_text(rows[: max(TOP_ROWS, hints.header or 0)])
    header = find_header(top, file, hints)
    columns = [
        Column(
            _cell_text(title),
            tidy_text(pa.array(map(_cell_text, cells), pa.large_string())),
            np.array([type(cell) in (int, float) for cell in cells], dtype=bool),
        )
        for title, *cells in zip(*rows[header:], strict=True)
    ]
    return make_grid(file, columns, header, assumed)


def _check_archive(data: bytes, file: str) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if not any(name.startswith("xl/") or name == "content.xml" for name in names):
            raise InputError(f"{file} is a ZIP archive, not a workbook. Unpack the table first.")
        size = sum(member.file_size for member in archive.infolist())
        require_within(file, size, MOST_WORKBOOK_BYTES, "bytes when unpacked")
        for name in names:
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                require_within(file, _area(archive, name), MOST_WORKBOOK_CELLS, "cells on a sheet")


def _area(archive: zipfile.ZipFile, name: str) -> int:
    """The rectangle around a sheet's values, all of which is allocated when it is read."""

    def area(corners: list[tuple[bytes, bytes]]) -> int:
        letters = max((column for column, _ in corners), key=lambda c: (len(c), c), default=b"")
        width = sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1]))
        return width * max((int(row) for _, row in corners), default=0)

    with archive.open(name) as sheet:
        declared = re.findall(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', sheet.read(4096))
    if declared and area(declared) <= MOST_WORKBOOK_CELLS:
        return area(declared)
    # The declared size also counts cells that are only formatted.
    return area(re.findall(rb'<c r="([A-Z]+)(\d+)"[^>/]*><[^/]', archive.read(name)))


def _choose_sheet(book: CalamineWorkbook, file: str, hints: Hints) -> tuple[str, Any]:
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

    def merit(sheet: Any) -> tuple[bool, int, bool]:
        if sheet.height == 0:
            return False, 0, False
        top = _as_text(list(itertools.islice(sheet.iter_rows(), 30)))
        found = max((names_found(row, hints) for row in top), default=0)
        return True, found, sheet.width > 1 and sheet.height > 1

    merits = {name: merit(sheet) for name, sheet in sheets.items()}
    best = [name for name in merits if merits[name] == max(merits.values())]
    if not best or not merits[best[0]][0]:
        raise InputError(f"{file} is empty.")
    if len(best) > 1:
        raise InputError(f"{file} has tables on the sheets {listing(best)}. Set `sheet` to one.")
    return best[0], sheets[best[0]]


def _as_text(rows: list[list[Any]]) -> list[list[str]]:
    return [[_cell_text(cell) for cell in row] for row in rows]


def _cell_text(cell: Any) -> str:
    if type(cell) is float:
        # A workbook keeps 15 digits: the exponent shows that a longer ID has been rounded.
        if abs(cell) >= 1e15:
            return f"{cell:.16E}"
        return str(int(cell)) if cell.is_integer() else repr(cell)
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    return str(cell)
