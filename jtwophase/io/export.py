"""A study as a table for `twophase` in R's survey package."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from ..core.checks import as_groups
from ..core.types import Bools, Floats
from ..sampling.sample import Sample

_PREFIX = "phase2_"


def for_survey(
    data: pd.DataFrame, sample: Sample, responding: Floats | None, auxiliaries: Floats | None
) -> pd.DataFrame:
    """`data` with the columns that describe the sample, and any auxiliaries for raking.

    If drawn units were lost, `responding` holds the others' weights, adjusted for that.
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


def r_lines(file: Path, id: str, sample: Sample, lost: bool, n_auxiliaries: int) -> str:
    """R code that makes the survey design from the exported file."""
    stratified = sample.method == "stratified"
    phase2 = [f"strata = list(NULL, ~{_PREFIX}stratum)"] * stratified
    if lost or not stratified:
        phase2.append(f"probs = list(NULL, ~{_PREFIX}{'prob' if lost else 'pi'})")
    kept = "measured" if lost else "selected"
    lines = [
        "library(survey)",
        f'd <- read.csv({json.dumps(file.as_posix(), ensure_ascii=False)}, na.strings = "",',
        '              encoding = "UTF-8", check.names = FALSE, colClasses = "character")',
        f"others <- names(d) != {json.dumps(id, ensure_ascii=False)}",
        "d[others] <- type.convert(d[others], as.is = TRUE)",
        """d[!others] <- sub("^'('*[-=+@])", "\\\\1", d[, !others])""",
        f"design <- twophase(id = list(~1, ~1), {', '.join(phase2)},",
        f"                   subset = ~I({_PREFIX}{kept} == 1), data = d)",
    ]
    if n_auxiliaries:
        lines += [
            f'design <- calibrate(design, reformulate(paste0("{_PREFIX}aux", 1:{n_auxiliaries})),',
            '                    phase = 2, calfun = "raking", epsilon = 1e-10)',
        ]
    return "\n".join(lines)
