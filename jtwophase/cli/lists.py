"""The list of IDs that goes to the laboratory."""

import codecs

import pandas as pd

from ..io.archive import Record
from ..io.writing import csv_bytes


def listed_ids(record: Record, wave: int) -> list[str]:
    """The IDs of the units drawn in `wave`."""
    if record.ids is None or record.sample is None:
        return []
    return record.ids[record.sample.wave == wave].tolist()


def list_content(record: Record, wave: int) -> bytes:
    """The file that lists them."""
    content = csv_bytes(pd.DataFrame({record.id: listed_ids(record, wave), "wave": wave}))
    # Excel takes a file without the mark for the local code page.
    return content if content.isascii() else codecs.BOM_UTF8 + content
