"""From a model and a design model to what is expected of each unit's influence function."""

import numpy as np

from ..core.checks import as_choice, as_count, index_of
from ..core.contributions import pack
from ..core.devices import in_float64
from ..core.processes import failing_together, require_same
from ..core.progress import progress
from ..core.types import Floats, Precision, TableLike, Theta
from ..design_models.binding import DesignModelLike
from ..errors import warn
from ..models.bound import BaseModel
from ..models.information import invert_information
from .accuracy import (
    FIRST_DRAWS,
    FIRST_NODES,
    MOST_DRAWS,
    Accuracy,
    assess,
    choose_probe,
    conditioning_matters,
)
from .expectation import Evaluation, Expectation
from .joint import JointModel, join
from .result import Anticipation
from .theta_search import ThetaSearch

_BLOCK_NUMBERS = 2**17


@in_float64
def anticipate(
    model: BaseModel,
    cohort: TableLike,
    design_model: DesignModelLike = None,
    *,
    theta: Theta | None = None,
    draws: int | None = None,
    seed: int = 0,
    condition_on_outcome: bool | None = None,
    precision: Precision = "float64",
) -> Anticipation:
    """The mean and covariance of every unit's influence function, given what phase 1 knows.

    Args:
        model: The model of interest: `Model`, `glm` or `cox`.
        cohort: A table with a row for each unit. Under `jax.distributed`, this process's rows.
        design_model: What phase 2 might measure: a function `(key, unit) -> dict`, a built-in
            design model, or a list of these drawn in turn. `None` if all is observed. What it
            supplies takes the place of any column of the same name.
        theta: Overrides the model's guess. A formula model with neither has it estimated from
            the cohort, with the unmeasured variables integrated out.
        draws: Random draws or quadrature nodes for each unit. By default 64 draws or 32 nodes,
            doubled up to 1,024 until the Monte Carlo error is negligible. Discrete built-in
            design models are enumerated, and need none.
        seed: Fixes the random draws.
        condition_on_outcome: Weight each draw by the model's density, as is right when the outcome
            is observed and the design model ignores it. `None` means `True` where the formulas
            of both models show this, and otherwise `False`.
        precision: `"float32"` does the work for each draw in single precision, for GPUs that are
            slow in double. Sums over units and all results stay in float64.

    Returns:
        An `Anticipation`, for `optimize`.
    """
    with progress("Anticipating") as show:
        with failing_together():
            single = as_choice(precision, "precision", ("float64", "float32")) == "float32"
            draws = None if draws is None else as_count(draws, "draws", least=2)
            joint = join(model, cohort, design_model, theta, seed, condition_on_outcome)
        _require_agreement(joint, draws, single)
        expectation = Expectation(joint, single, show)
        search = ThetaSearch(expectation)
        found, inverse, accuracy = _refine(expectation, search, draws)
        size = len(joint.model.names)
        unconditioned = joint.conditioning.if_it_matters
        if unconditioned and not conditioning_matters(expectation, found, accuracy.rule, inverse):
            unconditioned = ()
        mean, spread = _influence(found.moments.score, found.moments.factor, inverse)
    doubts = [*joint.doubts, *unconditioned, *search.doubts, *accuracy.doubts()]
    for doubt in doubts:
        warn(doubt)
    theta, information = found.theta[:size].copy(), found.information[:size, :size].copy()
    theta.flags.writeable = information.flags.writeable = False
    settings = {
        "model": model.describe(),
        "design_model": list(joint.design.settings),
        "theta": dict(zip(joint.model.names, theta.tolist(), strict=True)),
        "theta_estimated": joint.model.guess is None,
        "draws": int(accuracy.rule.points),
        "seed": int(seed),
        "condition_on_outcome": joint.conditioned,
        "precision": precision,
    }
    if expectation.free_dispersion:
        settings["dispersion"] = float(np.exp(found.theta[-1]))
    return Anticipation(
        mean,
        spread,
        joint.model.names,
        information=information,
        theta=theta,
        unflatten=joint.model.unflatten,
        draws=int(accuracy.rule.points),
        monte_carlo_error=accuracy.loss,
        settings=settings,
        warnings=doubts,
        index=index_of(cohort),
    )


def _require_agreement(joint: JointModel, draws: int | None, single: bool) -> None:
    model, design = joint.model, joint.design
    require_same(
        {
            "the model's parameters": model.names,
            "what the model's formula learnt from the rows": model.state,
            "`theta`": repr(model.guess if model.guess is None else model.guess.tolist()),
            "the design model": (design.settings, design.steps),
            "`draws`, `seed`, `condition_on_outcome` or `precision`": (
                (draws or 0, joint.rule.seed, joint.conditioned, single)
            ),
        }
    )


def _refine(
    expectation: Expectation, search: ThetaSearch, draws: int | None
) -> tuple[Evaluation, Floats, Accuracy]:
    """Evaluate with `draws` or, if `None`, with as many as a trial on some units shows to suffice.

    Also returns the matrix that maps scores to influence functions.
    """
    joint = expectation.joint
    size = len(joint.model.names)
    count = draws or (FIRST_DRAWS if joint.rule.random else FIRST_NODES)
    while True:
        rule = joint.rule.with_draws(count)
        theta = search.estimate(rule)
        found = expectation.evaluate(theta, rule, joint.conditioned)
        expectation.require_finite(theta, rule, found.moments)
        inverse = np.zeros((len(theta), size))
        inverse[:size] = invert_information(found.information[:size, :size], joint.model.names)
        if rule.exact:
            return found, inverse, Accuracy(rule, 0.0, 0.0)
        probe = choose_probe(expectation, found.moments.effective)
        trial = accuracy = assess(expectation, probe, theta, rule, inverse)
        while draws is None and not trial.enough and count < MOST_DRAWS:
            count *= 2
            trial = assess(expectation, probe, theta, joint.rule.with_draws(count), inverse)
        if trial is accuracy:
            return found, inverse, accuracy
        del found


def _influence(score: Floats, factor: Floats, inverse: Floats) -> tuple[Floats, Floats | None]:
    """Turn the score's moments into those of the influence function, in place where possible."""
    units, rank, _ = factor.shape
    size = inverse.shape[1]
    packed = 2 * rank > size + 1
    spread = np.empty((units, size * (size + 1) // 2)) if packed else factor[:, :, :size]
    step = max(_BLOCK_NUMBERS // ((rank + 1) * size), 1)
    for start in range(0, units, step):
        rows = slice(start, start + step)
        score[rows, :size] = score[rows] @ inverse
        if rank:
            block = (factor[rows].reshape(-1, len(inverse)) @ inverse).reshape(-1, rank, size)
            spread[rows] = pack(block.swapaxes(1, 2) @ block) if packed else block
    return score[:, :size], spread if rank else None
