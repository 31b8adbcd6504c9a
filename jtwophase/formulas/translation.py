"""Turning a factor that reads a supplied variable into a JAX function of it."""

import ast
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..core.cohort import exceeds_floats
from ..core.types import Columns, Floats
from ..core.variables import Supplied, find_levels, is_categorical, levels_of
from ..errors import InputError, term
from .factors import Factor
from .nodes import Apply, Constant, Given, Literal, Lookup, Node, OnHost, Piecewise
from .terms import FUNCTIONS, mentioned, unwrapped

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul,
    ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod,
    ast.Pow: operator.pow, ast.USub: operator.neg, ast.UAdd: operator.pos,
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
    ast.Eq: operator.eq, ast.NotEq: operator.ne,
    ast.BitAnd: jnp.logical_and, ast.BitOr: jnp.logical_or, ast.Invert: jnp.logical_not,
}  # fmt: skip
_ELEMENTWISE = (np.where, np.clip, np.round, np.sinc)
_POLYNOMIAL = ("bs", "cr", "cs", "cc", "poly", "scale", "center", "standardize")


class _Untranslatable(Exception):
    """The expression has no counterpart in JAX."""


class Translation:
    """The JAX form of one factor.

    `observed` holds the rows in hand of the variables that are not `supplied`. Whatever depends
    on those alone is worked out here, and left in `columns` under keys that start with `key`.
    """

    def __init__(self, factor: Factor, supplied: Supplied, observed: Columns, key: str) -> None:
        self.factor, self.observed, self.key = factor, observed, key
        self.supplied = {n: supplied[n] for n in factor.variables.values() if n in supplied}
        self.columns: dict[str, Floats] = {}

    def node(self, reduced: bool) -> Node:
        """The function that gives the factor's coded columns for one unit."""
        factor = self.factor
        factor.require_row_wise()
        if name := self._lone_discrete(factor.tree):
            table = factor.columns(reduced, self._at_levels(name))[0]
            return Lookup.of(Given(name), self.supplied[name].points, table)
        width = len(factor.labels(reduced))
        try:
            node = self._coded(reduced)
            unit = {name: np.zeros(variable.shape) for name, variable in self.supplied.items()}
            unit |= {key: column[0] for key, column in self.columns.items()}
            if jax.eval_shape(lambda traced: node(traced), unit).size == width:
                return node
        except (_Untranslatable, TypeError, ValueError, AttributeError, IndexError):
            pass
        self.columns.clear()
        return self._on_host(reduced, width)

    def _coded(self, reduced: bool) -> Node:
        factor, tree = self.factor, self.factor.tree
        if factor.levels is None:
            node = self._translate(tree)
            drops_first = reduced and factor.spans_intercept
            return Apply(_without_first, (node,), {}) if drops_first else node
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C":
            tree = tree.args[0]
        inner = self._translate(tree)
        return Lookup.of(inner, _floats(pd.Series(factor.levels)), factor.level_table(reduced)[0])

    def _lone_discrete(self, tree: ast.expr) -> str | None:
        name, *others = mentioned(tree, self.factor.variables)
        discrete = not others and name in self.supplied and self.supplied[name].levels
        return name if discrete else None

    def _at_levels(self, name: str) -> Columns:
        return {name: pd.Series(self.supplied[name].levels)}

    def _translate(self, tree: ast.expr, literal: bool = False) -> Node:
        """A constant is data, so that another compiles nothing, unless it must be `literal`."""
        run, names = self.factor.run, mentioned(tree, self.factor.variables)
        if not names:
            value = run(tree, {})
            is_literal = value is None or (literal and isinstance(value, int))
            return Literal(value) if is_literal else Constant(_floats(value))
        if not names & set(self.supplied):
            return self._keep(_floats(run(tree, self.observed)))
        if name := self._lone_discrete(tree):
            table = _floats(run(tree, self._at_levels(name)))
            return Lookup.of(Given(name), self.supplied[name].points, table)
        match tree:
            case ast.Name():
                return Given(names.pop())
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return self._operate(op, left, right)
            case ast.UnaryOp(op, operand):
                return self._operate(op, operand)
            case ast.Call(func) if not mentioned(func, self.factor.variables):
                return self._call(tree)
        raise _Untranslatable

    def _keep(self, column: Floats) -> Node:
        self.columns[key := f"({self.key} {len(self.columns)})"] = column
        return Given(key)

    def _operate(self, op: ast.AST, *operands: ast.expr) -> Node:
        logical = isinstance(op, ast.BitAnd | ast.BitOr | ast.Invert)
        results = (self.factor.run(operand, self.factor.training) for operand in operands)
        bitwise = logical and any(np.asarray(result).dtype != bool for result in results)
        if bitwise or type(op) not in _OPERATORS:
            raise _Untranslatable
        first, *others = operands
        nodes = self._translate(first), *(self._translate(o, type(op) is ast.Pow) for o in others)
        return Apply(_OPERATORS[type(op)], nodes, {})

    def _call(self, call: ast.Call) -> Node:
        name = ast.unparse(call.func)
        if name in _POLYNOMIAL and call.args:
            return self._piecewise(name, call)
        function = self.factor.run(call.func, {})
        if isinstance(function, np.ufunc) or any(function is known for known in _ELEMENTWISE):
            function = getattr(jnp, function.__name__)
        elif name not in ("I", "abs"):
            raise _Untranslatable
        whole = function in (jnp.round, jnp.power, jnp.ldexp)
        options = {str(each.arg): self._translate(each.value, whole) for each in call.keywords}
        return Apply(function, tuple(self._translate(each, whole) for each in call.args), options)

    def _piecewise(self, name: str, call: ast.Call) -> Node:
        factor = self.factor
        state = factor.state.get(ast.unparse(call))
        if state is None:
            raise _Untranslatable
        arguments = [factor.run(argument, {}) for argument in call.args[1:]]
        options = {str(option.arg): factor.run(option.value, {}) for option in call.keywords}
        if options.get("extrapolation") == "raise":  # compiled code reports by NaN
            options["extrapolation"] = "na"

        def basis(x: Floats) -> Floats:
            return _floats(FUNCTIONS[name](x, *arguments, _state=state, **options))

        seen = _floats(factor.run(call.args[0], factor.training))
        knots = np.unique(state.get("knots", [seen.min(), seen.max()]))
        if seen.ndim > 1 or knots.size < 2 or not np.isfinite(knots).all():
            raise _Untranslatable
        if name == "poly":
            degree = basis(knots).shape[1]
        elif name == "bs":
            degree = options.get("degree", arguments[2] if len(arguments) > 2 else 3)
        else:
            degree = 3 if "knots" in state else 1
        inner = self._translate(call.args[0])
        if name == "cc" and options.get("extrapolation", "extend") == "extend":
            inner = Apply(_wrapped, (inner, Constant(knots[0]), Constant(knots[-1])), {})
        return Piecewise.of(inner, basis, knots, degree)

    def _on_host(self, reduced: bool, width: int) -> Node:
        arguments: list[Node] = []
        labels = {}
        for name in dict.fromkeys(self.factor.variables.values()):
            if np.ndim(values := self.observed.get(name, self.factor.training[name])) > 1:
                raise InputError(
                    term(self.factor.text)
                    + f" in the formula cannot be worked out for values of the matrix {name!r} "
                    "that are yet to be measured. Use a column for each part."
                )
            if name in self.supplied:
                variable = self.supplied[name]
                labels[name] = variable.levels if variable.is_text else None
                arguments.append(Given(name))
            elif is_categorical(values) or exceeds_floats(values) or values.dtype.kind not in "iuf":
                labels[name] = levels = levels_of(values)
                arguments.append(self._keep(find_levels(levels, values).astype(np.float64)))
            else:
                labels[name] = None
                arguments.append(self._keep(_floats(values)))
        factor = self.factor
        identity = (factor.fingerprint(), tuple(map(id, factor.context.values())))
        evaluate = _HostFactor(factor, identity, reduced, tuple(labels.items()))
        return OnHost(evaluate, width, tuple(arguments))


@dataclass(frozen=True)
class _HostFactor:
    """Evaluates a batch; equal, for `jit`, to another with the same code and state."""

    factor: Factor = field(compare=False)
    identity: Any
    reduced: bool
    labels: tuple[tuple[str, tuple[Any, ...] | None], ...]

    def __call__(self, batch: Floats) -> Floats:
        usable = np.isfinite(batch).all(axis=1)
        values = {
            name: pd.Series(column if levels is None else np.array(levels)[column.astype(int)])
            for (name, levels), column in zip(self.labels, batch[usable].T, strict=True)
        }
        coded = self.factor.columns(self.reduced, values, unknown_as_nan=True)[0]
        result = np.full((len(batch), coded.shape[1]), np.nan)
        result[usable] = coded
        return result


def _floats(result: Any) -> Floats:
    result = unwrapped(result)
    if isinstance(result, dict):
        return np.stack([_floats(column) for column in result.values()], axis=-1)
    if np.asarray(result).dtype.kind not in "biuf":
        raise _Untranslatable
    return np.asarray(result, dtype=np.float64)


def _without_first(columns: jax.Array) -> jax.Array:
    return columns[1:]


def _wrapped(x: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    return low + (x - low) % (high - low)
