"""The library's messages, reworded so that their advice can be followed on the command line."""

import ast
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import Message, Part
from ..study.request import OF_ONE_FILE

_REMEDIES = {
    # --family belongs to the model of interest, and these are about a design model.
    "not_poisson": "Give `impute_family='{variable}=gaussian'` (or negative_binomial or "
    "categorical) or, to keep this model, `impute_family='{variable}=poisson'`.",
    "other_family": "Use another family, as in `impute_family='{variable}=gaussian'`, or more "
    "units.",
    "reweight_later": "Give --nonresponse 1, or terms, to the final fit.",
    "response_terms": "1, or terms such as 'site + age'",
    "no_design_model": "Give `learn` or `impute`,",
    "few_measured": "Measure more units. With no --pilot, jtwophase design plans a first wave.",
    "use_learn": "Use `learn` in place of `impute`",
    "no_pilot": "`impute` needs --pilot.",
    "not_binary": "Give `learn` in place of `predicted`, or code {variable}",
    # --time names the column of follow-up, and these are about predictions.
    "horizon": "`at`",
    "horizon_example": "`at=65`",
    "survey_columns": "The columns of a survey's design need",
    "use_subset": "`subset`",
    "smaller_k": "Use `k={k}`, or sample",
    "lonely_unit": "Add a wave in the same strata with: jtwophase design --previous",
    "drawn": "Add a wave with `previous`, or choose another `out`. `overwrite` discards the "
    "sample.",
    # A later wave inherits the flag, so leaving it out changes nothing.
    "drop_conditioning": "Give `condition_on_outcome=False`.",
    "log_model": '`impute="log({variable}) ~ ..."`',
    "no_dispersion": "Give `model` as FILE.py:NAME, a jt.glm with a dispersion.",
    "other_criterion": '`criterion="A"`',
    "python_only": "",
}
"""By code: advice that an argument's name alone would get wrong, as its flag means something else
or there is none."""
_LISTED = {"n": "sizes", "budget": "budgets"}
"""Flags that take a list in some commands, and go by another name there."""
_TABLES = ("cohort", "pilot", "record")
# Messages put arguments in backticks, and formulas, which may hold backticks too, in quotes.
_MENTION = re.compile(
    r"(?<!\S)'[^']*~[^']*'"
    r'|`(?P<name>\w+)(?:=(?P<value>[^`]*))?`|(?<= )(?P<bare>\w+)=(?P<text>"[^"]+")'
)
_LEARN = re.compile(r"jt\.learn\b(?!\()")


@dataclass(frozen=True)
class Rewording:
    """Rewords messages for one run of a command."""

    command: str
    options: Mapping[str, frozenset[str]]
    """The options of every command."""
    files: Sequence[Path]
    """The files that were named for reading."""

    def __call__(self, message: str) -> str:
        file = None if Message(message).part("users_code") else self._subject(message)
        worded = "".join(self._part(part, file) for part in Message(message).parts)
        if file and (name := re.search(f"`({'|'.join(OF_ONE_FILE)})`", message)):
            return f"{worded} For this file alone, write {spelt(name[1], 'VALUE', file)}."
        return worded

    def _part(self, part: Part, file: str | None) -> str:
        if part.code in ("term", "users_code"):  # No flag reaches the calls in a user's file.
            return part.text
        if part.code == "model_changed":
            return " ".join(spelt(name, value) for name, value in part.details.items())
        if part.code == "or_auxiliary" and "auxiliary" not in self.options[self.command]:
            return ""
        text = _REMEDIES[part.code].format(**part.details) if part.code in _REMEDIES else part.text
        return _MENTION.sub(lambda mention: self._flag(mention, file), _LEARN.sub("`learn`", text))

    def _subject(self, message: str) -> str | None:
        """The file that a message is about, if a bare option would reach others too."""
        names = (name for file in self.files for name in (str(file), file.name))
        about = (name for name in names if re.match(rf"{re.escape(name)}[,: ]", message))
        return next(about, None) if len(self.files) > 1 else None

    def _flag(self, mention: re.Match[str], file: str | None) -> str:
        name, value = mention["name"] or mention["bare"], mention["value"] or mention["text"]
        commands = [self.command] if self.command == "predict" else [self.command, "design", "fit"]
        if _LISTED.get(name) in self.options[self.command]:
            return spelt(name, _literal(value))
        owner = next((each for each in commands if name in self.options[each]), None)
        if owner is None or name in _TABLES:
            return mention[0]
        flag = spelt(name, _literal(value), file if name in OF_ONE_FILE else None)
        return flag if owner == self.command else f"{flag} (of jtwophase {owner})"


def _literal(text: str | None) -> object:
    try:
        return ast.literal_eval(text) if text else None
    except (ValueError, SyntaxError):
        return text


def spelt(name: str, value: object = None, file: str | None = None) -> str:
    """An argument as it is typed in a shell."""
    flag = ("-" if len(name) == 1 else "--") + name.replace("_", "-")
    if value is None:
        return flag
    if isinstance(value, dict):
        value = [f"{key}={item}" for key, item in value.items()]
    if isinstance(value, list | tuple):
        return " ".join(spelt(name, item, file) for item in value)
    if isinstance(value, bool):
        if name != "day_first":
            return flag if value else f"--no-{flag[2:]}"
        value = "yes" if value else "no"
    return f"{flag} {_quoted(f'{file}={value}' if file else str(value))}"


def _quoted(word: str) -> str:
    """`word` as one argument, in the double quotes that every shell knows where they will do."""
    if re.fullmatch(r"[\w.,=:/+-]+", word):
        return word
    return shlex.quote(word) if re.search(r'["`$!\\]', word) else f'"{word}"'
