"""What `glm` and `cox` share."""

import copy
import functools
import itertools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from ..core.checks import as_floats
from ..core.cohort import CohortTable
from ..core.types import Floats, Ints, Theta
from ..core.variables import is_zero_or_one
from ..errors import InputError, listing, rows_in, term, warn
from ..formulas.events import modelled_level
from ..formulas.frame import BoundFactor, ModelFrame
from ..formulas.matrix import Coding
from ..formulas.terms import Expression, Terms
from .bound import BaseModel, BoundModel
from .estimating import EstimatingFunction
from .parameters import ThetaShape


class FormulaModel(BaseModel):
    """A model whose parameters are known only once its formula meets a table."""

    def __init__(self, terms: Terms, theta: Theta | None) -> None:
        if theta is not None and not isinstance(theta, Mapping):
            as_floats(theta, "theta")
        self._terms, self._theta = terms, copy.deepcopy(theta)

    @property
    def formula(self) -> str:
        """The formula that was given."""
        return self._terms.text

    @property
    def theta(self) -> Theta | None:
        """The guess that was given, if any."""
        return copy.deepcopy(self._theta)

    def __repr__(self) -> str:
        settings = self.describe()
        kind, formula = settings.pop("kind"), settings.pop("formula")
        options = "".join(f", {k}={v!r}" for k, v in settings.items() if v is not None)
        return f"{kind}({formula!r}{options})"

    def reads(self, table: CohortTable, rows: Ints) -> list[str]:
        codes = [*self._outcomes(table), *self._terms.factors.values(), *self._terms.offsets]
        return [name for code in codes for name in code.variables(table.names).values()]

    def _outcomes(self, table: CohortTable) -> list[Expression]:
        return [self._terms.response]

    def check_known(self, table: CohortTable, unknown: Collection[str], rows: Ints) -> None:
        def frame_for(*codes: Expression) -> ModelFrame | None:
            available = [*table.names, *unknown]
            names = [name for code in codes for name in code.variables(available).values()]
            if any(name in unknown or name not in table for name in names):
                return None
            # A column that is mostly empty is yet to be measured, and may lack levels or events.
            known = table.complete(names, rows)
            return ModelFrame(table, known) if 2 * known.size > rows.size else None

        if frame := frame_for(*self._outcomes(table)):
            self._check_outcome(frame)
        for code in (*self._terms.factors.values(), *self._terms.offsets):
            if frame := frame_for(code):
                frame.learn(code).columns(frame, False)

    def _check_outcome(self, frame: ModelFrame) -> None:
        frame.learn(self._terms.response).numbers("The outcome")

    def _bound(
        self,
        frame: ModelFrame,
        coding: Coding,
        outcomes: list[BoundFactor],
        function: EstimatingFunction,
        columns: dict[str, Floats],
        theta: Theta | None,
        start: Floats,
        names: tuple[str, ...] = (),
        modelled: str | None = None,
    ) -> BoundModel:
        """`names` and `modelled` are for a model that is more than the formula's columns."""
        names = names or coding.names
        layout = ThetaShape(None, ((len(names),),))
        theta = self._theta if theta is None else theta
        guess = None if theta is None else layout.flatten(theta, names)
        outcome_names = tuple(dict.fromkeys(name for part in outcomes for name in part.reads))
        code = self._terms.outcome
        modelled, warnings = (
            modelled_level(outcomes[0], code) if code and not modelled else (modelled, ())
        )
        for warning in warnings:
            warn(warning)
        return BoundModel(
            modelled=modelled,
            warned=warnings,
            empty_cell=functools.partial(_empty_cell, self._terms, frame),
            names=names,
            labels=coding.labels,
            unflatten=layout,
            guess=guess,
            start=start if guess is None else guess,
            estimating_function=function,
            columns=columns,
            rows=frame.positions,
            reads=tuple(dict.fromkeys(outcome_names + coding.reads)),
            outcomes=outcome_names,
            state=coding.state + repr([part.factor.fingerprint() for part in outcomes]),
        )


def _empty_cell(terms: Terms, frame: ModelFrame) -> str | None:
    """Name the first term with a level, or a combination of levels, that no row has."""
    levels, codes, flags = {}, {}, set()
    for text, code in terms.factors.items():
        learned = frame.learn(code)
        if learned.varies(frame):
            continue
        factor, matrix = learned.factor, learned.columns(frame, False)
        if factor.levels is not None:
            levels[text], codes[text] = factor.levels, matrix.argmax(axis=1).tolist()
        elif matrix.shape[1] == 1 and is_zero_or_one(matrix) and np.ptp(matrix):
            is_boolean = np.asarray(factor.run(factor.tree, factor.training)).dtype == bool
            levels[text] = (False, True) if is_boolean else (0, 1)
            codes[text] = matrix[:, 0].astype(int).tolist()
            flags.add(text)
    listed = [set(factors) for _, factors in terms.terms]
    unit = "unit" if len(frame.positions) == frame.cohort.n_rows else "sampled and measured unit"
    for _, factors in sorted(terms.terms, key=lambda term: len(term[1])):
        # A flag is one column, which needs both its values only beside the term without it.
        lone = {text for text in flags if set(factors) - {text} not in listed}
        if not (crossed := [text for text in factors if text in levels.keys() - lone]):
            continue
        seen = set(zip(*(codes[text] for text in crossed), strict=True))
        cells = itertools.product(*(range(len(levels[text])) for text in crossed))
        if cell := next((cell for cell in cells if cell not in seen), None):
            pairs = zip(crossed, cell, strict=True)
            which = " and ".join(f"{text} = {listing([levels[text][j]])}" for text, j in pairs)
            return (
                f"the term `{':'.join(factors)}`: no {unit} has {which}. Merge that level with a "
                "similar one, or leave the term out."
            )
    return None


def require_allowed(
    outcome: BoundFactor, frame: ModelFrame, allows: Callable[[Floats], Any], requirement: str
) -> None:
    """Name the first value of an outcome that the model does not allow."""
    drawn = outcome.varies(frame)
    values = (outcome.factor.columns(True)[0] if drawn else outcome.columns(frame, True))[:, 0]
    if not (allowed := allows(values)).all():
        k = int(np.argmin(allowed))
        row = None if drawn else "in " + rows_in(None, frame.positions[k])
        where = row or "among the values to be expected"
        raise InputError(
            term(outcome.factor.text) + f" must {requirement}, but is {values[k]:g} " + where + "."
        )
