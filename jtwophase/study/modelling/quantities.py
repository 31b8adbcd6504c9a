"""The values of --of: parameters by name, and arithmetic on them, which is never run as code."""

import ast
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp

from ...errors import InputError
from ...models.parameters import positions

_Function = Callable[[Any], Any]
_OPERATIONS: dict[object, Callable[..., Any]] = {
    ast.Add: jnp.add,
    ast.Sub: jnp.subtract,
    ast.Mult: jnp.multiply,
    ast.Div: jnp.divide,
    ast.Pow: jnp.power,
    ast.USub: jnp.negative,
    ast.UAdd: jnp.positive,
    "log": jnp.log,
    "exp": jnp.exp,
    "sqrt": jnp.sqrt,
    "expit": jax.nn.sigmoid,
}
_INSIDE = r"(?:[^()]|\(" * 4 + r"[^()]*" + r"\))*" * 4
_MEAN = rf"(?<![\w.])mean\((?P<mean>{_INSIDE})\)"
_LONGEST = 400


def labelled(text: str) -> tuple[str | None, str]:
    """The two sides of `NAME = VALUE`, or `None` and the whole text."""
    match = re.fullmatch(r"([\w .-]+)=(?!=)(.*)", text)
    return (match[1].strip(), match[2].strip()) if match else (None, text.strip())


def with_means_in(texts: Iterable[str], means: Iterable[str]) -> tuple[str, ...]:
    """`means`, and then what else `texts` put inside `mean(...)`."""
    found: dict[str, str] = {}
    for mean in (*means, *(m["mean"] for text in texts for m in re.finditer(_MEAN, text))):
        found.setdefault(_squeezed(mean), mean.strip())
    return tuple(found.values())


def named_by(text: str, names: Sequence[str]) -> list[str]:
    """The parameters that `text` names, if it is a name or a term."""
    with suppress(InputError):
        return [names[j] for j in positions(names, text)]
    return []


def quantities(texts: Sequence[str], names: Sequence[str]) -> list[str] | _Function:
    """`of` for the library: `texts` if they are names, or a function of the flat parameters."""
    if all(named_by(text, names) for text in texts):
        return list(texts)
    parts: dict[str, _Function] = {}
    for text in texts:
        label, arithmetic = labelled(text)
        if named := named_by(text, names):
            parts |= {name: itemgetter(names.index(name)) for name in named}
        elif label in parts or label in names:
            raise InputError(f"`of` gives the name {label!r} to two things. Choose another.")
        else:
            parts[label or arithmetic] = _function(arithmetic, names)
    return lambda theta: {label: part(theta) for label, part in parts.items()}


def _function(text: str, names: Sequence[str]) -> _Function:
    spellings, places = {_squeezed(name): name for name in names}, dict[str, int]()

    def place(name: str) -> int:
        first, *others = positions(
            names, name if name in names else spellings.get(_squeezed(name), name)
        )
        if others:
            raise InputError(f"{name!r} has several parameters. Name one, as {names[first]!r}.")
        return first

    def stand_in(match: re.Match[str]) -> str:
        places[key := f"_{len(places)}_"] = place(match[match.lastgroup or 0])
        return key

    def build(node: ast.expr) -> _Function:
        kind: object
        match node:
            case ast.Constant(value=int() | float() as value):
                number = float(value)
                return lambda _: number
            case ast.Name(id=key) if key in places:
                return itemgetter(places[key])
            case ast.BinOp():
                kind, operands = type(node.op), [node.left, node.right]
            case ast.UnaryOp():
                kind, operands = type(node.op), [node.operand]
            case ast.Call(func=ast.Name(id=kind), args=[_] as operands, keywords=[]):
                pass
            case ast.Name() | ast.Subscript():
                return itemgetter(place(ast.unparse(node)))
            case _:
                raise SyntaxError
        operation, parts = _OPERATIONS[kind], [build(operand) for operand in operands]
        return lambda theta: operation(*(part(theta) for part in parts))

    code = re.sub(rf"{_MEAN}|`(?P<quoted>[^`]+)`", stand_in, text)
    for name in sorted(names, key=len, reverse=True):
        if not re.search(r"[-+*/<>=&|]", re.sub(r"\[.*\]|(?<=\w)\(.*\)", "", name)):
            code = re.sub(rf"(?<![\w.\[]){re.escape(name)}(?![\w.(\[:])", stand_in, code)
        elif _squeezed(name) in _squeezed(re.sub(rf"{_MEAN}|`[^`]+`", "?", text)):
            # The mean of a product is not the product of the means.
            raise InputError(f"In {text!r}, write mean({name}), or else mean(...) for each part.")
    with suppress(SyntaxError, KeyError, OverflowError, RecursionError):
        if len(code) <= _LONGEST and "\0" not in code:
            return build(ast.parse(code, mode="eval").body)
    raise InputError(
        f"`of` cannot be {text[:200]!r}. It takes the name of a parameter, such as {names[-1]!r}, "
        "or arithmetic on names and numbers with + - * / **, log, exp, sqrt, expit and mean(...)."
    )


def _squeezed(text: str) -> str:
    """`text` without the spaces around its operators."""
    return re.sub(r"""('[^']*'|"[^"]*")|(?<!\w) +| +(?!\w)""", r"\1", text)
