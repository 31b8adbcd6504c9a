"""Hand-written densities that are real programs: pytrees, solvers and custom derivatives."""

import pickle
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.ode import odeint

import jtwophase as jt
from jtwophase.backend.modes import in_both_modes
from jtwophase.backend.tracing import operations_in
from jtwophase.core.cohort import CohortTable
from jtwophase.design_models.binding import bind_design
from jtwophase.models.parameters import ThetaShape, positions


class Layer(NamedTuple):
    w: Any
    b: Any


@jax.tree_util.register_dataclass
@dataclass
class Network:
    layers: Any
    activation: Any


LEAVES = st.sampled_from([(), (1,), (2,), (2, 3)]).map(np.zeros)
TREES = st.recursive(
    LEAVES,
    lambda inner: (
        st.lists(inner, min_size=1, max_size=3)
        | st.tuples(inner, inner)
        | st.builds(Layer, inner, inner)
        | st.dictionaries(st.sampled_from("zyx"), inner, min_size=1)
    ),
    max_leaves=6,
)


@given(TREES)
def test_any_pytree_goes_to_a_flat_vector_and_back(tree):
    layout = ThetaShape.of(tree)
    names = layout.names()
    flat = np.arange(sum(leaf.size for leaf in jax.tree.leaves(tree)), dtype=float)
    assert len(set(names)) == flat.size
    for theta in (layout(flat), flat, dict(zip(names[::-1], flat[::-1], strict=True))):
        np.testing.assert_array_equal(layout.flatten(theta, names), flat)


def test_names_follow_the_tree_in_the_order_written():
    def names(theta):
        return jt.Model(lambda theta, unit: 0.0, theta).names

    nested = names({"layer": {"w": np.ones(2), "b": 0.0}, "a": 1})
    assert nested == ["layer[w][0]", "layer[w][1]", "layer[b]", "a"]
    assert positions(nested, "layer") == [0, 1, 2]
    assert positions(nested, "layer[w]") == [0, 1]
    assert names((np.zeros(2), 0.0)) == ["theta[0][0]", "theta[0][1]", "theta[1]"]
    assert names(Network([Layer([[1.0]], 0)], jnp.tanh)) == ["layers[0][w][0,0]", "layers[0][b]"]


@pytest.mark.parametrize(
    ("theta", "message"),
    [
        ({"layer": {"w": [1, 2]}}, r"`theta\['layer'\]` gives no value for 'b'"),
        ({"layer": {"w": [1, 2, 3], "b": 0}}, r"`theta\['layer'\]\['w'\]` must have shape \(2,\)"),
        ({"layer": 1.0}, r"`theta\['layer'\]` must have the parts 'w', 'b'"),
        ({"layer": {"w": "tanh", "b": 0}}, "must hold real numbers"),
    ],
)
def test_a_guess_of_another_shape_is_refused_by_its_path(theta, message):
    model = jt.Model(lambda theta, unit: unit["y"], {"layer": {"w": np.ones(2), "b": 0.0}})
    with pytest.raises(jt.InputError, match=message):
        jt.anticipate(model, {"y": [1.0, 2.0]}, theta=theta)


def test_a_network_with_one_unit_is_a_logistic_regression(data):
    def density(network, unit):
        (layer,) = network.layers
        return network.activation((2 * unit["y"] - 1) * (layer.b + layer.w[0] * unit["x"]))

    model = jt.Model(density, Network([Layer(np.zeros(1), 0.0)], jax.nn.log_sigmoid))
    fit, peer = jt.fit(model, data), jt.fit(jt.glm("y ~ x", "binomial"), data)
    np.testing.assert_allclose([fit.coef, fit.se], [peer.coef[::-1], peer.se[::-1]])
    assert fit.theta.layers[0].b == fit.coef[1]
    traced = jax.jit(lambda theta: jt.influence(model, data, theta=Network(theta, None)))
    h = traced(fit.theta.layers)
    np.testing.assert_allclose(np.sqrt((h**2).sum(axis=0)), fit.se, rtol=1e-2)
    layout = ThetaShape.of([Layer([1.0], 0.0)])
    assert pickle.loads(pickle.dumps(layout)) == layout


@jax.custom_vjp
def reverse_exp(x):
    return jnp.exp(x)


reverse_exp.defvjp(lambda x: (reverse_exp(x),) * 2, lambda value, back: (value * back,))


def forward_exp(x):
    """Its series, summed until the terms vanish."""
    return jax.lax.while_loop(
        lambda state: jnp.abs(state[1]) > 1e-18,
        lambda state: (state[0] + state[1], state[1] * x / state[2], state[2] + 1),
        (0.0, 1.0, 1.0),
    )[0]


@pytest.mark.parametrize("exp", [reverse_exp, forward_exp])
def test_one_mode_gives_all_derivatives_in_every_argument(exp):
    def third(exp, wrap):
        function = wrap(lambda a, rest: exp(a * rest["b"]))
        return jax.jit(jax.grad(jax.hessian(function), 1))(0.7, {"b": 1.3})["b"]

    assert third(exp, in_both_modes) == pytest.approx(third(jnp.exp, lambda same: same))


def counts(exp):
    def density(theta, unit):
        eta = theta[0] + theta[1] * unit["x"]
        return unit["visits"] * eta - exp(theta[0]) * exp(theta[1] * unit["x"])

    return jt.Model(density, [0.5, 0.2])


def test_a_reverse_mode_density_goes_through_the_whole_job(data):
    def job(exp):
        guess = jt.conditional("x ~ z", coef=[0, 0.7], sd=1)
        expected = jt.anticipate(counts(exp), data, guess, condition_on_outcome=True)
        sample = jt.draw(np.full(len(data), 0.4), seed=1)
        options = {"estimator": "raking", "impute": "x ~ z", "variance": "corrected"}
        fit = jt.fit(counts(exp), data, sample, **options)
        ratio = fit.transform(lambda theta: exp(theta[1]))
        assert np.isnan(ratio.summary().p_value).all()
        return np.hstack([expected.information.ravel(), fit.coef, fit.se, fit.df, ratio.se])

    np.testing.assert_allclose(job(reverse_exp), job(jnp.exp), rtol=1e-8)


def test_a_differential_equation_agrees_with_its_solution():
    times = np.arange(4.0)

    def model(curve):
        return jt.Model(lambda t, u: -2 * jnp.sum((u["y"] - curve(*jnp.exp(t))[1:]) ** 2), [1, -1])

    noise = 0.5 * np.random.default_rng(0).normal(size=(100, 3))
    data = {"y": np.exp(1.5 - np.exp(-1) * times[1:]) + noise}
    solved = jt.fit(model(lambda c, k: odeint(lambda c, _, k: -k * c, c, times, k)), data)
    exact = jt.fit(model(lambda c, k: c * jnp.exp(-k * times)), data)
    np.testing.assert_allclose([solved.coef, solved.se], [exact.coef, exact.se], rtol=1e-5)


def test_a_solver_with_numpy_times_can_be_split_from_the_draws():
    times = np.arange(3.0)

    def density(theta, unit):
        return odeint(lambda c, _, k: -k * c, 1.0, times, theta[0])[2] * unit["x"]

    likelihood = jt.Model(density, [0.5]).bind(CohortTable({"x": [1.0, 2.0]})).estimating_function
    early = likelihood.split(np.array([0.5]), {}, {"x": np.float64(1)}).early
    slope = jax.jit(jax.grad(lambda theta: early(theta, {})[0]))(np.array([0.5]))
    assert slope == pytest.approx(-2 * np.exp(-1), rel=1e-5)


def test_a_solver_that_reads_no_draw_runs_once_for_all_of_them(data):
    model, guess = counts(forward_exp), jt.conditional("x ~ z", coef=[0, 0.7], sd=1)

    def shared(exp):
        def density(theta, unit):
            mean = exp(theta[0]) + exp(theta[0] + theta[1]) * unit["x"] ** 2
            return unit["visits"] * jnp.log(mean) - mean

        return jt.Model(density, model.theta)

    density = shared(forward_exp).bind(CohortTable(data)).estimating_function
    shapes = {"visits": np.float64(1)}, {"x": np.float64(1)}
    _, late, links = density.split(model.theta, *shapes)
    assert links == 3
    assert "while" not in operations_in(late, np.ones(links), *shapes)
    found, wanted = (
        jt.anticipate(shared(exp), data, guess, condition_on_outcome=True).covariance(0.5)
        for exp in (forward_exp, jnp.exp)
    )
    np.testing.assert_allclose(found, wanted, rtol=1e-7)


def test_a_rule_without_a_derivative_of_its_own_is_refused(data):
    exp = jax.custom_vjp(lambda x: jax.pure_callback(np.exp, x, x, vmap_method="expand_dims"))
    exp.defvjp(
        lambda x: (exp(x), x),
        lambda x, back: (back * jax.pure_callback(np.exp, x, x, vmap_method="expand_dims"),),
    )
    with pytest.raises(jt.InputError, match="cannot differentiate the log-density twice"):
        jt.fit(counts(exp), data)


def test_an_ordered_category_is_its_position_whether_measured_or_drawn(data):
    order = ["none", "lo", "mid", "hi"]
    graded = data.assign(grade=pd.Categorical(data.grade, order, ordered=True))
    model = jt.Model(lambda theta, unit: -((unit["grade"] - theta[0]) ** 2), [0.0])
    mean = graded.grade.cat.codes.mean()
    assert model.bind(CohortTable(graded)).columns["grade"].mean() == pytest.approx(mean)
    # The pilot has no "none", and the second one has lost the order too.
    for cohort, pilot in ((graded[["z"]], graded), (graded, data)):
        table = CohortTable(cohort)
        variables = bind_design(jt.conditional("grade ~ 1", pilot), table).variables
        density = model.bind(table, supplied=variables).estimating_function
        for point, level in zip(variables["grade"].points, variables["grade"].levels, strict=True):
            assert density.log_density(np.zeros(1), {"grade": point}) == -(order.index(level) ** 2)
    with pytest.raises(jt.InputError, match="make it an ordered Categorical"):
        jt.fit(model, data)
