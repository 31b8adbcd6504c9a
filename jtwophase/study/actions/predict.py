"""Predicting a total from the files of a two-stage sample."""

from pathlib import Path

import jtwophase as jt

from ...io.tables.grid import Hints
from ..inputs import Inputs, about_files
from ..request import Request, action


@action
def predict_from_files(
    call: Request,
    clusters: Path,
    units: Path,
    names: dict[str, str],
    variance_power: float,
    rho: float | None,
) -> jt.Prediction:
    """`names` gives the columns, by the arguments of `predict_total`."""
    inputs, label = Inputs(call.remarks, call.reading), names["cluster"]
    sizes, values = (names["x"], names["size"]), (names["y"],)
    frame = inputs.read(clusters, Hints(columns=(label, *sizes), text=(label,), numeric=sizes))
    sample = inputs.read(units, Hints(columns=(label, *values), text=(label,), numeric=values))
    inputs.require_options_used()
    with about_files({"clusters": frame, "sample": sample}):
        return jt.predict_total(
            frame.frame, sample.frame, variance_power=variance_power, rho=rho, **names
        )
