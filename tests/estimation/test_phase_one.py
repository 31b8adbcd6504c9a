"""Columns that raking takes as known before the draw, and that the draw has changed."""

import numpy as np
import pandas as pd
import pytest

import jtwophase as jt

SIZE = 4000


def records(seed=0):
    random = np.random.default_rng(seed)
    event, z = 1.0 * (random.random(SIZE) < 0.4), random.normal(size=SIZE)
    recorded = np.where(random.random(SIZE) < 0.15, 1 - event, event)
    x = z + event + 0.3 * random.normal(size=SIZE)
    return pd.DataFrame({"event": event, "recorded": recorded, "z": z, "x": x})


def test_validated_values_written_over_the_records_are_noticed():
    table, model = records(), jt.glm("event ~ x", "binomial")
    sample = jt.draw({0.0: 500, 1.0: 500}, seed=0, strata=table.recorded)
    truth = jt.fit(model, table).coef
    table[["x", "event"]] = table[["x", "event"]].where(pd.Series(sample.selected), axis=0)
    overwritten = table.fillna({"event": table.recorded})
    with pytest.warns(jt.DesignWarning, match="in column 'event'.*column of its own"):
        jt.fit(model, overwritten, sample, estimator="raking", impute="x ~ z")
    steps = ["event ~ recorded", "x ~ z + recorded"]
    lower, upper = jt.fit(model, table, sample, estimator="raking", impute=steps).confint().T
    assert ((lower < truth) & (truth < upper)).all()


@pytest.mark.parametrize("route", [{"auxiliary": "seen"}, {"impute": jt.learn("x ~ seen")}])
def test_a_column_that_depends_on_the_draw_is_noticed(route):
    table, sample = records(), jt.draw(np.full(SIZE, 0.1), seed=0)
    table = table.assign(x=table.x.where(sample.selected), seen=table.z + 0.5 * sample.selected)
    with pytest.warns(jt.DesignWarning, match="in column 'seen'"):
        jt.mean("x", table, sample, estimator="raking", **route)


@pytest.mark.filterwarnings("ignore:.*of the variance of")
def test_skewed_columns_and_uneven_weights_raise_no_alarm():
    table = records().assign(z=lambda d: np.exp(1.5 * d.z))
    pi = jt.inclusion_probabilities(table.z**0.7 + 0.05, 150)
    for seed in range(150):
        fit = jt.mean("x", table, jt.draw(pi, seed), estimator="raking", auxiliary="z + recorded")
        assert "differs" not in str(fit.warnings)
