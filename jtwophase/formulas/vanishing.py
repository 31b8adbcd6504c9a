"""Parts of a formula that look like arithmetic, and that its algebra of terms drops."""

import functools
import re
from collections.abc import Iterable, Iterator

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from ..errors import InputError, warn
from .terms import for_formulaic

_SHIELDED = re.compile(r"`[^`]*`|\{[^{}]*\}|(?<=\w)\([^()]*\)")


def doubt_vanishing_terms(formula: str, columns: Iterable[object]) -> None:
    """Warn of `age**2`, of `a - b` with no term `b`, and of a name like `PD-1` left unquoted."""
    doubts = _idle_operations(formula)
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
            if doubts:
                raise InputError(message)
            warn(f"{message} Otherwise put spaces around the sign.")
    for doubt in doubts:
        warn(f"In the formula {formula!r}, {doubt}")


@functools.lru_cache(maxsize=256)
def _idle_operations(formula: str) -> tuple[str, ...]:
    pending = [DefaultFormulaParser().get_ast(for_formulaic(formula))]
    doubts: list[str] = []
    while pending:
        if isinstance(node := pending.pop(), ASTNode):
            pending += node.args
            doubts += _idle(node.operator.symbol, *node.args) if len(node.args) == 2 else ()
    return tuple(dict.fromkeys(doubts))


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
