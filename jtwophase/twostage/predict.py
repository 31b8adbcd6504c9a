"""From a table of clusters and a table of sampled units to a `Prediction`."""

import numpy as np
import pandas as pd

from ..core.checks import as_number, require_each
from ..core.cohort import CohortTable
from ..core.types import Bools, Floats, Ints, TableLike
from ..errors import InputError, listing, rows_in
from .likelihood import Observed, SurveyPlan, as_correlation, predict, within_range
from .result import Prediction


def predict_total(
    clusters: TableLike,
    sample: TableLike,
    *,
    variance_power: float = 1.0,
    rho: float | None = None,
    cluster: str = "cluster",
    x: str = "x",
    size: str = "size",
    y: str = "y",
) -> Prediction:
    """Predict the total of `y` when only the sampled clusters' sizes are known.

    This is Bjørnstad's predictive-likelihood method. Sizes are independent normal, with mean
    beta x and variance sigma² x ** variance_power. Values are normal, with mean mu, variance
    tau² and correlation rho within a cluster. Selection must depend on neither.

    Args:
        clusters: A row for every cluster: its label, a positive measure of size `x`, and its
            true `size`, missing where the cluster was not sampled.
        sample: A row for every measured unit: its cluster's label and `y`.
        variance_power: How the variance of a size grows with `x`; usually from 0 to 2.
        rho: A correlation to use in place of the estimate. Needed if every sampled cluster has
            just one measured unit.
        cluster, x, size, y: The names of the columns.

    Notes:
        All five parameters are estimated by maximum likelihood, at the highest peak in rho. With no
        variation within clusters, rho is 1 and each cluster counts as one observation. If all
        values are equal, only the sizes add variance. The time is linear in the number of units.

    Example:
        >>> import jtwophase as jt
        >>> clusters = {"cluster": [1, 2, 3], "x": [10, 20, 30], "size": [11, 19, None]}
        >>> sample = {"cluster": [1, 1, 2, 2], "y": [3.0, 5.0, 2.0, 6.0]}
        >>> round(jt.predict_total(clusters, sample).total)
        240
    """
    power = as_number(variance_power, "variance_power")
    fixed_rho = None if rho is None else as_correlation(rho)
    frame, units = CohortTable(clusters, "clusters"), CohortTable(sample, "sample")
    labels, membership = _match_clusters(frame, units, cluster)
    measured = np.bincount(membership, minlength=frame.n_rows)
    measure = _complete_numbers(frame, x, "Every cluster needs a measure of size.")
    require_each(measure > 0, measure, x, "be positive")
    values = _complete_numbers(units, y, "Keep only the units that were measured.")
    sizes = _known_sizes(frame, size, labels, measured)
    if fixed_rho is None and measured.max() == 1:
        raise InputError(
            "The correlation within clusters cannot be estimated from one unit per cluster. "
            "Give a value from earlier data as `rho`."
        )
    with within_range():
        observed = _summarize(values, membership, measured, sizes)
        *estimates, sources = predict(SurveyPlan(measure, measured, power), observed, fixed_rho)
    total, mu, tau2, correlation, beta, sigma2 = np.ravel(estimates).tolist()
    split = {k: {name: part.item() for name, part in sources[k].items()} for k in sources}
    return Prediction(total, mu, tau2, correlation, beta, sigma2, sizes.size, frame.n_rows, split)


def _match_clusters(frame: CohortTable, units: CohortTable, name: str) -> tuple[pd.Index, Ints]:
    """The frame's labels, and the row of the frame that each unit belongs to."""
    for table in (frame, units):
        _require_flat(table, name)
        table.require_complete([name], None, "Every row needs the label of its cluster.")
    labels, wanted = pd.Index(frame.column(name)), pd.Index(units.column(name))
    if not labels.is_unique:
        repeated = labels[np.argmax(labels.duplicated())]
        rows = np.flatnonzero(labels == repeated)
        raise InputError(
            f"Cluster {listing([repeated])} is in "
            + rows_in("clusters", *rows, word="rows")
            + " of `clusters`. Give each cluster one row."
        )
    membership = labels.get_indexer(wanted)
    if (membership < 0).any():
        row = np.argmax(membership < 0)
        raise InputError(
            rows_in("sample", row, word="Row")
            + f" of `sample` is in cluster {listing([wanted[row]])}, which `clusters` does not "
            f"list. Its labels are {listing(labels, most=3)}: write them alike in both tables."
        )
    return labels, membership


def _require_flat(table: CohortTable, name: str) -> None:
    if table.column(name).ndim != 1:
        raise InputError(f"Column {name!r} of `{table.role}` must hold one value per row.")


def _complete_numbers(table: CohortTable, name: str, remedy: str) -> Floats:
    values = table.numeric(name)
    _require_flat(table, name)
    table.require_complete([name], None, remedy)
    require_each(np.isfinite(values), values, name, "be finite")
    return values


def _known_sizes(frame: CohortTable, name: str, labels: pd.Index, measured: Ints) -> Floats:
    """The sizes of the sampled clusters, which must be the only ones given."""
    sizes = frame.numeric(name)
    _require_flat(frame, name)

    def refuse(faulty: Bools, remedy: str) -> None:
        if faulty.any():
            row = np.argmax(faulty)
            given = "missing" if np.isnan(sizes[row]) else f"{sizes[row]:g}"
            raise InputError(
                f"Cluster {listing([labels[row]])} ("
                + rows_in("clusters", row)
                + f" of `clusters`) has {measured[row]:,} of the rows of `sample`, but its "
                f"{name!r} is {given}. {remedy}"
            )

    sampled = measured > 0
    refuse(sampled & ~np.isfinite(sizes), "Give the true size of every sampled cluster.")
    refuse(~sampled & ~np.isnan(sizes), "Leave the size missing where no unit was measured.")
    refuse(sizes < measured, "The size counts all of a cluster's units, measured or not.")
    return sizes[sampled]


def _summarize(values: Floats, membership: Ints, measured: Ints, sizes: Floats) -> Observed:
    # Measured from a member of its own cluster, a repeated value deviates by exactly 0.
    origin = np.zeros(measured.size)
    origin[membership] = values
    offsets = values - origin[membership]
    centres = np.bincount(membership, offsets, measured.size) / np.maximum(measured, 1)
    within = np.array([np.sum((offsets - centres[membership]) ** 2)])
    return Observed(sizes[None], (origin + centres)[None, measured > 0], within)
