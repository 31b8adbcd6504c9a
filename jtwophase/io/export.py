"""A study as a table for `twophase` in R's survey package."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from ..checks import Floats, as_groups
from ..sampling.sample import Sample

_PREFIX = "phase2_"


def for_survey(data: pd.DataFrame, sample: Sample, auxiliaries: Floats | None) -> pd.DataFrame:
    """`data` with the columns that describe the sample, and any auxiliaries for raking."""
    columns = {"selected": sample.selected.astype(int), "wave": sample.wave, "pi": sample.pi}
    if sample.strata is not None:
        labels, codes = as_groups(sample.strata, "strata")
        columns |= {"stratum": codes + 1, "label": labels[codes]}
    if auxiliaries is not None:
        # R's convergence test is in absolute terms, so it needs variables of a common size.
        spread = np.where(auxiliaries.std(axis=0) > 0, auxiliaries.std(axis=0), 1)
        columns |= {f"aux{j}": values for j, values in enumerate((auxiliaries / spread).T, 1)}
    return data.assign(**{_PREFIX + name: values for name, values in columns.items()})


def r_lines(file: Path, id: str, sample: Sample, n_auxiliaries: int) -> str:
    """R code that makes the survey design from the exported file."""
    if sample.method == "stratified":
        phase2 = f"strata = list(NULL, ~{_PREFIX}stratum)"
    else:
        phase2 = f"probs = list(NULL, ~{_PREFIX}pi)"
    lines = [
        "library(survey)",
        f'd <- read.csv({json.dumps(file.as_posix(), ensure_ascii=False)}, na.strings = "",',
        '              encoding = "UTF-8", check.names = FALSE, colClasses = "character")',
        f"others <- names(d) != {json.dumps(id, ensure_ascii=False)}",
        "d[others] <- type.convert(d[others], as.is = TRUE)",
        f"design <- twophase(id = list(~1, ~1), {phase2},",
        f"                   subset = ~I({_PREFIX}selected == 1), data = d)",
    ]
    if n_auxiliaries:
        lines += [
            f'design <- calibrate(design, reformulate(paste0("{_PREFIX}aux", 1:{n_auxiliaries})),',
            '                    phase = 2, calfun = "raking", epsilon = 1e-10)',
        ]
    return "\n".join(lines)
