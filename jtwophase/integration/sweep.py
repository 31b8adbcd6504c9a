"""A sweep takes an expectation for each unit of a block. Here one is chosen to suit the cohort.

`RowSweep` serves units of one row, and `UnitSweep` units of several. Both bring every unit's
moments to the host. `DeviceSweep` leaves those of a large cohort on the devices, and returns sums.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

from ..core.padding import LARGE
from ..core.processes import all_sum
from ..core.types import Columns
from ..core.units import Block
from .joint import JointModel
from .kernel import Integral
from .moments import Moments
from .row_sweep import RowSweep, Tiling
from .unit_sweep import UnitSweep

_Result = TypeVar("_Result", covariant=True)


class Sweep(Protocol[_Result]):
    """One pass over whole units, whose columns it was given when it was made."""

    def __call__(
        self, integral: Integral, added: Columns, block: Block, report: Callable[[float], None]
    ) -> _Result:
        """`added` are more columns, for all rows. `report` hears the share of the work done."""


def host_sweep(joint: JointModel, everyone: Block, tiling: Tiling) -> Sweep[Moments]:
    """Its `value` and `score` have an entry for each of a block's rows, and the rest by unit."""
    if everyone.units.repeated:
        return UnitSweep(joint.columns, joint.design_model.columns, everyone)
    return RowSweep(joint.columns, tiling)


def suits_device_sweep(joint: JointModel) -> bool:
    """It compiles for each padded length, which would double a small cohort's first call."""
    return all_sum(len(joint.model.rows)) > LARGE and not joint.table.units.repeated
