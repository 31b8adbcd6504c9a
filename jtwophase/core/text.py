"""Numbers and users' text for a terminal. Importing this loads nothing slow."""

import math
import re
from collections.abc import Iterable, Mapping

from ..errors import coded

WIDTH = 80
_OF_ASSAY = r"(the )?(l?lo[dq]|uloq|[mr]?dl|(detection|quanti\w+) limit|limit.*|(\w+ )?range)"
_AMOUNT = rf" ?(-?[.,]?\d.*|{_OF_ASSAY}.*)"
BEYOND_LIMIT = {
    "below": rf"([<≤＜]=?|below|under|less than){_AMOUNT}|l?lo[dq]|bll?o?[dq]|b[dq]l|oor ?<"
    r"|(not|non)[ -]?detect\w*|undetect\w+",
    "above": rf"([>≥＞]=?|above|over|(greater|more) than){_AMOUNT}|uloq|alo?q|aql|oor ?>|tntc",
}
"""How laboratories write a value beyond a detection limit. Python and Arrow read these alike."""


def limit_side(text: object) -> str | None:
    """Whether `text` reads as a value "below" or "above" a detection limit."""
    sides = (side for side, words in BEYOND_LIMIT.items() if re.fullmatch(words, str(text), re.I))
    return next(sides, None)


def limit_advice(values: Iterable[object]) -> str:
    """Sentences on the first of a table's `values` that is beyond a limit, if any is."""
    for value in values:
        if side := limit_side(value):
            return (
                f" If {value!r} is a value {side} a detection limit, it needs a substitute, "
                f"since to leave it out would bias the estimates: see `{side}_limit`"
                + coded("python_only", " of jt.read_table")
                + "."
            )
    return ""


def figure(value: object) -> str:
    """A number to four significant digits, or to the nearest whole one if it is large."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if math.isnan(value):
        return ""
    whole = isinstance(value, int) or (abs(value) < 1e15 and (abs(value) >= 1000 or value % 1 == 0))
    return f"{value:,.0f}" if whole else f"{value:#.4g}"


def row_names(columns: Mapping[str, Iterable[object]]) -> list[str]:
    """Each row by its values, as in "age 60, sex female"."""
    return [
        ", ".join(
            f"{name} {value:.6g}" if isinstance(value, float) else f"{name} {value}"
            for name, value in zip(columns, row, strict=True)
        )
        for row in zip(*columns.values(), strict=True)
    ]


def printable(text: str) -> str:
    """Text from a file must not steer the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: ascii(match[0])[1:-1], text)
