"""Designs as plain data, which can be shown, drawn and saved without the optimizer."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..core.checks import as_choice, as_groups, as_seed, freeze_arrays
from ..core.devices import in_float64
from ..core.printing import Summary
from ..core.text import figure
from ..core.types import ArrayLike, Estimator, Floats, Ints
from ..errors import InputError
from ..sampling.draw import prepare_wave
from ..sampling.sample import Method, Sample
from .power import Effect, as_effects, power_of
from .risk.assessment import WorstCase, cost_sd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .request.goal import Anticipated, CriterionLike, Of


class Brief(NamedTuple):
    """The part of a request that a design's methods need later."""

    criterion: CriterionLike
    of: Of
    derived_rows: dict[str, list[float]]
    """The coefficients of what `of` gave, unless it named parameters."""
    equal_probability: float
    kind: str | None
    """Of a standard design."""
    row_labels: pd.Index | None = None

    @classmethod
    def recorded(cls, criterion: Any, settings: Mapping[str, Any]) -> Brief:
        """From a study record, which holds no code."""
        rows, fraction = settings.get("combinations", {}), settings.get("equal_probability", np.nan)
        of = list(rows.values()) or settings.get("of")
        return cls(criterion, of, rows, fraction, settings.get("kind"))


class WholeStudy(NamedTuple):
    """All waves together, against one equal-probability sample that costs as much as they do."""

    equal_covariance: Floats
    efficiency: float
    equivalent_n: float


class Deferred:
    """A worst case that is found when first needed, as that can take longer than optimizing."""

    def __init__(self, source: WorstCase | Callable[[], WorstCase]) -> None:
        self._source = source

    def get(self) -> WorstCase:
        if not isinstance(self._source, WorstCase):
            self._source = self._source()
        self._source.risk.flags.writeable = False
        return self._source

    def __reduce__(self) -> tuple[type, tuple[WorstCase]]:
        return Deferred, (self.get(),)


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Inclusion probabilities, with the precision to expect from them.

    With several scenarios, the covariances are means over them and `value` is a geometric mean.

    Attributes:
        pi: Each unit's inclusion probability, over all waves.
        cost: The expected cost of the new units: their number, unless `cost` was given.
        names: The parameters.
        covariance: Their anticipated covariance, over both phases.
        phase1: That covariance if everyone were measured.
        equal_covariance: That covariance under equal probabilities of the same cost.
        value: The criterion, in units of variance.
        efficiency: The criterion under equal probabilities, over `value`.
        equivalent_n: The size of an equal-probability sample, or further wave, that is as precise.
        gap: A proven bound on 1 − the best value / `value`, or `None` if there is no proof.
        converged: Whether `gap` is within `tol` or, with no proof, a local optimum was reached.
        solver: The solver that was used.
        history: Its progress, as rows of (passes, gap).
        strata: A label per unit, or `None`.
        allocation: The new units of each stratum in sorted order, or `None`.
        criterion: "A", "D", "E", or the name of the user's function.
        estimator: The analysis that the design is for.
        previous: The `Sample` of earlier waves, or `None`.
        settings: What was asked and assumed, as JSON values for reading. Its keys may change.
        warnings: The warnings that were given.

    Notes:
        `worst_efficiency` and `risk` are exact for A or one quantity, but for bins 1% wide, and can
        otherwise be off by a few percent. They are found on first use, and until then the design
        keeps its anticipation in memory. Both are `None` in a record of the first release.
    """

    pi: Floats
    names: tuple[str, ...]
    covariance: Floats
    phase1: Floats
    equal_covariance: Floats
    value: float
    efficiency: float
    equivalent_n: float
    cost: float
    gap: float | None
    converged: bool
    solver: str
    criterion: str
    estimator: Estimator
    history: Floats
    strata: NDArray[Any] | None = None
    allocation: Ints | None = None
    previous: Sample | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    _worst: Deferred | None = None
    _brief: Brief = None  # type: ignore[assignment]
    _costs: Floats | None = None
    """Each unit's, if `cost` was given."""
    _whole: WholeStudy | None = None
    """In a later wave, whose other figures take the earlier ones as given."""
    _distributed: bool = False
    _all_strata: tuple[NDArray[Any], Ints, Floats] | None = None
    """If other processes have units too: the labels, sizes and probabilities over all of them."""

    def __post_init__(self) -> None:
        freeze_arrays(self)
        if self._brief is None:
            object.__setattr__(self, "_brief", Brief.recorded(self.criterion, self.settings))

    @property
    def se(self) -> Floats:
        """The anticipated standard errors."""
        return _se(self.covariance)

    @property
    def n(self) -> float:
        """The expected number of new units."""
        if self.allocation is not None:
            return float(self.allocation.sum())
        if self.previous is None:
            return round(float(self.pi.sum()), 6)
        return round(float(entry_rates(self.previous) @ (self.pi - self.previous.pi)), 6)

    @property
    def cost_sd(self) -> float | None:
        """The standard deviation of an ordinary draw's cost, or `None` if units have no costs."""
        if self._costs is None:
            return None
        groups = np.zeros(len(self.pi), int) if self.strata is None else self.strata
        return cost_sd(self._chances(), self._costs, as_groups(groups, "strata")[1])

    def _chances(self) -> Floats:
        """Each unit's probability of entering in this wave, given the earlier waves."""
        if self.previous is None:
            return self.pi
        if self.strata is None or self.allocation is None or self._distributed:
            return np.clip(entry_rates(self.previous) * (self.pi - self.previous.pi), 0, 1)
        codes, waiting = as_groups(self.strata, "strata")[1], ~self.previous.selected
        return (self.allocation / np.maximum(np.bincount(codes, waiting), 1))[codes] * waiting

    @property
    def worst_efficiency(self) -> float | None:
        """The least `efficiency` if each unit's variance may be half to twice the guess."""
        return None if self._worst is None else self.efficiency * float(self._worst.get().kept[-1])

    @property
    def risk(self) -> Floats | None:
        """Each unit's share of the phase-2 variance in that case, if its own is doubled, or 0."""
        return None if self._worst is None else self._worst.get().risk

    def summary(self) -> pd.DataFrame:
        """Anticipated standard errors, of each parameter and of any function that `of` gave.

        Beside them stand those of an equal-probability sample of the same cost, the ratio of the
        two variances, and the standard errors if everyone were measured. `worst_efficiency` is
        the least that the ratio could be if each unit's variance were half to twice the guess.
        In a later wave the comparison is with a random wave on top of the earlier ones, and
        `simple_se` is that of one random sample in place of all the waves.
        """
        table = self._precision()
        if self._worst is not None:
            # A function that has a parameter's name takes that parameter's row.
            names = [*self.names, *self._brief.derived_rows]
            kept = dict(zip(names, self._worst.get().kept[:-1], strict=True))
            table["worst_efficiency"] = table["efficiency"] * list(kept.values())
        return Summary(table)

    def _precision(self) -> pd.DataFrame:
        rows: dict[str, ArrayLike] = dict(zip(self.names, np.eye(len(self.names)), strict=True))
        rows |= self._brief.derived_rows
        matrix = np.array(list(rows.values()))
        own, equal, everyone = (
            _se(matrix @ each @ matrix.T)
            for each in (self.covariance, self.equal_covariance, self.phase1)
        )
        gain = np.divide(equal, own, out=np.ones_like(own), where=own > 0) ** 2
        columns = {"se": own, "equal_se": equal, "efficiency": gain, "full_cohort_se": everyone}
        if self._whole is not None:
            columns["simple_se"] = _se(matrix @ self._whole.equal_covariance @ matrix.T)
        return pd.DataFrame(columns, index=pd.Index(rows, name="parameter"))

    def _aims(self) -> list[str]:
        """The parameters, or functions of them, that were to be made precise."""
        asked = (self.settings.get(key) for key in ("of", "combinations", "target_se"))
        return list(next(filter(None, asked), []))

    def power(self, effect: Effect, alpha: float = 0.05) -> pd.DataFrame:
        """The chance that a two-sided test detects an effect, beside that of equal probabilities.

        The standard errors stay those of the guess at `theta`, whatever the effect.

        Args:
            effect: A dict from names to differences from the null value, or one number for all
                of `of`. For a ratio, such as an odds ratio, give its logarithm.
            alpha: The level of the test.
        """
        table = self._precision()
        sizes = pd.Series(as_effects(effect, list(table.index), self._aims()), name="effect")
        table = table.loc[sizes.index].rename_axis("parameter")
        found = table[["se"]].assign(effect=sizes)[["effect", "se"]]
        for name in table.columns.intersection(["se", "equal_se", "simple_se"], sort=False):
            found[name[:-2] + "power"] = power_of(sizes.to_numpy(), table[name].to_numpy(), alpha)
        return Summary(found)

    def by_stratum(self) -> pd.DataFrame:
        """Each stratum's size, new units, and probability over all waves."""
        if self.strata is None:
            raise InputError("This design has no strata. Give `strata` to `optimize`.")
        labels, codes = as_groups(self.strata, "strata")
        sizes = np.bincount(codes)
        labels, sizes, pi = self._all_strata or (labels, sizes, np.bincount(codes, self.pi) / sizes)
        columns = {"size": sizes, "n": self.allocation, "pi": pi}
        return pd.DataFrame(columns, index=pd.Index(labels, name="stratum", tupleize_cols=False))

    @in_float64
    def efficiency_under(
        self, anticipated: Anticipated, *, criterion: CriterionLike | None = None, of: Of = None
    ) -> float | Floats:
        """What `efficiency` would be if other assumptions held: an array, for a list of them.

        `criterion` and `of` default to the design's own.
        """
        from .request.goal import Goal
        from .strata.variance import Strata

        own = self._brief
        goal = Goal(
            anticipated, criterion or own.criterion, own.of if of is None else of, self.estimator
        )
        goal.require_regular()
        goal.require_same_order(design=own.row_labels)
        if goal.local_units != len(self.pi):
            raise InputError(
                f"The design has {len(self.pi):,} units, but `anticipated` {goal.local_units:,}."
            )
        if self.strata is None and own.kind != "simple":
            covariance = goal.covariance(self.pi)
        else:
            strata = Strata.of(goal, self.strata)
            covariance = strata.covariance(strata.totals(self.pi))
        equal = goal.equal_covariance(own.equal_probability, self.previous)
        ratios = np.exp(goal.log_values(equal) - goal.log_values(covariance))
        return ratios if isinstance(anticipated, list | tuple) else float(ratios[0])

    def draw(self, seed: int, method: Method | None = None) -> Sample:
        """Draw the sample, or add this wave to the earlier ones.

        Args:
            seed: The same seed gives the same sample.
            method: "conditional_poisson", the default, draws exactly `n` units; "poisson" draws
                them independently. With strata the default is "stratified". "balanced" spends
                `cost` to within one unit's, and is the default after a wave that was balanced.
        """
        sample = self._sampler(method)(as_seed(seed))
        vars(sample)["_planned"] = self._scenarios[0]
        return sample

    @property
    def _scenarios(self) -> list[Mapping[str, Any]]:
        """The settings of each scenario, even if there is only one."""
        return self.settings.get("scenarios") or [self.settings]

    def plot(
        self,
        kind: Literal["probability", "ellipse", "allocation", "gap"] = "probability",
        **options: Any,
    ) -> Axes:
        """Draw one view of the design, and return the Matplotlib axes. See `jt.plot`."""
        from ..report.plots import plot

        return plot(self, kind, **options)

    def report(self, path: str | PathLike[str], **options: Any) -> Path:
        """Write one self-contained HTML page about the design, for a study protocol.

        The options are `cohort`, `columns` to plot against, `curve`, `title`, and the `effect` and
        `alpha` of `power`.

        Notes:
            `path` must end in .html or .htm, and is replaced unless it is read-only. `cohort` adds
            plots against `columns`, by default the three that best explain the probabilities, and
            names the riskiest units. `curve` is the frame from `precision_curve`. A later wave is
            compared twice: the whole study with one random sample, and the wave with a random wave.
            Tables stop at 500 rows. A design that was saved and loaded can still be reported.
        """
        from ..report.page import write_report

        return write_report(self, path, **options)

    def save(self, path: str | PathLike[str], **options: Any) -> None:
        """Write a study record, which `jt.load` reads. The options are those of `Sample.save`."""
        from ..io.record import save

        save(self, path, **options)

    def _sampler(self, method: Method | None = None) -> Callable[[int], Sample]:
        if self._costs is not None and self.previous and self.previous.method == "balanced":
            method = method or "balanced"
        if method == "balanced" and self._costs is None and "cost" in self.settings:
            raise InputError(
                "This design was saved by a release that did not keep each unit's cost. Design it "
                "again, and then draw."
            )
        if self._all_strata and self.strata is not None and self.allocation is not None:
            from .shared_strata import draw_shared

            as_choice(method or "stratified", "method", ["stratified"])
            known = self.pi, self.strata, self.allocation, self.previous, self.estimator
            return lambda seed: draw_shared(*known, seed)
        sampler = prepare_wave(
            self.pi,
            method or ("poisson" if self._brief.kind == "bernoulli" else None),
            strata=self.strata,
            cost=1.0 if self._costs is None else self._costs,
            previous=self.previous,
            estimator=self.estimator,
        )
        if self._distributed:
            return lambda seed: replace(sampler(seed), distributed=True)
        return sampler

    def __repr__(self) -> str:
        kind = self._brief.kind or f"{self.criterion}-optimal"
        gap = "" if self.gap is None else f", gap {self.gap:.1e}"
        n = f"{self.n:,.0f}" if self.n % 1 == 0 else f"about {self.n:,.1f}"
        cost = "" if self._costs is None else f", cost {figure(self.cost)} ± {figure(self.cost_sd)}"
        return (
            f"Design({kind} for {self.estimator}, {n} of {len(self.pi):,} units{cost}: "
            f"efficiency {self.efficiency:.3g}{gap})"
        )


def compare(designs: Mapping[str, Design]) -> pd.DataFrame:
    """A row for each design: its size, cost, value, efficiency and standard errors.

    `value` and `efficiency` are each design's own, so give all the same `criterion` and `of`.

    Example:
        >>> import jtwophase as jt
        >>> known = jt.Anticipation.from_influence([[1.0], [-1.0], [2.0], [-4.0]], ["x"])
        >>> best, equal = jt.optimize(known, 1), jt.standard_design(known, "bernoulli", 1)
        >>> jt.compare({"best": best, "equal": equal})["efficiency"].round(3).to_dict()
        {'best': 1.375, 'equal': 1.0}
    """
    if not isinstance(designs, Mapping) or not designs:
        raise InputError("`designs` must be a dict from names to designs.")
    for name, design in designs.items():
        if not isinstance(design, Design):
            raise InputError(f"`designs[{name!r}]` must be a Design, not {type(design).__name__}.")
    rows = [key_figures(design) for design in designs.values()]
    return pd.DataFrame(rows, index=pd.Index(designs, name="design", tupleize_cols=False))


def key_figures(design: Design) -> dict[str, float]:
    row = {name: getattr(design, name) for name in ("n", "cost", "value", "efficiency")}
    return row | design._precision()["se"].add_prefix("se ").to_dict()


def entry_rates(previous: Sample) -> Floats:
    """1 / (1 − π⁰_k) for a waiting unit, and else 0. It enters with this times π_k − π⁰_k."""
    waiting = ~previous.selected & (previous.pi < 1)
    return np.divide(1, 1 - previous.pi, out=np.zeros(waiting.size), where=waiting)


def _se(covariance: Floats) -> Floats:
    return np.sqrt(np.maximum(np.diag(covariance), 0))
