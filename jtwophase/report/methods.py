"""How a study was sampled and analysed, in sentences that could go into a paper."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..core.checks import as_groups
from ..estimation.account import Account
from ..estimation.result import Fit
from ..models.subgroups import BY_FLAGS
from ..sampling.sample import Sample
from ..version import __version__
from .figures.canvas import count, in_series, number

_SAMPLING = {
    "poisson": "Poisson sampling",
    "conditional_poisson": "conditional Poisson sampling",
    "balanced": "sampling balanced on the cost (the cube method)",
    "stratified": "simple random sampling",
}
_VARIANCES = {
    "sandwich": "by linearization (the sandwich estimator)",
    "corrected": "by linearization, with residuals corrected for leverage",
    "jackknife": "by the jackknife",
    "bootstrap": "by the bootstrap",
}
_CALIBRATIONS = {"raking": "generalized raking", "linear": "linear regression"}
_FOLLOW_UP = {"time": "time", "event": "event", "entry": "entry at"}


def model_in_words(described: Mapping[str, Any], title: str | None) -> str:
    """Such as "a logistic regression (y ~ x)", from what a model says of itself."""
    by, subset = described.get("by"), described.get("subset")
    groups = f" in each group of {in_series(by)}" if by else ""
    condition = "" if subset == BY_FLAGS else f" where {subset}"
    within = f", in the subgroup{condition}" if subset else ""
    return _whole_model(described, title or "a model") + groups + within


def _whole_model(described: Mapping[str, Any], title: str) -> str:
    if columns := described.get("columns"):
        return f"{title} of {in_series(columns)}"
    parts = [described.get("formula") or described.get("log_density") or described.get("function")]
    parts += [f"{word} {described[key]}" for key, word in _FOLLOW_UP.items() if described.get(key)]
    return f"{title} ({'; '.join(map(str, filter(None, parts)))})" if any(parts) else title


def how_drawn(sample: Sample) -> str:
    equal = sample.method == "conditional_poisson" and np.ptp(sample.pi) < 1e-12
    method = _SAMPLING["stratified" if equal else sample.method]
    if sample.strata is None or sample.method not in ("stratified", "balanced"):
        return method
    return f"{method} within {count(as_groups(sample.strata, 'strata')[0].size)} strata"


def methods(fit: Fit, account: Account, level: float, ratio: str | None) -> str:
    """`ratio` is what the estimates are given as, if they are exponentiated."""
    sentences = [
        *_sampling(account),
        *_estimation(fit, account),
        *_inference(fit, account, level, ratio),
    ]
    return " ".join([*sentences, f"The analysis used jtwophase {__version__}."])


def _sampling(account: Account) -> Iterator[str]:
    sample = account.sample
    size, waves = sample.pi.size, np.bincount(sample.wave)[1:]
    if sample.n == size:
        yield f"All {count(size)} units of the cohort were included."
        yield from _first_phase(account)
    else:
        yield f"We used a two-phase design, whose first phase was a cohort of {count(size)} units."
        yield from _first_phase(account)
        them = "units" if account.roles else "of them"
        drawn = f"In the second phase, {count(sample.n)} {them} ({sample.n / size:.1%}) were drawn"
        # Only the pooled sample is known, whose method need not have been that of each wave.
        how = f"in {len(waves)} waves of {in_series(map(count, waves))} units"
        yield f"{drawn} {how if len(waves) > 1 else 'by ' + how_drawn(sample)}."
        if len(waves) > 1:
            yield f"The waves were pooled, and analysed as one draw by {how_drawn(sample)}."
        low, high = (number(extreme(sample.pi[sample.selected])) for extreme in (np.min, np.max))
        span = f"were {low}" if low == high else f"ranged from {low} to {high}"
        yield f"Their inclusion probabilities{' over all waves' * (len(waves) > 1)} {span}."


def _first_phase(account: Account) -> Iterator[str]:
    roles, counts = account.roles, account.counts
    if "unit" in roles:
        yield f"Its {count(counts.rows)} rows were grouped into units by {roles['unit']}."
    if counts.clusters:
        sizes = {"strata": f"{count(counts.strata)} strata", "weights": "sampling weights"}
        sizes["cluster"] = f"{count(counts.clusters)} primary sampling units"
        parts = [f"{words} ({roles[role]})" for role, words in sizes.items() if role in roles]
        yield f"The cohort was itself a survey, with {in_series(parts)}."


def _estimation(fit: Fit, account: Account) -> Iterator[str]:
    sample, model = account.sample, model_in_words(account.model, account.wording.title)
    verb = "estimated" if "columns" in account.model else "fitted"
    modelled = f", modelling {fit.modelled}" if fit.modelled else ""
    yield f"We {verb} {model}{modelled}."
    weights = ["its survey weight"] * ("weights" in account.roles)
    weights += ["the inverse of its inclusion probability"] * (sample.n < sample.pi.size)
    if weights:
        yield f"Each unit was weighted by {' times '.join(weights)}."
    lacking = sample.n - int(account.measured.sum())
    missing = f"For {count(lacking)} of the drawn units a variable was missing"
    if lost := sample.n - int(np.count_nonzero(fit.weights)):
        alike = f"a logistic model of response on {account.nonresponse}"
        how = {"": "within groups", "1": "alike, as if the loss were completely at random"}
        way = how.get((account.nonresponse or "").strip(), f"by {alike}")
        others = f"the others were reweighted {way}"
        if lost < lacking:
            yield f"{missing}. The subgroup held {count(lost)} of these, and in it {others}."
        else:
            yield f"{missing}, and {others}."
    elif lacking:
        yield f"{missing}, but none of these was in the subgroup."
    if fit.estimator == "poststratified":
        yield f"The weights were post-stratified by {account.auxiliary or 'group'}."
    elif fit.estimator == "raking":
        totals = [] if account.auxiliary is None else [account.auxiliary or "auxiliary variables"]
        if account.imputed_by:
            totals.append(
                "the influence functions from the same analysis of the whole cohort, with the "
                "second phase's variables imputed"
            )
        method = _CALIBRATIONS.get(account.calibration, f"the {account.calibration} method")
        weighted = "weighted " * ("weights" in account.roles)
        yield (
            f"The weights were calibrated by {method} to the "
            f"cohort's {weighted}totals of {' and of '.join(totals)}."
        )


def _inference(fit: Fit, account: Account, level: float, ratio: str | None) -> Iterator[str]:
    replicates = f", with {count(fit.replicates.scales.size)} replicates" if fit.replicates else ""
    covers = "cover both phases of sampling"
    if fit.target == "cohort":
        covers = "cover the second phase alone, so they are for this cohort's own values"
    elif not fit.phase2.any():
        covers = "treat the cohort as a sample of its population"
    yield f"Standard errors were estimated {_VARIANCES[fit.variance]}{replicates}, and {covers}."
    if "unit" in account.roles:
        yield "They allow for any correlation between the rows of a unit."
    if account.counts.clusters and fit.target != "cohort":
        yield "The survey's primary units were treated as drawn with replacement within strata."
    if {"subset", "by"} & account.model.keys():
        yield "Subgroups were analysed as domains of the whole sample."
    law = "the normal distribution" if np.isinf(fit.df).all() else "Student's t"
    scale = "" if ratio is None else f", on the logarithmic scale of the {ratio}"
    yield f"The {100 * level:g}% confidence intervals and two-sided p-values use {law}{scale}."
    if fit._logged is not None and ratio is None:
        yield "The intervals of exponentials were made on the logarithmic scale."
    if fit._skewness.any():
        yield "They also allow for the skewness of the estimates."
    if fit._proportions.any():
        yield "A proportion with few positives or few negatives has Wilson's interval."
