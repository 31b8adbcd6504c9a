"""How an estimate came about, as plain data for its table and its report."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from ..core.cohort import CohortTable
from ..core.types import Bools
from ..design_models.binding import parts_of
from ..formulas.labels import Label
from ..models.bound import BaseModel, BoundModel, Wording
from ..sampling.sample import Sample
from .options import Options


class Counts(NamedTuple):
    """The size of a cohort, and of the part that an estimate rests on."""

    rows: int
    analysed_rows: int
    analysed_units: int
    clusters: int
    """Of a survey, like `strata`; otherwise 0."""
    strata: int

    @classmethod
    def of(cls, table: CohortTable, bound: BoundModel) -> "Counts":
        survey = (len(table.survey.strata), len(table.survey.sizes)) if table.survey else (0, 0)
        return cls(table.n_rows, len(bound.rows), table.units.among(bound.rows)[0].count, *survey)


@dataclass(frozen=True, eq=False)
class Account:
    """The model, the sample and the adjustments behind a `Fit`."""

    model: dict[str, Any]
    wording: Wording
    labels: Mapping[str, Label]
    sample: Sample
    auxiliary: str | None
    """Like `nonresponse`: a formula or names, "" for values given as such, or `None` if unused."""
    nonresponse: str | None
    imputed_by: tuple[str, ...]
    calibration: str
    roles: Mapping[str, str]
    counts: Counts
    measured: Bools
    """For each unit, whether it was drawn and measured, be it in the subgroup or not."""
    holds: Literal["parameters", "functions", "predictions"] = "parameters"

    @classmethod
    def of(
        cls,
        model: BaseModel,
        bound: BoundModel,
        table: CohortTable,
        sample: Sample,
        options: Options,
        measured: Bools,
    ) -> "Account":
        imputers = () if options.impute is None else parts_of(options.impute)
        return cls(
            model.describe(),
            model.wording(),
            bound.labels(),
            sample,
            _named(options.auxiliary, sample.selected.size),
            _named(options.nonresponse, sample.selected.size),
            tuple(getattr(each, "__name__", None) or str(each) for each in imputers),
            options.calibration,
            table.roles,
            Counts.of(table, bound),
            measured,
        )


def _named(given: object, units: int) -> str | None:
    if given is None or isinstance(given, str):
        return given
    # A list as long as the cohort holds a label for each unit.
    return " + ".join(map(str, given)) if isinstance(given, list) and len(given) < units else ""
