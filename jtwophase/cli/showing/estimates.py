"""A fit with its predictions, an export for R, and a predicted total."""

from typing import cast

import pandas as pd

import jtwophase as jt

from ...core.text import figure
from ...errors import listing
from ...estimation.account import Account
from ...estimation.table import ratio_of
from ...study.actions.export import Exported
from ...study.actions.fit import Fitted, Wanted
from ...study.actions.predictions import FIGURES
from ...study.modelling.models import ModelUsed, model_of
from ...twostage.likelihood import LikelihoodIndex
from ..output import Output
from .model import show_model, show_target

_MOST_SHOWN = 50
_ESTIMATES = ("mu", "tau2", "rho", "beta", "sigma2")


def show_fitted(output: Output, fitted: Fitted, wanted: Wanted) -> None:
    result, settings, sample = fitted.results["parameters"], fitted.settings, fitted.sample
    level, output.wraps = wanted.level, True
    account, waves = cast(Account, result._account), int(sample.wave.max())
    measured, analysed = int(account.measured.sum()), account.counts.analysed_units
    within = f", {analysed:,} of them in the subgroup" * (settings.subset is not None)
    show_model(output, ModelUsed(settings, result.modelled))
    output.say(
        f"{measured:,} of {sample.pi.size:,} units measured, in {waves} wave{'s' * (waves > 1)}"
        f"{within}. Estimator {result.estimator}, {result.variance} variance, "
        f"{100 * level:g}% intervals.",
        units=sample.pi.size,
        measured=measured,
        analysed=analysed,
        waves=waves,
        level=level,
        **{name: getattr(result, name) for name in ("estimator", "variance", "covariance")},
    )
    _show_estimates(output, fitted, level, bool(wanted.exponentiate))
    if fitted.predicted is not None:
        _show_predictions(output, fitted.predicted, wanted, model_of(settings).wording().predicted)
    show_target(output, result.target, "Standard errors and intervals", sample.pi.size)
    if files := [*map(str, fitted.files)]:
        output.say(f"Saved {', '.join(files)}.", files=files)


def _show_predictions(output: Output, predicted: pd.DataFrame, wanted: Wanted, fitted: str) -> None:
    what = "Each level's probability" if "of" in predicted else f"The fitted {fitted}"
    output.say(f"{wanted.risk or what}, for each row of {wanted.predict}:")
    shown = predicted[:_MOST_SHOWN] if wanted.predict_out else predicted
    output.table("predictions", shown[shown.columns.intersection(FIGURES, sort=False)])
    output.say(
        f"These are the first {len(shown)} of {len(predicted):,}." * (len(shown) < len(predicted)),
        predictions=predicted.reset_index().to_dict("records"),
    )


def _show_estimates(output: Output, fitted: Fitted, level: float, ratios: bool) -> None:
    wilson: list[str] = []
    for key, result in fitted.results.items():
        output.table(key, table := fitted.tables[key])
        if ratios and key == "parameters":
            ratio = ratio_of(result) or "ratio"
            output.say(
                f"coef, lower and upper are exponentiated: each effect is the {ratio}, and its se "
                "is that of the logarithm.",
                ratio=ratio,
            )
        wilson += list(table.index[result._wilson(level)[1]])
        if result._logged is not None:
            logged = list(table.index[result._logged])
            output.say(
                f"The interval of {listing(logged)} is made on the log scale.", logged=logged
            )
    sentence = f"Wilson's interval is shown for {listing(wilson)}: positives or negatives are few."
    output.say(sentence if wilson else None, wilson=wilson)


def show_exported(output: Output, exported: Exported) -> None:
    if variance := exported.variance:
        output.say(f"The weights have {variance} replicates.", variance=variance)
    names = [*map(str, exported.files)]
    output.say(f"Saved {' and '.join(names)}. In R:\n", file=names[0], columns=exported.columns)
    output.say(exported.lines, r=exported.lines, files=names)


def show_total(output: Output, prediction: jt.Prediction, k: int, level: float) -> None:
    k = cast(LikelihoodIndex, k)  # `Prediction` checks it
    variance, (lower, upper) = prediction.variance(k), prediction.interval(level, k)
    output.say(
        f"Predicted total: {figure(prediction.total)} (standard error {figure(variance**0.5)}; "
        f"{100 * level:g}% interval {figure(lower)} to {figure(upper)}).",
        total=prediction.total,
        variance=variance,
        interval=[lower, upper],
        level=level,
        k=k,
    )
    estimates = {name: getattr(prediction, name) for name in _ESTIMATES}
    output.say(", ".join(f"{name} = {figure(x)}" for name, x in estimates.items()), **estimates)
    output.table("sources", prediction.summary(k))
