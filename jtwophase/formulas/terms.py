"""Parsing a formula into terms, and its factors into Python expressions."""

import ast
import builtins
import functools
import inspect
import keyword
import re
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import formulaic
import pandas as pd
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform

from ..errors import InputError
from .hints import hint

_QUOTED = re.compile(r"""`([^`]+)`|\bQ\(\s*(?:'([^']+)'|"([^"]+)")\s*\)""")
_DISGUISE = " (reserved)"
_LONGEST_CONSTANT = 50


@stateful_transform
def _extending_spline(x: object, *args: object, _state: object = None, **options: object) -> object:
    # Values that phase 2 has yet to measure will fall outside the range seen so far.
    return basis_spline(x, *args, _state=_state, **{"extrapolation": "extend", **options})


FUNCTIONS: dict[str, Any] = {**TRANSFORMS, "bs": _extending_spline}


@dataclass(frozen=True, eq=False)
class Expression:
    """A factor's code. `text` is as formulaic prints it; in `tree`, odd names have `aliases`."""

    text: str
    tree: ast.expr
    aliases: dict[str, str]
    context: dict[str, object]
    """The user's functions and constants that the code mentions."""
    in_days: bool = False
    """Whether a duration is taken as its number of days. Otherwise it is refused."""

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        """A column as it stands."""
        alias = name if name.isidentifier() and not keyword.iskeyword(name) else "_column"
        return cls(name, ast.Name(alias, ast.Load()), {alias: name}, {})

    @classmethod
    def of_code(cls, text: str, scope: Mapping[str, object]) -> "Expression":
        """Python code, which may use the functions and constants in `scope`."""
        aliases: dict[str, str] = {}

        def alias(match: re.Match[str]) -> str:
            aliases[name := f"_quoted{len(aliases)}"] = match[1] or match[2] or match[3]
            return name

        try:
            tree = ast.parse(_QUOTED.sub(alias, text).strip(), mode="eval").body
        except SyntaxError as error:
            raise InputError(f"{text!r} is neither a column nor valid code: {error.msg}.") from None
        names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        context = {name: scope[name] for name in names & set(scope) - set(FUNCTIONS)}
        return cls(text, tree, aliases, {k: v for k, v in context.items() if not _is_data(v)})

    @classmethod
    def of_code_or_column(cls, text: str, scope: Mapping[str, object]) -> "Expression":
        """Code if it parses, and otherwise a column with a name such as "follow up"."""
        try:
            return cls.of_code(text, scope)
        except InputError:
            return cls.of_column(text)

    @property
    def column(self) -> str | None:
        """The column, if the code is nothing but its name."""
        is_name = isinstance(self.tree, ast.Name)
        return self.aliases.get(name := ast.unparse(self.tree), name) if is_name else None

    @property
    def function(self) -> str | None:
        """The outermost function, if the code is a call."""
        return ast.unparse(self.tree.func) if isinstance(self.tree, ast.Call) else None

    def arguments(self) -> list["Expression"]:
        """The arguments of the outermost call."""
        call = self.tree
        if not isinstance(call, ast.Call) or not call.args or call.keywords:
            raise InputError(f"`{self.text}` must have an argument, and no options.")
        inner = [Expression(self.text, tree, self.aliases, self.context) for tree in call.args]
        return [replace(each, text=each.column or self.text) for each in inner]

    def argument(self) -> "Expression":
        """The only argument of the outermost call."""
        if not isinstance(call := self.tree, ast.Call) or len(call.args) != 1 or call.keywords:
            raise InputError(f"`{self.text}` must have exactly one argument.")
        return self.arguments()[0]

    def variables(self, available: Container[str]) -> dict[str, str]:
        """The variables by their names in `tree`, with those that nothing else accounts for.

        formulaic's own list misses some, such as one inside `bs()`.
        """
        nodes = list(ast.walk(self.tree))
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        names = [node for node in nodes if isinstance(node, ast.Name) and id(node) not in called]
        local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        local |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
        used = [node.id for node in names if node.id not in local]
        known = {*self.context, *FUNCTIONS, *vars(builtins)}
        found = [name for name in used if name in self.aliases or name in available]
        found += [name for name in used if name not in known]
        # In `log(x)` with no column x, a global `x` is a coincidence.
        found = found or [name for name in used if name not in FUNCTIONS][:1]
        return {name: self.aliases.get(name, name) for name in found}


def mentioned(tree: ast.AST, variables: Mapping[str, str]) -> set[str]:
    """The user's names of the variables in a part of an expression."""
    names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    return {name for alias, name in variables.items() if alias in names}


def unwrapped(result: object) -> Any:
    """What an expression gave, without the proxy in which formulaic keeps its metadata."""
    return getattr(result, "__wrapped__", result)


def _is_data(value: object) -> bool:
    """Per-unit values must come from the table, where their rows can be followed."""
    return isinstance(value, pd.Series) or getattr(value, "shape", (0,))[:1] > (_LONGEST_CONSTANT,)


@dataclass(frozen=True, eq=False)
class Terms:
    """A parsed formula. A term is a number, by which it is scaled, and its factors' texts."""

    text: str
    outcome: Expression | None
    terms: tuple[tuple[float, tuple[str, ...]], ...]
    factors: dict[str, Expression]
    offsets: tuple[Expression, ...]

    @property
    def response(self) -> Expression:
        """The outcome of a formula that was parsed with one."""
        return cast(Expression, self.outcome)


def callers_scope() -> Mapping[str, object]:
    """The names in sight where the user called the library."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] == __name__.split(".")[0]:
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals} if frame else {}


def parse(formula: str, *, with_outcome: bool) -> Terms:
    """Check and parse `outcome ~ terms`, or a right-hand side. formulaic may run code in it."""
    example = '"y ~ x + z"' if with_outcome else '"x + z"'
    if not isinstance(formula, str) or not formula.strip():
        raise InputError(f"A formula must be text such as {example}, not {formula!r}.")
    left, right = _sides(formula)
    if (left is not None) != with_outcome:
        wanted = "needs an outcome before `~`" if with_outcome else "must be a right-hand side"
        raise InputError(f"The formula {formula!r} {wanted}, as in {example}.{hint(formula)}")
    if left is not None and (len(left) != 1 or len(_named(left[0])) != 1):
        raise InputError(f"The formula {formula!r} must have exactly one outcome before `~`.")
    scope = callers_scope()

    def expression(factor: Factor) -> Expression:
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            return Expression.of_column(_text(factor))
        return Expression.of_code(_text(factor), scope)

    terms, offsets = [], []
    factors: dict[str, Expression] = {}
    for term in right:
        parts = {_text(factor): expression(factor) for factor in _named(term)}
        if any(part.function == "offset" for part in parts.values()):
            if len(term.factors) > 1:
                raise InputError(f"An offset cannot be part of the interaction `{term}`.")
            offsets += [part.argument() for part in parts.values()]
            continue
        scale = 1.0
        for factor in term.factors:
            scale *= 1.0 if _text(factor) in parts else _number(factor.expr)
        terms.append((scale, tuple(parts)))
        factors |= parts
    outcome = None if left is None else expression(_named(left[0])[0])
    return Terms(formula, outcome, tuple(terms), factors, tuple(offsets))


@functools.lru_cache(maxsize=256)
def _sides(formula: str) -> tuple[Any, Any]:
    try:
        parsed: Any = formulaic.Formula(for_formulaic(formula))
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = hint(formula) or " " + str(error).partition("\n")[0]
        raise InputError(f"The formula {formula!r} cannot be read.{reason}") from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    if not all(isinstance(side, formulaic.SimpleFormula | None) for side in (left, right)):
        raise InputError(f"The formula {formula!r} has several parts. Remove the `|`.")
    return left, right


def for_formulaic(formula: str) -> str:
    """The text for its parser, which would hand a quoted `lambda` to Python as it stands."""

    def disguised(quoted: re.Match[str]) -> str:
        return f"`{quoted[1]}{_DISGUISE}`" if keyword.iskeyword(quoted[1] or "") else quoted[0]

    return _QUOTED.sub(disguised, formula)


def _text(factor: Factor) -> str:
    return factor.expr.replace(_DISGUISE, "")


def _named(term: Term) -> list[Factor]:
    return [f for f in term.factors if f.eval_method is not Factor.EvalMethod.LITERAL]


def _number(literal: str) -> float:
    try:
        return float(literal)
    except ValueError:
        raise InputError(f"{literal} is no term. Put a column's name in backticks.") from None
