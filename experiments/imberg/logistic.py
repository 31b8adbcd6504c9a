"""Section 4.2: logistic regression on an expensive `x`, of which a cheap `z` tells something."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jtwophase as jt

from ..papers import panels, save, show, with_errors
from .simulation import (
    COHORT,
    NO_FLOOR,
    POSTSTRATIFIED,
    SAMPLE,
    Simulation,
    Statement,
    correlated,
    draw_ratios,
    poisson,
    wide,
)

MODEL = jt.glm("y ~ x", family="binomial")
# With all of the linear predictor in the offset, the score is that of formula 4.2.6.
APPROXIMATE = jt.glm("y ~ x + offset(log_odds)", family="binomial", theta=[0.0, 0.0])
PROPER = ["simple random", "Poisson", "conditional Poisson", "stratified"]
IMPROPER = ["x = z: Poisson", f"x = z: {POSTSTRATIFIED}", "x = z: stratified"]
VARIATIONS = {
    "as above": {},
    "N=100": {"size": 100},
    "N=5000, n=500": {"size": 5000, "n": 500},
    "β=0.5": {"beta": 0.5},
    "β=2": {"beta": 2.0},
    "pilot of 20": {"pilot": 20},
}


def make_cohort(rho: float, rng, size: int = COHORT, beta=1.0, intercept=0.0) -> pd.DataFrame:
    """The strata split each outcome at its median of `z`."""
    x, z = correlated(rho, size, rng)
    y = rng.logistic(size=size) < intercept + beta * x
    high = z > np.where(y, np.median(z[y]), np.median(z[~y]))
    return pd.DataFrame({"x": x, "z": z, "y": 1.0 * y, "stratum": 2 * y + high})


def for_slope(anticipated: jt.Anticipation, n: int = SAMPLE) -> jt.Design:
    return jt.optimize(anticipated, n, of="x", lower=NO_FLOOR)


def true_design_model(rho: float):
    return jt.conditional("x ~ z", coef=[0, rho], sd=np.sqrt(1 - rho**2))


def approximated(cohort: pd.DataFrame, given_z) -> jt.Anticipation:
    """The thesis's anticipation, in which a regression of `y` on `z` stands for the model."""
    intercept, slope = jt.fit(MODEL, cohort.assign(x=cohort["z"])).coef
    known = cohort.assign(log_odds=intercept + slope * cohort["z"])
    return jt.anticipate(APPROXIMATE, known, given_z, draws=8, condition_on_outcome=False)


def without_outcome(cohort: pd.DataFrame, given_z) -> jt.Anticipation:
    """Section 4.2.4: the outcome is taken to follow the model."""
    outcome = jt.conditional("y ~ x", family="binomial", coef=[0, 1])
    return jt.anticipate(MODEL, cohort[["z"]], [given_z, outcome], theta=[0, 1])


def stratified(anticipated: jt.Anticipation, design: jt.Design, strata: pd.Series) -> jt.Design:
    """The best probabilities for Poisson sampling that are constant in strata, as fractions."""
    sizes = np.bincount(strata)
    counts = jt.allocate(sizes, np.sqrt(np.bincount(strata, design.pi**2) / sizes), SAMPLE)
    return jt.standard_design(anticipated, "given", pi=(counts / sizes)[strata], strata=strata)


def _pilot_model(rho: float, size: int, rng):
    x, z = correlated(rho, size, rng)
    return jt.conditional("x ~ z", {"x": x, "z": z})


def _all_designs(rho: float, extras: bool, rng) -> tuple[pd.DataFrame, dict]:
    cohort, given_z = make_cohort(rho, rng), _pilot_model(rho, 50, rng)
    proper, strata = approximated(cohort, given_z), cohort["stratum"]
    improper = jt.anticipate(MODEL, cohort.assign(x=cohort["z"]))
    careful, rash = for_slope(proper), for_slope(improper)
    designs = [
        *(jt.standard_design(proper, kind, SAMPLE) for kind in ("bernoulli", "simple")),
        *(poisson(careful), careful, stratified(proper, careful, strata)),
        *(poisson(rash), poisson(rash), stratified(improper, rash, strata)),
    ]
    named = dict(zip(["Bernoulli", *PROPER, *IMPROPER], designs, strict=True))
    if extras:
        named["outcome unknown"] = poisson(for_slope(without_outcome(cohort, given_z)))
        exact = jt.anticipate(MODEL, cohort, given_z, theta=[0, 1])
        named["ours: Poisson, given y"] = poisson(for_slope(exact))
        named["ours: Neyman, given y"] = jt.optimize(exact, SAMPLE, of="x", strata=strata)
    return cohort, named


def _variation(rng, n: int = SAMPLE, pilot: int = 50, **population) -> tuple[pd.DataFrame, dict]:
    cohort = make_cohort(0.5, rng, **population)
    anticipated = approximated(cohort, _pilot_model(0.5, pilot, rng))
    return cohort, {
        "Bernoulli": jt.standard_design(anticipated, "bernoulli", n),
        "Poisson": poisson(for_slope(anticipated, n)),
    }


def schemes(seed: int, folder: Path | None) -> Iterator[Statement]:
    """Figures 4.7 and 4.8, and the probabilities when the outcome is unknown."""
    figure, axes = panels(2, 3, height=2.4, sharey=True)

    def cohort_of(rho: float, **options) -> pd.DataFrame:
        return make_cohort(rho, np.random.default_rng(seed), **options)

    def scatter(ax, against: pd.Series, pi: np.ndarray, title: str) -> None:
        for outcome in (0, 1):
            units = (cohort["y"] == outcome).to_numpy()
            ax.plot(against[units], pi[units], ".", markersize=3, label=f"y = {outcome}")
        ax.set(title=title, xlabel=against.name)

    cohort = cohort_of(1)
    known = for_slope(jt.anticipate(MODEL, cohort, theta=[0, 1])).pi
    p = (1 / (1 + np.exp(-cohort["x"]))).rename("P(y = 1)")
    scatter(axes[0, 0], cohort["x"], known, "4.7: x known")
    scatter(axes[0, 1], p, known, "4.7: x known")
    blind = for_slope(without_outcome(cohort, true_design_model(0.95))).pi
    scatter(axes[0, 2], cohort["z"], blind, "Outcome unknown, ρ = 0.95")
    leverage = np.corrcoef(blind, cohort["z"].abs())[0, 1]
    found = {}
    for ax, rho in zip(axes[1], (0, 0.5, 0.95), strict=True):
        cohort = cohort_of(rho)
        found[rho] = for_slope(approximated(cohort, true_design_model(rho))).pi
        scatter(ax, cohort["z"], found[rho], f"4.8: ρ = {rho}")
    axes[0, 0].legend(frameon=False, markerscale=3)
    figure.supylabel("Inclusion probability", fontsize="medium")
    save(figure, folder, "imberg-logistic")

    surprising = ((cohort["y"] - p).abs() > 0.5).to_numpy()
    high, low = known[surprising].mean(), known[~surprising].mean()
    yield "Units that defy the model get high π", f"{high:.2f} against {low:.2f}", high > low
    rare = cohort_of(1, intercept=-3)
    cases = pd.Series(for_slope(jt.anticipate(MODEL, rare)).pi).groupby(rare["y"]).mean()
    yield "So do rare cases", f"{cases[1]:.2f} against {cases[0]:.2f}", cases[1] > cases[0]
    formula = jt.inclusion_probabilities((cohort["y"] - cohort["y"].mean()).abs(), SAMPLE)
    apart = np.abs(found[0] / formula - 1).mean()
    yield "At ρ = 0, π is proportional to |y − ȳ|", f"within {apart:.0%} on average", apart < 0.1
    alike = [np.corrcoef(pi, known)[0, 1] for pi in found.values()]
    yield (
        "As ρ grows, the design tends to that for known x",
        "correlations {:.2f}, {:.2f}, {:.2f}".format(*alike),
        alike == sorted(alike) and alike[-1] > 0.8,
    )
    yield "With y unknown, extreme z get high π", f"correlation {leverage:.2f}", leverage > 0.5


def performance(
    simulation: Simulation, correlations, quick: bool, folder: Path | None
) -> Iterator[Statement]:
    """Figures 4.9 and 4.10. A full run adds designs that those figures do not have."""
    settings = {rho: partial(_all_designs, rho, not quick) for rho in correlations}
    ratios = simulation.ratios(MODEL, "x", settings)
    cells, ratio = wide(with_errors(ratios["ratio"], ratios["error"])), wide(ratios["ratio"])
    cells["failed"] = wide(ratios["failed"]).sum(axis=1).astype(int)
    show("Figures 4.9 and 4.10: variance over Bernoulli's, by true correlation", cells)
    figure, ((left, right),) = panels(1, 2, height=3.6, sharey=True)
    draw_ratios(left, ratios, PROPER, "Figure 4.9: design model from a pilot")
    draw_ratios(right, ratios, IMPROPER, "Figure 4.10: z taken for x")
    save(figure, folder, "imberg-variance")

    simple, independent, fixed, strata = (ratio.loc[name] for name in PROPER)
    rash, regrouped, rash_strata = (ratio.loc[name] for name in IMPROPER)
    none, most, large = correlations[0], correlations[-1], ratio.columns >= 0.5
    if quick:  # Only the largest effects stand out from its noise.
        worst = ratio.loc[PROPER[1:], most].max()
        yield "As ρ nears 1, every optimal design gains", f"at most {worst:.2f}", worst < 0.75
        loss = rash[none] / independent[none]
        yield "At ρ = 0, taking z for x loses", f"variance × {loss:.2f}", loss > 1.25
        return

    def alike(text: str, first: float, second: float, margin: float = 0.15) -> Statement:
        return text, f"{first:.2f} against {second:.2f}", abs(first / second - 1) < margin

    yield alike("At ρ = 0, Poisson is as Bernoulli", independent[none], 1)
    yield alike("At ρ = 0, stratified is as simple random", strata[none], simple[none])
    gains = 1 - ratio.loc[PROPER[1:], large].to_numpy()
    yield (
        "Moderate to large ρ lowers the variance by 25% to 50%",
        f"{gains.min():.0%} to {gains.max():.0%}",
        abs(gains.min() - 0.25) < 0.1 and abs(gains.max() - 0.5) < 0.1,
    )
    yield alike("Simple random gains a few per cent at most", simple.mean(), 1, 0.1)
    yield alike("So does conditional Poisson, on Poisson", fixed.mean(), independent.mean(), 0.1)
    yield (
        "Stratified beats Poisson, even as ρ nears 1",
        f"{strata[most]:.2f} against {independent[most]:.2f}",
        strata[most] < independent[most],
    )
    yield alike("Taking z for x nearly doubles the variance at small ρ", rash[none], 2, 0.25)
    yield alike("It costs nothing as ρ nears 1", rash[most], independent[most])
    yield (
        "Post-stratifying helps at small ρ, but Bernoulli stays better",
        f"{regrouped[~large].mean():.2f} against {rash[~large].mean():.2f}",
        1 < regrouped[~large].mean() < rash[~large].mean(),
    )
    yield (
        "As ρ nears 1, changing the optimal weights adds variance",
        f"{regrouped[most]:.2f} against {rash[most]:.2f}",
        regrouped[most] > rash[most],
    )
    yield alike("Strata withstand taking z for x", rash_strata.mean(), strata.mean())


def variations(simulation: Simulation) -> Iterator[Statement]:
    """The simulations at ρ = 0.5 that section 4.2.2 describes without a figure."""
    settings = {name: partial(_variation, **options) for name, options in VARIATIONS.items()}
    ratios = simulation.ratios(MODEL, "x", settings).xs("Poisson", level="design")
    cells, ratio = with_errors(ratios["ratio"], ratios["error"]), ratios["ratio"]
    show("Poisson sampling at ρ = 0.5: variance over Bernoulli's", ratios)
    base, small, large, weak, strong, pilot = VARIATIONS
    for text, better, worse in (
        ("A larger cohort gains more", base, small),
        ("n = 50 of 500 gains more than 500 of 5,000", base, large),
        ("A stronger effect gains more", strong, weak),
    ):
        yield text, f"{cells[better]} against {cells[worse]}", ratio[better] < ratio[worse]
    similar = abs(ratio[pilot] / ratio[base] - 1) < 0.15
    yield (
        "A pilot of 20 does as well as one of 50",
        f"{cells[pilot]} against {cells[base]}",
        similar,
    )
