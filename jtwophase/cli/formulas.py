"""What a formula reads, and whether it is plain enough to be taken from a file.

A formula is Python code. One that the user types may do anything; one from a study record is
evaluated only if its syntax tree holds nothing but columns, arithmetic and the functions below.
"""

import ast
import math
import re

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.algos.sanitize_tokens import sanitize_tokens
from formulaic.parser.types import ASTNode, Token
from formulaic.utils.code import sanitize_variable_names

from ..errors import InputError
from ..formulas.terms import Expression, for_formulaic, parse

_MATHEMATICS = "log log1p log2 log10 exp expm1 sqrt square abs sin cos tanh minimum maximum"
_FUNCTIONS = {
    *("I", "C", "bs", "cr", "cs", "cc", "poly", "center", "scale", "standardize", "abs"),
    *("Q", "offset"),
    *("log", "log2", "log10", "exp", "exp2", "Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *(f"np.{name}" for name in [*_MATHEMATICS.split(), "clip", "where", "floor", "ceil", "sign"]),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
}
_CONSTANTS = {"np.pi", "np.e", "Treatment", "Sum", "Helmert", "Diff", "Poly"}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.BitAnd, ast.BitOr)
_SUMMARIES = ("mean", "median", "std", "min", "max")
_LONGEST = 20_000
_MOST_PRODUCTS = 100_000


class _TooLarge(InputError):
    """A formula that the parser would multiply out for minutes or years."""


def columns_of(formula: str) -> list[str]:
    """The columns that `formula` reads, in order. Parsing may run its code."""
    return list(dict.fromkeys(name for code in _expressions(formula) for name in _reads(code)))


def outcome_of(formula: str) -> list[str]:
    """The columns on the left of the `~`."""
    _require_expandable(formula)
    return _reads(parse(formula, with_outcome=True).response)


def columns_in(text: str) -> list[str]:
    """The columns of a Cox model's time or event, which is a name or an expression."""
    if re.fullmatch(r"[\w .-]+", text):
        return [text]
    return _reads(Expression.of_code_or_column(text, {}))


def is_plain(text: str, *, formula: bool = True) -> bool:
    """Whether evaluating a formula, or one expression, can only compute with columns.

    A formula that is too large to parse is an error, since trusting it would not help.
    """
    if len(text) > _LONGEST or re.search(r"[\\\n\r]|__", text):
        return False
    try:
        if not formula:
            return _is_plain(Expression.of_code_or_column(text, {}).tree)
        # Parsing evaluates parts of the outcome, so the tokens must pass before it begins.
        return all(map(_is_plain, _token_trees(text))) and all(
            _is_plain(code.tree) for code in _expressions(text)
        )
    except _TooLarge:
        raise
    except (InputError, FormulaicError, SyntaxError, IndexError, RecursionError):
        return False


def _token_trees(formula: str) -> list[ast.expr]:
    """The pieces of Python in a formula, as formulaic's parser sees them."""
    tokens = sanitize_tokens(tokenize(for_formulaic(formula)))
    code = [token.token for token in tokens if token.kind is Token.Kind.PYTHON]
    return [ast.parse(sanitize_variable_names(text, {}, {}), mode="eval").body for text in code]


def _require_expandable(formula: str) -> None:
    """Count from its operators what a formula would cost the parser, before that begins."""
    try:
        tree = DefaultFormulaParser().get_ast(for_formulaic(formula))
    except (FormulaicError, SyntaxError):
        return  # `parse` words these.
    nodes = [tree]
    for node in nodes:  # No recursion, since a long sum is a deep tree.
        nodes += node.args if isinstance(node, ASTNode) else ()
    terms: dict[int, int] = {}
    for node in reversed(nodes):
        terms[id(node)] = _most_terms(node, terms) if isinstance(node, ASTNode) else 1
        if terms[id(node)] > _MOST_PRODUCTS:
            raise _TooLarge(
                f"The formula {formula[:80]!r} multiplies out to more than {_MOST_PRODUCTS:,} "
                "products. Give one with fewer interactions."
            )


def _most_terms(node: ASTNode, terms: dict[int, int]) -> int:
    """A bound on the terms that an operator forms, before repeated ones are merged."""
    sizes = [terms[id(argument)] for argument in node.args]
    match node.operator.symbol, [*node.args][-1:]:
        case ":", _:
            return math.prod(sizes)
        case "*", _:
            return math.prod(sizes) + sum(sizes)
        case "**" | "^", [Token(token=power)] if power.isdecimal():
            return max(sizes[0], 2) ** int(power[:3])
        case "**" | "^", [Token(token=power)] if not power.isalnum() or not power[0].isdigit():
            return sizes[0]  # No whole number, so the parser refuses it.
        case "**" | "^", _:
            return _MOST_PRODUCTS + 1
    return sum(sizes)


def _expressions(formula: str) -> list[Expression]:
    """The very syntax trees that the models evaluate."""
    _require_expandable(formula)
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
