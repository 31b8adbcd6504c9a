"""From a model and a design model to what is expected of each unit's influence function."""

from dataclasses import replace

import jax
import numpy as np

from ..core.checks import as_choice, as_count, index_of
from ..core.contributions import pack
from ..core.devices import in_float64, require_memory
from ..core.processes import failing_together, require_same
from ..core.progress import progress
from ..core.types import Floats, Precision, TableLike, Theta
from ..design_models.binding import DesignModelLike, WithSample
from ..errors import ConvergenceError, InputError, warn
from ..models.information import invert_information
from ..models.means import ModelLike, as_model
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
from .hedge import hedge
from .joint import JointModel, join
from .moments import Moments
from .result import Anticipation
from .scenario import SecondOpinion
from .theta_search import ThetaSearch

_BLOCK_NUMBERS = 2**17


@in_float64
def anticipate(
    model: ModelLike,
    cohort: TableLike,
    design_model: DesignModelLike | WithSample = None,
    *,
    theta: Theta | None = None,
    draws: int | None = None,
    seed: int = 0,
    condition_on_outcome: bool | None = None,
    precision: Precision = "float64",
) -> Anticipation:
    """The mean and covariance of every unit's influence function, given what phase 1 knows.

    Args:
        model: The model of interest: `Model`, `glm` or `cox`, or column names for their means.
        cohort: A table with a row for each unit. Under `jax.distributed`, this process's rows.
        design_model: What phase 2 might measure: a function `(key, unit) -> dict`, a built-in
            design model such as `learn`, or a list of these drawn in turn. `None` if all is
            observed. What it supplies takes the place of any column of the same name.
        theta: Overrides the model's guess. A formula model with neither has it estimated from
            the cohort, with the unmeasured variables integrated out. So has a `Model` with
            `learn`, for which its guess is only a start.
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
            if theta is None and (
                joint.model.outcomes is None or isinstance(design_model, WithSample)
            ):
                joint = _guess_as_start(joint)
        _require_agreement(joint, draws, single)
        expectation = Expectation(joint, single, show)
        search = ThetaSearch(expectation)
        try:
            found, inverse, accuracy = _refine(expectation, search, draws)
        except (ConvergenceError, InputError) as error:
            search = _search_with_pilot(expectation, error)
            found, inverse, accuracy = _refine(expectation, search, draws)
        size = len(joint.model.names)
        unconditioned = joint.conditioning.if_it_matters
        if unconditioned and not conditioning_matters(expectation, found, accuracy.rule, inverse):
            unconditioned = ()
        second_opinion = _second_opinion(expectation, found, inverse)
        mean, spread = _influence(found.moments, inverse, joint.design.hedged)
        hedged = None
        if joint.design.hedged and spread is not None:
            shares = np.full(len(spread), 1 / expectation.cohort_size)
            hedged = hedge(spread, shares, expectation, found.theta, inverse)
    doubts = [*joint.doubts, *unconditioned, *search.doubts, *accuracy.doubts()]
    for doubt in doubts:
        warn(doubt)
    theta, information = found.theta[:size].copy(), found.information[:size, :size].copy()
    theta.flags.writeable = information.flags.writeable = False
    settings = {
        "model": as_model(model).describe(),
        "design_model": list(joint.design.settings),
        "theta": dict(zip(joint.model.names, theta.tolist(), strict=True)),
        "theta_estimated": joint.model.guess is None,
        "draws": int(accuracy.rule.points),
        "seed": int(seed),
        "condition_on_outcome": joint.conditioned,
        "precision": precision,
    }
    if hedged:
        settings["hedge"] = hedged._asdict()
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
        second_opinion=second_opinion,
        redundant=joint.model.redundant,
    )


def _guess_as_start(joint: JointModel) -> JointModel:
    """Let a design model that learns improve on a guess that was compulsory, or is outdated."""
    model, design = joint.model, joint.design
    informed = set(model.reads) <= {*design.variables}.union(*design.reads)
    if design.supplies_theta and informed:
        return replace(joint, model=replace(model, guess=None))
    return joint


def _search_with_pilot(expectation: Expectation, error: Exception) -> ThetaSearch:
    """Where phase 1 alone gives no `theta`, take it from the pilot and the cohort together."""
    joint = expectation.joint
    if joint.second_opinion is None or joint.model.guess is not None:
        raise error
    try:
        other = Expectation(joint.second_opinion(None), expectation.tiling.single, expectation.show)
        if other.joint.conditioning.ignores_outcome:
            raise error
        theta = _refine(other, ThetaSearch(other), None)[0].theta
    except (ConvergenceError, InputError):
        raise error from None
    doubt = (
        "The design model gives no estimate of `theta` from phase 1 alone, so it was estimated "
        "from the pilot and the cohort together. jt.learn does that from the start, and assumes "
        "less."
    )
    return ThetaSearch(expectation, theta, doubt)


def _second_opinion(
    expectation: Expectation, found: Evaluation, inverse: Floats
) -> SecondOpinion | None:
    """What a learned design model expects of a probe, where the user's is a fitted regression."""
    if expectation.joint.second_opinion is None or jax.process_count() > 1:
        return None
    # A probe favours units of low `effective`: here those with large scores, such as rare cases.
    squares = found.moments.score**2 + np.einsum("urj,urj->uj", *[found.moments.factor] * 2)
    sizes = squares @ (1 / np.maximum(squares.sum(axis=0), 1e-300))
    rows, weights = choose_probe(expectation, np.maximum(sizes, 1e-100) ** -0.25)
    try:
        joint = expectation.joint.second_opinion(rows)
        other = Expectation(joint, False, expectation.show)
    except InputError:  # too few units, or a pilot that it cannot use
        return None
    other.profile = expectation.profile
    moments = other.of_rows(
        found.theta, joint.rule.with_draws(FIRST_DRAWS), joint.conditioned, rows
    )
    with np.errstate(invalid="ignore", over="ignore"):
        mean, spread = _influence(moments, inverse, True)
    if spread is None or not np.isfinite(spread.sum() + mean.sum()):
        return None
    hedge(spread, weights, other, found.theta, inverse)
    return SecondOpinion(rows, weights * expectation.cohort_size, mean, spread)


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


def _influence(moments: Moments, inverse: Floats, packed: bool) -> tuple[Floats, Floats | None]:
    """Turn the score's moments into those of the influence function, in place where possible."""
    score, factor = moments.score, moments.factor
    units, rank, _ = factor.shape
    size = inverse.shape[1]
    packed = packed or 2 * rank > size + 1
    if packed:
        work, ways_out = f"Anticipating {size} parameters", "Use fewer parameters or units."
        require_memory(9.0 * units * size * (size + 1), work, ways_out)
    spread = np.empty((units, size * (size + 1) // 2)) if packed else factor[:, :, :size]
    step = max(_BLOCK_NUMBERS // ((rank + 1) * size), 1)
    for start in range(0, units, step):
        rows = slice(start, start + step)
        score[rows, :size] = score[rows] @ inverse
        if rank:
            block = (factor[rows].reshape(-1, len(inverse)) @ inverse).reshape(-1, rank, size)
            spread[rows] = pack(block.swapaxes(1, 2) @ block) if packed else block
    return score[:, :size], spread if rank else None
