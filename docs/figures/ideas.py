"""Draw the picture in ideas.md: `python docs/figures/ideas.py`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jtwophase as jt

rng = np.random.default_rng(3)
x, error, noise = rng.normal(size=(3, 800))
proxy, outcome = x + 0.4 * error, 0.5 * x + noise
guess = jt.conditional("x ~ proxy", coef=[0, 1 / 1.16], sd=0.4 / 1.16**0.5)
anticipated = jt.anticipate(jt.glm("y ~ x"), {"proxy": proxy, "y": outcome}, guess)
design = jt.optimize(anticipated, n=100, of="x")
drawn = design.draw(seed=1).selected

figure = Figure(figsize=(9, 3.6), layout="constrained")
cohort, chances, sample = figure.subplots(1, 3, sharex=True, sharey=True)
cohort.scatter(proxy, outcome, s=9, color="#6B7280", linewidths=0)
cohort.set(title="Phase 1: cheap data\non 800 units", ylabel="Outcome")
dots = chances.scatter(proxy, outcome, s=12, c=design.pi, cmap="viridis_r", vmin=0, linewidths=0)
chances.set_title("The design: influential units\nget a higher probability")
figure.colorbar(dots, ax=chances, label="Probability", pad=0.02)
sample.scatter(proxy, outcome, s=6, color="#D1D5DB", linewidths=0)
sample.scatter(proxy[drawn], outcome[drawn], s=4 / design.pi[drawn], color="#0072B2", alpha=0.7)
sample.set_title("Phase 2: 100 are measured\n(area shows the weight)")
for axes in (cohort, chances, sample):
    axes.set(xlabel="Proxy", xticks=[], yticks=[])
    axes.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=120)
