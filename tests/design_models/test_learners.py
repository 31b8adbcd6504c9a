"""What `learner=` owes to scikit-learn's conventions, and to other libraries that follow them."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, StandardScaler

import jtwophase as jt
from jtwophase.design_models.learning.cross_fitting import cross_fit

RANDOM = np.random.default_rng(0)
FULL = pd.DataFrame({"z": RANDOM.normal(size=600), "site": RANDOM.choice([*"abc"], 600)})
FULL["x"] = FULL.z * FULL.site.map({"a": -1, "b": 0, "c": 1}) + 0.3 * RANDOM.normal(size=600)
FULL.index = FULL.index[::-1]


def predictions(learner, formula="x ~ z", pilot=FULL[:150], seed=0):
    guess = jt.learn(formula, pilot, learner=learner, seed=seed)
    return jt.anticipate("x", FULL[["z", "site"]], guess).mean[:, 0]


def test_an_earlier_fit_is_forgotten():
    new, used = (RandomForestRegressor(5, warm_start=True, random_state=1) for _ in range(2))
    used.fit(FULL[["z"]].to_numpy(), FULL.x)
    assert_array_equal(predictions(used), predictions(new))


@pytest.mark.parametrize(
    "learner",
    [
        RandomForestRegressor(3),
        make_pipeline(StandardScaler(), RandomForestRegressor(3)),
        GridSearchCV(Ridge(), {"alpha": [1, 30, 100, 1000]}, cv=KFold(2, shuffle=True)),
    ],
)
def test_the_seed_reaches_every_part(learner):
    before = repr(learner)
    assert_array_equal(predictions(learner), predictions(learner))
    assert repr(learner) == before


class Lines:
    """Least squares on a matrix, which cannot be a table."""

    def fit(self, X, y):
        self.slope = X[:, 0] @ y / (X[:, 0] @ X[:, 0])

    def predict(self, X):
        return self.slope * X[:, 0]


def test_any_object_serves_without_scikit_learn(monkeypatch):
    expected = predictions(LinearRegression(fit_intercept=False))
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    assert_allclose(predictions(Lines()), expected, atol=1e-9)


def by_name(site="site"):
    columns = make_column_transformer((OneHotEncoder(), [site]), ("passthrough", ["z"]))
    return make_pipeline(columns, PolynomialFeatures(2), Ridge(1e-6))


def test_a_pipeline_picks_columns_by_name():
    by_position = make_pipeline(PolynomialFeatures(2), Ridge(1e-6))
    found = predictions(by_name(), "x ~ z + site")
    assert_allclose(found, predictions(by_position, "x ~ z + site"), atol=1e-6)
    assert np.corrcoef(found, FULL.x)[0, 1] > 0.9
    with pytest.raises(jt.InputError, match="table with the columns 'z', 'site', it says"):
        predictions(by_name("centre"), "x ~ z + site")
    with pytest.raises(jt.InputError, match=r"cannot predict.*unknown categories"):
        predictions(by_name(), "x ~ z + site", FULL[FULL.site != "b"])


@pytest.mark.parametrize("rows", [1, 2])
def test_a_pipeline_with_names_rakes(rows):
    sample = jt.draw(np.full(600, 0.3), 1)
    table = FULL.assign(x=FULL.x.where(sample.selected), id=FULL.index)
    data = table if rows == 1 else jt.Cohort(pd.concat([table] * rows), unit="id")
    impute = jt.learn("x ~ z + site", learner=by_name())
    raked, plain = (jt.mean("x", data, sample, impute=k).for_cohort() for k in (impute, None))
    assert raked.se < 0.5 * plain.se and abs(raked.coef - FULL.x.mean()) < 3 * raked.se


class Strict(LogisticRegression):
    """Like XGBoost's classifier, it wants classes from 0 with none left out."""

    def fit(self, X, y):
        if set(y) != set(range(len(set(y)))):
            raise ValueError("a class is left out")
        return super().fit(X, y)


@pytest.mark.parametrize("rare", [0, 2, 4])
def test_a_class_with_one_unit(rare):
    pilot = FULL[:150].assign(x=np.where(FULL.z[:150] + FULL.x[:150] > 0, 3, 1))
    pilot.iloc[5, -1] = rare
    found = predictions(Strict(), pilot=pilot)
    assert np.corrcoef(found, FULL.z)[0, 1] > 0.85
    _, columns = cross_fit(
        Strict(),
        pilot.x.to_numpy(),
        pilot[["z"]].to_numpy(),
        folds := np.arange(150) % 5,
        classes := np.unique(pilot.x),
        0,
        None,
    )
    direct = LogisticRegression().fit(pilot[["z"]][folds != 0], pilot.x[folds != 0])
    chances = direct.predict_proba(pilot[["z"]][folds == 0])[:, 1].clip(0.01, 0.99)
    assert_allclose(expit(columns[folds == 0, classes.searchsorted(3) - 1]), chances, atol=1e-6)
