"""Results on standard output, as tables or JSON, and remarks on standard error."""

import json
import math
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    import pandas as pd


@dataclass
class Output:
    """What a command has to say. Text is never taken as markup."""

    as_json: bool = False
    reworded: Callable[[str], str] = str
    """Puts a remark of the library's in terms of the command's flags."""
    assumed: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    _facts: dict[str, object] = field(default_factory=dict)
    _shown: list[str | Table] = field(default_factory=list)

    def assume(self, text: str) -> None:
        """Say at once what was assumed about an input."""
        if (text := self.reworded(text)) not in self.assumed:
            self.assumed.append(text)
            remark(text)

    def warn(self, text: str) -> None:
        """Say at once why the result may be in doubt."""
        if (text := self.reworded(text)) not in self.warnings:
            self.warnings.append(text)
            remark(f"Warning: {text}")

    def say(self, text: str | None = "", **facts: object) -> None:
        """Add a line for people, and the same facts for programs."""
        self._facts |= facts
        if text:
            self._shown.append(text)

    def table(self, key: str, frame: "pd.DataFrame") -> None:
        """Add a pandas frame, which programs get as a list of rows under `key`."""
        flat = frame.reset_index()
        self._facts[key] = flat.to_dict("records")
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for name, kind in flat.dtypes.items():
            heading = Text(_printable(str(name)))
            table.add_column(heading, justify="right" if kind.kind in "iuf" else "left")
        for row in flat.itertuples(index=False):
            table.add_row(*(Text(_printable(figure(cell))) for cell in row))
        self._shown.append(table)

    def finish(self) -> None:
        """Print all that was added."""
        if self.as_json:
            from ..io.writing import json_ready

            facts = {**self._facts, "assumed": self.assumed, "warnings": self.warnings}
            print(json.dumps(json_ready(facts, lambda _: None), indent=2))
            return
        # A table wider than the terminal is left to scroll: cutting figures short would mislead.
        console = Console(width=10_000, highlight=False)
        for part in self._shown:
            console.print(Text(_printable(part)) if isinstance(part, str) else part)


def remark(text: str) -> None:
    """A line on standard error."""
    print(_printable(text), file=sys.stderr)


def figure(value: object) -> str:
    """A number to four significant digits, or to the nearest whole one if it is large."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if math.isnan(value):
        return ""
    whole = isinstance(value, int) or (abs(value) < 1e15 and (abs(value) >= 1000 or value % 1 == 0))
    return f"{value:,.0f}" if whole else f"{value:#.4g}"


def _printable(text: str) -> str:
    """Text from a file must not steer the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: ascii(match[0])[1:-1], text)
