"""Tables as text of a given width. What does not fit goes below, and nothing is left out."""

import textwrap
from collections.abc import Sequence

import pandas as pd
from rich.cells import cell_len

from .text import WIDTH, figure, printable

_FIRST = ("coef", "se", "lower", "upper", "p_value")
"""An estimate, its interval and its test stay together, where a table has to be split."""


class Summary(pd.DataFrame):
    """A frame that prints in full. Whatever is made from it is a plain frame."""

    def __repr__(self) -> str:
        heading = textwrap.wrap(printable(str(self.columns.name or "")), WIDTH)
        return "\n".join([*heading, lay_out(self, "-")])


def lay_out(frame: pd.DataFrame, rule: str) -> str:
    """The frame in blocks of columns, each with the index at its left."""
    names = _cells(frame.index.name or "", frame.index.tolist())
    columns = [_aligned(name, values) for name, values in frame.items()]
    widths = [cell_len(column[0]) + 2 for column in columns]
    room = WIDTH - 1 - max(map(cell_len, names))
    order = list(range(len(columns)))
    if sum(widths) > room:
        order.sort(key=lambda j: frame.columns[j] not in _FIRST)
    first = [j for j in order if frame.columns[j] in _FIRST] or order[:1]
    # Long names get lines of their own, rather than push the main figures out.
    room = max(room, min(sum(widths[j] for j in first), WIDTH - 10))
    indent = min(max(map(cell_len, names)), WIDTH - 1 - room)
    split = sum(widths) > room and len(first) > 1
    blocks: list[list[int]] = [[]]
    for place, j in enumerate(order):
        full = sum(widths[k] for k in blocks[-1]) + widths[j] > room
        if blocks[-1] and (full or (split and place == len(first))):
            blocks.append([])
        blocks[-1].append(j)
    return "\n\n".join(_block(names, [columns[j] for j in js], indent, rule) for js in blocks)


def _cells(heading: object, values: Sequence[object]) -> list[str]:
    return [printable(text).replace("\n", r"\n") for text in (str(heading), *map(figure, values))]


def _aligned(heading: object, values: pd.Series) -> list[str]:
    cells = _cells(heading, values.tolist())
    width = max(map(cell_len, cells))
    gaps = [" " * (width - cell_len(cell)) for cell in cells]
    right = values.dtype.kind in "iuf"
    return [gap + cell if right else cell + gap for gap, cell in zip(gaps, cells, strict=True)]


def _block(names: list[str], columns: list[list[str]], indent: int, rule: str) -> str:
    lines = []
    for row, name in enumerate(names):
        if cell_len(name) > indent:
            width = (WIDTH - 1) * len(name) // cell_len(name)
            lines += [f" {part}" for part in textwrap.wrap(name, width, break_on_hyphens=False)]
            name = ""
        cells = [name + " " * (indent - cell_len(name)), *(column[row] for column in columns)]
        lines.append(" " + "  ".join(cells))
        if row == 0:
            lines.append(" " + rule * (cell_len(lines[-1]) - 1))
    return "\n".join(line.rstrip() for line in lines)
