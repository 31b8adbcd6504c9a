"""Raking fits on the Wilms tumour cohort: `simulate` against a loop over R survey."""

import io
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import jtwophase as jt

from ..wilms import MODEL, RAKING, N, read_cohort
from .measuring import has_survey

# Each peer draws nothing: it is handed its samples, and only its fits are timed.
SCRIPT = """
suppressMessages(library(survey))
cohort <- read.csv("cohort.csv")
samples <- as.matrix(read.table("samples.txt")) == 1
cohort$size <- ave(cohort$relaps, cohort$stratum, FUN = length)
outcome <- relaps ~ histol + infancy + childhood + late * tumdiam
two_phase <- PEER == "twophase"
design_of <- function(data) {
  if (two_phase) twophase(list(~1, ~1), strata = list(NULL, ~stratum), subset = ~drawn,
                          data = data, method = "approx")
  else svydesign(~1, strata = ~stratum, fpc = ~size, data = data[data$drawn, ])
}
analyse <- function(drawn) {
  cohort$drawn <- drawn
  guess <- svyglm(histol ~ instit + over_ten + fourth_study * stage_four, design_of(cohort),
                  family = quasibinomial)
  imputed <- cohort
  imputed$histol <- as.vector(predict(guess, cohort, type = "response", se.fit = FALSE))
  naive <- glm(outcome, binomial, imputed)
  scores <- model.matrix(naive) * resid(naive, "response")
  colnames(scores) <- paste0("h", seq_len(ncol(scores)))
  design <- design_of(cbind(cohort, scores))
  margins <- reformulate(colnames(scores))
  totals <- c(`(Intercept)` = nrow(cohort), colSums(scores))
  raked <- if (two_phase) calibrate(design, margins, phase = 2, calfun = "raking")
           else calibrate(design, margins, totals, calfun = "raking")
  coef(svyglm(outcome, raked, family = quasibinomial))[["histol"]]
}
invisible(analyse(samples[1, ]))
seconds <- system.time(estimates <- apply(samples, 1, analyse))[["elapsed"]]
cat(format(c(seconds, estimates), digits = 15))
"""
PEERS = {
    "twophase": ('R survey, twophase(method="approx")', 20),
    "svydesign": ("R survey, svydesign (phase-2 variance only)", 20),
}


def run(quick: bool) -> list[dict]:
    """Time both, after checking that they give the same estimates from the same samples."""
    reps, peer_reps = (64, 2) if quick else (2000, 100)
    work = f"{reps:,} raking fits, Wilms cohort"
    path = os.environ.get("JTWOPHASE_NWTS", "")
    if not Path(path).is_file():
        return [_row(work, note="skipped: set JTWOPHASE_NWTS to the path of nwts.txt")]
    cohort = read_cohort(path)
    design = jt.optimize(jt.anticipate(MODEL, cohort), N, of="histol", strata=cohort["stratum"])
    samples = []

    def recorded(_, seed):
        samples.append(design.draw(seed))
        return samples[-1]

    def simulated(design, reps):
        start = time.perf_counter()
        options = {"estimators": {"raking": RAKING}, "of": "histol", "summarize": False}
        frame = jt.simulate(MODEL, cohort, design, reps=reps, seed=0, **options)
        return time.perf_counter() - start, frame["estimate"].to_numpy()

    first_call, _ = simulated(recorded, peer_reps)
    seconds, estimates = simulated(design, reps)
    ours = {"ours_s": seconds, "first_call_s": first_call + seconds * (1 - peer_reps / reps)}
    if not has_survey():
        return [_row(work, **ours, note="peer skipped: R with survey is not installed")]
    rows = []
    for peer, (name, target) in PEERS.items():
        peer_seconds, *theirs = _in_r(peer, cohort, samples)
        np.testing.assert_allclose(estimates[:peer_reps], theirs, atol=1e-4)
        note = f"R timed on {peer_reps} fits and scaled"
        peer_s = peer_seconds * reps / peer_reps
        rows.append(_row(work, **ours, peer=name, peer_s=peer_s, target=target, note=note))
    return rows


def _row(work: str, **given: object) -> dict:
    blank = dict.fromkeys(["ours_s", "peer_s", "first_call_s"])
    return {"work": work, "peer": "R survey", **blank, "target": 20, **given}


def _in_r(peer: str, cohort, samples: list) -> np.ndarray:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cohort.to_csv(folder / "cohort.csv", index=False)
        np.savetxt(folder / "samples.txt", [sample.selected for sample in samples], fmt="%d")
        (folder / "peer.R").write_text(f'PEER <- "{peer}"\n{SCRIPT}')
        output = subprocess.check_output(["Rscript", "peer.R"], cwd=folder, text=True)
    return np.loadtxt(io.StringIO(output))
