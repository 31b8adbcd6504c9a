"""What a formula reads, and whether it is plain enough to be taken from a file.

A formula is Python code. One that the user types may do anything; one from a study record is
evaluated only if its syntax tree holds nothing but columns, arithmetic and the functions below.
"""

import ast
import re

from ...errors import InputError
from ...formulas.syntax import TooLarge, code_pieces, require_expandable
from ...formulas.terms import Expression, parse

_MATHEMATICS = "log log1p log2 log10 exp expm1 sqrt square abs sin cos tanh minimum maximum"
_FUNCTIONS = {
    *("I", "C", "bs", "cr", "cs", "cc", "poly", "center", "scale", "standardize", "abs"),
    *("Q", "offset", "strata"),
    *("log", "log2", "log10", "exp", "exp2", "Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *(f"np.{name}" for name in [*_MATHEMATICS.split(), "clip", "where", "floor", "ceil", "sign"]),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
}
_CONSTANTS = {"np.pi", "np.e", "Treatment", "Sum", "Helmert", "Diff", "Poly"}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.BitAnd, ast.BitOr)
_SUMMARIES = ("mean", "median", "std", "min", "max")
LONGEST = 20_000


def columns_of(formula: str) -> list[str]:
    """The columns that `formula` reads, in order. Parsing may run its code."""
    return list(dict.fromkeys(name for code in _expressions(formula) for name in _reads(code)))


def outcome_of(formula: str) -> list[str]:
    """The columns on the left of the `~`."""
    require_expandable(formula)
    return _reads(parse(formula, with_outcome=True).response)


def columns_in(text: str) -> list[str]:
    """The columns of a Cox model's time or event, which is a name or an expression."""
    if re.fullmatch(r"[\w .-]+", text):
        return [text]
    return _reads(Expression.of_code_or_column(text, {}))


def is_column(text: str) -> bool:
    """Whether a mean or a prediction is a name such as `follow-up.days`, and no expression."""
    return re.fullmatch(r"\w[\w.]*(?:[ -][\w.]+)*", text) is not None


def columns_behind(text: str) -> list[str]:
    """The columns of a mean or a prediction."""
    return [text] if is_column(text) else _reads(Expression.of_code_or_column(text, {}))


def is_plain(text: str, *, formula: bool = True) -> bool:
    """Whether evaluating a formula, or one expression, can only compute with columns.

    A formula that is too large to parse is an error, since trusting it would not help.
    """
    if len(text) > LONGEST or re.search(r"[\\\n\r]|__", text):
        return False
    try:
        if not formula:
            return _is_plain(Expression.of_code_or_column(text, {}).tree)
        # Parsing evaluates parts of the outcome, so the tokens must pass before it begins.
        return all(map(_is_plain, code_pieces(text))) and all(
            _is_plain(code.tree) for code in _expressions(text)
        )
    except TooLarge:
        raise
    except (InputError, SyntaxError, IndexError, RecursionError):
        return False


def _expressions(formula: str) -> list[Expression]:
    """The very syntax trees that the models evaluate."""
    require_expandable(formula)
    has_outcome = bool(re.sub(r"`[^`]*`", "x", formula).rpartition("~")[0].strip())
    terms = parse(formula, with_outcome=has_outcome)
    return [*filter(None, [terms.outcome]), *terms.factors.values(), *terms.offsets]


def _reads(code: Expression) -> list[str]:
    return [code.aliases.get(name, name) for name in _values(code.tree)]


def _values(node: ast.AST) -> list[str]:
    """The names in an expression that stand for neither a function nor a module."""
    if isinstance(node, ast.Name):
        return [] if node.id in ("np", "jnp", "contr", *_CONSTANTS) else [node.id]
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        children.remove(node.func)
    return [name for child in children for name in _values(child)]


def _is_plain(node: ast.expr, text_allowed: bool = False) -> bool:
    """Text and lists are let in only where they cannot be multiplied into something huge."""
    match node:
        case ast.Name():
            return node.id not in ("np", "jnp", "contr")
        case ast.Constant(value=value):
            # formulaic looks for backticks again, with its own idea of where a text ends.
            is_text = isinstance(value, str) and "`" not in value
            return isinstance(value, int | float | None) or (text_allowed and is_text)
        case ast.Attribute():
            return ast.unparse(node) in _CONSTANTS | {f for f in _FUNCTIONS if "contr." in f}
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return text_allowed and all(_is_plain(item, True) for item in items)
        case ast.UnaryOp(operand=operand):
            return _is_plain(operand)
        case ast.BinOp(left=left, op=ast.Pow(), right=right):
            return bool(_values(node)) and _is_plain(left) and _is_plain(right)
        case ast.BinOp(left=left, op=operator, right=right):
            return isinstance(operator, _ARITHMETIC) and _is_plain(left) and _is_plain(right)
        case ast.Compare(left=left, comparators=others):
            return all(_is_plain(side, True) for side in (left, *others))
        case ast.Call(func=ast.Attribute(value=column, attr=name), args=[], keywords=[]) if (
            name in _SUMMARIES
        ):
            return _is_plain(column)
        case ast.Call(func=function, args=arguments, keywords=keywords):
            named = all(word.arg and not word.arg.startswith("_") for word in keywords)
            values = [*arguments, *(word.value for word in keywords)]
            known = ast.unparse(function) in _FUNCTIONS
            return known and named and all(_is_plain(value, True) for value in values)
    return False
