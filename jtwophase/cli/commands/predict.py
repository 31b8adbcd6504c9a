"""The `predict` command."""

from pathlib import Path
from typing import cast

import jtwophase as jt

from ...core.text import figure
from ...io.tables.grid import Hints
from ...twostage.likelihood import LikelihoodIndex
from ..inputs import Inputs, naming_rows
from ..running import Invocation

_ESTIMATES = ("mu", "tau2", "rho", "beta", "sigma2")


def predict_from_files(
    call: Invocation,
    clusters: Path,
    units: Path,
    names: dict[str, str],
    variance_power: float,
    rho: float | None,
    k: int,
    level: float,
) -> None:
    """Show the predicted total, its interval, and where its variance comes from."""
    output, inputs, label = call.output, Inputs(call.output, call.reading), names["cluster"]
    sizes, values = (names["x"], names["size"]), (names["y"],)
    frame = inputs.read(clusters, Hints(columns=(label, *sizes), text=(label,), numeric=sizes))
    sample = inputs.read(units, Hints(columns=(label, *values), text=(label,), numeric=values))
    inputs.require_options_used()
    with naming_rows({"clusters": frame, "sample": sample}):
        prediction = jt.predict_total(
            frame.frame, sample.frame, variance_power=variance_power, rho=rho, **names
        )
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
