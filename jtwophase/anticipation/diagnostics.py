"""Warnings about the information, or the `theta`, that an anticipation rests on."""

import numpy as np

from ..core.processes import all_sum, gathered
from ..core.types import Floats
from ..errors import listing
from ..integration.expectation import Evaluation, Expectation
from ..integration.moments import Moments
from ..integration.root_search import NewtonStep
from ..models.fitting.hidden_curvature import Scored, warnings_about_curvature
from .accuracy import FIRST_NODES, choose_probe

# A root this far off, in one unit's standard deviations, adds a tenth to the variance.
_FAR = 0.3
_DEPENDENT = 1.5


def warnings_about_jumps(expectation: Expectation, theta: Floats) -> list[str]:
    """Try a hand-written function on a probe of the units, and refuse it if it hides curvature."""
    joint = expectation.joint
    if not joint.model.estimating_function.traits.hand_written:
        return []
    rows = choose_probe(expectation, np.ones(expectation.block.units.count)).rows
    rule, block = joint.rule.with_draws(FIRST_NODES), expectation.block.part(rows)

    def moments(at: Floats) -> Moments:
        found = expectation.of_units(at, rule, joint.conditioned, rows)
        return found._replace(
            score=block.weighted(found.score), factor=block.weighted(found.factor, 0.5)
        )

    def slope(found: Moments) -> Floats:
        # Under conditioning the weights of the points follow `theta` too (Louis's identity).
        factor = found.factor.reshape(-1, len(theta))
        return all_sum(found.information - joint.conditioned * factor.T @ factor)

    with np.errstate(all="ignore"):
        here = moments(theta)
        noise = np.sqrt(all_sum((here.score**2).sum(axis=0) + (here.factor**2).sum(axis=(0, 1))))
        units = Scored(
            lambda at: np.concatenate(gathered(moments(at).score)), lambda at: slope(moments(at))
        )
        return warnings_about_curvature(units, theta, slope(here), noise)


def warnings_about_balance(
    expectation: Expectation, found: Evaluation, inverse: Floats
) -> list[str]:
    """Warn if equations without a density are far from zero at the `theta` that was given."""
    model = expectation.joint.model
    if model.estimating_function.traits.has_density or model.guess is None:
        return []
    step = NewtonStep.at(found, inverse)
    far = abs(step.change) > max(4, _FAR * np.sqrt(expectation.cohort_size)) * step.se
    if not far.any():
        return []
    return [
        f"The expected equations have their root far from `theta` in "
        f"{listing(np.array(model.names)[far])}, so the anticipated standard errors are wrong. "
        "Give a better `theta`, such as a pilot's estimate, and let the design model read every "
        "observed variable of the model. jt.learn does both."
    ]


def warnings_about_independence(expectation: Expectation, found: Evaluation) -> list[str]:
    """Conditioning takes a unit's rows as independent. Warn if Σ E score² ≫ the information."""
    joint, moments = expectation.joint, found.moments
    if not (joint.conditioned and expectation.block.units.repeated and joint.model.outcomes):
        return []
    squares = expectation.summed(moments.score**2 + (moments.factor**2).sum(axis=1))
    if (squares <= _DEPENDENT * np.diag(found.information))[: len(joint.model.names)].all():
        return []
    return [
        "A unit's outcomes are more alike than the model's covariates explain, yet conditioning on "
        "them takes each row as independent evidence about what phase 2 measures. `theta` and the "
        "anticipated standard errors may be far off. Use jt.learn, or put the outcome among the "
        "design model's predictors."
    ]
