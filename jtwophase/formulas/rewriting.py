"""Changes to a factor's code, so that it means the same for any storage and on any rows."""

import ast
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from ..core.types import Columns, Ints
from ..core.variables import is_zero_or_one, take
from ..errors import InputError, term, warn
from .summaries import Whole
from .terms import mentioned, unwrapped

_COUNTING = (ast.Add, ast.Sub, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow)
_COMPARING = ("isin", "between", "eq", "ne", "lt", "le", "gt", "ge", "map", "astype", "groupby")
_COUNT_ROWS = ("poly", "sum", "nansum", "len", "count", "count_nonzero", "size", "rank", "rankdata")
_ROW_WISE = ("I", "C", "abs", "np.where", "np.clip")
_ARRAYS = (np.ndarray, pd.Series, pd.Categorical)
EXACT = "_as_integer"
"""Ends the alias of a variable that is to be read as it is, and not as floats."""
_LOGICAL = (ast.BitAnd, ast.BitOr, ast.BitXor)


class _Rewriter(ast.NodeTransformer):
    """`evaluate` gives a part of the code's value, which a part with names of its own lacks."""

    def __init__(self, evaluate: Callable[[ast.expr], Any]) -> None:
        self.evaluate = evaluate

    def visit_Lambda(self, node: ast.expr) -> ast.expr:
        return node

    visit_ListComp = visit_SetComp = visit_GeneratorExp = visit_DictComp = visit_Lambda


class CohortSummaries(_Rewriter):
    """Fix `z.mean()`, knots and the like at the cohort's values, for any rows that come later.

    `run` evaluates code on given columns, and `whole` gives those that stand for the cohort.
    `rows` are the cohort's rows of the `training`, unless that holds values yet to be measured.
    """

    def __init__(
        self,
        run: Callable[[ast.expr, Columns], Any],
        variables: dict[str, str],
        training: Columns,
        rows: Ints | range | None,
        whole: Callable[[Collection[str], bool], Whole],
    ) -> None:
        super().__init__(lambda node: run(node, training))
        self.run, self.variables, self.rows, self.whole = run, variables, rows, whole
        self.size = len(next(iter(training.values())))
        self.fixed: dict[str, object] = {}
        """The values that no literal can express, by the names that replace their code."""
        self.row_wise = True
        """False once one of those has a value for each row of the training, as ranks do."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if not (names := mentioned(node, self.variables)):
            return node
        function = self.evaluate(node.func)
        counts_rows = ast.unparse(node.func).rpartition(".")[2] in _COUNT_ROWS
        if getattr(function, "__is_stateful_transform__", False):
            # It keeps what it learns from its first call.
            if not self._is_whole():
                self.run(node, self.whole(names, counts_rows).values)
            return node
        if isinstance(function, np.ufunc) or ast.unparse(node.func) in _ROW_WISE:
            return node
        value = unwrapped(self.evaluate(node))
        if not (pd.api.types.is_scalar(value) or isinstance(value, _ARRAYS)):
            return node
        if np.shape(value)[:1] == (self.size,):
            return self._per_row(node, value, names, counts_rows)
        if not self._is_whole():
            value = self.run(node, self.whole(names, counts_rows).values)
        summary = np.asarray(value)
        if summary.dtype.kind not in "iuf" or not np.isfinite(summary).all():
            return self._named(value)
        return ast.parse(repr(summary.astype(np.float64).tolist()), mode="eval").body

    def _is_whole(self) -> bool:
        return isinstance(self.rows, range)

    def _named(self, value: object) -> ast.expr:
        self.fixed[name := f"_fixed{len(self.fixed)}"] = value
        return ast.Name(name, ast.Load())

    def _per_row(
        self, node: ast.Call, value: object, names: set[str], counts_rows: bool
    ) -> ast.AST:
        """A rank or a quartile group is replaced by the one that each row has in the cohort."""
        if self.rows is None or self._is_whole():
            return node
        values, rows = self.whole(names, counts_rows)
        if rows is None or np.array_equal(rows, self.rows):
            return node
        everyone, places = unwrapped(self.run(node, values)), np.searchsorted(rows, self.rows)
        found = np.isin(self.rows, rows)
        if _same(take(everyone, places[found]), take(value, np.flatnonzero(found))):
            return node
        if not found.all() or not _same(everyone, take(everyone, np.searchsorted(rows, rows))):
            raise InputError(
                term(ast.unparse(node))
                + " in the formula depends on other rows, and its value in the cohort cannot be "
                "told from the sample. Give its cut points or constants as numbers, or work it "
                "out in a column of its own."
            )
        self.row_wise = False
        return self._named(take(everyone, places))


def _same(first: object, second: object) -> bool:
    one, other = np.asarray(first), np.asarray(second)
    if one.shape == other.shape and one.dtype.kind == other.dtype.kind == "f":
        return np.allclose(one, other, rtol=1e-10, atol=0, equal_nan=True)
    return pd.DataFrame(one).equals(pd.DataFrame(other))


def with_exact_codes(tree: ast.expr, aliases: Collection[str]) -> ast.expr:
    """Mark these variables wherever they are compared or taken apart, and not calculated with."""
    for node in ast.walk(tree):
        operands: list[ast.expr] = []
        match node:
            case ast.Compare(left, _, others):
                operands = [left, *others]
            case ast.BinOp(left, ast.Mod() | ast.FloorDiv(), right):
                operands = [left, right]
            case ast.Call(ast.Attribute(owner, method), arguments) if method in _COMPARING:
                operands = [owner, *arguments]
        for operand in operands:
            if isinstance(operand, ast.Name) and operand.id in aliases:
                operand.id += EXACT
    return tree


class FlagRules(_Rewriter):
    """Make arithmetic count flags, and logic take 0 and 1 as flags. `text` is for messages.

    Left to NumPy and pandas, `a + b` of booleans is their OR, `-a` is its negation, `np.exp(a)`
    has half precision, and `~a` of a whole number is `-1 - a`.
    """

    def __init__(self, evaluate: Callable[[ast.expr], Any], text: str) -> None:
        super().__init__(evaluate)
        self.text = text
        self.counts: set[ast.expr] = set()
        """The sums of flags, which logic takes as true where they are not 0."""

    visit_IfExp = _Rewriter.visit_Lambda  # a branch that is not taken may not be valid

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, _LOGICAL):
            self._refuse_slips(node)
            node.left, node.right = self._as_flag(node.left), self._as_flag(node.right)
        elif (
            isinstance(node.op, _COUNTING)
            and self._is_boolean(node.right)
            and (node.left in self.counts or self._is_boolean(node.left))
        ):
            node.right = _as_number(node.right)
            self.counts.add(node)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub) and self._is_boolean(node.operand):
            node.operand = _as_number(node.operand)
        elif isinstance(node.op, ast.Invert):
            node.operand = self._as_flag(node.operand, kinds="iuf")
            if self._values(node.operand).dtype.kind in "iuf":
                raise InputError(
                    f"In `{self.text}`, `~` needs a flag, but has numbers other than 0 and 1. "
                    "Write a comparison in its place, as in x == 0."
                )
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        name = ast.unparse(node.func).removeprefix("np.")
        function = getattr(np, name, None)
        if isinstance(function, np.ufunc):
            takes_flags = function is not np.add and function.types[0].startswith("?")
            if not takes_flags:
                node.args = [_as_number(a) if self._is_boolean(a) else a for a in node.args]
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if len(node.ops) == 1 and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            kinds = {self._kind(node.left), self._kind(node.comparators[0])}
            if kinds == {"text", "number"}:
                warn(
                    f"`{self.text}` compares text with a number, and those are never equal. "
                    "Code both sides alike."
                )
        return node

    def _kind(self, node: ast.expr) -> str | None:
        values = self._values(node)
        values = np.asarray(node.value) if isinstance(node, ast.Constant) else values
        if values.dtype.kind in "biuf":
            return "number"
        return "text" if pd.api.types.infer_dtype(values.ravel()) == "string" else None

    def _refuse_slips(self, node: ast.BinOp) -> None:
        """`x^2` is no power, and `age > 50 & smoker` means `age > (50 & smoker)`."""
        if isinstance(node.op, ast.BitXor):
            if _is_number(node.right) and ast.literal_eval(node.right) != 1:
                raise InputError(f"In `{self.text}`, `^` is no power. Write `**`, as in I(x**2).")
            return
        for number, other in ((node.left, node.right), (node.right, node.left)):
            if _is_number(number) and is_zero_or_one(self._values(other)):
                raise InputError(
                    f"In `{self.text}`, `&` or `|` joins a flag with the number "
                    f"{ast.unparse(number)}. Put each comparison in brackets, as in (a > 1) & b."
                )

    def _values(self, node: ast.expr) -> np.ndarray:
        value = None if isinstance(node, ast.Starred) else unwrapped(self.evaluate(node))
        return np.asarray(value if hasattr(value, "dtype") else None)

    def _is_boolean(self, node: ast.expr) -> bool:
        return self._values(node).dtype == bool

    def _as_flag(self, node: ast.expr, kinds: str = "f") -> ast.expr:
        values = self._values(node)
        if node in self.counts or (values.dtype.kind in kinds and is_zero_or_one(values)):
            return ast.Compare(node, [ast.NotEq()], [ast.Constant(0)])
        return node


def _as_number(flag: ast.expr) -> ast.expr:
    return ast.BinOp(ast.Constant(1), ast.Mult(), flag)


def _is_number(node: ast.expr) -> bool:
    node = node.operand if isinstance(node, ast.UnaryOp) and type(node.op) is ast.USub else node
    return isinstance(node, ast.Constant) and type(node.value) in (int, float)
