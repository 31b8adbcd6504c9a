"""The options that several commands share. Importing this loads nothing slow."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(panel: str, text: str, *names: str, metavar: str | None = None) -> Any:
    """An option, shown in the help under `panel`."""
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


Words = list[str] | None
MODEL, SIZE, STRATA, PHASE_ONE = "Model", "Size and goal", "Strata", "Repeated rows and surveys"
_FILES = "Reading files (write FILE=VALUE to set one file's)"

RecordFile = Annotated[Path, typer.Argument(metavar="RECORD", help="The study record.")]
LabFiles = Annotated[
    list[Path] | None,
    typer.Argument(metavar="LAB", help="The laboratory's files of all waves, in any order."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the output file.")]
Level = Annotated[float, typer.Option(help="The confidence level.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]

PROPORTIONS = "The values of --of are proportions, so fit keeps intervals within 0 and 1."
OF = "A parameter, or arithmetic such as 'recall = mean(y * guess) / mean(y)'. Repeatable."

SURVEY: dict[str, Any] = {
    name: Annotated[str | None, option(PHASE_ONE, text, metavar="COLUMN")]
    for name, text in [
        ("weights", "If phase 1 is a survey: its sampling weights."),
        ("survey_strata", "The survey's strata."),
        ("cluster", "The survey's primary sampling units."),
    ]
}
ROW_ID = "With --unit: the column that tells a unit's rows apart, for measurements by row."
COHORT = SURVEY | {
    "id": Annotated[str | None, option(PHASE_ONE, ROW_ID, metavar="COLUMN")],
    "cohort": Annotated[
        Path | None, typer.Option(help="The cohort, if it is no longer where the record says.")
    ],
    "accept_changes": Annotated[
        bool,
        typer.Option("--accept-changes", help="Go on although values in the cohort have changed."),
    ],
}
MODELS: dict[str, Any] = {
    name: Annotated[str | None, option(MODEL, text, metavar=metavar)]
    for name, metavar, text in [
        ("model", "MODEL", "A formula such as 'y ~ x + age', or FILE.py:NAME."),
        (
            "family",
            "NAME",
            "gaussian (the default), or another family of jt.glm, such as binomial.",
        ),
        ("link", "NAME", "Another link than the family's usual one, such as probit."),
        ("trials", "COLUMN", "Out of how many a binomial outcome counts: a column or a number."),
        ("time", "COLUMN", "The follow-up time of a Cox model."),
        ("event", "COLUMN", "The event of a Cox model."),
        ("entry", "COLUMN", "The time at which follow-up starts, in a Cox model."),
        ("theta", "LIST", "A guess at the parameters: '0,1.5' or 'a=0,b=1.5'."),
    ]
}
MODELS |= {
    name: Annotated[Words, option(MODEL, text, metavar=metavar)]
    for name, metavar, text in [
        ("mean", "COLUMN", "In place of --model: a column or expression to average. Repeatable."),
        ("predicted", "VARIABLE=COLUMN", "A column with the chance that VARIABLE is 1."),
        ("sd", "[VARIABLE=]SD", "If --predicted gives a value: its error, a number or a column."),
        ("learn", "FORMULA", "What phase 2 measures and what predicts it: 'x ~ z'. Repeatable."),
        ("impute", "MODEL", "Like --learn, but a plain regression, or FILE.py:NAME. Repeatable."),
        ("impute_family", "VARIABLE=NAME", "A family of jt.conditional, for an --impute formula."),
    ]
}
MODELS["dispersion"] = Annotated[
    float | None, option(MODEL, "Fixes that of a negative binomial model; else a guess for design.")
]
MODELS["q"] = Annotated[
    float | None, option(MODEL, "In place of --family: the quantile to model, such as 0.5.", "--q")
]
MODELS["ridge"] = Annotated[float | None, option(MODEL, "A penalty for the --impute formulas.")]
_SUBGROUPS = "Subgroups"
MODELS |= {
    "subset": Annotated[
        str | None, option(_SUBGROUPS, "The rows of interest: 'age >= 65'.", metavar="CONDITION")
    ],
    "by": Annotated[
        Words, option(_SUBGROUPS, "A --mean in each group. Repeatable.", metavar="COLUMN")
    ],
    "whole_cohort": Annotated[
        bool | None, option(_SUBGROUPS, "Drop the record's --subset and --by.", "--whole-cohort")
    ],
}
AGAIN = {
    "pilot": Annotated[Path | None, option(MODEL, "The pilot, if it has moved.")],
    "lab": Annotated[
        list[Path] | None,
        option(MODEL, "The laboratory's files, if they have moved. Repeatable.", metavar="FILE"),
    ],
}
"""For commands that anticipate a record's design once more."""
CURVE = "Precision and power"
Sizes = Annotated[
    str | None, option(CURVE, "Numbers of new units: 100,200,400.", "-n", "--n", metavar="LIST")
]
Budgets = Annotated[
    str | None, option(CURVE, "Budgets, for a design with costs.", "--budget", metavar="LIST")
]
Effects = Annotated[
    Words,
    option(CURVE, "To detect: 0.4, or log(1.5) for a ratio. Repeatable.", metavar="[NAME=]SIZE"),
]
Alpha = Annotated[float, option(CURVE, "The level of the two-sided test.")]
GROUPS = {
    name: Annotated[Words, option(STRATA, text, metavar=metavar)]
    for name, metavar, text in [
        ("strata", "COLUMN", "A column whose values make strata. Repeatable."),
        ("cuts", "COLUMN=1,5", "Cut a column into strata."),
        ("quantiles", "COLUMN=4", "Cut a column into equal parts."),
    ]
}
READING = {
    name: Annotated[Words, option(_FILES, text, metavar=metavar)]
    for name, metavar, text in [
        ("missing", "WORD", "One more spelling of a missing value, such as -99."),
        ("text", "COLUMN", "Keep a column as text, which makes it categorical."),
        ("numeric", "COLUMN", "Read numbers, despite leading zeros or value labels."),
        ("sheet", "NAME", "The sheet of a workbook."),
        ("header", "ROW", "The row of column names, counted from 1."),
        ("separator", "MARK", "The character between fields, or 'tab'."),
        ("decimal", "MARK", "'.' or ',', for numbers such as 1,250."),
        ("encoding", "NAME", "The code page of a file that is not Unicode."),
        ("day_first", "yes|no", "The order of dates such as 01/02/2024."),
        ("not_missing", "WORD", "A word such as NA that is a value, and not a missing one."),
        ("keep_rows", "ROWS", "Rows that are data, though they look like totals or notes: 7,8."),
        ("row_names", "yes|no", "Whether rows start with a field that has no name, as in R."),
        ("below_limit", "COLUMN=VALUE", "In place of <0.5: half, sqrt2, limit or a number."),
        ("above_limit", "COLUMN=VALUE", "In place of >200: limit or a number."),
        ("average", "COLUMN", "Take the mean of an ID's rows, such as two wells."),
        ("majority", "COLUMN", "Take the most frequent of an ID's labels."),
    ]
}
