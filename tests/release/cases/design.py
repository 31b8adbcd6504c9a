"""Criteria, solvers, costs, strata, constraints and waves."""

import jax
import jax.numpy as jnp
import numpy as np

import jtwophase as jt

from ..summaries import attributes
from . import study
from .study import LOGISTIC, PI, STRATA, TRUTH, anticipated, measured

COST = TRUTH["price"].to_numpy()


def criteria():
    guess = anticipated()
    for label, options in {
        "D": {},
        "A": {"criterion": "A"},
        "D, raking": {"estimator": "raking"},
        "one name": {"of": "x"},
        "two names, raking": {"of": ["x", "age"], "criterion": "A", "estimator": "raking"},
        "a matrix": {"of": np.array([[0, 1, -1], [1, 1, 0]]), "criterion": "A"},
        "a function": {"of": lambda theta: {"risk": jax.nn.sigmoid(theta[0] + theta[1])}},
        "bounds": {"lower": 0.15, "upper": np.where(COST > 1, 0.3, 0.9)},
    }.items():
        yield label, jt.optimize(guess, 100, **options)
    scenarios = [guess, anticipated(0.4)]
    hedged = jt.optimize(scenarios, 100)
    yield "two scenarios", hedged
    yield "efficiency under each", hedged.efficiency_under(scenarios)
    yield "by another measure", hedged.efficiency_under(guess, criterion="A", of="x")


def largest_eigenvalue():
    guess = anticipated()
    yield "E", jt.optimize(guess, 100, criterion="E")
    yield "raking", jt.optimize(guess, budget=150, cost=COST, criterion="E", estimator="raking")


def money():
    guess = anticipated()
    yield "a budget", jt.optimize(guess, cost=COST, budget=150)
    yield "a curve", jt.precision_curve(guess, [60, 120], of="x").assign(gap=None)
    yield "of budgets", jt.precision_curve(guess, budget=[99, 150], cost=COST).assign(gap=None)


def targets():
    guess = anticipated()
    yield "one", jt.optimize(guess, target_se={"x": 0.22}, estimator="raking")
    yield "two, with costs", jt.optimize(guess, target_se={"x": 0.25, "age": 0.2}, cost=COST)


def constraints():
    guess, in_site = anticipated(), 1.0 * (TRUTH["site"].to_numpy() == [["north"], ["west"]])
    yield "auglag", jt.optimize(guess, 100, solver="auglag")
    rules = [
        jt.Constraint(lambda pi, covariance: in_site @ pi, lower=30, name="units per site"),
        jt.Constraint(lambda pi, covariance: covariance[1, 1], upper=0.26**2),
    ]
    own = {"criterion": lambda covariance: jnp.sum(covariance**2), "convex": True}
    yield "own criterion and constraints", jt.optimize(guess, 100, constraints=rules, **own)


def strata():
    guess = anticipated()
    design = jt.optimize(guess, 100, of="x", strata=STRATA)
    yield "one name", design
    yield "by stratum", design.by_stratum()
    yield "drawn", design.draw(1)
    yield "D, raking", jt.optimize(guess, 100, strata=STRATA, estimator="raking")
    yield "a budget", jt.optimize(guess, budget=150, cost=COST, strata=STRATA, criterion="A")
    yield "a target", jt.optimize(guess, target_se={"x": 0.25}, strata=STRATA)
    yield "optimal strata", jt.optimal_strata(guess, 4, 100, of="x")


def standard_designs():
    guess, designs = anticipated(), {}
    for kind, options in {
        "simple": {"n": 100},
        "bernoulli": {"n": 100, "criterion": "E"},
        "proportional": {"n": 100, "strata": STRATA, "of": "x"},
        "balanced": {"n": 100, "strata": STRATA, "estimator": "raking"},
        "case_control": {"cases": TRUTH["y"], "strata": TRUTH["site"]},
        "given": {"pi": PI},
    }.items():
        designs[kind] = jt.standard_design(guess, kind, **options)
        yield kind, designs[kind]
        yield f"{kind}, drawn", attributes(designs[kind].draw(2), "selected method")
    yield "compared", jt.compare(designs)


def waves():
    first = study.first_wave()
    known = measured(first.selected)
    by_unit = jt.next_wave(LOGISTIC, known, first, "x ~ z", n=60, of="x", estimator="raking")
    yield "by unit", by_unit
    yield "previous", by_unit.previous
    both = by_unit.draw(2)
    yield "drawn", both
    data = measured(both.selected)
    yield "fitted", jt.fit(LOGISTIC, data, both, estimator="raking", impute="x ~ z")
    yield "a third", jt.next_wave(LOGISTIC, data, both, "x ~ z", budget=50, cost=COST, ridge=0.1)
    by_strata = jt.optimize(anticipated(), 60, of="x", strata=STRATA, previous=first)
    yield "by strata", by_strata
    yield "by strata, drawn", by_strata.draw(2)


def methods_of_a_design():
    design = jt.optimize(anticipated(), 100, of="x", estimator="raking")
    names = "names se phase1 equal_covariance equivalent_n solver strata criterion estimator"
    yield "attributes", attributes(design, f"{names} previous")
    yield "warnings", type(design.warnings).__name__
    yield "summary", design.summary()
    yield "certificate", {"proven": design.gap <= 1e-6, "history": design.history.shape[1:]}
    yield "settings can be read", len(dict(design.settings)) > 0
    for method in (None, "poisson"):
        yield f"drawn by {method}", design.draw(1, method)


def optimal_pi():
    h = np.random.RandomState(4).standard_normal((60, 3)) * [1, 1.2, 0.7]
    with jax.enable_x64(True):
        pi = np.asarray(jt.optimal_pi(h, 15))
        slope = np.asarray(jax.jit(jax.grad(lambda h: jt.optimal_pi(h, 15)[:20].sum()))(h))
    yield "D", pi
    yield "derivative", slope
