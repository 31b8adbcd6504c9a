"""The commands and their options. Each imports its work late, so that `--help` answers at once.

An option that a function does not pass on reaches the work through `Settings`.
"""

import errno
import io
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from ..study.request import Request
from . import options as o
from .cache import use_compile_cache
from .help import GroupedHelp
from .options import MODEL, SIZE, STRATA, option
from .output import Output, remark
from .running import BAD_INPUT, command

RESULTS = "Results"

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def main() -> None:
    """The `jtwophase` program."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    use_compile_cache()
    try:
        app(prog_name="jtwophase")
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        # Python would try again at its exit to write what is left.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        remark(f"Error: The output cannot be written: {error.strerror}.")
        sys.exit(BAD_INPUT)


def _print_version(asked: bool) -> None:
    if asked:
        from ..version import __version__

        print(f"jtwophase {__version__}", flush=True)
        raise typer.Exit


@app.callback()
def _start(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Optimal two-phase sampling: design, draw, measure, fit. Try 'jtwophase example'."""


@app.command(cls=GroupedHelp)
@command(o.MODELS, o.SURVEY | o.GROUPS | {"accept_changes": o.COHORT["accept_changes"]} | o.READING)
def design(
    call: Request,
    output: Output,
    cohort: Annotated[Path, typer.Argument(help="A file with every unit.")],
    id: Annotated[
        str | None, typer.Option(help=f"The column of IDs; 'id' by default. {o.ROW_ID}")
    ] = None,
    unit: Annotated[
        str | None,
        option(o.PHASE_ONE, "IDs that repeat: a unit's rows are drawn together.", metavar="COLUMN"),
    ] = None,
    number_rows: Annotated[
        bool | None, typer.Option("--number-rows", help="With no IDs, number the units from 1.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="The record; study.jtp by default.")] = None,
    overwrite: o.Overwrite = False,
    pilot: Annotated[Path | None, option(MODEL, "Measured units for --learn or --impute.")] = None,
    condition_on_outcome: Annotated[
        bool | None,
        option(MODEL, "Whether an observed outcome weights the draws of --impute."),
    ] = None,
    draws: Annotated[int | None, option(MODEL, "Draws of --impute for each unit.")] = None,
    seed: Annotated[int, option(MODEL, "For --learn and expectations, not the draw.")] = 0,
    n: Annotated[int | None, option(SIZE, "The number of new units.", "-n", "--n")] = None,
    budget: Annotated[float | None, option(SIZE, "What the new units may cost.")] = None,
    cost: Annotated[str | None, option(SIZE, "A unit's cost: a column or a number.")] = None,
    target_se: Annotated[
        o.Words, option(SIZE, "The cheapest design this precise. Repeatable.", metavar="[NAME=]SE")
    ] = None,
    for_cohort: Annotated[
        bool | None, option(SIZE, "--target-se is for these very units.", "--for-cohort")
    ] = None,
    of: Annotated[o.Words, option(SIZE, f"What matters. {o.OF}", metavar="NAME")] = None,
    proportions: Annotated[bool | None, option(SIZE, o.PROPORTIONS, "--proportions")] = None,
    criterion: Annotated[str | None, option(SIZE, "A, D (the default) or E.")] = None,
    estimator: Annotated[
        str | None, option(SIZE, "ipw, or raking, the default with --learn and --predicted.")
    ] = None,
    lower: Annotated[
        str | None, option(SIZE, "The least probability: a column or a number.")
    ] = None,
    upper: Annotated[str | None, option(SIZE, "The greatest probability, likewise.")] = None,
    solver: Annotated[str | None, option(SIZE, "auto (the default), dual or auglag.")] = None,
    tol: Annotated[float | None, option(SIZE, "The gap to the optimum that will do.")] = None,
    allocation: Annotated[
        str | None, option(STRATA, "With no pilot: balanced (the default) or proportional.")
    ] = None,
    cases: Annotated[
        str | None, option(STRATA, "A case-control first wave of these cases.", metavar="COLUMN")
    ] = None,
    case_cohort: Annotated[
        bool | None, option(STRATA, "With --cases: all, and a random subcohort.", "--case-cohort")
    ] = None,
    previous: Annotated[Path | None, option("Later waves", "The record to add a wave to.")] = None,
    lab: Annotated[
        list[Path] | None,
        option("Later waves", "A laboratory's file so far. Repeatable.", metavar="FILE"),
    ] = None,
) -> None:
    """Choose each unit's probability of being measured, and write the study record.

    With no pilot this plans a first wave. Measure it, then design the next with --previous.
    """
    from ..study.actions.design import design_study
    from .showing.designs import show_planned

    show_planned(output, design_study(call, cohort, id, pilot, previous, lab or [], out, overwrite))


@app.command(cls=GroupedHelp)
@command()
def draw(
    call: Request,
    output: Output,
    record: o.RecordFile,
    seed: Annotated[int | None, typer.Option(help="By default a random one, recorded.")] = None,
    out: Annotated[Path | None, typer.Option(help="The list; RECORD-wave1.csv by default.")] = None,
    method: Annotated[
        str | None, typer.Option(help="conditional_poisson, poisson, stratified or balanced.")
    ] = None,
    overwrite: o.Overwrite = False,
    redraw: Annotated[
        bool, typer.Option("--redraw", help="Discard the wave last drawn, and draw it anew.")
    ] = False,
) -> None:
    """Draw the sample, add it to the record, and write the list of IDs to measure."""
    from ..study.actions.draw import draw_sample
    from .showing.designs import show_drawn

    show_drawn(output, draw_sample(call, record, seed, out, method, overwrite, redraw))


@app.command(cls=GroupedHelp)
@command(o.MODELS, o.COHORT | o.READING)
def fit(
    call: Request,
    output: Output,
    record: o.RecordFile,
    labs: o.LabFiles = None,
    estimator: Annotated[
        str | None, option("Analysis", "ipw, raking or poststratified; by default as designed.")
    ] = None,
    auxiliary: Annotated[
        str | None, option("Analysis", "Terms to rake on, or the column to post-stratify by.")
    ] = None,
    nonresponse: Annotated[
        str | None, option("Analysis", "Terms that explain which drawn units were measured, or 1.")
    ] = None,
    variance: Annotated[
        str, option("Analysis", "sandwich, corrected, jackknife or bootstrap.")
    ] = "sandwich",
    imputations: Annotated[
        int | None,
        option("Analysis", "Random imputations to average, if --impute reads the outcome."),
    ] = None,
    seed: Annotated[int, option("Analysis", "For --learn, the bootstrap and imputations.")] = 0,
    level: o.Level = 0.95,
    of: Annotated[o.Words, option("Analysis", f"Estimate this too. {o.OF}", metavar="NAME")] = None,
    proportions: Annotated[bool | None, option("Analysis", o.PROPORTIONS, "--proportions")] = None,
    for_cohort: Annotated[
        bool,
        option("Analysis", "Intervals for these very units, not a population.", "--for-cohort"),
    ] = False,
    exponentiate: Annotated[
        bool | None,
        option(RESULTS, "Odds, rate or hazard ratios. The default in files, if the model has any."),
    ] = None,
    out: Annotated[
        list[Path] | None,
        option(
            RESULTS, "A table (.csv, .xlsx, .md) or a page (.html). Repeatable.", metavar="FILE"
        ),
    ] = None,
    overwrite: o.Overwrite = False,
    title: Annotated[str | None, option(RESULTS, "The heading of the page.")] = None,
    predict: Annotated[
        Path | None, option(RESULTS, "New rows, for their fitted means or risks.", metavar="FILE")
    ] = None,
    at: Annotated[
        str | None, option(RESULTS, "Risks are by these times, such as 5,10, or by a column's.")
    ] = None,
    start: Annotated[
        str | None, option(RESULTS, "Risks are for those free of the event at this time or column.")
    ] = None,
    predict_out: Annotated[
        Path | None, option(RESULTS, "A .csv or .xlsx file for the predictions.", metavar="FILE")
    ] = None,
) -> None:
    """Join the laboratory's files by ID and estimate the model, by default the record's."""
    from ..study.actions.fit import Wanted, fit_study
    from .showing.estimates import show_fitted

    new_rows = predict, at, start, predict_out
    wanted = Wanted(level, for_cohort, exponentiate, out or [], overwrite, title, *new_rows)
    fitted = fit_study(call, record, labs or [], wanted, variance=variance, imputations=imputations)
    show_fitted(output, fitted, wanted)


@app.command(cls=GroupedHelp)
@command(o.MODELS, o.COHORT | o.READING)
def export(
    call: Request,
    output: Output,
    record: o.RecordFile,
    labs: o.LabFiles = None,
    out: Annotated[Path | None, typer.Option(help="RECORD-for-r.csv by default.")] = None,
    overwrite: o.Overwrite = False,
    estimator: Annotated[
        str | None, option(MODEL, "raking adds the auxiliary variables; by default as designed.")
    ] = None,
    nonresponse: Annotated[
        str | None, option(MODEL, "Terms that explain which drawn units were measured; else 1.")
    ] = None,
) -> None:
    """Write the cohort, the measurements and the sampling design as a CSV file for R's survey."""
    from ..study.actions.export import export_study
    from .showing.estimates import show_exported

    show_exported(output, export_study(call, record, labs or [], out, overwrite))


@app.command(cls=GroupedHelp)
@command(o.MODELS | o.GROUPS, o.COHORT | o.READING)
def compare(
    call: Request,
    output: Output,
    records: Annotated[list[Path], typer.Argument(help="One study record, or several.")],
    pilot: Annotated[Path | None, option(MODEL, "The pilot, if it has moved.")] = None,
    cases: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Add a case-control design.")
    ] = None,
    case_cohort: Annotated[
        bool, typer.Option("--case-cohort", help="With --cases, add a case-cohort design too.")
    ] = False,
) -> None:
    """Compare a design with standard ones of its size, or several records with each other."""
    from ..study.actions.compare import compare_designs
    from .showing.designs import show_compared

    show_compared(output, compare_designs(call, records, pilot))


@app.command(cls=GroupedHelp)
@command(after=o.MODELS | o.AGAIN | o.COHORT | o.READING)
def curve(
    call: Request,
    output: Output,
    record: o.RecordFile,
    sizes: o.Sizes = None,
    budgets: o.Budgets = None,
    effect: o.Effects = None,
    alpha: o.Alpha = 0.05,
    power: Annotated[float, option(o.CURVE, "Find the least size with this power.")] = 0.8,
    out: Annotated[Path | None, typer.Option(help="A .csv or .xlsx file for the curve.")] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Show the precision and the power that other sizes or budgets would give the latest design."""
    from ..study.actions.curve import curve_of
    from .showing.curve import show_curve

    found = curve_of(call, record, sizes, budgets, effect, alpha, power, out, overwrite)
    show_curve(output, found, alpha, power)


@app.command(cls=GroupedHelp)
@command(after=o.MODELS | o.AGAIN | o.COHORT | o.READING)
def report(
    call: Request,
    output: Output,
    record: o.RecordFile,
    out: Annotated[Path | None, typer.Option(help="RECORD.html by default.")] = None,
    title: Annotated[str | None, typer.Option(help="The heading of the page.")] = None,
    overwrite: o.Overwrite = False,
    curve: Annotated[
        bool | None, option(o.CURVE, "Precision against size; by default if it can be computed.")
    ] = None,
    sizes: o.Sizes = None,
    budgets: o.Budgets = None,
    effect: o.Effects = None,
    alpha: o.Alpha = 0.05,
) -> None:
    """Write the latest design as one self-contained HTML page, for a study protocol."""
    from ..study.actions.report import write_page
    from .showing.model import show_model

    amounts = sizes, budgets
    page, model = write_page(call, record, out, title, overwrite, curve, amounts, effect, alpha)
    show_model(output, model)
    output.say(f"Saved {page}.", file=str(page))


@app.command(cls=GroupedHelp)
@command(after=o.READING)
def predict(
    call: Request,
    output: Output,
    clusters: Annotated[Path, typer.Argument(help="A file with a row for every cluster.")],
    units: Annotated[Path, typer.Argument(help="A file with a row for every measured unit.")],
    cluster: Annotated[str, option("Columns", "The cluster's label, in both files.")] = "cluster",
    x: Annotated[str, option("Columns", "A measure of size, known for every cluster.")] = "x",
    size: Annotated[str, option("Columns", "The true size of a sampled cluster.")] = "size",
    y: Annotated[str, option("Columns", "A unit's value.")] = "y",
    variance_power: Annotated[float, option(MODEL, "A size's variance grows as x to this.")] = 1.0,
    rho: Annotated[float | None, option(MODEL, "Fix the correlation within clusters.")] = None,
    k: Annotated[int, option(MODEL, "The predictive likelihood: 2, 4 or 5.", "-k", "--k")] = 4,
    level: o.Level = 0.95,
) -> None:
    """Predict a population total from a two-stage sample with unknown cluster sizes."""
    from ..study.actions.predict import predict_from_files
    from .showing.estimates import show_total

    names = {"cluster": cluster, "x": x, "size": size, "y": y}
    total = predict_from_files(call, clusters, units, names, variance_power, rho)
    show_total(output, total, k, level)


@app.command(cls=GroupedHelp)
@command()
def example(
    call: Request,
    output: Output,
    n: Annotated[int, typer.Option("-n", "--n", help="The number of children to measure.")] = 600,
    seed: Annotated[int, typer.Option(help="For the draw.")] = 1,
) -> None:
    """Run a whole study on the Wilms tumour cohort, and set it beside the full-cohort fit."""
    from .example import run_example

    run_example(output, n, seed)
