"""A design in words and figures, for a reader who has not seen the code."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..design.result import Design
from .canvas import number
from .precision import aims

_CRITERIA = {
    "A": "A: the mean variance",
    "D": "D: the volume of the joint confidence region",
    "E": "E: the variance of the worst-estimated combination",
}
_ESTIMATORS = {
    "ipw": "Inverse-probability weighting",
    "raking": "Raking on the anticipated influence functions",
}
_SETTINGS = {
    "theta": "Parameter values",
    "theta_estimated": "Values estimated from the cohort",
    "precision": "Floating-point precision",
    "seed": "Seed of the draws",
    "of": "To be precise",
    "combinations": "To be precise (weights on the parameters)",
    "cost": "Cost per unit",
    "coef": "Coefficients",
    "pilot": "Pilot units",
    "n": "Units asked for",
    "tol": "Solver tolerance",
    "lower": "Least probability allowed",
    "upper": "Greatest probability allowed",
    "target_se": "Target standard errors",
    "target": "Whose value they are for",
    "draws": "Draws or grid points per unit",
    "condition_on_outcome": "Conditioned on the outcome",
    "design_model": "Model for the unmeasured variables",
}
_COMPUTATION = ("draws", "seed", "precision", "tol")
_MOST_ITEMS = 200


def count(value: float) -> str:
    """A number of units, to the nearest whole one."""
    return f"{value:,.0f}"


def _units(value: float) -> str:
    return f"{count(value)} unit" + "s" * (round(value) != 1)


def _has_costs(design: Design) -> bool:
    """Whether units cost anything but 1 each."""
    return "cost" in design.settings


def gain(design: Design) -> str:
    """How the design compares with a simple random sample."""
    needed, saved = design.equivalent_n, round(design.equivalent_n, 0) - round(design.n)
    if not math.isfinite(needed):
        return "No simple random sample is as precise."
    further = "" if design.previous is None else " further"
    start = f"A simple random sample would need {count(needed)}{further} units to be as precise"
    if _has_costs(design):
        return (
            f"{start}. At the same cost, its variance would be {number(design.efficiency)} times "
            "that of this design."
        )
    if saved > 0:
        return f"{start}, so this design saves {count(saved)} ({saved / needed:.0%})."
    if saved < 0:
        return f"{start}: {count(-saved)} fewer than this design."
    return f"{start}, the same as this design."


def headline_figures(design: Design) -> list[tuple[str, str]]:
    """The few numbers that a reader takes away, each with its caption."""
    figures = [(count(design.n), f"units to measure, of {count(design.pi.size)}")]
    if _has_costs(design):
        figures.append((number(design.cost), "expected cost"))
    elif 0 < (saved := round(design.equivalent_n, 0) - round(design.n)) < math.inf:
        figures.append((count(saved), "units saved over a simple random sample"))
    return [*figures, (f"{number(design.efficiency)}×", "efficiency at the same cost")]


def facts(design: Design) -> Iterator[tuple[str, str]]:
    """The design, row by row."""
    pi = design.pi
    yield "Cohort (phase 1)", _units(pi.size)
    if design.previous is not None:
        yield "Measured in earlier waves", _units(design.previous.n)
    yield "To measure (phase 2)", _units(design.n)
    if _has_costs(design):
        yield "Expected cost", number(design.cost)
    if design.allocation is None:
        yield "Sampling", "A probability for each unit"
    else:
        yield "Sampling", f"Simple random within {count(len(design.allocation))} strata"
    low, middle, high = (number(value) for value in np.quantile(pi, [0, 0.5, 1]))
    spread = low if low == high else f"{low} to {high}, median {middle}"
    yield "Inclusion probabilities", spread + ", over all waves" * (design.previous is not None)
    yield "Certain to be included", _units(int(np.sum(pi >= 1)))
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
    first, *others = aims(design) or design.names
    return _CRITERIA[design.criterion] if others else f"The variance of {first}"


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


def doubts(design: Design) -> list[str]:
    """The design's warnings. One that did not converge always has some."""
    unfinished = "The solver stopped before it could prove that this design is optimal."
    return list(design.warnings) or [unfinished] * (not design.converged)


def assumptions(design: Design) -> list[tuple[str, Any]]:
    """The settings as sections of (heading, rows). Formulas in them are shown, never parsed."""
    settings = {k: v for k, v in design.settings.items() if k != "equal_probability"}
    scenarios = settings.pop("scenarios", [])
    sections = [(f"Scenario {place}", each) for place, each in enumerate(scenarios, 1)]
    sections.append(("All scenarios" if scenarios else "", settings))
    return [(heading, _outline(_computation_last(rows))) for heading, rows in sections if rows]


def _computation_last(settings: dict[str, Any]) -> dict[str, Any]:
    technical = {key: settings[key] for key in _COMPUTATION if key in settings}
    return {k: v for k, v in settings.items() if k not in technical} | {"computation": technical}


def _outline(value: object) -> str | list[tuple[str, Any]]:
    """JSON values as text, or as rows of a heading and an outline. Unset entries are left out."""
    if isinstance(value, Mapping):
        return [_entry(key, item) for key, item in value.items() if _is_set(item)]
    if not isinstance(value, list | tuple):
        if isinstance(value, bool):
            return "yes" if value else "no"
        return f"{value:.6g}" if isinstance(value, float) else str(value)
    parts = [_outline(item) for item in value[:_MOST_ITEMS]]
    if len(value) > _MOST_ITEMS:
        parts.append(f"and {len(value) - _MOST_ITEMS:,} more")
    if len(parts) == 1:
        return parts[0]
    if any(isinstance(item, Mapping | list | tuple) for item in value):
        return [(str(place), part) for place, part in enumerate(parts, 1)]
    return ", ".join(map(str, parts))


def _is_set(value: object) -> bool:
    return value is not None and not (isinstance(value, Mapping | list | tuple) and not value)


def _entry(key: str, value: object) -> tuple[str, Any]:
    # Below these keys the keys are the user's own names, which stay as they were written.
    if key in ("theta", "target_se", "combinations", "coef", "levels") and isinstance(
        value, Mapping
    ):
        shown: Any = [(name, _outline(item)) for name, item in value.items()]
    else:
        shown = _outline(value)
    return _SETTINGS.get(key, key[:1].upper() + key[1:].replace("_", " ")), shown
