"""Results as short JSON values, and the differences between two such values."""

import hashlib
import json
from collections.abc import Mapping

import numpy as np
import pandas as pd

import jtwophase as jt

# What is kept of every result. The cases ask for the other attributes once each.
ATTRIBUTES = {
    jt.Anticipation: "names theta mean information draws monte_carlo_error",
    jt.Design: "pi n cost covariance value efficiency allocation converged",
    jt.Fit: "names coef se phase1 phase2 weights",
    jt.Prediction: "total mu tau2 rho beta sigma2",
    jt.Sample: "selected n pi strata method wave seeds estimator",
}
LONGEST = 16
TOLERANCE = 1e-9
MARGIN = 4
"""Times the largest change over six seeds. A seventh exceeds that about once in a thousand."""
ROUNDING = 1e-13
"""A difference this small is rounding about zero: the cases' numbers are of ordinary size."""


def attributes(result, names):
    return {name: getattr(result, name) for name in names.split()}


def summarize(result):
    for kind, names in ATTRIBUTES.items():
        if isinstance(result, kind):
            return summarize(attributes(result, names))
    if isinstance(result, pd.DataFrame):
        rows = {"index": list(map(str, result.index)), "index names": list(result.index.names)}
        return summarize(rows | {"columns": list(result)} | {n: list(result[n]) for n in result})
    if isinstance(result, Mapping | pd.Series):
        return {str(name): summarize(value) for name, value in result.items()}
    return _array(np.asarray(result))


def _array(values):
    """Short arrays in full. Long ones as figures that depend on every entry and on their order."""
    flat, exact = values.ravel(), values.dtype.kind != "f"
    if flat.size <= LONGEST:
        return values.tolist() if exact else np.vectorize(_rounded, "O")(values).tolist()
    shape = {"shape": list(values.shape)}
    if exact:
        digest = hashlib.sha256(json.dumps(flat.tolist()).encode()).hexdigest()[:16]
        return shape | {"first": flat[:4].tolist(), "sha256": digest}
    known, turns = np.nan_to_num(flat.astype(float)), np.arange(flat.size) ** 2
    mixed = [known @ wave(turns) / flat.size**0.5 for wave in (np.cos, np.sin)]
    figures = [known.min(), known.max(), known.mean(), *mixed]
    missing = {"missing": int(np.isnan(flat).sum())} if np.isnan(flat).any() else {}
    return shape | missing | {"min, max, mean, two mixtures": list(map(_rounded, figures))}


def _rounded(number):
    return float(f"{number:.12g}") if np.isfinite(number) else str(number)


def differences(released, found, tolerance, path="", error=0):
    """Where `found` departs from `released`. It may have further keys and columns.

    Floats agree to `tolerance` times the largest in their array. All else agrees exactly.
    `error`, from noise.py, allows for chance. A count that is left to chance keeps only its type.
    """
    if isinstance(released, dict) and isinstance(found, dict):
        for name, value in released.items():
            if name not in found:
                yield f"{path}/{name} is gone"
            elif name == "columns" and isinstance(value, list):
                kept = [column for column in found[name] if column in value]
                yield from differences(value, kept, tolerance, f"{path}/{name}")
            else:
                own = error.get(name, 0) if error else 0
                yield from differences(value, found[name], tolerance, f"{path}/{name}", own)
    elif error == "any":
        if type(found) is not type(released):
            yield f"{path} was like {released}, and is {found}"
    elif not _agree(np.array(released, object), np.array(found, object), tolerance, error):
        yield f"{path} was {released}, and is {found}"


def _agree(released, found, tolerance, error):
    scale = max((abs(old) for old in released.flat if isinstance(old, float)), default=0)
    return released.shape == found.shape and all(
        abs(new - old) <= tolerance * scale + MARGIN * (error or 0) + ROUNDING
        if isinstance(old, float) and isinstance(new, float)
        else (type(new), new) == (type(old), old)
        for old, new in zip(released.flat, found.flat, strict=True)
    )
