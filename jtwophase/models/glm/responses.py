"""The outcome of a generalized linear model: a number, one of several levels, or successes."""

import ast
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ...core.checks import as_count
from ...core.cohort import CohortTable
from ...core.types import Floats
from ...core.variables import declared_order
from ...errors import InputError, listing, rows_in, term
from ...formulas.frame import BoundFactor, ModelFrame
from ...formulas.nodes import Apply, Constant, Node
from ...formulas.terms import Expression, callers_scope, unwrapped
from ..bound import Predictor
from ..formula_model import require_allowed
from .families import Family

_MOST_LEVELS = 50


class Response(NamedTuple):
    """An outcome, joined to a frame."""

    factor: BoundFactor
    node: Node
    columns: dict[str, Floats]
    typical: Floats
    """Values from which to start: for levels, a row of indicators each."""
    levels: tuple[str, ...] = ()
    modelled: str | None = None
    categories: tuple[str, ...] = ()
    """The column that holds the levels, if there is one."""
    trials: Node | None = None
    also_reads: tuple[str, ...] = ()
    predictors: tuple[Predictor, ...] = ()


def number_response(code: Expression, frame: ModelFrame, family: Family, name: str) -> Response:
    """One number, which may be the indicator of a second level."""
    outcome = frame.learn(code)
    outcome.numbers("The outcome", two_levels=family.takes_levels)
    require_allowed(outcome, frame, family.allows, f"{family.requirement} in a {name} model")
    return Response(outcome, *outcome.node(frame, True, "outcome"), _typical(outcome, frame)[:, 0])


class Trials(NamedTuple):
    """How many trials each unit has, joined to a frame."""

    node: Node
    columns: dict[str, Floats]
    typical: Floats
    reads: tuple[str, ...] = ()
    code: Expression | None = None

    @classmethod
    def of(cls, given: Expression | int, frame: ModelFrame, key: str = "trials") -> "Trials":
        """Given the result of `as_trials`."""
        if not isinstance(given, Expression):
            return cls(Constant(np.array(1.0 * given)), {}, np.full(len(frame.positions), given))
        code = trials_code(given, frame.cohort)
        found = frame.learn(code)
        found.numbers("The number of trials")
        require_allowed(found, frame, _is_count, "be a whole number of trials")
        typical = _typical(found, frame)[:, 0]
        return cls(*found.node(frame, True, key), typical, tuple(found.reads), code)


def as_trials(trials: Any) -> Expression | int | None:
    """The argument `trials`."""
    if isinstance(trials, str):
        return Expression.of_code_or_column(trials, callers_scope())
    if np.ndim(trials):
        raise InputError("`trials` must be one number or the name of a column, not its values.")
    return None if trials is None else as_count(trials, "trials")


def trials_code(given: Expression, table: CohortTable) -> Expression:
    """A column's name such as `n.tested` would parse as code too."""
    return Expression.of_column(given.text) if given.text in table else given


def count_response(code: Expression, given: Expression | int, frame: ModelFrame) -> Response:
    """Successes out of trials."""
    outcome = frame.learn(code)
    outcome.numbers("The outcome")
    counting = "count successes out of `trials` (multiply a proportion by them)"
    require_allowed(outcome, frame, _is_count, counting)
    (node, columns), trials = outcome.node(frame, True, "outcome"), Trials.of(given, frame)
    successes, totals = _typical(outcome, frame)[:, 0], trials.typical
    drawn = not frame.supplied.keys().isdisjoint([*outcome.reads, *trials.reads])
    if not drawn and (excess := np.flatnonzero(successes > totals + 1e-6)).size:
        k = excess[0]
        raise InputError(
            term(code.text)
            + f" is {successes[k]:g} in "
            + rows_in(None, frame.positions[k])
            + f", which is more than its {totals[k]:g} `trials`."
        )
    if not totals.any():
        raise InputError("`trials` is 0 for every unit, so there is nothing to estimate.")
    share = np.array([min(successes.mean() / totals.mean(), 1.0)])
    predictors = (
        () if trials.code is None else ((code, None), (_share(code, trials.code), np.asarray))
    )
    found = Response(outcome, node, columns | trials.columns, share, trials=trials.node)
    return found._replace(also_reads=trials.reads, predictors=predictors)


def level_response(code: Expression, frame: ModelFrame, ordered: bool) -> Response:
    """One of several levels, which stand in their order or else after the reference."""
    outcome = frame.learn(code)
    if outcome.factor.levels is None:
        if not _is_count(abs(values := outcome.numbers("The outcome"))).all() and (
            np.unique(values).size > _MOST_LEVELS
        ):
            raise InputError(
                "The outcome "
                + term(code.text)
                + f" must have levels, but is a measurement with {np.unique(values).size:,} "
                "values. Group them or, if a design model supplies it, predict it with "
                f'"C({code.text}) ~ ...".'
            )
        code = replace(code, tree=ast.Call(ast.Name("C", ast.Load()), [code.tree], []))
        outcome = frame.learn(code)
    levels = outcome.factor.levels or ()
    column = _column(code)
    name = column or code.text
    if not 2 <= len(levels) <= _MOST_LEVELS:
        raise InputError(
            "The outcome "
            + term(name)
            + f" must have 2 to {_MOST_LEVELS} levels, but has {listing(levels)}."
        )
    node, columns = outcome.node(frame, False, "outcome")
    typical = _typical(outcome, frame, reduced=False)
    if not outcome.varies(frame) and not (seen := typical.any(axis=0)).all():
        whole = len(frame.positions) == frame.cohort.n_rows
        raise InputError(
            f"No {'unit' if whole else 'sampled and measured unit'} has {name} = "
            f"{listing([levels[np.argmin(seen)]])}, so its probability cannot be modelled. Merge "
            "that level with a similar one."
        )
    # A column of whole numbers is stored as floats once it has gaps, and must keep its names.
    levels = tuple(int(v) if isinstance(v, float) and v.is_integer() else v for v in levels)
    if ordered:
        _require_order(outcome, code, name, frame)
        modelled = f"{name} as " + " < ".join(listing([level]) for level in levels)
    else:
        if first := int(np.argmin(outcome.factor.level_table(True)[0].any(axis=1))):
            order = np.append(first, np.delete(np.arange(len(levels)), first))
            node = Apply(jnp.matmul, (node, Constant(np.eye(len(levels))[:, order])), {})
            levels, typical = tuple(levels[j] for j in order), typical[:, order]
        modelled = f"{name} against {listing(levels[:1])}"
    labels, categories = tuple(map(str, levels)), (column,) if column else ()
    found = Response(outcome, node, columns, typical, labels, modelled, categories)
    return found._replace(predictors=((code, np.asarray),))


def _typical(part: BoundFactor, frame: ModelFrame, reduced: bool = True) -> Floats:
    if not part.varies(frame):
        return part.columns(frame, reduced)
    values = part.factor.columns(reduced)[0]
    return values[np.isfinite(values).all(axis=1)]


def _is_count(values: Floats) -> Any:
    return (values >= 0) & (np.abs(values - np.round(values)) < 1e-6)


def _share(successes: Expression, trials: Expression) -> Expression:
    """The observed proportion, which tells more about a covariate than either count does."""
    top, bottom = (f"`{each.column}`" if each.column else each.text for each in (successes, trials))
    text = f"I((({top}) + 0.5) / (({bottom}) + 1))"
    return Expression.of_code(text, successes.context | trials.context)


def _column(code: Expression) -> str | None:
    """The column of `y` or `C(y, ...)`."""
    if isinstance(code.tree, ast.Call) and code.function == "C" and code.tree.args:
        code = replace(code, tree=code.tree.args[0])
    return code.column


def _require_order(outcome: BoundFactor, code: Expression, name: str, frame: ModelFrame) -> None:
    """Words that nobody has put in order come sorted, as in high < low < medium."""
    factor, table = outcome.factor, frame.cohort
    levels = list(factor.levels or ())
    if not all(isinstance(level, str) for level in levels) or levels != sorted(levels):
        return
    listed = any(option.arg == "levels" for option in getattr(code.tree, "keywords", ()))
    if listed or declared_order(unwrapped(factor.run(factor.tree, factor.training))):
        return
    measured = name in table and not table.missing(name).all()
    if measured and declared_order(table.column(name)):
        return
    if not measured and name in frame.supplied and frame.supplied[name].order:
        return
    raise InputError(
        "The outcome "
        + term(name)
        + f" needs an order, and its levels {listing(levels)} have only that of the alphabet. List "
        f"them from lowest to highest, as in C({name}, levels=[...]), or make it an ordered "
        "Categorical."
    )
