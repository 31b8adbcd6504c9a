"""The tables of a design's report."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..design.power import power_of
from ..design.result import Design
from .figures.canvas import NORMAL_95, count, number, readable
from .figures.columns import level_name
from .rendering import Table
from .wording import has_costs, percent, with_ratio

_SIMPLE, _WAVE = "simple random sample", "random wave"
_MOST_ON_CURVE = 3


def precision(design: Design) -> tuple[Table | None, Table]:
    """That of a later wave's whole study, if it is known, and that of this wave."""
    frame = design.summary()
    frame = frame.assign(margin=NORMAL_95 * frame["se"])
    bold = [row for row, name in enumerate(frame.index) if name in design._aims()]

    def table(headings: dict[str, str]) -> Table:
        shown = [name for name in headings if name in frame]
        rows = [
            [readable(name), *("± " * (key == "margin") + number(row[key]) for key in shown)]
            for name, row in frame.iterrows()
        ]
        return Table(["Parameter", *map(headings.__getitem__, shown)], rows, "parameters", bold)

    own = {"se": "Standard error (SE)", "margin": "95% interval"}
    everyone = {"full_cohort_se": "SE, everyone measured"}
    gains = {"efficiency": "Efficiency", "worst_efficiency": "At worst"}
    if design.previous is None:
        return None, table(own | {"equal_se": f"SE, {_SIMPLE}"} | everyone | gains)
    if "simple_se" not in frame:  # The first release did not record it.
        return None, table(own | {"equal_se": f"SE, {_WAVE}"} | everyone | gains)
    frame["whole"] = (frame["simple_se"] / frame["se"]).fillna(1.0) ** 2
    whole = table(own | {"simple_se": f"SE, {_SIMPLE}"} | everyone | {"whole": "Efficiency"})
    return whole, table({"se": "SE", "equal_se": f"SE, {_WAVE}"} | gains)


def power(design: Design, frame: pd.DataFrame) -> Table:
    """From the result of `Design.power`."""
    rivals = {"equal_power": _SIMPLE if design.previous is None else _WAVE, "simple_power": _SIMPLE}
    shown = [key for key in rivals if key in frame]
    rows = [
        [
            readable(name),
            with_ratio(design, name, row["effect"]),
            *map(percent, row[["power", *shown]]),
        ]
        for name, row in frame.iterrows()
    ]
    return Table(["Parameter", "Effect", "Power", *(f"Power, {rivals[k]}" for k in shown)], rows)


def names_on_curve(design: Design, frame: pd.DataFrame, effects: Sequence[str]) -> list[str]:
    """The few parameters that matter most."""
    slopes = [name for name in design.names if name != "Intercept"]
    wanted = list(dict.fromkeys([*effects, *design._aims()])) or slopes or design.names
    return [name for name in wanted if f"se {name}" in frame][:_MOST_ON_CURVE]


def curve(
    design: Design, frame: pd.DataFrame, names: list[str], effects: dict[str, float], alpha: float
) -> Table:
    """From the result of `precision_curve`, with the design's own row in bold."""
    frame = frame.sort_values("cost")
    columns = {"Cost": frame["cost"].map(number)} if has_costs(design) else {}
    columns["Units to sample"] = frame["n"].map(count)
    for name in names:
        se = frame[f"se {name}"]
        columns[f"SE, {readable(name)}"] = se.map(number)
        if name in effects:
            chances = power_of(np.array(effects[name]), se.to_numpy(), alpha)
            columns[f"Power, {readable(name)}"] = list(map(percent, chances))
    own = np.flatnonzero(np.isclose(frame["cost"], design.cost)).tolist()
    return Table(list(columns), list(zip(*columns.values(), strict=True)), bold=own)


def strata(counts: pd.DataFrame) -> Table:
    """From each stratum's size, earlier units and new units."""
    earlier = bool(counts["earlier"].any())
    rows = [
        [
            level_name(name, longest=200),
            *map(count, [size, *[before] * earlier, new]),
            number((before + new) / size),
        ]
        for name, size, before, new in counts.itertuples()
    ]
    headings = ["Stratum", "Units", *["Earlier waves"] * earlier, "To sample", "Probability"]
    return Table(headings, rows, "strata")
