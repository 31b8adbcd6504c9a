"""What a design risks and what it has learned, for the report, the record and the command line."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...core.text import figure
from ...core.types import Floats, Ints
from ...errors import listing
from ..result import Design

_LARGEST_FEW = 5


def riskiest(risk: Floats) -> Ints:
    """The rows of the few units with the most risk, largest first."""
    rows = np.flatnonzero(risk > 0)
    return rows[np.argsort(-risk[rows], kind="stable")[:_LARGEST_FEW]]


def risk_figures(design: Design) -> dict[str, float]:
    """How many units carry the risk, their highest probability, and their share of phase 2."""
    risk = np.zeros(len(design.pi)) if design.risk is None else design.risk
    highest = float(design.pi[risk > 0].max(initial=0))
    return {"units": int(np.sum(risk > 0)), "highest_pi": highest, "share": float(risk.sum())}


def if_wrong(design: Design) -> str:
    """What the design would cost if the guess were wrong. Nothing, if that was not recorded."""
    if (worst := design.worst_efficiency) is None:
        return ""
    whose = "unit" if design.strata is None else "stratum"
    start = f"If each {whose}'s variance is anywhere from half to twice what was anticipated"
    if worst == design.efficiency:
        return f"{start}, the efficiency stays at {worst:.2f}."
    verdict = ", which is worse than equal probabilities" * (worst < 0.995)
    fall = (
        f"{start}, the efficiency could fall from {design.efficiency:.2f} to {worst:.2f}{verdict}."
    )
    units, highest, share = risk_figures(design).values()
    waves = "" if design.previous is None else " over all waves"
    carriers = (
        f" The risk lies with {units:,} of the units, whose probabilities{waves} are at most "
        f"{highest:.3g}. They would then make {share:.0%} of the variance from phase 2."
    )
    return fall + carriers * (units > 0)


def cost_in_words(design: Design) -> str:
    """How far a draw's cost can stray. Nothing, if the units' costs are not known."""
    if design._costs is None or (sd := design.cost_sd) is None:
        return ""
    if sd == 0:
        return f"Every draw costs {_money(design.cost)}."
    chances = design._chances()
    dearest = design._costs[(chances > 0) & (chances < 1)].max()
    return (
        f"The expected cost is {_money(design.cost)}. An ordinary draw's cost has a standard "
        f"deviation of {_money(sd)} ({sd / design.cost:.1%}). A balanced draw misses it by less "
        f"than the cost of one unit, which is at most {_money(dearest)}."
    )


def _money(amount: float) -> str:
    return figure(round(float(amount), 9))


def cohort_in_words(roles: Mapping[str, str]) -> Iterator[str]:
    """How a cohort's rows were collected, from the arguments of its `jt.Cohort`."""
    if "unit" in roles:
        yield f"Rows with the same {roles['unit']} are one unit, and are drawn together."
    words = {"weights": "weights", "strata": "strata", "cluster": "clusters"}
    if parts := [f"{word} in {roles[role]}" for role, word in words.items() if role in roles]:
        yield f"Phase 1 is a survey, with {', '.join(parts)}."


def what_was_learned(settings: Mapping[str, Any]) -> Iterator[str]:
    """A sentence on each learned design model of one scenario, and on the hedge."""
    for part in settings.get("design_model") or ():
        if isinstance(part, Mapping) and part.get("kind") == "learn":
            learner = f", with the help of a {part['learner']}" if part.get("learner") else ""
            yield (
                f"The design model {part['formula']!r} was learned from {part['pilot']:,} measured "
                f"units{learner}. It predicts the variable's mean, spread and shape from "
                f"{listing(part['predictors'], most=12) or 'no column'}."
            )
    if hedge := settings.get("hedge"):
        yield (
            f"To hedge against errors in the design model, {hedge['share']:.0%} of a typical "
            "unit's variance was added to every unit's, which evens out the probabilities, and all "
            f"were multiplied by {hedge['inflation']:.2f}. The anticipated figures include this."
        )


def in_words(design: Design) -> list[str]:
    """The sentences of all scenarios, each once."""
    lines = (line for each in design._scenarios for line in what_was_learned(each))
    return list(dict.fromkeys(lines))


def ratio_name(design: Design, name: str) -> str | None:
    """What the model calls this parameter once exponentiated, if it is an effect."""
    wording = design._scenarios[0].get("wording") or {}
    return wording.get("ratio") if name in wording.get("effects", ()) else None
