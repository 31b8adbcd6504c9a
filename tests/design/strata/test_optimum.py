"""Stratified and standard designs, against brute force and textbook formulas."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jtwophase as jt
from tests.peers import influence, value

SIZES = np.array([1, 5, 9, 14, 11])
LABELS = np.repeat(list("abcde"), SIZES)
EVERY = np.array(list(itertools.product(*(range(min(2, size), size + 1) for size in SIZES))))


def cohort(seed):
    rng = np.random.default_rng(seed)
    spread = np.repeat(rng.lognormal(size=(5, 3)), SIZES, axis=0)
    return influence("normal", 40, 3, seed) * spread + np.repeat(rng.normal(size=(5, 3)), SIZES, 0)


def covariances(h, totals):
    within = np.array([np.cov(h[label == LABELS].T) for label in "bcde"])
    weights = (SIZES**2 * (1 / totals - 1 / SIZES))[..., 1:]
    return h.T @ h + np.tensordot(weights, within, 1)


def least(h, criterion, allowed):
    return min(value(v, criterion) for v in covariances(h, EVERY[allowed]))


@pytest.mark.parametrize("solver", ["dual", "auglag"])
@pytest.mark.parametrize("criterion", "ADE")
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), n=st.integers(9, 40), priced=st.booleans())
def test_whole_numbers_match_brute_force(criterion, solver, seed, n, priced):
    h, cost = cohort(seed), np.random.default_rng(seed).uniform(0.3, 1, 5)
    options = {"n": n}
    if priced:
        options = {"budget": min(n, cost @ SIZES), "cost": np.repeat(cost, SIZES)}
    design = jt.optimize(
        jt.Anticipation.from_influence(h),
        criterion=criterion,
        strata=LABELS,
        solver=solver,
        **options,
    )
    allowed = EVERY @ cost <= options["budget"] + 1e-9 if priced else EVERY.sum(axis=1) == n
    assert (EVERY[allowed] == design.allocation).all(axis=1).any()
    np.testing.assert_allclose(design.covariance, covariances(h, design.allocation), atol=1e-9)
    assert 1 - least(h, criterion, allowed) / design.value <= design.gap + 1e-12
    assert design.gap <= 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_cheapest_whole_numbers(seed):
    h, cost = cohort(seed), np.array([1, 2.5, 1.2, 3.1, 0.7])
    se = 1.25 * np.linalg.norm(h, axis=0)
    anticipated = jt.Anticipation.from_influence(h, list("xyz"))
    targets = dict(zip("xyz", se, strict=True))
    design = jt.optimize(anticipated, target_se=targets, cost=np.repeat(cost, SIZES), strata=LABELS)
    allowed = (np.diagonal(covariances(h, EVERY), axis1=1, axis2=2) <= se**2).all(axis=1)
    assert design.cost == pytest.approx((EVERY[allowed] @ cost).min())
    assert (design.se <= se).all()


def test_constraints_custom_criterion_and_earlier_wave():
    h = cohort(1)
    anticipated = jt.Anticipation.from_influence(h)
    first = jt.draw({"a": 1, "b": 2, "c": 2, "d": 6, "e": 2}, seed=0, strata=LABELS)
    rule = jt.Constraint(lambda pi, v: pi @ np.isin(LABELS, ["b", "e"]), lower=11.5)
    design = jt.optimize(
        anticipated, 9, criterion=jnp.trace, strata=LABELS, previous=first, constraints=rule
    )
    allowed = (EVERY.sum(axis=1) == 22) & (EVERY[:, 3] >= 6) & (EVERY[:, 1] + EVERY[:, 4] >= 12)
    assert design.value == pytest.approx(3 * least(h, "A", allowed)) and design.gap <= 1e-6
    both = design.draw(seed=3)
    assert np.array_equal(np.unique(LABELS[both.wave == 2], return_counts=True)[1].sum(), 9)
    impossible = jt.Constraint(rule.function, lower=11.2, upper=11.8, name="narrow")
    with pytest.raises(jt.InputError, match=r"whole numbers.*'narrow'"):
        jt.optimize(anticipated, 22, strata=LABELS, constraints=impossible)


def test_raking_uses_only_what_phase_one_leaves_open():
    known, unknown = cohort(2), cohort(3)
    anticipated = jt.Anticipation.from_influence(np.stack([known + unknown, known - unknown], 1))
    design = jt.optimize(anticipated, 20, of="theta[0]", estimator="raking", strata=LABELS)
    sd = [np.sqrt(np.mean(unknown[label == LABELS, 0] ** 2)) for label in "abcde"]
    np.testing.assert_array_equal(design.allocation, jt.allocate(SIZES, sd, 20))


@pytest.mark.filterwarnings("ignore:The allocation is within")
@pytest.mark.parametrize("criterion", "DE")
def test_many_strata_lose_little(criterion):
    h = influence("heavy", 30_000, 3)
    design = jt.optimize(
        jt.Anticipation.from_influence(h), 9000, criterion=criterion, strata=np.arange(30_000) % 300
    )
    assert design.allocation.sum() == 9000 and design.gap < 1e-3


def test_wilms_allocation(nwts):
    formula = (
        "relaps ~ histol + I(np.minimum(age, 1)) + I(np.maximum(age, 1)) + I(stage > 2) * tumdiam"
    )
    anticipated = jt.anticipate(jt.glm(formula, "binomial"), nwts)
    design = jt.optimize(anticipated, 1338, of="histol", strata=2 * nwts.relaps + nwts.instit)
    assert design.by_stratum()["size"].tolist() == [3026, 220, 507, 162]
    assert design.allocation.tolist() == [736, 144, 345, 113]
    assert design.gap == 0


def test_standard_designs():
    h = cohort(0)
    anticipated = jt.Anticipation.from_influence(h)
    simple = jt.standard_design(anticipated, "simple", 10)
    np.testing.assert_allclose(simple.covariance, h.T @ h + 40**2 * (0.1 - 1 / 40) * np.cov(h.T))
    assert simple.draw(0).selected.sum() == 10
    bernoulli = jt.standard_design(anticipated, "bernoulli", 10)
    np.testing.assert_allclose(bernoulli.covariance, 4 * h.T @ h)
    assert bernoulli.draw(0).method == "poisson" and bernoulli.efficiency == pytest.approx(1)
    balanced = jt.standard_design(anticipated, "balanced", 24, strata=LABELS)
    assert balanced.allocation.tolist() == [1, 5, 6, 6, 6]
    np.testing.assert_allclose(balanced.covariance, covariances(h, balanced.allocation))
    proportional = jt.standard_design(anticipated, "proportional", 20, strata=LABELS)
    assert np.abs(proportional.allocation - SIZES / 2).max() <= 0.5
    pi = np.linspace(0.1, 1, 40)
    given_ = jt.standard_design(anticipated, "given", pi=pi)
    np.testing.assert_allclose(given_.covariance, (h.T / pi) @ h)
    again = jt.standard_design(anticipated, "given", pi=balanced.pi, strata=LABELS)
    assert again.value == pytest.approx(balanced.value)
    assert again.efficiency_under(anticipated) == pytest.approx(balanced.efficiency)


@pytest.mark.parametrize(
    ("n", "expected"), [(None, [3, 6, 3, 6]), (27, [3, 6, 6, 12]), (12, [2, 4, 2, 4])]
)
def test_case_control(n, expected):
    cases, site = np.isin(np.arange(40), [0, 1, 2, *range(20, 26)]), np.arange(40) // 20
    anticipated = jt.Anticipation.from_influence(cohort(0))
    design = jt.standard_design(anticipated, "case_control", n, cases=cases, strata=site)
    assert design.by_stratum().index.tolist() == ["case, 0", "case, 1", "control, 0", "control, 1"]
    assert design.allocation.tolist() == expected
