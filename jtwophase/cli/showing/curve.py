"""Precision and power against size."""

import math

from ...core.text import figure
from ...design.result import Design
from ...design.risk.sentences import ratio_name
from ...study.actions.curve import Curve, Needed
from ..output import Output
from .model import show_model, show_target

_COLUMNS = ("se", "equal se", "power", "equal power")


def show_curve(output: Output, curve: Curve, alpha: float, power: float) -> None:
    alternatives, points, needed, file = curve
    design, priced, output.wraps = alternatives.design, "cost" in alternatives.options, True
    show_model(output, alternatives.model)
    first = ["cost", "n"] if priced else ["n"]
    for name in list(dict.fromkeys([*needed, *design._aims()])) or design.names:
        shown = {f"{kind} {name}": kind.replace(" ", "_") for kind in _COLUMNS}
        table = points.filter([*first, *shown]).rename(columns=shown).round({"n": 1})
        output.say(f"For {name}:")
        output.table("curve", table.set_index(first[0]))
    rival = "sample" if design.previous is None else "wave, on top of the earlier ones,"
    output.say(
        f"Each row is an optimal design; 'equal' is a random {rival} of the same cost."
        + f" The tests are two-sided, at the {100 * alpha:g}% level." * bool(needed),
        curve=points.to_dict("records"),
    )
    facts = []
    for name, need in needed.items():
        aim = f"{100 * power:g}% power to detect {_with_ratio(design, name, need.effect)} in {name}"
        output.say(f"For {aim}, {_verdict(output, design, name, need, priced)}")
        facts.append({"parameter": name, "effect": need.effect, "n": need.n, "cost": need.cost})
    output.say(None, needed=facts, alpha=alpha, power=power)
    show_target(output, "population", "Standard errors", design.pi.size)
    if file is not None:
        output.say(f"Saved {file}.", file=str(file))


def _verdict(output: Output, design: Design, name: str, need: Needed, priced: bool) -> str:
    if need.detectable is not None:
        limit = _with_ratio(design, name, need.detectable)
        return f"the cohort is too small: measuring everyone detects {limit}."
    if need.refusal is not None:
        why = output.remarks.reworded(need.refusal.renaming({"target_se": "the target"}))
        return f"the se must be {need.se:.3g}. {why}"
    if not need.n:
        return "the earlier waves are enough: no more units are needed."
    more, cost = " more" * (design.previous is not None), f", which cost {figure(need.cost or 0)}"
    return f"a design aimed at it needs {need.n:,}{more} units{cost * priced}."


def _with_ratio(design: Design, name: str, effect: float) -> str:
    """So that a ratio which was given in place of its logarithm shows."""
    if (ratio := ratio_name(design, name)) is None:
        return figure(effect)
    return f"{figure(effect)} ({ratio} {math.exp(effect) if effect < 700 else math.inf:.3g})"
