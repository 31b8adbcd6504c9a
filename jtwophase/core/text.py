"""Numbers and users' text for a terminal. Importing this loads nothing slow."""

import math
import re

WIDTH = 80


def figure(value: object) -> str:
    """A number to four significant digits, or to the nearest whole one if it is large."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if math.isnan(value):
        return ""
    whole = isinstance(value, int) or (abs(value) < 1e15 and (abs(value) >= 1000 or value % 1 == 0))
    return f"{value:,.0f}" if whole else f"{value:#.4g}"


def printable(text: str) -> str:
    """Text from a file must not steer the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: ascii(match[0])[1:-1], text)
