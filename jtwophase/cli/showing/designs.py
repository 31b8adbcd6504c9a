"""A planned wave, its draw, and a comparison of designs."""

import numpy as np
import pandas as pd

import jtwophase as jt

from ...core.checks import as_groups
from ...core.text import figure
from ...design.result import Design
from ...design.risk.sentences import cost_in_words, if_wrong, risk_figures, riskiest
from ...errors import listing
from ...io.archive import FirstWave
from ...study.actions.compare import OWN, Compared
from ...study.actions.design import Planned
from ...study.actions.draw import Drawn
from ..output import Output
from .model import show_model, show_target

_FACTS = (
    *("n", "cost", "criterion", "estimator", "value", "efficiency", "equivalent_n"),
    *("gap", "converged", "solver"),
)


def show_planned(output: Output, planned: Planned) -> None:
    show_model(output, planned.model)
    if isinstance(planned.step, Design):
        _show_design(output, planned.step, planned.study.record.ids)
    else:
        _show_plan(output, planned.step)
    out = planned.study.path
    output.say(f"Saved {out}. Next: jtwophase draw {out}", record=str(out))


def _show_plan(output: Output, plan: FirstWave) -> None:
    n, how = round(plan.pi.sum()), "at random" if plan.strata is None else "within strata"
    output.say(
        f"With no pilot, this is a first wave: {n:,} of {plan.pi.size:,} units, {how}.",
        wave=1,
        optimized=False,
        units=plan.pi.size,
        n=n,
    )
    if plan.strata is not None:
        labels, codes = as_groups(plan.strata, "strata")
        counts = {
            "size": np.bincount(codes),
            "n": np.rint(np.bincount(codes, plan.pi)).astype(int),
        }
        output.table("strata", pd.DataFrame(counts, pd.Index(labels, name="stratum")))


def _show_design(output: Output, design: Design, ids: pd.Index | None) -> None:
    wave = 1 if design.previous is None else int(design.previous.wave.max()) + 1
    proof = "no bound on its loss" if design.gap is None else f"within {design.gap:.1e} of the best"
    output.say(
        f"Wave {wave}: {figure(round(design.n, 1))} of {design.pi.size:,} units, "
        f"{design.criterion}-optimal for {design.estimator} ({proof}).",
        wave=wave,
        optimized=True,
        units=design.pi.size,
        **{name: getattr(design, name) for name in _FACTS},
    )
    if design.previous is not None and (whole := design._whole) is not None:
        output.say(
            f"Efficiency of all waves against one random sample: {whole.efficiency:.2f}. It would "
            f"need {whole.equivalent_n:,.0f} units to be as precise as these "
            f"{design.previous.n + design.n:,.0f}.",
            whole_study={"efficiency": whole.efficiency, "equivalent_n": whole.equivalent_n},
        )
    output.say(
        f"Efficiency against equal probabilities{' in this wave' * (wave > 1)}: "
        f"{design.efficiency:.2f}. They would need {design.equivalent_n:,.0f} units to be as "
        "precise."
    )
    if spending := cost_in_words(design):
        hint = " For that, draw with --method balanced." * bool(design.cost_sd)
        output.say(spending + hint, cost_sd=design.cost_sd)
    if design.risk is not None and ids is not None:
        largest = ids[riskiest(design.risk)].tolist()
        output.say(
            if_wrong(design) + f" The riskiest are {listing(largest)}." * bool(largest),
            worst_efficiency=design.worst_efficiency,
            risk=risk_figures(design) | {"largest": largest, "in_words": if_wrong(design)},
        )
    output.table("parameters", design.summary())
    show_target(output, "population", "Standard errors", design.pi.size)
    if design.strata is not None:
        output.table("strata", design.by_stratum())


def show_drawn(output: Output, drawn: Drawn) -> None:
    sample, wave, ids, is_new, out, cost = drawn
    seed = sample.seeds[-1] if sample.seeds else None
    output.say(
        f"Wave {wave} {'is' if is_new else 'was already'} drawn: {len(ids):,} units "
        f"({sample.method}, seed {seed}), {sample.n:,} in all. Their IDs are in {out}.",
        wave=wave,
        n=len(ids),
        total=sample.n,
        method=sample.method,
        seed=seed,
        list=str(out),
        ids=ids,
    )
    if cost is not None:
        spent, expected = map(figure, cost)
        output.say(f"They cost {spent}, where {expected} was expected.", cost=cost[0])


def show_compared(output: Output, compared: Compared) -> None:
    designs, model = compared
    show_model(output, model)
    output.table("designs", jt.compare(designs))
    output.say("Efficiency is against equal probabilities of the same cost; se is anticipated.")
    show_target(output, "population", "Standard errors", next(iter(designs.values())).pi.size)
    best = min(designs, key=lambda name: designs[name].value)
    if model is not None and best != OWN and designs[OWN].strata is None:
        output.say(
            f"The {best} design does better, since a fixed number from each stratum removes the "
            "variance between strata. To gain that too, design with --strata or --estimator raking."
        )
