"""What to write in place of the R habits that a formula cannot follow."""

import keyword
import re
from collections.abc import Container, Iterable

from ..errors import InputError

_CALLS = {
    r"(as\.)?factor": "For a category, write C(x).",
    "relevel": "To choose the reference level, write C(x, contr.treatment('level')).",
    "ns|rcs|pspline|s": "For a natural spline, write cr(x, df=4, constraints='center').",
    "ifelse": "Write np.where(test, a, b).",
    "pmin|pmax": "Write np.minimum(a, b) or np.maximum(a, b).",
    "sqrt|log1p|floor": "Take the function from NumPy, as in np.sqrt(x).",
    "cut": "For groups of a number, write pd.cut(x, [0, 50, 100]), having imported pandas as pd.",
    "cbind": "Give one row for each trial, with an outcome of 0 or 1.",
    "Surv": "A Cox model takes a right-hand side, with `time` and `event` given apart.",
    "strata": "Only a Cox model has strata. For an intercept in each group, write C(x).",
    "cluster|frailty|tt": "Models have no clusters or time-varying terms.",
}
_KEYWORDS = "|".join(keyword.kwlist)
_HABITS = {
    **{rf"(?<![\w.])({names})\(": advice for names, advice in _CALLS.items()},
    r"\s(and|or)\s|(^|\()not\s": "Join tests with &, | and ~, as in (a > 1) & ~(b == 2).",
    r"\sin\s*[\[({]": "To test for several values, write x.isin(['a', 'b']).",
    r"[<>]=?[^()&|<>]+[<>]": "Write a range as two tests, as in (x > 1) & (x < 5).",
    r"\w\([^()]*\^": "Inside a function, a power is x**2.",
    r"[=<>][^()]*[&|][^()]*[=<>]": "Put each comparison in brackets, as in (a > 1) & (b == 2).",
    r"\(\s*\w+\s*\|\s*\w+\s*\)": "Models have no random effects.",
    r"(^|[~+])\s*\.\s*($|[-+])": "List the columns in place of the dot.",
    rf"\(\s*({_KEYWORDS})\s*[,)]": "Put a name that Python reserves in backticks: log(`lambda`).",
}


def hint(code: str) -> str:
    """Advice on a formula, or a part of one, that has failed: a sentence to append, or nothing."""
    return next((f" {advice}" for habit, advice in _HABITS.items() if re.search(habit, code)), "")


def _unquoted(code: str, stem: str, columns: Container[str]) -> str | None:
    """The column such as `flc.grp` of which Python took only the `stem` for a name in `code`."""
    written = re.findall(rf"(?<![\w.`]){re.escape(stem)}\.[\w.]+", code)
    return next((name for name in written if name in columns), None)


def require_backticks(code: str, names: Iterable[str], columns: Container[str]) -> None:
    """Refuse code in which one of the variables' `names` is only the stem of a column's."""
    for stem in names:
        if stem not in columns and (column := _unquoted(code, stem, columns)):
            raise InputError(
                f"Inside a function or a test, a name with a dot needs backticks. In {code}, "
                f"write `{column}`."
            )
