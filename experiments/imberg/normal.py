"""Section 4.1: the mean and standard deviation of a normal distribution."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jtwophase as jt

from ..papers import panels, save, show, with_errors
from .simulation import (
    COHORT,
    NO_FLOOR,
    SAMPLE,
    Simulation,
    Statement,
    correlated,
    draw_ratios,
    poisson,
    wide,
)


def log_density(theta, unit):
    return -jnp.log(theta["sigma"]) - ((unit["y"] - theta["mu"]) / theta["sigma"]) ** 2 / 2


MODEL = jt.Model(log_density, {"mu": 0.0, "sigma": 1.0})
MEAN = jt.glm("y ~ 1", theta=[0.0], dispersion=1.0)
UPPER, LOWER = 1.96, -1.65
CRITERIA = {
    "1: μ": {"of": "mu"},
    "2: σ": {"of": "sigma"},
    "3: A": {"criterion": "A"},
    "4: μ + 1.96σ": {"of": np.array([[1, UPPER]])},
    "4: μ − 1.65σ": {"of": np.array([[1, LOWER]])},
    "D": {"criterion": "D"},
    "E": {"criterion": "E"},
}
GUESSES = (0.1, 0.5, 0.9)


def typical_cohort() -> np.ndarray:
    """Evenly spaced normal quantiles, scaled so that the model's `theta` is their estimate."""
    y = np.array([NormalDist().inv_cdf((k + 0.5) / COHORT) for k in range(COHORT)])
    return y / y.std()


def optimal_designs(y: np.ndarray) -> dict[str, jt.Design]:
    anticipated = jt.anticipate(MODEL, {"y": y})
    optimize = partial(jt.optimize, anticipated, SAMPLE, lower=NO_FLOOR)
    return {name: optimize(**options) for name, options in CRITERIA.items()}


def closed_forms(y: np.ndarray) -> dict[str, np.ndarray]:
    """The last column of Table 4.1."""
    sizes = [y, y**2 - 1, y**2 + 1, *(y + z * (y**2 - 1) / 2 for z in (UPPER, LOWER))]
    return {
        name: jt.inclusion_probabilities(np.abs(size), SAMPLE)
        for name, size in zip(CRITERIA, sizes, strict=False)
    }


def summary(y: np.ndarray, designs: dict[str, jt.Design]) -> pd.DataFrame:
    """Each design's variances over those of Bernoulli sampling, and its distance from Table 4.1."""
    rows, formulas = {}, closed_forms(y)
    for name, design in designs.items():
        ours, equal = design.covariance, design.equal_covariance
        rows[name] = {
            "var μ": ours[0, 0] / equal[0, 0],
            "var σ": ours[1, 1] / equal[1, 1],
            "correlation": round(ours[0, 1] / design.se.prod(), 6) + 0.0,
            "criterion": 1 / design.efficiency,
            "worst direction": np.linalg.eigvals(np.linalg.solve(equal, ours)).real.max(),
            "π − formula": np.abs(design.pi - formulas.get(name, np.nan)).max(),
        }
    return pd.DataFrame(rows).T


def statements(table: pd.DataFrame) -> Iterator[Statement]:
    mu, sigma, a, upper, lower, d, e = (table.loc[name] for name in CRITERIA)
    distance, both = table["π − formula"].max(), ["var μ", "var σ"]
    yield "The probabilities are those of Table 4.1", f"to {distance:.0e}", distance < 1e-8
    yield (
        "Designs 1 and 2 lower one variance and raise the other",
        "{:.2f}, {:.2f}; {:.2f}, {:.2f}".format(*mu[both], *sigma[both]),
        mu["var μ"] < 1 < mu["var σ"] and sigma["var σ"] < 1 < sigma["var μ"],
    )
    largest = table["correlation"].iloc[:3].abs().max()
    yield "Designs 1 to 3 leave the estimates uncorrelated", f"{largest:.3f}", largest < 0.01
    worst = a["worst direction"]
    yield "Design 3's ellipse lies inside Bernoulli's", f"at most {worst:.2f}", worst < 1
    losses = np.sqrt([a["var μ"] / mu["var μ"], a["var σ"] / sigma["var σ"]])
    yield (
        "Design 3 is almost as precise as 1 for μ and 2 for σ",
        "standard errors × {:.2f}, {:.2f}".format(*losses),
        losses.max() < 1.25,
    )
    yield (
        "Design 4 correlates them: negatively for z > 0, positively for z < 0",
        f"{upper['correlation']:.2f}, {lower['correlation']:.2f}",
        upper["correlation"] < 0 < lower["correlation"],
    )
    least = min(*upper[both], *lower[both])
    best = max(upper["criterion"], lower["criterion"])
    yield (
        "Design 4 raises both variances, and lowers the percentile's",
        f"at least {least:.2f}; at most {best:.2f}",
        best < 1 < least,
    )
    apart = (d[both] / a[both] - 1).abs().max()
    yield "The D design is like the A design", f"variances within {apart:.0%}", apart < 0.15
    yield (
        "The E design is like Design 1, but controls σ much better",
        "{:.2f}, {:.2f} against {:.2f}, {:.2f}".format(*e[both], *mu[both]),
        e["var μ"] < 1.15 * mu["var μ"] and e["var σ"] < mu["var σ"] / 1.5,
    )


def draw_designs(y: np.ndarray, designs: dict[str, jt.Design], folder: Path | None) -> None:
    """Figures 4.1 to 4.4."""
    figure, axes = panels(2, 6, height=2.1, sharex="row", sharey="row")
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = np.sqrt(-2 * np.log(0.05)) * np.array([np.cos(angles), np.sin(angles)])
    titles = {"1": "1: μ", "2": "2: σ", "3": "3: A", "4": "4: percentiles", "D": "D", "E": "E"}
    for (initial, title), (top, bottom) in zip(titles.items(), axes.T, strict=True):
        for design in (design for name, design in designs.items() if name[0] == initial):
            top.plot(y, design.pi)
            bottom.plot(*np.linalg.cholesky(design.covariance) @ circle)
        bottom.plot(*np.linalg.cholesky(design.equal_covariance) @ circle, "--", color="grey")
        top.set(title=title, xlabel="(y − μ) / σ")
        bottom.set(xlabel="Error in μ")
    axes[0, 0].set(ylabel="Inclusion probability")
    axes[1, 0].set(ylabel="Error in σ")
    save(figure, folder, "imberg-normal")


def known_outcome(folder: Path | None) -> Iterator[Statement]:
    y = typical_cohort()
    designs = optimal_designs(y)
    table = summary(y, designs)
    show("Table 4.1, Figures 4.1 to 4.4: variances over Bernoulli's (exact)", table)
    draw_designs(y, designs, folder)
    yield from statements(table)


def design_for_mean(z: np.ndarray, guess: float) -> jt.Design:
    """Formula 4.1.6, found from its design model."""
    given_z = jt.conditional("y ~ z", coef=[0, guess], sd=np.sqrt(1 - guess**2))
    anticipated = jt.anticipate(MEAN, {"z": z}, given_z, draws=8)
    return jt.optimize(anticipated, SAMPLE, lower=NO_FLOOR)


def _guessing(rho: float, rng: np.random.Generator) -> tuple[pd.DataFrame, dict]:
    z, y = correlated(rho, COHORT, rng)
    designs = {f"guess {guess}": poisson(design_for_mean(z, guess)) for guess in GUESSES}
    equal = np.full(COHORT, SAMPLE / COHORT)
    designs["Bernoulli"] = lambda cohort, seed: jt.draw(equal, seed, "poisson")
    return pd.DataFrame({"y": y}), designs


def anticipated_ratios(correlations) -> pd.DataFrame:
    """Figure 4.5 to first order: each guess's design, judged under each true correlation."""
    z, judged = typical_cohort(), {}
    for guess in GUESSES:
        pi = design_for_mean(z, guess).pi
        expected = {rho: 1 - rho**2 + (rho * z) ** 2 for rho in correlations}
        judged[f"guess {guess}"] = {
            rho: np.average(SAMPLE / COHORT / pi, weights=squares)
            for rho, squares in expected.items()
        }
    return pd.DataFrame(judged).T


def misjudged(simulation: Simulation, correlations, folder: Path | None) -> Iterator[Statement]:
    """Figure 4.5."""
    settings = {rho: partial(_guessing, rho) for rho in correlations}
    ratios = simulation.ratios(MEAN, "Intercept", settings).drop("Bernoulli", level="design")
    cells, ratio = wide(with_errors(ratios["ratio"], ratios["error"])), wide(ratios["ratio"])
    exact = anticipated_ratios(correlations)
    show("Figure 4.5: variance over Bernoulli's, by true correlation", cells)
    show("The same to first order (exact)", exact)
    figure, ((ax,),) = panels(1, 1, height=3.2)
    draw_ratios(ax, ratios, list(exact.index), "Figure 4.5: simulated, and to first order (pale)")
    for bars, (_, line) in zip(ax.containers, exact.iterrows(), strict=True):
        ax.plot(line, color=bars[0].get_color(), linewidth=4, alpha=0.25)
    save(figure, folder, "imberg-guess")
    (_, half, high), slight = ratio.index, (ratio.iloc[0] - 1).abs().max()
    yield "A guess of 0.1 is as Bernoulli sampling", f"within {slight:.0%}", slight < 0.05
    yield (
        "A guess of 0.5 costs little if ρ is small, and gains if it is large",
        "{}; {}".format(*cells.loc[half].iloc[[0, -1]]),
        ratio.loc[half].iloc[0] < 1.1 and ratio.loc[half].iloc[-1] < 1,
    )
    yield (
        "A guess of 0.9 loses if ρ is small, and gains much if it is large",
        "{}; {}".format(*cells.loc[high].iloc[[0, -1]]),
        ratio.loc[high].iloc[0] > 1 and ratio.loc[high].iloc[-1] < 0.8,
    )
