"""Consulting a learned design model, where the user's is a regression fitted to a pilot."""

from dataclasses import replace

import jax
import numpy as np

from ..core.types import Floats
from ..core.variables import take_rows
from ..errors import ConvergenceError, InputError
from ..integration.expectation import Evaluation, Expectation
from ..integration.moments import influence_moments
from ..integration.root_search import Search, search_for
from .accuracy import FIRST_DRAWS, Probe, choose_probe, refine
from .hedge import hedge
from .result import SecondOpinion


def search_with_pilot(expectation: Expectation, error: Exception) -> Search:
    """Where phase 1 alone gives no `theta`, take it from the pilot and the cohort together."""
    joint = expectation.joint
    if joint.second_opinion is None or joint.model.guess is not None:
        raise error
    try:
        other = Expectation(joint.second_opinion(None, False), expectation.single, expectation.show)
        if other.joint.conditioning.ignores_outcome:
            raise error
        theta = refine(other, search_for(other), None)[0].theta
    except (ConvergenceError, InputError):
        raise error from None
    warning = (
        "The design model gives no estimate of `theta` from phase 1 alone, so it was estimated "
        "from the pilot and the cohort together. jt.learn does that from the start, and assumes "
        "less."
    )
    return search_for(expectation, theta, warning)


def probe_opinion(
    expectation: Expectation, found: Evaluation, inverse: Floats, among: Probe | None
) -> SecondOpinion | None:
    """A probe's m_k and C_k under the learned design model, by which `optimize` judges a design.

    `found` is for all units, or for those `among` which to choose.
    """
    if expectation.joint.second_opinion is None or jax.process_count() > 1:
        return None
    # A probe favours units of low `effective`: here those with large scores, such as rare cases.
    squares = found.moments.score**2 + np.einsum("urj,urj->uj", *[found.moments.factor] * 2)
    sizes = squares @ (1 / np.maximum(squares.sum(axis=0), 1e-300))
    rows, weights = choose_probe(expectation, np.maximum(sizes, 1e-100) ** -0.25, among)
    # A design model that misleads the design misleads `theta` too. A new one costs whole passes.
    anew = expectation.joint.model.guess is None and expectation.cohort_size <= 50_000 and not among
    try:
        joint = expectation.joint.second_opinion(None if anew else rows, among is not None)
        other = Expectation(joint, False, expectation.show)
        other.profile = profile = expectation.profile
        found, inverse = refine(other, search_for(other), None)[:2] if anew else (found, inverse)
    except (ConvergenceError, InputError):  # too few units, or a pilot that it cannot use
        return None
    own = np.arange(len(rows)) if among else rows
    if among:
        other.profile = replace(profile, columns=take_rows(profile.columns, rows))
    moments = other.of_units(
        found.theta, joint.rule.with_draws(FIRST_DRAWS), joint.conditioned, own
    )
    with np.errstate(invalid="ignore", over="ignore"):
        mean, covariances = influence_moments(moments, inverse, True)
    if covariances is None or not np.isfinite(covariances.sum() + mean.sum()):
        return None
    hedge(covariances, Probe(own, weights), other, found.theta, inverse)
    block, counts = expectation.block.part(rows), weights * expectation.cohort_size
    weighted = block.weighted(mean), block.weighted(covariances, 2)
    return SecondOpinion(expectation.joint.units[1][rows], counts, *weighted)
