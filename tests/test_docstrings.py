"""The examples in `help()` run, and results list their attributes there."""

import dataclasses
import doctest
import inspect

import matplotlib.pyplot as plt
import pytest

import jtwophase as jt

RESULTS = (jt.Anticipation, jt.Design, jt.Fit, jt.Prediction)


def is_call(thing):
    is_error = inspect.isclass(thing) and issubclass(thing, Exception)
    return callable(thing) and not is_error and thing not in RESULTS


def test_every_call_has_an_example_that_runs(tmp_path, monkeypatch):
    """In one test, so that the examples share compiled code."""
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for name in jt.__all__:
        if is_call(call := getattr(jt, name)):
            example = doctest.DocTestParser().get_doctest(inspect.getdoc(call), {}, name, None, 0)
            assert runner.run(example).attempted, f"jt.{name} has no example"
    plt.close("all")
    assert runner.failures == 0


@pytest.mark.parametrize("result", [jt.Design, jt.Fit, jt.Prediction, jt.Sample])
def test_results_list_their_attributes(result):
    public = [field.name for field in dataclasses.fields(result) if field.name[0] != "_"]
    assert [name for name in public if f"    {name}: " not in inspect.getdoc(result)] == []
