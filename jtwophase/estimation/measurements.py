"""The cohort as an analysis names it."""

from ..core.cohort import Cohort
from ..core.types import TableLike


class Measurements(Cohort):
    def __init__(self, data: TableLike | Cohort, role: str = "data") -> None:
        super().__init__(data, role)
