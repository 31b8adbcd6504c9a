"""Variances relative to Bernoulli sampling, found as the thesis finds them."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import jtwophase as jt

COHORT, SAMPLE = 500, 50
CORRELATIONS = (0, 0.25, 0.5, 0.75, 0.9, 0.999)
# The thesis puts no floor under the probabilities, as `optimize` does by default.
NO_FLOOR = 1e-12
POSTSTRATIFIED = "post-stratified"

Statement = tuple[str, str, bool]
"""What the thesis says, what we find, and whether they agree."""


def poisson(design: jt.Design) -> Callable:
    return lambda cohort, seed: design.draw(seed, "poisson")


def correlated(rho: float, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    first, noise = rng.normal(size=(2, size))
    return first, rho * first + np.sqrt(1 - rho**2) * noise


@dataclass(frozen=True)
class Simulation:
    """How much to simulate."""

    cohorts: int
    draws: int
    seed: int

    def ratios(self, model, target: str, settings: Mapping[object, Callable]) -> pd.DataFrame:
        """A row per setting and design. A setting maps a generator to a cohort and its designs.

        The variance is that between samples of a cohort, plus that of the cohort's own estimate.
        Cohorts are independent, so their spread gives the Monte Carlo error.
        """
        rows = {}
        for position, (label, setting) in enumerate(settings.items()):
            generators = np.random.default_rng([self.seed, position]).spawn(self.cohorts)
            found = pd.concat(self._variances(model, target, setting, rng) for rng in generators)
            reference = found.loc["Bernoulli", "variance"].to_numpy()
            for name, design in found.groupby(level=0, sort=False):
                ratio = design["variance"].mean() / reference.mean()
                deviations = (design["variance"] - ratio * reference) / reference.mean()
                rows[label, name] = ratio, deviations.sem(), design["failed"].sum()
        frame = pd.DataFrame(rows, ["ratio", "error", "failed"]).T
        return frame.rename_axis(["setting", "design"])

    def _variances(self, model, target: str, setting: Callable, rng) -> pd.DataFrame:
        cohort, designs = setting(rng)
        grouped = {name: design for name, design in designs.items() if POSTSTRATIFIED in name}
        runs = [({name: design for name, design in designs.items() if name not in grouped}, {})]
        if grouped:
            runs.append((grouped, {"estimator": "poststratified", "auxiliary": "stratum"}))
        options = {"reps": self.draws, "seed": rng.integers(2**31), "of": target}
        with warnings.catch_warnings():
            # Failed fits are counted instead.
            warnings.simplefilter("ignore", jt.DesignWarning)
            found = pd.concat(
                jt.simulate(model, cohort, chosen, estimators={"": analysis}, **options)
                for chosen, analysis in runs
            ).droplevel(["estimator", "parameter"])
        phase1 = jt.fit(model, cohort).summary().loc[target, "se"] ** 2
        return found.assign(variance=found["se"] ** 2 + phase1).loc[list(designs)]


def wide(values: pd.Series) -> pd.DataFrame:
    """A row per design and a column per setting, in the order of the run."""
    settings, designs = (values.index.unique(level) for level in ("setting", "design"))
    return values.unstack("setting").loc[designs, settings]


def draw_ratios(ax: Axes, ratios: pd.DataFrame, designs: list[str], title: str) -> None:
    ax.axhline(1, color="grey", linestyle="--", linewidth=1)
    for name in designs:
        line = ratios.xs(name, level="design")
        ax.errorbar(line.index, line["ratio"], line["error"], marker=".", label=name)
    ax.set(title=title, xlabel="True correlation", ylabel="Variance / Bernoulli's")
    ax.legend(frameon=False, fontsize="small")
