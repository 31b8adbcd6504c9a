"""The calls whose answers are pinned. A case is a generator of labelled results."""

import contextlib
import importlib
import inspect
import tempfile
import warnings

import jtwophase as jt

from ..summaries import summarize

_NAMES = "analysis anticipation cohorts commands design files learning models results sampling"
AREAS = {
    area: {
        name: case
        for name, case in vars(importlib.import_module(f".{area}", __name__)).items()
        if inspect.isgeneratorfunction(case)
    }
    for area in _NAMES.split()
}


def answers(case):
    """Run a case in an empty folder. A later release may warn of more, and that is no break."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(action="ignore", category=jt.DesignWarning),
    ):
        found = [(label, summarize(result)) for label, result in case()]
    assert len(dict(found)) == len(found), "two results share a label"
    return dict(found)
