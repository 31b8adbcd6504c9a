"""What a user must be told about an estimate that exists: the reasons to doubt it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...core.types import Bools, Floats
from ...errors import InputError, listing, rows_in
from ...models.hand_written.density import UserDensity
from ...models.means import WeightedSum, coded
from ..degeneracy import blind_to, blindness, vanished
from ..intervals.limits import shares_of_variance, sizes_of
from ..intervals.ranges import parameter_ranges, unlimited
from ..intervals.support import resting_on
from ..pipeline import Estimation
from ..result import Fit

_HANDFUL = 5
_FEWEST_UNITS = 20
_FEWEST_PER_PARAMETER = 5
_ROUNDING = 1e-12
_NO_SPREAD = (
    "The measured values do not vary, or not within the groups that the weights respect, though "
    "those of other units may. Measure more units, or use coarser groups."
)
_NO_SCORE = (
    "Every measured unit's score is 0 in it, as when a subgroup has one unit or one value of the "
    "outcome, the model fits exactly, or a variance is estimated as 0. Merge that subgroup with "
    "another or measure more of it, or leave that term out of the model."
)


def warnings_about_weights(estimation: Estimation) -> Iterator[str]:
    """Warnings about the estimator, and about the adjustments that it made."""
    options, found = estimation.analysis.options, estimation.found
    if options.estimator == "ipw" and estimation.sample.estimator == "raking":
        yield (
            "This sample was designed for raking. Plain IPW is valid for it, but can be much "
            'less precise. Use `estimator="raking"`.'
        )
    for variables in filter(None, (estimation.predictors, *estimation.auxiliaries)):
        yield from variables.warnings
    calibration, units = found.weights.calibration, estimation.analysis.measured.size
    if calibration and found.phase2.any() and options.variance == "sandwich":
        # So many margins leave residuals that understate the variance.
        margins = np.count_nonzero(calibration.basis.any(axis=0))
        if margins > max(4, units / 5):
            yield (
                f"The weights of {units:,} units are calibrated to {margins:,} totals, so the "
                "standard errors are too small. Use fewer auxiliary variables, or "
                '`variance="corrected"`.'
            )
    if negative := np.count_nonzero(found.weights.final < 0):
        yield (
            f"Linear calibration made {negative:,} weights negative. The estimate is valid, but "
            'can be unstable. `calibration="raking"` keeps them positive.'
        )


def warnings_about_handful(fit: Fit, estimation: Estimation, superpopulation: bool) -> list[str]:
    """A warning if a handful of units carry most of the variance of some estimate."""
    shares = shares_of_variance(estimation.terms(superpopulation)) * ~fit._degenerate
    if fit._widened.any():  # a good proxy's few errors always carry the variance
        variance = np.nan_to_num(fit.se**2)
        shares *= variance / np.maximum(variance + fit._allowance.max(axis=1), np.finfo(float).tiny)
    # In a small sample a few units always do, so there it takes fewer units and a larger share.
    units = np.count_nonzero(shares.any(axis=1))
    handful, most = int(np.clip(units // 50, 1, _HANDFUL)), (1 + 75 / (75 + units)) / 2
    carried = np.partition(shares, -handful, axis=0)[-handful:].sum(axis=0)
    if carried.max() <= most + 1e-9:
        return []
    worst, *others = np.argsort(-carried)[: np.count_nonzero(carried > most)]
    order = np.argsort(-shares[:, worst])[:handful]
    running = np.cumsum(shares[order, worst])
    count = np.count_nonzero(running <= most) + 1
    table, carrying = estimation.analysis.table, np.sort(estimation.drawn.rows[order[:count]])
    if pool := estimation.analysis.pool:
        carrying = pool.index[np.sort(order[:count])]
    rows: str = rows_in("data", *carrying, word="rows" if count > 1 else "row")
    if unit := table.roles.get("unit"):
        rows = f"{unit} = {listing(np.asarray(table.per_unit(unit))[carrying])}"
    also = f" The like holds for {listing(fit.names[j] for j in others)}." if others else ""
    advice = 'Use `variance="corrected"`, since the interval may be too narrow, and check'
    if fit.variance == "corrected":
        advice = "The interval is widened for that, but check"
    return [
        (
            f"{running[count - 1]:.0%} of the variance of {fit.names[worst]!r} comes from "
            + rows
            + f" of `data`.{also} {advice} the values and weights there."
        )
    ]


def warnings_about_size(fit: Fit, estimation: Estimation) -> list[str]:
    """A warning if a sandwich rests on so few units that its interval covers under 92% or so.

    It is for tables whose size hides that, through repeated rows, subgroups or many parameters.
    """
    analysis = estimation.analysis
    rows = analysis.table.units.sizes[analysis.measured].sum()
    if fit.variance != "sandwich" or analysis.table.survey or rows < 2 * _FEWEST_UNITS:
        return []
    counts = resting_on(estimation.parts).sum(axis=0)
    # Separate means cost each other nothing, and Wilson's interval allows for few units.
    fitted = 1 if analysis.sums else fit.coef.size
    few = (counts < _FEWEST_UNITS) & ~fit._proportions & ~fit._degenerate
    advice = 'so the intervals are too narrow. Use `variance="corrected"`.'
    if few.any():
        names = listing(np.array(fit.names)[few])
        return [f"The variance of {names} rests on only {counts[few].max()} units, {advice}"]
    if (units := analysis.contributing.size) < _FEWEST_PER_PARAMETER * fitted:
        return [f"{fitted} parameters are estimated from only {units} units, {advice}"]
    return []


def testable(fit: Fit, estimation: Estimation) -> tuple[Fit, list[str]]:
    """Mark and warn of what cannot be tested. The scores show it for any kind of variance."""
    found, estimating_function = estimation.found, estimation.analysis.bound.estimating_function
    theta, information = map(np.asarray, (found.solution.theta, found.solution.information))
    if sums := estimation.analysis.sums:
        return _testable_sums(fit, estimation, sums)
    if estimating_function.traits.dependent:
        influence = found.scores @ estimation.analysis.bound.invert(information)
        flags = vanished(influence, theta, np.eye(theta.size))
        fit = replace(fit, _blindness=blind_to(flags) if flags.any() else None)
    else:
        at_kink = bool(found.solution.at_kink)
        fit = replace(fit, _blindness=blindness(found.scores, theta, information, at_kink))
    if isinstance(estimating_function, UserDensity):
        columns, weights = estimation.columns, estimation.row_weights
        fit = replace(
            fit, _ranges=parameter_ranges(estimating_function, fit.coef, fit.se, columns, weights)
        )
    estimate = theta, fit.covariance, fit.names, estimation.columns, found.weights.final
    return fit, fit._warnings_about(fit._degenerate, _NO_SCORE) + estimation.function.warnings(
        *estimate
    )


def _testable_sums(fit: Fit, estimation: Estimation, sums: WeightedSum) -> tuple[Fit, list[str]]:
    """Means are separate estimates: that the proportions of levels add up to 1 is no fault."""
    found, ranges = estimation.found, unlimited(fit.coef.size)
    columns, weights = estimation.columns, estimation.row_weights
    values = np.column_stack([node(columns) for node in sums.nodes])[weights != 0]
    flags = (np.minimum(abs(values), abs(values - 1)) < _ROUNDING).all(axis=0)
    flags = np.tile(flags, fit.coef.size // flags.size)
    ranges[flags] = 0, 1 if sums.averaged else np.inf
    if sums.averaged:
        theta, information = map(np.asarray, (found.solution.theta, found.solution.information))
        degenerate = vanished(found.scores, theta, information)
        sizes = np.array([sizes_of(each) for each in estimation.parts.T])
        fit = replace(fit, _sizes=sizes, _binary=flags)
    elif fit.target == "population":
        degenerate = ~found.scores.any(axis=0)
    else:
        fit, degenerate = _exact_totals(fit, estimation)
    fit = replace(
        fit, _ranges=ranges, _blindness=blind_to(degenerate) if degenerate.any() else None
    )
    return fit, fit._warnings_about(degenerate, _NO_SPREAD)


def _exact_totals(fit: Fit, estimation: Estimation) -> tuple[Fit, Bools]:
    """A total rightly has no variance in a census, or if the weights reproduce a known one."""
    bound, table = estimation.analysis.bound, estimation.analysis.table
    sizes = np.linalg.norm(estimation.found.scores, axis=0)
    exact = np.sqrt(np.diag(estimation.found.phase2)) <= _ROUNDING * sizes
    exact &= ~fit._widened | (sizes == 0)
    degenerate = exact & (estimation.analysis.measured.size < table.n_units)
    if degenerate.any():
        everyone: dict[str, Floats] = {}
        for read in bound.reads:
            # What stands outside the sample need not be valid, and then says nothing.
            with suppress(InputError):
                everyone |= coded(table, read, np.arange(table.n_rows))
        known = np.array([np.sum(everyone.get(name, np.nan)) for name in fit.names])
        degenerate &= (sizes == 0) | ~(np.abs(fit.coef - known) <= 1e-6 * sizes)
    return replace(fit, _exact=exact), degenerate
