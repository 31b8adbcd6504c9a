"""Columns that a design model supplies although the cohort holds some of their values.

A phase-1 column with a few gaps keeps what is observed. A phase-2 column never does: a unit's own
measurement would then steer its probability, and the weights would be biased.
"""

from collections.abc import Collection, Mapping
from dataclasses import field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.cohort import CohortTable
from ..core.types import Bools, Columns
from ..core.variables import STATIC, pytree
from ..errors import InputError, message_of
from .chain import BoundDesignModel
from .distribution import Distribution, Values

# Fewer gaps than this, expected among the measured units, may be absent there by chance.
_TELLING_GAPS = 5
_FEW_STRAYS = 0.05
TIERS = (
    "If the sample was drawn from among the units that have it, as with two tiers of labels, give "
    "only those units, in a jt.Cohort whose `weights` are 1/pi of the first tier."
)


@pytree
class GapFiller(Distribution):
    """A distribution whose values give way to those that a unit has observed."""

    inner: Distribution
    points: dict[str, Any]
    """The variables that are kept, each with the values of its levels."""
    keys: tuple[tuple[str, str], ...] = field(metadata=STATIC)
    """Each of those, and the column of its observed values, which is NaN in a gap."""

    @property
    def n_points(self) -> int | None:
        return self.inner.n_points

    @property
    def n_normals(self) -> int | None:
        return self.inner.n_normals

    @property
    def has_mean(self) -> bool:
        return self.inner.has_mean

    @property
    def unfitted(self) -> str | None:
        return self.inner.unfitted

    def support(self, unit: Columns) -> tuple[Values, Array]:
        values, log_probabilities = self.inner.support(unit)
        return self._keep(values, unit), log_probabilities

    def transform(self, normals: Array, unit: Columns) -> Values:
        return self._keep(self.inner.transform(normals, unit), unit)

    def draw(self, key: Array, unit: Columns) -> Values:
        return self._keep(self.inner.draw(key, unit), unit)

    def mean(self, unit: Columns) -> Values:
        return self._keep(self.inner.mean(unit), unit, as_shares=True)

    def refit(self, sample: Columns, weights: Array, cautious: Array) -> tuple[Distribution, Array]:
        inner, converged = self.inner.refit(sample, weights, cautious)
        return replace(self, inner=inner), converged

    def _keep(self, values: Values, unit: Columns, as_shares: bool = False) -> Values:
        kept = dict(values)
        for name, key in self.keys:
            seen = unit[key]
            shown = seen == self.points[name] if as_shares and values[name].ndim else seen
            kept[name] = jnp.where(jnp.isnan(seen), values[name], shown)
        return kept


def keep_observed(
    design: BoundDesignModel,
    table: CohortTable,
    modelled: Collection[str],
    drawn: Bools | None = None,
) -> BoundDesignModel:
    """Let the design model fill only the gaps of phase-1 columns.

    `modelled` names the variables of the model of interest, and `drawn` flags the sample so far.
    """
    predictors = {name for reads in design.reads for name in reads} - set(modelled)
    drawn = None if drawn is None else table.units.by_row(drawn)
    kept, warnings = sort_columns(table, design.variables, predictors, drawn)
    columns = dict(design.columns)
    keys = {name: f"(observed {name})" for name in kept}
    for name in kept:
        try:
            columns[keys[name]] = design.variables[name].encode(table, name)
        except InputError as error:
            warnings += (f"The observed values of {name!r} are set aside. " + message_of(error),)
            del keys[name]
    steps, settings = list(design.steps), list(design.settings)
    for place, names in enumerate(design.supplies):
        if own := {name: keys[name] for name in names if name in keys}:
            points = {name: design.variables[name].points for name in own}
            steps[place] = GapFiller(steps[place], points, tuple(own.items()))
            settings[place] = settings[place] | {"fills_gaps_in": list(own)}
    return replace(
        design,
        steps=tuple(steps),
        columns=columns,
        settings=tuple(settings),
        warnings=design.warnings + warnings,
    )


def filled(design: BoundDesignModel) -> set[str]:
    """The variables of which only the gaps are supplied."""
    return {name for step in design.steps if isinstance(step, GapFiller) for name in step.points}


class Verdict(NamedTuple):
    """The columns whose observed values are kept, and warnings about others that are not."""

    kept: tuple[str, ...]
    warnings: tuple[str, ...]


def sort_columns(
    table: CohortTable,
    supplied: Collection[str],
    predictors: Collection[str],
    drawn: Bools | None = None,
) -> Verdict:
    """Tell phase-1 columns with gaps from phase-2 columns among the `supplied` variables.

    `predictors` are those of them that serve only to predict others. `drawn` flags the sample so
    far, if it is known.
    """
    nobody = np.zeros(table.n_rows, dtype=bool)
    known = {name: ~table.missing(name) if name in table else nobody for name in supplied}
    kept, warnings = [], []
    for name, has in known.items():
        if has.all() or not has.any():
            continue
        measured = _measured_units(known, name, name in predictors, drawn)
        aside = (
            f"The {has.sum():,} observed values of {name!r} are set aside, and drawn like the "
            "missing ones, since"
        )
        if measured is None:
            # A fit knows its sample, and its data may well hold more than was drawn.
            if has.mean() > 0.5 and drawn is None:
                warnings.append(
                    f"{aside} it seems to be what phase 2 measures. If so, leave the column out. "
                    "If it belongs to phase 1, add a design model for what phase 2 measures, and "
                    "leave that column out."
                )
        elif has[~measured].mean() <= 0.5:
            if has[~measured].mean() > _FEW_STRAYS:
                warnings.append(
                    f"{aside} most units lack it. {TIERS} Otherwise, give jt.learn its values from "
                    "before the draw as a predictor, with their gaps, in a column of their own."
                )
        elif follows_the_draw(~has, measured, _TELLING_GAPS):
            warnings.append(
                f"{aside} phase 2 seems to have filled its gaps for the measured units. {TIERS} "
                "Otherwise, give jt.learn its values from before the draw as a predictor, with "
                "their gaps, in a column of their own."
            )
        else:
            kept.append(name)
    return Verdict(tuple(kept), tuple(warnings))


def follows_the_draw(gaps: Bools, measured: Bools, telling: float) -> bool:
    """Whether the measured units have hardly any gaps, though more than `telling` were expected."""
    expected = measured.sum() * gaps[~measured].mean()
    return bool(expected > telling and gaps[measured].sum() <= expected / 10)


def _measured_units(
    known: Mapping[str, Bools], name: str, only_predicts: bool, drawn: Bools | None
) -> Bools | None:
    """Whom phase 2 has measured, if something other than `name` is evidently what it measures."""
    others = [has for other, has in known.items() if other != name]
    rarest = min(others, key=np.count_nonzero, default=None)
    if rarest is None or (drawn is not None and drawn.all()):
        return None
    if drawn is not None and not rarest[~drawn].mean() > 0.5:
        # A unit that a fit counts as not responding, for a gap in this column, was still measured.
        return drawn if only_predicts or (drawn | rarest).all() else drawn | rarest
    if drawn is not None and only_predicts:
        return drawn
    if rarest.mean() <= 0.5:
        return rarest
    # In a complete cohort, as for a simulation, only its role sets a phase-1 column apart.
    complete = only_predicts and rarest.all()
    return np.zeros_like(rarest) if complete else None
