"""From the waves measured so far to the design of the next."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..anticipation.anticipate import anticipate
from ..errors import ConvergenceError, InputError, warn
from ..estimation.fit import fit
from ..models.bound import BaseModel
from ..models.conditional import conditional
from ..sampling.sample import Sample
from .optimize import optimize
from .result import Design


def next_wave(
    model: BaseModel,
    cohort: Any,
    sample: Sample,
    design_model: Any = None,
    *,
    n: int | None = None,
    theta: Any = None,
    ridge: float | None = None,
    nonresponse: Any = None,
    draws: int | None = None,
    seed: int = 0,
    condition_on_outcome: bool | None = None,
    **options: Any,
) -> Design:
    """Learn `theta` and the design model from the units measured so far, and design the next wave.

    Measurements shape the design only through the fitted models. Each unit's probability comes
    from its phase-1 row, whether or not it has been measured.

    Args:
        model: The model of interest: `Model`, `glm` or `cox`.
        cohort: A row for every unit, with phase-2 values filled in for those of `sample`.
        sample: All waves so far.
        design_model: A formula such as `"x ~ z + y"` for each phase-2 variable, in a list if there
            are several. Formulas are fitted to the sample, with weights. Anything else that
            `anticipate` accepts is used as it stands.
        n: The number of new units. `budget` or `target_se` may take its place.
        theta: Overrides the estimate, which is the weighted fit to the sample.
        ridge: As in `conditional`. By default a formula that separates gets a slight penalty,
            with a warning.
        nonresponse: As in `fit`, if some drawn units could not be measured.
        draws: As in `anticipate`, like `seed` and `condition_on_outcome`.
        **options: Arguments of `optimize`, such as `of`, `strata` and `estimator`. The last
            defaults to the analysis that `sample` was designed for.

    Returns:
        A `Design` over all waves. Its `draw` returns `sample` with the new units added.
    """
    if not isinstance(sample, Sample):
        raise InputError(
            f"`sample` must be the Sample of the waves so far, not {type(sample).__name__}."
        )
    if "previous" in options:
        raise InputError("`sample` holds the earlier waves. Leave out `previous`.")
    measured, doubts = sample, []
    if theta is None or nonresponse is not None:
        estimate, measured, doubts = _learn(model, cohort, sample, nonresponse)
        theta = estimate if theta is None else theta
    parts = design_model if isinstance(design_model, list | tuple) else [design_model]
    fitted = [
        conditional(part, cohort, sample=measured, ridge=ridge) if isinstance(part, str) else part
        for part in parts
    ]
    anticipated = anticipate(
        model,
        cohort,
        fitted,
        theta=theta,
        draws=draws,
        seed=seed,
        condition_on_outcome=condition_on_outcome,
    )
    options.setdefault("estimator", sample.estimator or "ipw")
    design = optimize(anticipated, n, previous=sample, **options)
    return replace(design, warnings=(*doubts, *design.warnings))


def _learn(
    model: BaseModel, cohort: Any, sample: Sample, nonresponse: Any
) -> tuple[Any, Sample, list[str]]:
    """The estimate of `theta` if there is one, the units that were measured, and any doubt."""
    # No variance is needed yet, so a stratum with fewer than two units is no obstacle.
    weighted = Sample(sample.selected, sample.pi)
    try:
        found = fit(model, cohort, weighted, nonresponse=nonresponse)
    except ConvergenceError as error:
        doubt = (
            "The waves so far give no estimate of `theta`, so the design rests on the model's "
            f"guess or, if it has none, on an estimate from phase 1. {error}"
        )
        warn(doubt)
        return None, sample, [doubt]
    measured = found.weights > 0
    return found.coef, Sample(measured, measured / np.maximum(found.weights, 1)), []
