"""What an action is asked to do, and what it remarks on the way. This loads nothing slow."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import wraps
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from ..errors import handling_warnings

LIMITS = ("below_limit", "above_limit")
OF_COLUMNS = ("text", "numeric", "average", "majority")
LISTS = ("missing", "not_missing", *OF_COLUMNS, *LIMITS)
OF_ONE_FILE = ("sheet", "header", "separator", "decimal", "encoding", "day_first", "row_names")
READING = (*LISTS, *OF_ONE_FILE, "keep_rows")
"""The options for reading files. Each is a list of words, VALUE or FILE=VALUE."""
CACHE_FAULT = r".*Error \w+ persistent compilation cache entry for '(.*?)'"
"""How JAX warns of an entry that it cannot read or write. The result is the same without it."""
Reading = dict[str, list[str]]
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@dataclass
class Remarks:
    """What was assumed about the inputs, and why the result may be in doubt. Each is kept once."""

    reworded: Callable[[str], str] = lambda text: text
    """Puts a message in the terms of an interface. Records and pages keep those."""
    tell: Callable[[str], None] = lambda _: None
    """Hears each remark as it is made."""
    assumed: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def assume(self, text: str) -> None:
        if (text := self.reworded(text)) not in self.assumed:
            self.assumed.append(text)
            self.tell(text)

    def warn(self, text: str) -> None:
        if (text := self.reworded(text)) not in self.warnings:
            self.warnings.append(text)
            self.tell("Warning: " + text)


@dataclass(frozen=True)
class Request:
    """One run of an action."""

    options: Mapping[str, Any] = field(default_factory=dict)
    """Those that have a value: `Settings`, `READING`, and where the study's files have gone."""
    files: Sequence[Path] = ()
    """The files that were named for reading, which no output may replace."""
    remarks: Remarks = field(default_factory=Remarks)

    @property
    def reading(self) -> Reading:
        return {name: self.options[name] for name in READING if name in self.options}


def action(
    work: Callable[Concatenate[Request, _Arguments], _Result],
) -> Callable[Concatenate[Request, _Arguments], _Result]:
    """Have the library's warnings go to the request's remarks."""

    @wraps(work)
    def run(call: Request, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with handling_warnings(call.remarks.warn):
            return work(call, *args, **kwargs)

    return run
