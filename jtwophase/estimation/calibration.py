"""Calibrated weights, for use in any analysis."""

from typing import Any

import jax

from ..core.checks import require_same_order
from ..core.devices import in_float64
from ..core.types import Floats
from ..errors import warn
from ..sampling.sample import Sample
from . import adjustments
from .measurements import Measurements
from .units import as_sample, doubts_about, units_of
from .weighting import calibrated


@in_float64
def calibrate(
    sample: Sample,
    auxiliary: Any,
    method: str = "raking",
    bounds: tuple[float, float] | None = None,
    *,
    data: Any = None,
) -> Floats:
    """The weights nearest to 1/π under which the sample reproduces the cohort's totals.

    The number of units is always among the totals. Redundant auxiliaries and their scales make
    no difference.

    Args:
        sample: The sample whose weights are to be calibrated.
        auxiliary: What is known for every unit: an (N, q) array, a table of numbers, group
            labels as text, or the right-hand side of a formula.
        method: "raking" (positive weights), "linear" (the regression estimator, whose weights
            can be negative) or "logit" (within `bounds`).
        bounds: The least and the most that a weight may be multiplied by. Bounds make "raking"
            its bounded form, "logit".
        data: The cohort, if `auxiliary` is a formula.

    Returns:
        A weight for each unit of the cohort, zero outside the sample.

    Raises:
        ConvergenceError: If no such weights exist.
    """
    distance, limits = adjustments.as_distance(method, bounds, "method")
    require_same_order(data=data, auxiliary=auxiliary)
    table = None if data is None else Measurements(data)
    units = units_of(as_sample(sample, table.n_rows if table else None))
    variables = adjustments.auxiliary_variables(auxiliary, units, table)
    for doubt in (*doubts_about(units.sample), *variables.doubts):
        warn(doubt)
    margins = adjustments.margins_for(variables, units)
    result = jax.device_get(calibrated(units.design_weights, margins, distance, limits))
    adjustments.require_met(result, variables, "auxiliary", limits)
    return units.spread(result.weights)
