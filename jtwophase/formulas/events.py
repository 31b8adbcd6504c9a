"""Which level of an outcome given as text or categories counts as the event."""

import re

from ..errors import listing
from .frame import BoundFactor
from .terms import Expression

_NON_EVENT = re.compile(
    r"(0(\.0)?|n|no|not|none|never|nil|false|neg(ative)?|controls?|ctrl|alive|living|surviv\w+"
    r"|healthy|well|normal|absent|benign|censored|unaffected|without|non\w*)( .*)?|.* (free|neg\w*)"
)
_EVENT = re.compile(r"cases?|dead|death|died|deceased|diseased?|event|relapsed?|yes|pos(itive)?")


def modelled_level(outcome: BoundFactor, code: Expression) -> tuple[str | None, tuple[str, ...]]:
    """Words for the level whose probability is modelled, and a warning if it seems wrong."""
    factor = outcome.factor
    if factor.levels is None:
        return None, ()
    first = int(factor.level_table(True)[0][:, 0].argmax())
    level, other = factor.levels[first], factor.levels[1 - first]
    name = written = factor.text
    chosen = False
    if code.column or (code.function == "C" and len(outcome.reads) == 1):
        column = outcome.reads[0]
        quoted = Expression.of_column(column).aliases != {column: column}
        chosen = not code.column and name not in (f"C({column})", f"C(`{column}`)")
        written = f"`{column}`" if quoted else column
        name = name if chosen else column
    modelled = f"{name} = {listing([level])}"
    if chosen or _eventfulness(level) >= _eventfulness(other):
        return modelled, ()
    swapped, kept = (f"I({written} == {listing([value])})" for value in (other, level))
    return modelled, (
        f"The model is for the probability of {modelled}, which looks like the non-event, so "
        f"every effect is reversed. To model {listing([other])}, write the outcome as {swapped}. "
        f"If {listing([level])} is meant, write {kept}.",
    )


def _eventfulness(level: object) -> int:
    """-1 for a level such as "control", 1 for one such as "case", and 0 if it says neither."""
    words = " ".join(re.split(r"[\s_-]+", str(level).strip().casefold()))
    return -1 if _NON_EVENT.fullmatch(words) else int(bool(_EVENT.fullmatch(words)))
