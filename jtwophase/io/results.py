"""A table of results as CSV, Excel or Markdown, in each of which text stays text."""

import codecs
import io
import math
import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from ..core.text import printable
from ..estimation.table import as_shown
from .paths import PathLike, as_path
from .writing import atomic, csv_bytes, require_ending


def write_table(table: pd.DataFrame, path: PathLike) -> Path:
    """Write the result of `Fit.table`, in the format that the name's ending says."""
    target = as_path(path)
    require_ending(target, tuple(FORMATS), "a table")
    with atomic(target) as scratch:  # openpyxl needs the disk too, while it makes the content.
        scratch.write_bytes(FORMATS[target.suffix.lower()](table))
    return target


def _csv(table: pd.DataFrame) -> bytes:
    content = csv_bytes(table)
    # Excel takes a file without the mark for the local code page.
    return content if content.isascii() else codecs.BOM_UTF8 + content


def _excel(table: pd.DataFrame) -> bytes:
    from openpyxl import Workbook
    from openpyxl.styles import Font

    book = Workbook()
    sheet = book.active
    sheet.title, sheet.freeze_panes = "Results", "A2"
    for column, (name, values) in enumerate(table.items(), 1):
        for row, value in enumerate([name, *values.tolist()], 1):
            cell = sheet.cell(row, column)
            if isinstance(value, int | float) and math.isfinite(value):
                cell.value, tiny = value, 0 < abs(value) < 0.01
                cell.number_format = "0.00E+00" if tiny else "0.000"
            elif not pd.isna(value) and value != "":
                # Left to itself, openpyxl takes "=1+1" for a formula and "#N/A" for an error.
                text = re.sub("[\ud800-\udfff\ufffe\uffff]", "\ufffd", printable(str(value)))
                # In a workbook _x0041_ spells "A", unless its first mark is itself spelt so.
                cell.value = re.sub(r"_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", text)
                cell.data_type, cell.quotePrefix = "s", True
        heading = sheet.cell(1, column)
        longest = 0 if values.dtype.kind == "f" else values.astype(str).str.len().max()
        heading.font = Font(bold=True)
        sheet.column_dimensions[heading.column_letter].width = min(max(longest, 10) + 2, 60)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _markdown(table: pd.DataFrame) -> bytes:
    headings, shown = as_shown(table)
    rows = [[_escaped(cell) for cell in row] for row in (headings, *(row[:5] for row in shown))]
    rows.insert(1, [":--", ":--", "--:", "--:", "--:"])
    if not any(row.level for row in shown):
        rows = [[term, *rest] for term, _, *rest in rows]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows).encode(errors="replace")


def _escaped(text: str) -> str:
    """No emphasis, link, image, HTML, mathematics or further cell."""
    text = printable(text).replace("\n", " ").replace("&", "&amp;").replace("<", "&lt;")
    return re.sub(r"([\\`*_\[\]|~$@]|:(?=//)|(?<=www)\.)", r"\\\1", text)


FORMATS: dict[str, Callable[[pd.DataFrame], bytes]] = {
    ".csv": _csv,
    ".xlsx": _excel,
    ".md": _markdown,
}
