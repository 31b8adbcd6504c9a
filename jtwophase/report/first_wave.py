"""The page of a first wave, which is planned with no model of what will be measured."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..core.checks import as_groups
from ..core.types import Floats
from ..design.risk.sentences import cohort_in_words
from ..errors import InputError
from ..io.paths import PathLike
from ..sampling.sample import Sample
from . import tables
from .figures import diagnostics
from .figures.canvas import NORMAL_95, count
from .methods import how_drawn
from .rendering import page_path, picture, write_page
from .wording import probabilities, units


def write_first_wave(
    pi: Floats,
    strata: NDArray[Any] | None,
    drawn: Sample | None,
    path: PathLike,
    title: str | None = None,
    planned: Sequence[tuple[str, str]] = (),
    warnings: Sequence[str] = (),
    roles: Mapping[str, str] = {},
) -> Path:
    """`drawn` is the sample, once there is one, and `planned` has rows about the analysis."""
    target = page_path(path)
    if drawn is not None and drawn.wave.max() > 1:
        raise InputError("This sample has several waves. Report the design of the last one.")
    if not pi.all():
        raise InputError("A report needs the `pi` of every unit, also outside the sample.")
    n = pi.sum() if drawn is None else drawn.n
    within = "" if strata is None else " within strata"
    facts = [
        ("Cohort (phase 1)", units(pi.size)),
        ("To measure in this wave", units(n)),
        ("Drawn by", f"simple random sampling{within}" if drawn is None else how_drawn(drawn)),
        ("Inclusion probabilities", probabilities(pi)),
    ]
    facts += [("How it was collected", " ".join(cohort_in_words(roles)))] if roles else []
    facts += [("Seed of the draw", str(seed)) for seed in (drawn.seeds if drawn else ())]
    table, pictures = None, []
    if strata is not None:
        labels, codes = as_groups(strata, "strata")
        new = np.rint(np.bincount(codes, pi)).astype(int)
        counts = pd.DataFrame({"size": np.bincount(codes), "earlier": 0, "new": new}, list(labels))
        table = tables.strata(counts)
        pictures = [picture(lambda ax: diagnostics.by_stratum(ax, counts), diagnostics.ALLOCATION)]
    return write_page(
        "first_wave.html",
        target,
        title="Two-phase sampling design: first wave" if title is None else title,
        figures=[
            (count(n), f"units to measure, of {count(pi.size)}"),
            (f"{n / pi.size:.1%}", "of the cohort"),
        ],
        margin=f"{100 * NORMAL_95 * 0.5 * np.sqrt(np.sum(1 / pi)) / pi.size:.1f}",
        warnings=warnings,
        facts=facts,
        strata=table,
        design_pictures=pictures,
        planned=planned,
        survey=bool(roles.keys() - {"unit"}),
    )
