"""Tables that set designs side by side."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..core.checks import as_vector
from ..core.progress import progress
from ..errors import InputError
from .optimize import optimize
from .result import Design


def compare(designs: Mapping[str, Design]) -> pd.DataFrame:
    """A row for each design: its size, cost, value, efficiency and standard errors.

    `value` and `efficiency` are each design's own, so give all the same `criterion` and `of`.
    """
    if not isinstance(designs, Mapping) or not designs:
        raise InputError("`designs` must be a dict from names to designs.")
    for name, design in designs.items():
        if not isinstance(design, Design):
            raise InputError(f"`designs[{name!r}]` must be a Design, not {type(design).__name__}.")
    rows = [_row(design) for design in designs.values()]
    return pd.DataFrame(rows, index=pd.Index(designs, name="design", tupleize_cols=False))


def precision_curve(
    anticipated: Any, n: Any = None, *, budget: Any = None, **options: Any
) -> pd.DataFrame:
    """The precision of the optimal design at each of several sample sizes or budgets.

    Args:
        anticipated: As in `optimize`.
        n: A list of sample sizes.
        budget: Or a list of budgets, with `cost`.
        **options: Other arguments of `optimize`.

    Returns:
        The columns of `compare`, the `gap`, and the standard errors of equal-probability samples.
    """
    if (n is None) == (budget is None):
        raise InputError("Give a list of values for either `n` or `budget`.")
    name = "n" if budget is None else "budget"
    rows: list[dict[str, Any]] = []
    amounts = as_vector(n if budget is None else budget, name)
    with progress("Precision curve") as show:
        for amount in amounts.tolist():
            show(f"{len(rows) + 1} of {len(amounts)}")
            design = optimize(anticipated, **{name: amount}, **options)
            equal = design.summary()["equal_se"].add_prefix("equal se ").to_dict()
            rows.append(_row(design) | {"gap": design.gap} | equal)
    return pd.DataFrame(rows)


def _row(design: Design) -> dict[str, Any]:
    row = {name: getattr(design, name) for name in ("n", "cost", "value", "efficiency")}
    return row | design.summary()["se"].add_prefix("se ").to_dict()
