"""The options that `fit`, `mean`, `total` and `simulate` share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

from ..core.checks import as_choice, as_count, as_seed
from ..core.types import ArrayLike, Estimator, Floats
from ..errors import InputError, coded
from .weighting.adjustments import Auxiliary
from .weighting.calibration import Distance, Method, as_distance
from .weighting.imputation_models import Impute

Weighting: TypeAlias = Literal[Estimator, "poststratified"]
Variance: TypeAlias = Literal["sandwich", "corrected", "jackknife", "bootstrap"]
_BOOTSTRAP_REPLICATES = 500


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `fit`, which describes them."""

    estimator: Weighting = "ipw"
    auxiliary: Auxiliary | None = None
    impute: Impute = None
    imputations: int | None = None
    calibration: Method = "raking"
    bounds: Sequence[float] | None = None
    nonresponse: str | ArrayLike | None = None
    variance: Variance = "sandwich"
    replicates: int | None = None
    seed: int = 0

    def check(self) -> "Options":
        """Refuse choices that do not go together."""
        estimator = as_choice(self.estimator, "estimator", get_args(Weighting))
        as_choice(self.variance, "variance", get_args(Variance))
        as_seed(self.seed)
        used = [n for n in ("auxiliary", "impute", "imputations") if getattr(self, n) is not None]
        if as_distance(self.calibration, self.bounds, "calibration")[0] != "raking":
            used.append("calibration" if self.bounds is None else "bounds")
        allowed = {"ipw": [], "poststratified": ["auxiliary"]}.get(estimator, used)
        if unused := [name for name in used if name not in allowed]:
            raise InputError(
                f'`{unused[0]}` has no effect with `estimator="{estimator}"`. '
                'Use `estimator="raking"`, or leave it out.'
            )
        if estimator == "poststratified" and not used:
            raise InputError(
                '`estimator="poststratified"` needs `auxiliary`, a group label per unit.'
            )
        if estimator == "raking" and not {"auxiliary", "impute"} & set(used):
            raise InputError(
                '`estimator="raking"` needs '
                + coded("or_auxiliary", "`auxiliary` or ")
                + "`impute`."
            )
        if "imputations" in used and "impute" not in used:
            raise InputError("`imputations` has no effect without `impute`.")
        if self.replicates is not None and not self.bootstrap_size:
            raise InputError('`replicates` is for `variance="bootstrap"` only.')
        return self

    @property
    def distance(self) -> tuple[Distance, Floats]:
        """How the weights are calibrated, and within which bounds."""
        # Every distance gives the same post-stratified weights; the linear one takes one step.
        method = "linear" if self.estimator == "poststratified" else self.calibration
        return as_distance(method, self.bounds, "calibration")

    @property
    def bootstrap_size(self) -> int | None:
        """The number of replicates for each source of variance, if this is a bootstrap."""
        size = _BOOTSTRAP_REPLICATES if self.replicates is None else self.replicates
        return as_count(size, "replicates", least=2) if self.variance == "bootstrap" else None
