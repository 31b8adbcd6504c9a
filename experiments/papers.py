"""What the reproductions of Imberg and of Chen and Lumley share: options, tables and figures."""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#6B7280")


def parser_for(description: str, cohorts: int, draws: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cohorts", type=int, default=cohorts, help="cohorts per setting")
    parser.add_argument("--draws", type=int, default=draws, help="samples per cohort and design")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a folder for the figures")
    parser.add_argument("--quick", action="store_true", help="check some settings in a short run")
    return parser


def parse(parser: argparse.ArgumentParser, quick_draws: int) -> argparse.Namespace:
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.cohorts, arguments.draws = 2, quick_draws
        # Compiling is nearly all of a short run.
        jax.config.update("jax_disable_most_optimizations", True)
    if min(arguments.cohorts, arguments.draws) < 2:
        parser.error("a Monte Carlo error needs at least 2 --cohorts and 2 --draws")
    if arguments.out:
        arguments.out.mkdir(parents=True, exist_ok=True)
    return arguments


def with_errors(values: pd.Series, errors: pd.Series) -> pd.Series:
    return values.map("{:.2f}".format) + errors.map(" ±{:.2f}".format)


def show(title: str, frame: pd.DataFrame) -> None:
    print(f"\n{title}\n{frame.to_string(float_format='{:.3g}'.format, na_rep='')}", flush=True)


def panels(rows: int, columns: int, height: float = 2.7, **options) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(9, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:
        ax.set_prop_cycle(color=_COLOURS)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: Figure, folder: Path | None, name: str) -> None:
    if folder:
        figure.savefig(folder / f"papers-{name}.png", dpi=90)
