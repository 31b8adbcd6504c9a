"""Bad requests get an error that gives the cause."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jtwophase as jt
from jtwophase.core import devices
from tests.peers import influence

H = influence("normal", 40, 3)
ANTICIPATED = jt.Anticipation.from_influence(H, ["age", "stage", "histology"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one of"),
        ({"n": 5, "target_se": 1}, "exactly one of"),
        ({"n": 41}, "41.*at most the 40"),
        ({"n": 0}, "must be positive"),
        ({"n": 0.1}, "counts units.*give 4"),
        ({"budget": 5, "cost": "price"}, r"cohort\['price'\]"),
        ({"n": np.nan}, "finite"),
        ({"n": "5"}, "finite number"),
        ({"n": 5, "lower": 0.5}, "5, but the lower bounds sum to 20"),
        ({"n": 30, "upper": 0.5}, "30, but the upper bounds sum to 20"),
        ({"n": 5, "lower": 0.3, "upper": 0.2}, "not exceed `upper`"),
        ({"n": 5, "upper": np.arange(40) > 0}, "be positive.*row 0"),
        ({"n": 5, "lower": [0.1, 0.1]}, "list of 40"),
        ({"n": 5, "cost": 2}, "no effect with `n`"),
        ({"budget": 5}, "needs `cost`"),
        ({"budget": 5, "cost": -np.ones(40)}, "zero or more"),
        ({"n": 5, "criterion": "d"}, "Did you mean 'D'"),
        ({"n": 5, "of": "histolgy"}, "Did you mean 'histology'"),
        ({"n": 5, "of": [[1, 0]]}, "each of the 3 parameters"),
        ({"n": 5, "of": [[1, 0, 0], [2, 0, 0]]}, "linearly dependent"),
        ({"n": 5, "of": jnp.exp}, "without a `theta`"),
        ({"target_se": {"stag": 1}}, "Did you mean 'stage'"),
        ({"n": 5, "estimator": "raking"}, "already fixes"),
        ({"n": 5, "solver": "dual", "criterion": jnp.trace}, "auglag"),
        ({"n": 5, "criterion": jnp.diag}, "one number"),
        ({"n": 5, "criterion": lambda v: -jnp.trace(v)}, "minimized"),
        ({"n": 5, "criterion": lambda v: np.linalg.det(v)}, "NumPy"),
        ({"n": 5, "constraints": lambda pi, v: pi.sum() > 3}, "not a comparison"),
        ({"n": 5, "constraints": lambda pi: pi.sum()}, "two arguments"),
        ({"n": 5, "constraints": lambda pi, v: jnp.log(-pi[0])}, "not finite"),
        ({"n": 5, "constraints": jt.Constraint(lambda pi, v: pi, [0, 0])}, "do not fit"),
        ({"n": 5, "strata": np.arange(40) % 4}, "lower bounds sum to 8.*merge strata"),
        ({"n": 9.5, "strata": np.arange(40) % 4}, "whole number"),
        ({"n": 9, "strata": [1, 2]}, "2 labels"),
        ({"n": 9, "previous": np.ones(40)}, "must be the Sample"),
        ({"n": 5, "tol": 0}, "positive"),
        ({"target_se": 1e12}, "however few units"),
        ({"n": 5, "constraints": jt.Constraint(lambda pi, v: pi[0], np.inf)}, "infinite limit"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.optimize(ANTICIPATED, **options)


@pytest.mark.parametrize("strata", [None, np.arange(40) % 2])
def test_zero_influence_is_an_error(strata):
    with pytest.raises(jt.InputError, match="is 0"):
        jt.optimize(jt.Anticipation.from_influence(0 * H), 5, strata=strata)


def test_influence_that_is_constant_within_strata_is_an_error():
    h = np.repeat([[0.1, 0.7], [0.3, -0.2]], 20, axis=0)
    with pytest.raises(jt.InputError, match="do not vary"):
        jt.optimize(jt.Anticipation.from_influence(h), 6, strata=np.arange(40) // 20)


def test_dependent_parameters_are_named():
    h = np.column_stack([H, H[:, 0] + H[:, 2]])
    with pytest.raises(jt.InputError, match="'a', 'c', 'd' are"):
        jt.optimize(jt.Anticipation.from_influence(h, list("abcd")), 5)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("shape", [(9, 2), (9, 2, 4), (9, 5, 2)])
def test_influence_must_be_finite(bad, shape):
    h = np.ones(shape)
    h[7].flat[1] = bad
    with pytest.raises(jt.InputError, match="row 7"):
        jt.Anticipation.from_influence(h)


def test_scenarios_must_match():
    with pytest.raises(jt.InputError, match="share their units"):
        jt.optimize([ANTICIPATED, jt.Anticipation.from_influence(H[:30])], 5)


def test_too_large_a_problem_is_refused_with_its_size(monkeypatch):
    with pytest.raises(jt.InputError, match=r"needs about [\d,.]+ GB.*several machines"):
        jt.Anticipation.from_influence(np.broadcast_to(1.0, (10**11, 10)))
    monkeypatch.setattr(devices, "_free_bytes", lambda place: 1000)
    with pytest.raises(jt.InputError, match=r"Optimizing over 40 units needs.*strata"):
        jt.optimize(ANTICIPATED, 5)


FRAME = pd.DataFrame(H, index=[f"id{k}" for k in range(40)]).add_prefix("h")
SHARES = pd.Series(np.linspace(0.3, 0.9, 40), FRAME.index)


@pytest.mark.parametrize(
    "call",
    [
        lambda a, s: jt.optimize(a, budget=5, cost=s),
        lambda a, s: jt.optimize(a, 10, lower=s / 9),
        lambda a, s: jt.optimize(a, 10, upper=s),
        lambda a, s: jt.optimize(a, 10, strata=s > 0.5, criterion="A"),
        lambda a, s: jt.optimize([a, jt.Anticipation.from_influence(FRAME.loc[s.index])], 10),
        lambda a, s: jt.precision_curve(a, [10], upper=s),
        lambda a, s: jt.standard_design(a, "given", pi=s),
        lambda a, s: jt.standard_design(a, "case_control", cases=s > 0.8),
        lambda a, s: a.covariance(s),
        lambda a, s: jt.optimize(a, 10, constraints=jt.Constraint(lambda pi, v: pi, upper=s)),
    ],
)
def test_a_series_in_another_order_than_the_cohort_is_refused(call):
    anticipated = jt.Anticipation.from_influence(FRAME)
    with pytest.raises(jt.InputError, match=r"different orders.*reindex"):
        call(anticipated, SHARES[::-1])
    assert call(anticipated, SHARES[::-1].reindex(FRAME.index)) is not None


def test_anticipations_and_designs_remember_the_order_of_their_cohort():
    anticipated = jt.anticipate(jt.glm("h0 ~ h1"), FRAME)
    with pytest.raises(jt.InputError, match="`cohort` and `cost`"):
        jt.optimize(anticipated, budget=5, cost=SHARES[::-1])
    design = jt.standard_design(jt.Anticipation.from_influence(FRAME), "given", pi=SHARES)
    with pytest.raises(jt.InputError, match="different orders"):
        design.efficiency_under(jt.Anticipation.from_influence(FRAME[::-1]))
