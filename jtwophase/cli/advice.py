"""The library's messages, reworded so that their advice can be followed on the command line."""

import ast
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import Message
from ..study.request import OF_ONE_FILE

# Advice that an argument's name alone would get wrong, since the flag means something else here
# or there is none. Each entry is a pattern and its replacement.
_REWORDED = [
    # --family belongs to the model of interest, and these are about a design model.
    (
        r"('(.+?)' holds whole numbers .*?)Give `family`: .*?'poisson'\.",
        r"\1Give `impute_family='\2=gaussian'` (or negative_binomial or categorical) or, to keep "
        r"this model, `impute_family='\2=poisson'`.",
    ),
    (
        r"(model of '(.+?)' needs .*?)Use another `family`, more units, or guessed coefficients",
        r"\1Use another family, as in `impute_family='\2=gaussian'`, or more units",
    ),
    # A later wave inherits the flag, so leaving it out changes nothing.
    (
        r"(`condition_on_outcome=True`.*)Leave the argument out",
        r"\1Give `condition_on_outcome=False`",
    ),
    (r"Give `nonresponse=` to the final fit", "Give --nonresponse 1, or terms, to the final fit"),
    (r"group labels such as `sample.strata`, or a formula", "1, or terms such as 'site + age'"),
    (r'jt\.conditional\(("log\(.+?\) ~ \.\.\.")\)', r"`impute=\1`"),
    (r"Give `anticipate` a design model", "Give `learn` or `impute`, a design model"),
    (
        r"Measure a first wave and give it as .*",
        "Measure more units. With no --pilot, jtwophase design plans a first wave.",
    ),
    (r"Use jt\.learn(?:(\.)| as the design model)", r"Use `learn` in place of `impute`\1"),
    (r"`design_model` needs data or guesses behind its formula\..*", "`impute` needs --pilot."),
    (r"(?<=_limit`) of jt\.read_table", ""),
    (r"jt\.learn\b(?!\()", "`learn`"),
    (r"Give jt\.glm a `dispersion`", "Give `model` as FILE.py:NAME, a jt.glm with a dispersion"),
    (r', or "bootstrap" with fewer `replicates`', ""),
    (r", or list those that you need in `columns`", ""),
    (r'(?<=or use )criterion "A" or "E"', '`criterion="A"`'),
    (
        r"(probability that '(.+?)' is 1, but .*)Code it",
        r"\1Give `learn` in place of `predicted`, or code \2",
    ),
    # --time names the column of follow-up, and these are about predictions.
    (r"`time`(?= and `start`| is before `start`| is \S+, but no measured|\. Give it)", "`at`"),
    (r"(`start=\d+` and `)time=", r"\1at="),
    (r"A column that jt\.Cohort names needs", "The columns of a survey's design need"),
    (r"whole survey and `subset=`", "whole survey and `subset`"),
    (r"Use k=(\d)", r"Use `k=\1`"),
    (
        r"Merge it with a similar stratum, draw a second unit, or use jt\.Sample.*?variance\.",
        "Add a wave in the same strata with: jtwophase design --previous",
    ),
    (
        r"(holds a drawn sample of [\d,]+ units\.) Choose another name, or set `overwrite`",
        r"\1 Add a wave with `previous`, or choose another `out`. `overwrite` discards the sample",
    ),
]
_LISTED = {"n": "sizes", "budget": "budgets"}
"""Flags that take a list in some commands, and go by another name there."""
_TABLES = ("cohort", "pilot", "record")
_FROM_USERS_CODE = re.compile(r".*?\.py(, line \d+)?: ")
# Backticks also mark the terms of a formula, and a column may well be called `cost` or `time`.
_MENTION = re.compile(
    r"(?P<term>(?<!\S)'[^']*~[^']*'|The (?:outcome|time|event|offset) `\w+`"
    r"|`\w+`(?= in the formula| has only the level| has both| holds numbers as text"
    r"| is \S+ in row| must [^.]* in a \w+ model))"
    r'|`(?P<name>\w+)(?:=(?P<value>[^`]*))?`|(?<= )(?P<bare>\w+)=(?P<text>"[^"]+")'
)


@dataclass(frozen=True)
class Rewording:
    """Rewords messages for one run of a command."""

    command: str
    options: Mapping[str, frozenset[str]]
    """The options of every command."""
    files: Sequence[Path]
    """The files that were named for reading."""

    def __call__(self, message: str) -> str:
        if _FROM_USERS_CODE.match(message):
            return message  # It is about that file's own calls, which no flag reaches.
        if other := Message(message).part("model_changed"):
            flags = (spelt(name, value) for name, value in other.details.items())
            return self(message.removesuffix(other.text) + " ".join(flags))
        for pattern, replacement in _REWORDED:
            message = re.sub(pattern, replacement, message)
        if "auxiliary" not in self.options[self.command]:
            message = message.replace("`auxiliary` or `impute`", "`impute`")
        file = self._subject(message)
        worded = _MENTION.sub(lambda mention: self._flag(mention, file), message)
        if file and (name := re.search(f"`({'|'.join(OF_ONE_FILE)})`", message)):
            alone = spelt(name[1], "VALUE", file)
            return f"{worded} For this file alone, write {alone}."
        return worded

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
