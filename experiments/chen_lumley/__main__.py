"""Reproduce Tables 1 to 7 of Chen and Lumley (2022), and add a unit-level raking design.

Each cell reads: our mean squared error ±its Monte Carlo error (the paper's). A star marks a
difference of more than three errors, the paper's included. The column "units" is our design.
The designs are simple random (SRS), balanced (BSS), stratified case-control (SCC), proportional
(PSS), and Neyman allocation for IPW (IF-IPW) and for raking (IF-GR). Like the last two, "units"
uses full-data parameters. In Tables 3 to 7 it also uses each unit's outcome, which the strata of
Table 3 ignore. It is made for raking, and can be poor under plain IPW.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from ..checks import Checks, exit_status
from ..papers import panels, parse, parser_for, save, show, with_errors
from . import published, readings, studies
from .simulation import SCALE, WILMS, pooled, rounds

TABLES = (1, 2, 3, 4, 5, 6, 7)
QUICK_TABLES = (2, 6, 7)
POSTSTRATIFIED = (
    "The printed figures for SRS and IPW are those of post-stratified weights, which an earlier "
    "version of the authors' script for Table 4 uses. That row repeats them."
)
TOO_LOW = (
    "The printed figures are too low for the stated N = 4,000: at β=0, raking under SRS has the "
    "variance (1/N + (1/n − 1/N) σ²/(1 + σ²)) / E p(1 − p), which is 2.78, 3.96 and 4.99. They fit "
    "a cohort of about 8,000: see --readings, and --size4 8000."
)
REMARKS = {4: (POSTSTRATIFIED, TOO_LOW), 5: (POSTSTRATIFIED,), WILMS: (POSTSTRATIFIED,)}


def compared(results: pd.DataFrame) -> pd.DataFrame:
    """A row per cell, with the paper's figure and the difference in standard errors."""
    cells = pooled(results)
    paper = published.mean_squared_errors()
    as_regrouped = paper.rename({"IPW": "post-stratified"}, level="estimator")
    cells["paper"] = paper.combine_first(as_regrouped)
    # A few cohorts can understate their own spread, so it is pooled over like cells.
    relative = ((cells["error"] / cells["ours"]) ** 2).groupby(["table", "estimator", "design"])
    cells["error"] = cells["ours"] * np.sqrt(relative.transform("mean"))
    both = np.hypot(cells["error"] / cells["ours"], published.RELATIVE_ERROR)
    return cells.assign(z=np.log(cells["ours"] / cells["paper"]) / both)


def show_table(table: int, cells: pd.DataFrame) -> None:
    paper = cells["paper"].map(" ({:.2f})".format, na_action="ignore").fillna("")
    text = with_errors(cells["ours"], cells["error"]) + paper + np.where(cells.z.abs() > 3, "*", "")
    rows = sorted(text.index.droplevel("design").unique(), key=lambda row: row[0])
    frame = text.unstack("design").loc[rows, text.index.unique("design")]
    counts = f"{cells['draws'].max():,} samples a cell, {cells['failed'].sum()} failed fits in all"
    show(f"Table {table}: MSE × {SCALE[table]}; {counts}", frame)
    for remark in REMARKS.get(table, ()):
        print(remark)


def agreement(cells: pd.DataFrame) -> pd.DataFrame:
    """Our figures over the paper's. The sandwich estimate of the same MSE is far less noisy."""
    printed = cells.dropna(subset="paper").reset_index()
    apart = printed.query("table >= 4 and design == 'SRS' and estimator == 'IPW'")
    printed.loc[apart.index, "estimator"] = "IPW under SRS"
    printed[["ours", "sandwich"]] = printed[["ours", "sandwich"]].div(printed["paper"], axis=0)
    groups = printed.assign(within=printed["z"].abs() <= 3).groupby(["table", "estimator"])
    return groups.agg(
        cells=("within", "size"),
        within_3_errors=("within", "sum"),
        mean_ratio=("ours", "mean"),
        sandwich_ratio=("sandwich", "mean"),
    )


def gain_of_units(results: pd.DataFrame) -> pd.DataFrame:
    """The MSE of our design over that of IF-GR, averaged over the settings of each table."""
    raked = results[results["estimator"].str.startswith("raking")]
    mse = raked.set_index(["table", "estimator", "setting", "round", "design"])["mse"].unstack()
    means = mse.groupby(["table", "estimator", "setting"]).transform("mean")["IF-GR"]
    by_round = mse.div(means, axis=0).groupby(["table", "estimator", "round"]).mean()
    ratio = by_round["units"].groupby(["table", "estimator"]).mean()
    deviations = by_round["units"] - by_round["IF-GR"].mul(ratio)
    return pd.DataFrame({"ratio": ratio, "error": deviations.groupby(["table", "estimator"]).sem()})


def allocations(study: studies.Study) -> Checks:
    """Table 6: the expected number of units in each stratum, and the paper's."""
    pi = pd.DataFrame({name: design.pi for name, design in studies.designs(study).items()})
    ours = pi.groupby(study.strata).sum().round().astype(int)
    paper = pd.DataFrame(published.TABLE_6, ours.index)
    printed = paper.map(" ({})".format).reindex(columns=ours.columns, fill_value="")
    show("Table 6: units per stratum (the paper's)", ours.astype(str) + printed)
    yield "Table 6 is the paper's to 2 units", (ours - paper).abs().max(axis=None) <= 2


def draw_agreement(cells: pd.DataFrame, folder: Path | None) -> None:
    figure, (axes,) = panels(1, 2, height=4, sharex=True, sharey=True)
    printed = cells.dropna(subset="paper")
    for ax, estimator in zip(axes, ("IPW", "raking"), strict=True):
        for table in SCALE:
            part = printed.query("table == @table and estimator == @estimator")
            ax.loglog(part["paper"], part["ours"], ".", label=f"Table {table}")
        ax.axline((1, 1), (10, 10), color="grey", linewidth=1, zorder=0)
        ax.set(title=f"Analysed by {estimator}", xlabel="The paper's MSE, as scaled there")
    ticks = {"ticks": [0.3, 1, 3, 10], "labels": ["0.3", "1", "3", "10"]}
    axes[0].set_xticks(**ticks)
    axes[0].set_yticks(**ticks)
    axes[0].set_ylabel("Ours")
    axes[1].legend(frameon=False)
    save(figure, folder, "chen-lumley")


def simulated(arguments, tables: set[int], wilms: studies.Study | None) -> pd.DataFrame:
    """Every round's results, which `--out` keeps as they come."""
    options = (arguments.draws, arguments.seed, arguments.size4)
    name = "-".join(map(str, ("chen-lumley", *options, *sorted(tables))))
    path = arguments.out and arguments.out / f"{name}.csv"
    done = [pd.read_csv(path)] if arguments.resume and path and path.is_file() else []
    numbers = range(done[0]["round"].max() + 1 if done else 0, arguments.cohorts)
    for found in rounds(tables, wilms, numbers, *options):
        done.append(found)
        if path:
            pd.concat(done).to_csv(path, index=False)
    return pd.concat(done).query("round < @arguments.cohorts")


def comparisons(arguments, tables: set[int], wilms: studies.Study | None) -> Checks:
    """The tables of mean squared errors. The checks are those that a short run can bear."""
    results = simulated(arguments, tables, wilms)
    cells = compared(results)
    for table in sorted(tables):
        show_table(table, cells.loc[table])
    show("Ours over the paper's", ratios := agreement(cells))
    show("The unit-level design's MSE over IF-GR's", gain_of_units(results))
    draw_agreement(cells, arguments.out)
    ratios = ratios.query("estimator != 'IPW under SRS'")
    yield "sandwich MSEs are the paper's to 10%", ratios["sandwich_ratio"].between(0.9, 1.1).all()
    pooled_ratio = np.average(ratios["mean_ratio"], weights=ratios["cells"])
    yield "simulated MSEs are the paper's to 20%, on average", abs(pooled_ratio - 1) < 0.2
    yield "no fit fails", not cells["failed"].any()


def main() -> int:
    parser = parser_for(__doc__, cohorts=6, draws=48)
    parser.add_argument("--data", default=os.environ.get("JTWOPHASE_NWTS"), help="path of nwts.txt")
    parser.add_argument("--only", nargs="+", type=int, choices=TABLES, help="the tables to make")
    parser.add_argument("--resume", action="store_true", help="go on from the results in --out")
    parser.add_argument("--size4", type=int, default=studies.COHORT, help="N in Table 4")
    parser.add_argument("--readings", action="store_true", help="try other readings of Table 4")
    arguments = parse(parser, quick_draws=5)
    if arguments.readings:
        show("First-order variances against Table 4, in per cent", readings.misfits())
        print(f"The paper's own Monte Carlo error is {published.RELATIVE_ERROR:.1%}.")
        return 0
    tables, wilms = set(arguments.only or (QUICK_TABLES if arguments.quick else TABLES)), None
    if tables & {6, WILMS} and not Path(arguments.data or "").is_file():
        print("Skipped Tables 6 and 7: give --data, or set JTWOPHASE_NWTS to the path of nwts.txt.")
        tables -= {6, WILMS}
    elif tables & {6, WILMS}:
        wilms = studies.wilms_tumour(arguments.data)
    checks = list(allocations(wilms)) if 6 in tables else []
    if tables - {6}:
        checks += comparisons(arguments, tables - {6}, wilms)
    return exit_status(checks) if arguments.quick else 0


if __name__ == "__main__":
    sys.exit(main())
