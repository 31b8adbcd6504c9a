import jax
import numpy as np
import pytest
import statsmodels.api as sm
from formulaic import model_matrix
from scipy import stats

import jtwophase as jt
from jtwophase.core.cohort import CohortTable
from jtwophase.design_models.binding import bind_design

links = sm.families.links


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("outcome", "family", "link", "peer"),
    [
        ("level", "gaussian", None, sm.families.Gaussian()),
        ("y", "binomial", None, sm.families.Binomial()),
        ("y", "binomial", "probit", sm.families.Binomial(links.Probit())),
        ("y", "binomial", "cloglog", sm.families.Binomial(links.CLogLog())),
        ("visits", "poisson", None, sm.families.Poisson()),
        ("cost", "gamma", None, sm.families.Gamma(links.Log())),
        ("cost", "gamma", "inverse", sm.families.Gamma()),
    ],
)
def test_weighted_fits_with_offsets_agree_with_statsmodels(outcome, family, link, peer, data):
    model = jt.glm(f"{outcome} ~ x + site + offset(log(dose) / 9)", family, link=link)
    bound = model.bind(CohortTable(data))
    matrix = model_matrix("x + site", data)
    wanted = sm.GLM(data[outcome], matrix, peer, np.log(data.dose) / 9, var_weights=data.w)
    assert list(bound.names) == list(matrix.columns)
    assert bound.outcomes == (outcome,)
    assert bound.guess is None
    fitted = bound.fit(data.w.to_numpy()).theta
    np.testing.assert_allclose(fitted, wanted.fit(tol=1e-13).params, atol=1e-7)


def test_a_text_outcome_models_its_second_level(data):
    text = jt.glm("kind ~ x", "binomial").bind(CohortTable(data)).fit()
    coded = jt.glm("I(kind == 'good') ~ x", "binomial").bind(CohortTable(data)).fit()
    np.testing.assert_array_equal(text.theta, coded.theta)


def test_an_outcome_that_phase_two_measures(data):
    table = CohortTable(data.drop(columns="dose"))
    design = bind_design(jt.conditional("log(dose) ~ z", data), table)
    bound = jt.glm("log(dose) ~ z", dispersion=4.0).bind(table, supplied=design.variables)
    unit = {name: column[0] for name, column in bound.columns.items()} | {"dose": 3.0}
    value = jax.jit(bound.estimating_function.log_density)(np.array([1.0, 2.0]), unit)
    assert value == pytest.approx(stats.norm.logpdf(np.log(3), 1 + 2 * data.z[0], 2))


def test_the_gamma_density_is_normalized_in_its_dispersion(data):
    bound = jt.glm("cost ~ 1", "gamma").bind(CohortTable(data))
    likelihood, theta = bound.estimating_function, np.log([2, 0.25])
    unit = {name: column[0] for name, column in bound.columns.items()}
    wanted = stats.gamma.logpdf(data.cost[0], 4, scale=0.5)
    assert jax.jit(likelihood.log_density)(theta, unit) == pytest.approx(wanted)


def test_the_same_formula_on_other_data_compiles_nothing(data, compilations):
    jt.glm("kind ~ x", "binomial").bind(CohortTable(data)).fit()
    compilations.clear()
    jt.glm("kind ~ x", "binomial", [0.1, 0.2]).bind(CohortTable(data[50:])).fit()
    assert not compilations


def test_theta_by_name(data):
    model = jt.glm("y ~ x", "binomial", {"x": 2.0, "Intercept": 1.0})
    assert model.bind(CohortTable(data)).guess.tolist() == [1, 2]
    assert model.bind(CohortTable(data), theta=[3, 4]).guess.tolist() == [3, 4]
    for theta, message in [([1], "2 parameters: 'Intercept', 'x'"), ({"x": 1}, "'Intercept'")]:
        with pytest.raises(jt.InputError, match=message):
            model.bind(CohortTable(data), theta=theta)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formula": "stage ~ x", "family": "binomial"}, r"between 0 and 1.*in row \d"),
        ({"formula": "site ~ x", "family": "binomial"}, "two levels"),
        ({"formula": "x ~ z", "family": "poisson"}, "0 or more"),
        ({"formula": "visits ~ z", "family": "gamma"}, "positive"),
        ({"formula": "y ~ z", "family": "binomal"}, "Did you mean 'binomial'"),
        ({"formula": "y ~ z", "link": "logit"}, "`link` cannot"),
        ({"formula": "y ~ z", "family": "poisson", "dispersion": 2}, "no `dispersion`"),
    ],
)
def test_bad_input(arguments, message, data):
    with pytest.raises(jt.InputError, match=message):
        jt.glm(**arguments).bind(CohortTable(data))
