"""The evidence by which a learned design model's hedge is chosen."""

from typing import cast

import numpy as np
import pandas as pd

from ...core.types import Floats
from ...errors import InputError
from ...models.bound import BoundModel
from ..chain import HeldOut, Setting
from ..pilot import Pilot
from .mixture import Learned
from .predictors import Predictors

_MOST_HELD_OUT = 2000
_MOST_CANDIDATES = 50_000


def held_out_units(
    name: str,
    pilot: Pilot,
    learned: Learned,
    predictors: Predictors,
    observed: Floats,
    setting: Setting,
) -> tuple[HeldOut, ...]:
    """The measured units, each matched to the cohort unit nearest in predictor ranks.

    A pilot need not be part of the cohort, and this spares it a model matrix of its own.
    """
    from scipy.spatial import KDTree

    needed = [each for each in setting.supplied if setting.model and each in setting.model.reads]
    if setting.cross_fit or name not in needed or any(n not in pilot.table for n in needed):
        return ()
    try:
        values = {n: setting.supplied[n].encode(pilot.table, n, pilot.rows) for n in needed}
    except InputError:
        return ()
    lacking = [np.isnan(each).reshape(len(each), -1).any(axis=1) for each in values.values()]
    kept = np.flatnonzero(~np.any(lacking, axis=0))
    kept = kept[:: len(kept) // _MOST_HELD_OUT + 1]
    rows = cast(BoundModel, setting.model).rows
    candidates = np.arange(0, len(rows), len(rows) // _MOST_CANDIDATES + 1)
    known = pd.DataFrame(np.vstack([observed[rows[candidates]], predictors.pilot[kept]]))
    ranks = known.loc[:, ~predictors.drawn].rank(pct=True).fillna(-1).assign(constant=0).to_numpy()
    nearest = KDTree(ranks[: len(candidates)]).query(ranks[len(candidates) :])[1]
    points, probabilities = (part[kept] for part in learned.held_out)
    variable = setting.supplied[name]
    points = variable.points[points.astype(int)] if variable.levels else points
    values = {key: column[kept] for key, column in values.items()}
    found = (
        candidates[nearest],
        pilot.weights[kept],
        values,
        points,
        probabilities,
        learned.relative_se,
    )
    return (HeldOut(name, *found),) if kept.size else ()
