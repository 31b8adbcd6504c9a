"""A formula as formulaic's parser sees it, before any of its code has run."""

import ast
import functools
import math
import re
from collections.abc import Iterable, Iterator

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.algos.sanitize_tokens import sanitize_tokens
from formulaic.parser.types import ASTNode, Token
from formulaic.utils.code import sanitize_variable_names

from ..errors import InputError, warn
from .terms import for_formulaic

_SHIELDED = re.compile(r"`[^`]*`|\{[^{}]*\}|(?<=\w)\([^()]*\)")
_MOST_PRODUCTS = 100_000


class TooLarge(InputError):
    """A formula that the parser would multiply out for minutes or years."""


def code_pieces(formula: str) -> list[ast.expr]:
    """The pieces of Python in a formula."""
    try:
        tokens = list(sanitize_tokens(tokenize(for_formulaic(formula))))
    except FormulaicError as error:
        raise InputError(f"The formula {formula!r} cannot be read.") from error
    code = [token.token for token in tokens if token.kind is Token.Kind.PYTHON]
    return [ast.parse(sanitize_variable_names(text, {}, {}), mode="eval").body for text in code]


def _operations(formula: str) -> list[ASTNode]:
    """Every operator with its arguments, outermost first; none if `parse` will refuse the text."""
    try:
        nodes = [DefaultFormulaParser().get_ast(for_formulaic(formula))]
    except (FormulaicError, SyntaxError):
        return []
    for node in nodes:  # No recursion, since a long sum is a deep tree.
        nodes += node.args if isinstance(node, ASTNode) else ()
    return [node for node in nodes if isinstance(node, ASTNode)]


def require_expandable(formula: str) -> None:
    """Count from its operators what a formula would cost the parser, before that begins."""
    terms: dict[int, int] = {}
    for node in reversed(_operations(formula)):
        terms[id(node)] = _most_terms(node, [terms.get(id(part), 1) for part in node.args])
        if terms[id(node)] > _MOST_PRODUCTS:
            raise TooLarge(
                f"The formula {formula[:80]!r} multiplies out to more than {_MOST_PRODUCTS:,} "
                "products. Give one with fewer interactions."
            )


def _most_terms(node: ASTNode, sizes: list[int]) -> int:
    """A bound on the terms that an operator forms, before repeated ones are merged."""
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


def warn_of_vanishing_terms(formula: str, columns: Iterable[object]) -> None:
    """Warn of `age**2`, of `a - b` with no term `b`, and of a name like `PD-1` left unquoted."""
    warnings = _idle_operations(formula)
    bare, changed = formula, 1
    while changed:
        bare, changed = _SHIELDED.subn(" ", bare)
    for name in columns:
        splits = isinstance(name, str) and name in bare and re.search(r"\w[-/]\w", name)
        if splits and re.search(rf"(?<![\w.]){re.escape(str(name))}(?![\w.])", bare):
            message = (
                f"The formula {formula!r} takes the sign in {name} for an operator. For the column "
                f"of that name, write it in backticks: `{name}`."
            )
            if warnings:
                raise InputError(message)
            warn(f"{message} Otherwise put spaces around the sign.")
    for warning in warnings:
        warn(f"In the formula {formula!r}, {warning}")


@functools.lru_cache(maxsize=256)
def _idle_operations(formula: str) -> tuple[str, ...]:
    binary = [node for node in _operations(formula) if len(node.args) == 2]
    warnings = (warning for node in binary for warning in _idle(node.operator.symbol, *node.args))
    return tuple(dict.fromkeys(warnings))


def _idle(symbol: str, first: ASTNode | Token, second: ASTNode | Token) -> Iterator[str]:
    if symbol not in ("-", "**", "^", "*", ":"):
        return
    left, right = _terms(first), _terms(second)
    if symbol == "-":
        for term in right:
            if term not in left and term != ("1",):
                yield (
                    f"`- {':'.join(term)}` does nothing: `-` removes a term, and there is no such "
                    "term before it. Leave it out or, for a difference, write I(a - b)."
                )
    elif len(left) == 1 and (left == right or symbol in ("**", "^")):
        base, power = "*".join(left[0]), "2" if left == right else right[0][0]
        yield (
            f"a power of `{base}` is the term itself, since `{symbol}` makes interactions. "
            f"For arithmetic, write I({base if len(left[0]) == 1 else f'({base})'}**{power})."
        )


def _terms(node: ASTNode | Token) -> list[tuple[str, ...]]:
    """Each term as its sorted factors."""
    terms = node.to_terms()
    return [tuple(sorted(f.expr for f in term.factors)) for term in getattr(terms, "root", terms)]
