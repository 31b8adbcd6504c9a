"""A study as a table for R's survey package.

Its `twophase` knows no balanced draws, cannot rake to a survey's weighted totals, and in version
4.1.1 understates the variance where units have several rows. Such studies get replicate weights.
"""

import json
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from ..core.checks import as_groups
from ..core.types import Bools, Floats, Ints
from ..core.variables import levels_of
from ..estimation.result import Fit, Replicates
from ..sampling.sample import Sample

_PREFIX = "phase2_"
_STEP = 0.1
"""Replicates go this part of their way, as in Fay's method, so that none leaves a group empty."""


def for_survey(
    data: pd.DataFrame,
    sample: Sample,
    responding: Floats | None,
    auxiliaries: Floats | None,
    owners: Ints | None = None,
) -> pd.DataFrame:
    """`data` with the columns that describe the sample, and any auxiliaries for raking.

    If drawn units were lost, `responding` holds the others' weights, adjusted for that. `owners`
    are the rows' units, by which replicate weights are found.
    """
    columns = {"selected": sample.selected.astype(int), "wave": sample.wave, "pi": sample.pi}
    if sample.strata is not None:
        labels, codes = as_groups(sample.strata, "strata")
        columns |= {"stratum": codes + 1, "label": labels[codes]}
    if responding is not None:
        weight = np.where(responding > 0, responding, np.nan)
        columns |= {"measured": (responding > 0).astype(int), "weight": weight, "prob": 1 / weight}
    if auxiliaries is not None:
        columns |= {f"aux{j}": values for j, values in enumerate(auxiliaries.T, 1)}
    if owners is not None:
        columns = {"unit": owners + 1} | {name: values[owners] for name, values in columns.items()}
    return data.assign(**{_PREFIX + name: values for name, values in columns.items()})


def well_posed(auxiliaries: Floats, measured: Bools) -> Floats:
    """Auxiliaries that give the same weights, but of unit size and without the redundant ones."""
    from scipy.linalg import qr

    drawn = auxiliaries[measured]
    spread = drawn.std(axis=0)
    varying = np.flatnonzero(spread > 1e-12 * np.abs(drawn).max(axis=0))
    standard = (drawn - drawn.mean(axis=0))[:, varying] / spread[varying]
    triangle, order = qr(standard, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(np.diag(triangle)) > 1e-6 * np.sqrt(len(drawn))))
    kept = np.sort(varying[order[:rank]])
    return auxiliaries[:, kept] / spread[kept]


def replicate_weights(fit: Fit, replicates: Replicates) -> tuple[pd.DataFrame, float]:
    """A row for each measured unit with its weight and its replicates, and their common scale."""
    final, largest = fit.weights[replicates.index, None], replicates.scales.max()
    moved = final + _STEP * np.sqrt(replicates.scales / largest) * (replicates.weights - final)
    names = [f"replicate{k}" for k in range(1, moved.shape[1] + 1)]
    frame = pd.DataFrame(moved.astype(np.float32), columns=names)
    frame.insert(0, "weight", final[:, 0])
    frame.insert(0, f"{_PREFIX}unit", replicates.index + 1)
    return frame, float(largest / _STEP**2)


def r_replicates(weights: Path, scale: float, df: float) -> str:
    """R code that makes a design from the table of `r_reading`, and that of `replicate_weights`."""
    lines = [
        f"w <- read.csv({_quoted(weights.as_posix())})",
        f"d <- d[d${_PREFIX}unit %in% w${_PREFIX}unit, ]",
        f"w <- w[match(d${_PREFIX}unit, w${_PREFIX}unit), ]",
        "design <- svrepdesign(data = d, weights = w$weight, repweights = w[-(1:2)],",
        f'                      type = "other", scale = {scale:.10g}, rscales = 1, mse = TRUE)',
    ]
    if np.isfinite(df):  # Without the mark, `subset` counts the replicates in its place.
        lines.append(f'design$degf <- structure({df:.0f}, "set-by-user" = TRUE)')
    return "\n".join(lines)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _vector(items: Iterable[object]) -> str:
    """R code for some text, in ASCII so that it means the same in every locale."""
    words = [
        '"' + re.sub(r'[^ -~]|["\\]', lambda odd: f"\\U{{{ord(odd[0]):x}}}", str(item)) + '"'
        for item in items
    ]
    lines = (", ".join(words[k : k + 6]) for k in range(0, len(words), 6))
    return "c(" + ",\n    ".join(lines) + ")"


def r_reading(file: Path, frame: pd.DataFrame, id: str) -> str:
    """R code that reads the exported `frame`, with its types and the order of its levels.

    Left to itself, R takes the code 01 for a number, and sorts levels by the user's locale.
    """
    text = [name for name in frame if frame[name].dtype.kind == "O" and name != id]
    lines = [
        "library(survey)",
        f'd <- read.csv({_quoted(file.as_posix())}, na.strings = "",',
        '              encoding = "UTF-8", check.names = FALSE, colClasses = "character")',
        """plain <- function(x) sub("^'('*[-=+@])", "\\\\1", x)""",
        "names(d) <- plain(names(d))",
        "d[] <- lapply(d, plain)",
        f"others <- !names(d) %in% {_vector([id, *text])}",
        "d[others] <- type.convert(d[others], as.is = TRUE)",
    ]
    if text:
        lines += [
            f"text <- !others & names(d) != {_vector([id])}",
            'd[text] <- lapply(d[text], function(x) factor(x, sort(unique(x), method = "radix")))',
        ]
    for name in text:
        if isinstance(frame[name].dtype, pd.CategoricalDtype):
            column = f"d[[{_vector([name])[2:-1]}]]"
            lines.append(f"{column} <- factor({column}, {_vector(levels_of(frame[name]))})")
    return "\n".join(lines)


def r_twophase(sample: Sample, lost: bool, n_auxiliaries: int) -> str:
    """R code that makes a `twophase` design from the table of `r_reading`."""
    stratified = sample.method == "stratified"
    phase2 = [f"strata = list(NULL, ~{_PREFIX}stratum)"] * stratified
    if lost or not stratified:
        phase2.append(f"probs = list(NULL, ~{_PREFIX}{'prob' if lost else 'pi'})")
    kept = "measured" if lost else "selected"
    lines = [
        f"design <- twophase(id = list(~1, ~1), {', '.join(phase2)},",
        f"                   subset = ~I({_PREFIX}{kept} == 1), data = d)",
    ]
    if n_auxiliaries:
        lines += [
            f'design <- calibrate(design, reformulate(paste0("{_PREFIX}aux", 1:{n_auxiliaries})),',
            '                    phase = 2, calfun = "raking", epsilon = 1e-10)',
        ]
    return "\n".join(lines)
