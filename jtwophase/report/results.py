"""One self-contained HTML page of a study's results."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from ..core.types import Floats
from ..errors import InputError
from ..estimation.result import Fit
from ..estimation.table import main_measure
from ..io.paths import PathLike
from .figures import diagnostics
from .figures.canvas import count, number
from .figures.forest import forest
from .methods import methods, model_in_words
from .rendering import Table, page_path, picture, write_page


def write_results(
    fit: Fit,
    path: PathLike,
    *,
    level: float = 0.95,
    exponentiate: bool | None = None,
    title: str | None = None,
    more: Mapping[str, Fit | pd.DataFrame] = {},
) -> Path:
    """See `Fit.report`. A frame in `more` has the columns of `Fit.table`."""
    target, table = page_path(path), fit.table(level, exponentiate)
    if (account := fit._account) is None:
        raise InputError("Only a result of jt.fit, jt.mean and the like can be reported.")
    if not isinstance(more, Mapping) or not all(_is_result(v, table) for v in more.values()):
        raise InputError("`more` must be a dict from headings to Fits.")
    others = {k: v.table(level) if isinstance(v, Fit) else v for k, v in more.items()}
    warnings = [d for each in (fit, *more.values()) if isinstance(each, Fit) for d in each.warnings]
    if account.sample.distributed:
        raise InputError("A report needs all units in one process. `write_table` does not.")
    sample, measured, measure = account.sample, account.measured, main_measure(table)
    waves = [
        (f"Wave {wave}", np.sum(own := sample.wave == wave), np.sum(own & measured))
        for wave in range(1, int(sample.wave.max()) + 1)
    ]
    survey, adjusted = "weights" in account.roles, not np.allclose(fit.weights, fit.design_weights)
    whose = "the population behind the cohort" if fit.target == "population" else "this cohort"
    ratio = measure if measure == account.wording.ratio else None
    model = model_in_words(account.model, account.wording.title)
    source = {"parameters": "Estimates", "functions": "Functions of the estimates"}
    joint = "of" if "columns" in account.model else "from"
    modelled = f", modelling {fit.modelled}" if fit.modelled else ""
    draw = diagnostics.weights if adjusted else diagnostics.ranked_weights
    return write_page(
        "results.html",
        target,
        title="Results of a two-phase study" if title is None else title,
        figures=[
            (count(sample.pi.size), "units in the cohort"),
            (count(measured.sum()), f"measured, in {len(waves)} wave{'s' * (len(waves) > 1)}"),
        ],
        lead=(
            f"{source.get(account.holds, 'Predictions')} {joint} {model}{modelled}. "
            f"The intervals are for the values in {whose}."
        ),
        warnings=list(dict.fromkeys(warnings)),
        forests=[("Estimates", forest(table)), *((k, forest(v)) for k, v in others.items())],
        cohort=sample.pi.size,
        waves=waves,
        analysed=account.counts.analysed_units,
        rows_in=account.counts if "unit" in account.roles else None,
        subgroup="subset" in account.model,
        survey=survey,
        weights=_weights(fit, adjusted),
        weight_pictures=[
            picture(
                lambda ax: draw(ax, fit),
                f"A design weight is {'the survey weight times ' * survey}the inverse of the "
                "probability of being drawn."
                + " The final one is adjusted for any loss, and then calibrated."
                * adjusted,
            )
        ],
        methods=methods(fit, account, level, ratio),
        details=[("Imputation model", each) for each in account.imputed_by],
    )


def _is_result(value: object, table: pd.DataFrame) -> bool:
    is_table = isinstance(value, pd.DataFrame) and set(table) <= set(value) and len(value) > 0
    return is_table or isinstance(value, Fit)


def _weights(fit: Fit, adjusted: bool) -> Table:
    kinds = {"Design weights": fit.design_weights, "Final weights": fit.weights}
    shown = list(kinds)[: 1 + adjusted]
    names = ["Smallest", "Median", "Largest", "Sum", "Effective size"]
    columns = [_spread(kinds[kind][kinds[kind] != 0]) for kind in shown]
    return Table(["", *shown], list(zip(names, *columns, strict=True)))


def _spread(weights: Floats) -> list[str]:
    effective = weights.sum() ** 2 / (weights @ weights)
    return [*map(number, np.quantile(weights, [0, 0.5, 1])), count(weights.sum()), count(effective)]
