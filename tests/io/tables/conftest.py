import io

import openpyxl
import pytest

import jtwophase as jt


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jt.read_table(path, **options)

    return read


def workbook(cells=None, formats=None, **sheets):
    """A workbook's bytes. `cells` and `formats` are set by address on its last sheet."""
    book, content = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    for address, value in (cells or {}).items():
        sheet[address] = value
    for address, code in (formats or {}).items():
        sheet[address].number_format = code
    book.save(content)
    return content.getvalue()
