"""Generalized raking against R's survey package: impute, fit to everyone, rake, fit, variance."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jtwophase as jt

from .measuring import has_survey, timed

MODEL, IMPUTE, AUXILIARY = "y ~ x + z1 + z2 + z3", "x ~ proxy + z1 + z2", "proxy * y + z1 + z2 + z3"
REPEATS = 5

# Two routes are timed and the quicker counts. `twophase` is the usual one; its default method
# needs an n × n matrix and is far slower. The other calibrates a one-phase design, which gives
# the phase-2 variance only, so phase 1 is added by hand.
SURVEY = r"""
suppressMessages(library(survey))
arguments <- commandArgs(TRUE)
cohort <- read.csv(arguments[1])
cohort$size <- ave(cohort$y, cohort$stratum, FUN = length)
model <- as.formula(arguments[2]); impute <- as.formula(arguments[3])
given <- as.formula(paste("~", arguments[4]))
drawn <- !is.na(cohort$x)

imputed <- function() {
  measured <- cohort[drawn, ]
  weights <- measured$size / ave(measured$y, measured$stratum, FUN = length)
  coefficients <- lm.wfit(model.matrix(impute, measured), measured$x, weights)$coefficients
  cohort$x <- drop(model.matrix(impute[-2], cohort) %*% coefficients)
  X <- model.matrix(model, cohort)
  X * (cohort$y - glm.fit(X, cohort$y, family = binomial())$fitted.values)
}
formula_only <- function() model.matrix(given, cohort)[, -1]
two_phases <- function(h) {
  cohort$h <- h; cohort$drawn <- drawn
  design <- twophase(list(~1, ~1), list(NULL, ~stratum), subset = ~drawn, data = cohort,
                     method = "approx")
  fit <- svyglm(model, calibrate(design, phase = 2, ~h, calfun = "raking"),
                family = quasibinomial())
  c(coef(fit), SE(fit))
}
one_phase <- function(h) {
  measured <- cohort[drawn, ]; measured$h <- h[drawn, ]
  design <- svydesign(~1, strata = ~stratum, fpc = ~size, data = measured)
  raked <- calibrate(design, ~h, unname(c(nrow(h), colSums(h))), calfun = "raking")
  fit <- svyglm(model, raked, family = quasibinomial())
  X <- model.matrix(fit); w <- weights(raked); p <- fitted(fit)
  influence <- (X * (measured$y - p)) %*% solve(crossprod(X * sqrt(w * p * (1 - p))))
  c(coef(fit), sqrt(diag(vcov(fit) + crossprod(influence * w / sqrt(weights(design))))))
}
for (job in c("imputed", "formula_only")) for (route in c("two_phases", "one_phase")) {
  seconds <- Inf
  for (i in seq_len(as.integer(arguments[5]))) {
    seconds <- min(seconds, system.time(answer <- get(route)(get(job)()))[["elapsed"]])
  }
  cat(sprintf('["%s", "%s", %f, [%s]]\n', job, route, seconds, toString(sprintf("%.12g", answer))))
}
"""


def make_study(size: int, n: int) -> tuple[pd.DataFrame, jt.Sample]:
    """A cohort with `x` measured in a sample balanced over the outcome and a proxy."""
    random = np.random.default_rng(0)
    z1, z2, z3, noise, error = random.standard_normal((5, size))
    x = 0.4 * z1 + noise
    y = 1 * (random.logistic(size=size) < -2 + 0.7 * x + 0.3 * z1 - 0.3 * z2)
    cohort = pd.DataFrame({"y": y, "z1": z1, "z2": z2, "z3": z3, "proxy": x + 0.6 * error})
    cohort["stratum"] = 2 * y + (cohort.proxy > 0)
    selected = np.zeros(size, dtype=bool)
    for rows in cohort.groupby("stratum").indices.values():
        selected[random.choice(rows, n // 4, replace=False)] = True
    return cohort.assign(x=np.where(selected, x, np.nan)), jt.Sample(
        selected, strata=cohort.stratum
    )


def run_survey(cohort: pd.DataFrame, repeats: int) -> list[list]:
    """Rows of job, route, seconds and the answer; none if R or survey is absent."""
    if not has_survey():
        return []
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "raking.R"), Path(folder, "cohort.csv")
        script.write_text(SURVEY)
        cohort.to_csv(data, index=False)
        command = ["Rscript", str(script), str(data), MODEL, IMPUTE, AUXILIARY, str(repeats)]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return [json.loads(line) for line in output.splitlines()]


def run(quick: bool) -> list[dict]:
    """Time both from a data frame in memory to estimates with standard errors."""
    size, n = (5_000, 500) if quick else (100_000, 5_000)
    cohort, sample = make_study(size, n)
    model, survey = jt.glm(MODEL, family="binomial"), run_survey(cohort, 1 if quick else REPEATS)
    results = []
    for job, title, options in (
        ("imputed", "imputed influence functions", {"impute": IMPUTE}),
        ("formula_only", "a formula", {"auxiliary": AUXILIARY}),
    ):

        def work(options: dict = options) -> jt.Fit:
            return jt.fit(model, cohort, sample, estimator="raking", **options)

        fit, (first, *later) = timed(work, REPEATS + 1)
        routes = {route: seconds for name, route, seconds, _ in survey if name == job}
        for route, answer in ((row[1], row[3]) for row in survey if row[0] == job):
            coef, se = np.split(np.array(answer), 2)
            np.testing.assert_allclose(fit.coef, coef, atol=1e-5)
            # The quick method of `twophase` only approximates the standard errors.
            if route == "one_phase":
                np.testing.assert_allclose(fit.se, se, rtol=1e-3)
        note = "R survey is not installed"
        if routes:
            note = "quicker of twophase ({two_phases:.2f} s) and svydesign ({one_phase:.2f} s)"
        results.append(
            {
                "work": f"Raking on {title}, N = {size:,}, n = {n:,}",
                "peer": "R survey",
                "ours_s": min(later),
                "peer_s": min(routes.values(), default=None),
                "first_call_s": first,
                "target": 5.0,
                "note": note.format(**routes),
            }
        )
    return results
