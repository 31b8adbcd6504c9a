"""One factor of a formula on the host: what it learns from data, and its columns for any rows."""

import ast
import copy
from collections.abc import Callable, Collection
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.materializers.types.factor_values import FactorValuesMetadata
from formulaic.utils.stateful_transforms import stateful_eval

from ..core.checks import warn_of_numbers_as_text
from ..core.cohort import exceeds_floats
from ..core.text import limit_advice
from ..core.types import Columns, Floats, Ints
from ..core.variables import find_levels, is_categorical, is_zero_or_one, levels_of, take_rows
from ..errors import InputError, listing, rows_in, term, warn
from .hints import hint
from .rewriting import EXACT, CohortSummaries, FlagRules, with_exact_codes
from .summaries import Whole
from .terms import FUNCTIONS, Expression, unwrapped

_MOST_LEVELS = 2000
_PLACEHOLDER = "_factor"
_WITH_INTERCEPT = {True: f"1 + {_PLACEHOLDER}", False: f"0 + {_PLACEHOLDER}"}


class Factor:
    """An expression with the levels, knots, centres and scales that it took from the cohort.

    `training` and other `values` are complete columns of equal length, in the user's own types.
    `rows` and `whole` are as for `CohortSummaries`. `reduced` is formulaic's word for the coding
    that leaves out what an intercept would span.
    """

    def __init__(
        self,
        expression: Expression,
        variables: dict[str, str],
        training: Columns,
        rows: Ints | range | None,
        whole: Callable[[Collection[str], bool], Whole],
    ) -> None:
        self.text, self.context = expression.text, expression.context
        codes = [alias for alias, name in variables.items() if exceeds_floats(training[name])]
        self.variables = variables | {alias + EXACT: variables[alias] for alias in codes}
        self.training = training
        self.state: dict[str, Any] = {}
        self._level_tables: dict[bool, tuple[Floats, list[str]]] = {}
        self._keeps_integers = expression.function == "C"
        self._in_days = expression.in_days
        summaries = CohortSummaries(self.run, self.variables, training, rows, whole)
        self._fixed = summaries.fixed
        tree = with_exact_codes(copy.deepcopy(expression.tree), codes)
        tree = FlagRules(summaries.evaluate, self.text).visit(tree)
        self.state.clear()  # it came from the training alone
        self.tree, self._row_wise = summaries.visit(tree), summaries.row_wise
        self._learned = self._evaluate(training)
        self._metadata = getattr(self._learned, "__formulaic_metadata__", FactorValuesMetadata())
        kind = self._metadata.kind.value
        self.levels = self._find_levels(declared=kind == "categorical")
        self.spans_intercept = (
            self.levels is not None if kind == "unknown" else self._metadata.spans_intercept
        )

    def run(self, tree: ast.expr, values: Columns) -> Any:
        """Evaluate the expression, or a part of it, with the state learned."""
        known = {a: self._typed(a, values[n]) for a, n in self.variables.items() if n in values}
        if isinstance(tree, ast.Name) and tree.id in known:
            return known[tree.id]
        scope = {**FUNCTIONS, **self.context, **self._fixed, **known}
        try:
            with np.errstate(all="ignore"):  # what is not finite is reported by row
                return stateful_eval(ast.unparse(tree), scope, None, self.state, None)
        except Exception as error:
            raise InputError(
                term(self.text) + f" in the formula cannot be evaluated. {type(error).__name__}: "
                f"{str(error).rstrip('.')}.{hint(self.text)}"
            ) from error

    def fingerprint(self) -> str:
        """The code with all that it learned, in full precision."""
        with np.printoptions(floatmode="unique", threshold=10**6):
            return repr((ast.unparse(self.tree), self.state, self._fixed, self.levels))

    def _evaluate(self, values: Columns) -> Any:
        result = self.run(self.tree, values)
        if self._in_days and isinstance(result, pd.Series):
            result = result.infer_objects()
            return result / pd.Timedelta(days=1) if result.dtype.kind == "m" else result
        return result

    def _typed(self, alias: str, values: Any) -> Any:
        if not isinstance(values, pd.Series) or values.dtype.kind not in "biuf":
            return values
        trained = self.training[self.variables[alias]]
        # `FlagRules` went by the training's types, and another table may store flags differently.
        if trained.dtype.kind == "b" and is_zero_or_one(values):
            return values.astype(bool)
        if values.dtype.kind == "f":
            return values
        # Small integer types overflow, and no integer has a negative power.
        if self._keeps_integers or alias.endswith(EXACT) or is_categorical(trained):
            return values if values.max() >= 2**63 else values.astype(np.int64)
        return values.astype(np.float64)

    def _find_levels(self, declared: bool) -> tuple[Any, ...] | None:
        values = unwrapped(self._learned)
        if not (declared or is_categorical(values)):
            return None
        seen = levels_of(pd.Series(values))
        if len(seen) > _MOST_LEVELS:
            raise InputError(
                term(self.text)
                + f" in the formula is a category with {len(seen):,} levels, such as "
                f"{listing(seen, most=3)}. If it is meant to be a number, convert it to one."
            )
        if not declared:
            _warn_of_levels(self.text, seen)
        if isinstance(self.tree, ast.Call) and self._keeps_integers:
            for option in self.tree.keywords:
                if option.arg == "levels":
                    return tuple(self.run(option.value, self.training))
        return seen

    def level_table(self, reduced: bool) -> tuple[Floats, list[str]]:
        """The coded row of each level, and the columns' names."""
        if reduced not in self._level_tables:
            levels = pd.Series(pd.Categorical(self.levels, categories=self.levels))
            values = FactorValues(levels, metadata=self._metadata)
            self._level_tables[reduced] = self._encode(values, len(levels), reduced)
        return self._level_tables[reduced]

    def labels(self, reduced: bool) -> list[str]:
        """The names of the coded columns."""
        return (self.columns(reduced) if self.levels is None else self.level_table(reduced))[1]

    def columns(
        self,
        reduced: bool,
        values: Columns | None = None,
        rows: Ints | range | None = None,
        *,
        unknown_as_nan: bool = False,
    ) -> tuple[Floats, list[str]]:
        """The coded columns and their names for `values`, by default those of the training.

        `rows` say where the values stand in the user's table, for messages.
        """
        result = self._learned if values is None else self._evaluate(values)
        size = _length(self.training if values is None else values)
        plain = unwrapped(result)
        if not isinstance(plain, dict) and np.shape(plain)[:1] != (size,):
            raise InputError(term(self.text) + " in the formula must have one value for each row.")
        if self.levels is None:
            return self._numbers(result, size, reduced)
        plain = pd.Series(plain)
        codes = find_levels(self.levels, plain)
        if (codes < 0).any() and not unknown_as_nan:
            k = int(np.argmax(codes < 0))
            raise InputError(
                term(self.text)
                + f" is {listing([plain.iloc[k]])}"
                + ("" if rows is None else " in " + rows_in(None, rows[k]))
                + f", which is not among the levels the formula was set up with "
                f"({listing(self.levels)}). Merge it with another, or use a pilot that has it."
            )
        table, names = self.level_table(reduced)
        return np.vstack([table, np.full(len(names), np.nan)])[codes], names

    def _numbers(self, result: Any, size: int, reduced: bool) -> tuple[Floats, list[str]]:
        plain = unwrapped(result)
        if isinstance(plain, dict) or np.ndim(plain) > 1:
            return self._encode(result, size, reduced)
        if getattr(getattr(plain, "dtype", None), "kind", None) == "m":
            raise InputError(
                term(self.text)
                + " in the formula is a duration, whose unit is not known. Convert it to numbers: "
                "for days, divide it by np.timedelta64(1, 'D') inside I()."
            )
        if is_categorical(plain) or np.asarray(plain).dtype.kind not in "biuf":
            raise InputError(
                term(self.text) + " in the formula must hold numbers, but has values such as "
                f"{listing(np.asarray(plain)[:1])}. Convert it."
                + limit_advice(np.ravel(plain)[:1000].tolist())
            )
        return np.asarray(plain, dtype=np.float64)[:, None], [self.text]

    def _encode(self, values: Any, size: int, reduced: bool) -> tuple[Floats, list[str]]:
        try:
            matrix = formulaic.model_matrix(
                _WITH_INTERCEPT[reduced],
                pd.DataFrame(index=range(size)),
                context={_PLACEHOLDER: values},
                na_action="ignore",
            )
        except (formulaic.errors.FormulaicError, ValueError, TypeError) as error:
            reason = str(error).rstrip(".")
            reason += f". Its levels are {listing(self.levels)}" if self.levels else ""
            raise InputError(
                term(self.text) + f" in the formula cannot be coded: {reason}."
            ) from error
        names = [name.replace(_PLACEHOLDER, self.text, 1) for name in matrix.columns]
        return matrix.to_numpy(dtype=np.float64)[:, int(reduced) :], names[int(reduced) :]

    def require_row_wise(self) -> None:
        """Refuse to carry to other units a factor that depends on its neighbours, like a rank."""
        if isinstance(self.tree, ast.Name) and self._row_wise:
            return
        size = _length(self.training)
        some = np.array([size - 1, size // 2, size // 3, size // 3])
        if not self._row_wise or not np.allclose(
            self.columns(False, take_rows(self.training, some))[0],
            self.columns(False)[0][some],
            rtol=1e-8,
            atol=0,
            equal_nan=True,
        ):
            raise InputError(
                term(self.text)
                + " in the formula depends on other rows, so it cannot be carried over to new "
                "units or values. Give its cut points or constants as numbers."
            )


def _warn_of_levels(text: str, levels: tuple[Any, ...]) -> None:
    """Warn of levels that look like slips: numbers read as text, or one word in two spellings."""
    accept = f"If that is meant, write C({text})."
    warn_of_numbers_as_text(levels, text, accept)
    spellings: dict[str, str] = {}
    for level in (level for level in levels if isinstance(level, str)):
        word = level.strip()
        # Case alone tells genotypes such as AA and Aa apart.
        first = spellings.setdefault(word.casefold() if len(word) > 2 else word, level)
        if first != level:
            warn(
                term(text)
                + f" has both {first!r} and {level!r}, which count as two levels. {accept}"
            )
            return


def _length(values: Columns) -> int:
    return len(next(iter(values.values())))
