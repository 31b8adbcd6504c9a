"""Changes to a factor's code, so that it means the same for any storage and on any rows."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..core.variables import is_zero_or_one
from ..errors import InputError, warn
from .terms import FUNCTIONS, mentioned, unwrapped

_COUNTING = (ast.Add, ast.Sub, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow)
_LOGICAL = (ast.BitAnd, ast.BitOr, ast.BitXor)


class _Rewriter(ast.NodeTransformer):
    """`evaluate` gives a part of the code's value, which a part with names of its own lacks."""

    def __init__(self, evaluate: Callable[[ast.expr], Any]) -> None:
        self.evaluate = evaluate

    def visit_Lambda(self, node: ast.expr) -> ast.expr:
        return node

    visit_ListComp = visit_SetComp = visit_GeneratorExp = visit_DictComp = visit_Lambda


class FrozenSummaries(_Rewriter):
    """Replace `z.mean()` and the like by their values, or new rows would be centred anew."""

    def __init__(self, evaluate: Callable[[ast.expr], Any], variables: dict[str, str], rows: int):
        super().__init__(evaluate)
        self.variables, self.rows = variables, rows

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if ast.unparse(node.func) in FUNCTIONS or not mentioned(node, self.variables):
            return node
        value = self.evaluate(node)
        if not isinstance(value, int | float | np.number | np.ndarray | pd.Series):
            return node
        summary = np.asarray(value)
        per_row = summary.shape[:1] == (self.rows,)
        if per_row or summary.dtype.kind not in "iuf" or not np.isfinite(summary).all():
            return node
        return ast.parse(repr(summary.astype(np.float64).tolist()), mode="eval").body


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
