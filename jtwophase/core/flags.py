"""Arithmetic and logic on flags in a formula, whether they are stored as booleans or as 0 and 1.

Left to NumPy and pandas, `a + b` of booleans is their OR, `-a` is its negation, `np.exp(a)` has
half precision, and `~a` of a whole number is `-1 - a`.
"""

import ast
from collections.abc import Callable

import numpy as np

from ..errors import InputError

_COUNTING = (ast.Add, ast.Sub, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow)
_LOGICAL = (ast.BitAnd, ast.BitOr, ast.BitXor)


def is_zero_or_one(values: object) -> bool:
    """Whether an array holds nothing but flags, in any numeric type."""
    array = np.asarray(values)
    return array.dtype.kind in "biuf" and bool(((array == 0) | (array == 1)).all())


class FlagRules(ast.NodeTransformer):
    """Rewrite code so that arithmetic counts flags, and logic takes 0 and 1 as flags.

    `evaluate` gives the value of a part of the code, and `text` is the whole, for messages.
    """

    def __init__(self, text: str, evaluate: Callable[[ast.expr], object]) -> None:
        self.text, self.evaluate = text, evaluate
        self.counts: set[ast.expr] = set()
        """The sums of flags, which logic takes as true where they are not 0."""

    def visit_Lambda(self, node: ast.expr) -> ast.expr:
        return node

    visit_ListComp = visit_SetComp = visit_GeneratorExp = visit_DictComp = visit_Lambda
    visit_IfExp = visit_Lambda  # a branch that is not taken may not be valid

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
        value = None if isinstance(node, ast.Starred) else self.evaluate(node)
        value = getattr(value, "__wrapped__", value)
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
