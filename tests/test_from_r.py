"""The R in docs/from-r.md runs, and the calls that its tables pair give the same answers."""

import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jtwophase as jt

from .test_docs import ROOT, assert_shown, text_of

PAGE = text_of(ROOT / "docs" / "from-r.md")
ABSENT = 77


def run_r(package, code, folder):
    if shutil.which("Rscript") is None:
        pytest.skip("R is not installed")
    check = f'if (!requireNamespace("{package}", quietly = TRUE)) quit(status = {ABSENT})\n'
    (folder / "page.R").write_text(check + code, encoding="utf-8")
    command = ["Rscript", "page.R"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode == ABSENT:
        pytest.skip(f"R's {package} package is not installed")
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_reticulate(tmp_path, monkeypatch):
    old = 'cat(packageVersion("reticulate") <= "1.28")'
    if sys.version_info >= (3, 12) and run_r("reticulate", old, tmp_path) == "TRUE":
        pytest.skip("this reticulate needs the module imp, which Python 3.12 removed")
    monkeypatch.setenv("RETICULATE_PYTHON", sys.executable)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    code, shown = re.search(r"```r\n(.*?)```\s+```output\n(.*?)```", PAGE, re.DOTALL).groups()
    assert_shown(shown, run_r("reticulate", code, tmp_path))
    # It is the README's study, whose answer is checked against statsmodels.
    in_python = re.search(r"^ bad +(\S+)", text_of(ROOT / "README.md"), re.MULTILINE)[1]
    assert in_python in shown.split()


def test_sampling_package(tmp_path):
    section = PAGE.partition("\n## sampling\n")[2].partition("\n## ")[0]
    pairs = re.findall(r"^\| `(.+?)` \| `(.+?)`", section, re.MULTILINE)
    size = np.r_[np.arange(1.0, 200), 5000]
    pi = jt.inclusion_probabilities(size, 50)
    sample, x = jt.draw(pi, 1), np.sqrt(size)[:, None]
    table = pd.DataFrame({"size": size, "pik": pi, "drawn": 1 * sample.selected})
    table.to_csv(tmp_path / "units.csv")
    code = """library(sampling); attach(read.csv("units.csv")); set.seed(1); n <- 50; N <- 200
        X <- cbind(1, sqrt(size)); Xs <- X[drawn == 1, ]; d <- 1 / pik[drawn == 1]
        total <- colSums(X)
    """ + "".join(f'cat(format({call}, digits = 12), "\\n")\n' for call, _ in pairs)
    theirs = [
        np.array(line.split(), float) for line in run_r("sampling", code, tmp_path).splitlines()
    ]
    names = {"size": size, "n": 50, "N": 200, "pi": pi, "seed": 1, "sample": sample, "X": x}
    ours = [eval(call, {"jt": jt, "np": np, **names}) for _, call in pairs]
    probabilities, fixed, poisson, simple, calibrated = zip(theirs, ours, strict=True)
    np.testing.assert_allclose(*probabilities, rtol=1e-9)
    assert [drawn.sum() for drawn in (*fixed, *simple)] == [50] * 4
    assert [drawn[-1] for drawn in (*fixed, *poisson)] == [1] * 4
    assert [drawn.sum() for drawn in poisson] == pytest.approx([50, 50], abs=18)
    ratio, weights = calibrated
    np.testing.assert_allclose(ratio, (weights * pi)[sample.selected], rtol=1e-5)
