"""A design in words and figures, for a reader who has not seen the code."""

import math
from collections.abc import Iterator

import numpy as np

from ..core.types import Floats
from ..design.power import USUAL_POWER, standard_errors_apart
from ..design.result import Design
from ..design.risk.sentences import ratio_name
from .figures.canvas import NORMAL_95, count, in_series, label, number, readable

_MOST_LEADING = 3
_CRITERIA = {
    "A": "A: the mean variance",
    "D": "D: the volume of the joint confidence region",
    "E": "E: the variance of the worst-estimated combination",
}
_ESTIMATORS = {
    "ipw": "Inverse-probability weighting",
    "raking": "Raking on the anticipated influence functions",
}


def units(value: float) -> str:
    return f"{count(value)} unit" + "s" * (round(value) != 1)


def percent(chance: float) -> str:
    """No power is certain."""
    return ">99%" if chance >= 0.995 else f"{chance:.0%}"


def has_costs(design: Design) -> bool:
    """Whether units cost anything but 1 each."""
    return "cost" in design.settings


def probabilities(pi: Floats) -> str:
    low, middle, high = (number(value) for value in np.quantile(pi, [0, 0.5, 1]))
    return low if low == high else f"{low} to {high}, median {middle}"


def with_ratio(design: Design, name: str, effect: float) -> str:
    ratio = ratio_name(design, name) if abs(effect) < 100 else None
    return number(effect) + (f" ({ratio} {number(math.exp(effect))})" if ratio else "")


def _leading(design: Design) -> dict[str, float]:
    """The standard errors of the few parameters that the design is for."""
    se = design._precision()["se"]
    slopes = [name for name in design.names if name != "Intercept"]
    names = [name for name in design._aims() if name in se] or slopes or design.names
    return {name: float(se[name]) for name in names[:_MOST_LEADING]}


def precision(design: Design) -> str:
    """The sentence with which the report leads."""
    parts = []
    for name, se in _leading(design).items():
        margin, ratio = NORMAL_95 * se, ratio_name(design, name)
        factor = f" (a factor of {number(math.exp(min(margin, 100)))} in the {ratio})"
        parts.append(f"±\xa0{number(margin)} for {readable(name)}{factor * bool(ratio)}")
    return f"The study should give a 95% interval of {in_series(parts)}."


def detectable(design: Design, alpha: float) -> str:
    apart = standard_errors_apart(USUAL_POWER, alpha)
    effects = [
        f"{with_ratio(design, k, apart * se)} in {readable(k)}"
        for k, se in _leading(design).items()
    ]
    return (
        f"A two-sided test at the {100 * alpha:g}% level has {USUAL_POWER:.0%} power to detect an "
        f"effect of {in_series(effects)}."
    )


def _against_simple(design: Design) -> tuple[float, float, float] | None:
    """The whole study's size, that of a random sample which is as precise, and its efficiency."""
    if design.previous is None:
        return design.n, design.equivalent_n, design.efficiency
    if (whole := design._whole) is None:
        return None
    return design.previous.n + design.n, whole.equivalent_n, whole.efficiency


def gain(design: Design) -> str:
    """How the study, in all its waves, compares with a simple random sample."""
    if (figures := _against_simple(design)) is None:
        return ""
    whole = "this design" if design.previous is None else "the whole study"
    return _compared("simple random sample", whole, *figures, has_costs(design))


def gain_of_wave(design: Design) -> str:
    """How a later wave compares with a random one in its place."""
    figures = design.n, design.equivalent_n, design.efficiency
    return _compared("random wave", "this wave", *figures, has_costs(design))


def _compared(
    rival: str, own: str, n: float, needed: float, efficiency: float, priced: bool
) -> str:
    if not math.isfinite(needed):
        return f"No {rival} is as precise."
    start = f"A {rival} would need {count(needed)} units to be as precise"
    if priced:
        return (
            f"{start}. At the same cost, its variance would be {number(efficiency)} times that of "
            f"{own}."
        )
    if (saved := round(needed) - round(n)) > 0:
        return f"{start}, so {own} saves {count(saved)} ({saved / needed:.0%})."
    return (
        f"{start}: {count(-saved)} fewer than {own}." if saved else f"{start}, the same as {own}."
    )


def headline_figures(design: Design) -> list[tuple[str, str]]:
    """The few numbers that a reader takes away, each with its caption."""
    name, se = next(iter(_leading(design).items()))
    more = "" if design.previous is None else "more "
    figures = [
        (f"± {number(NORMAL_95 * se)}", f"expected 95% interval for {label(readable(name))}"),
        (count(design.n), f"{more}units to measure, of {count(design.pi.size)}"),
    ]
    if has_costs(design):
        spread = f", SD {number(sd)}" if (sd := design.cost_sd) else ""
        figures.append((number(design.cost), f"expected cost{spread}"))
    if (against := _against_simple(design)) is None:
        return [*figures, (f"{number(design.efficiency)}×", "as efficient as a random wave")]
    n, needed, efficiency = against
    if not has_costs(design) and 0 < (saved := round(needed, 0) - round(n)) < math.inf:
        figures.append((count(saved), "units saved over a simple random sample"))
    return [*figures, (f"{number(efficiency)}×", "as efficient as a random sample")]


def facts(design: Design) -> Iterator[tuple[str, str]]:
    """The design, row by row."""
    pi = design.pi
    yield "Cohort (phase 1)", units(pi.size)
    if design.previous is not None:
        yield "Drawn in earlier waves", units(design.previous.n)
    yield "To measure (phase 2)", units(design.n)
    if has_costs(design):
        yield "Expected cost", number(design.cost)
    if design.allocation is None:
        yield "Sampling", "A probability for each unit"
    else:
        yield "Sampling", f"Simple random within {count(len(design.allocation))} strata"
    yield (
        "Inclusion probabilities",
        probabilities(pi) + ", over all waves" * (design.previous is not None),
    )
    yield "Certain to be included", units(int(np.sum(pi >= 1)))
    yield "Planned analysis", _ESTIMATORS.get(design.estimator, design.estimator)
    yield "Criterion", _criterion(design)
    if "target_se" not in design.settings:
        yield "Value of the criterion", number(design.value)
    yield "Optimality", _certificate(design)


def _criterion(design: Design) -> str:
    if "target_se" in design.settings:
        return "The least cost that reaches the target standard errors"
    if design.criterion not in _CRITERIA:
        return f"The function {design.criterion}"
    first, *others = design._aims() or design.names
    return _CRITERIA[design.criterion] if others else f"The variance of {readable(first)}"


def _certificate(design: Design) -> str:
    if design.solver == "none":
        return "A standard design, not optimized"
    if design.gap is None:
        return f"Not proven (solver: {design.solver})"
    percent = math.ceil(max(design.gap, 1e-6) * 1e6 - 1e-9) / 1e4  # a bound is rounded upward
    return (
        f"Proven: no design within the same limits lowers the criterion by more than {percent:g}% "
        f"(solver: {design.solver})"
    )


def warnings(design: Design) -> list[str]:
    """The design's warnings. One that did not converge always has some."""
    unfinished = "The solver stopped before it could prove that this design is optimal."
    return list(design.warnings) or [unfinished] * (not design.converged)
