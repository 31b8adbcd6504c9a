"""Code runs when the user names it, and never because a record holds it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import jtwophase as jt
from jtwophase.io.archive import read_record, write_record
from jtwophase.study.modelling.formulas import columns_of, is_plain

from .conftest import MODEL, column, measure, refusal, revealed, run

OWN = """
import jax
import jax.numpy as jnp

print("loading")

def log_density(theta, unit):
    eta = theta["a"] + theta["b"][0] * unit["histology"] + theta["b"][1] * unit["AGE"]
    return unit["relapse"] * eta - jnp.logaddexp(0.0, eta)

def guess(key, unit):
    return {"histology": 1.0 * jax.random.bernoulli(key, 0.1 + 0.6 * unit["local"])}
"""
TOUCH = "open('ran', 'w').write('') + age"


def test_a_model_in_a_file_must_be_named_each_time():
    Path("own.py").write_text(OWN)
    own = "--model own.py:log_density"
    assert "needs --theta" in refusal(f"design cohort.csv {own} -n 150")
    assert "Did you mean 'guess'" in refusal(f"design cohort.csv {own} --impute own.py:gues -n 150")
    design = run(f"design cohort.csv {own} --theta a=-1,b=1,0.1 --impute own.py:guess -n 150")
    assert design["optimized"] and design["efficiency"] > 1
    measure(run("draw study.jtp --seed 1")["ids"]).to_csv("lab.csv", index=False)
    assert "pass --model yourself" in refusal("fit study.jtp lab.csv")
    sample = jt.load("study.jtp")
    right = jt.fit(jt.glm(MODEL, "binomial"), revealed(sample), sample)
    np.testing.assert_allclose(column(run(f"fit study.jtp lab.csv {own}"), "coef"), right.coef)


def test_a_fault_in_the_users_file_is_placed():
    Path("own.py").write_text("x = 1\ny = z\n")
    assert "own.py, line 2: NameError" in refusal("design cohort.csv --model own.py:x -n 9")


@pytest.mark.parametrize(
    "stored",
    [
        {"model": f"relapse ~ I({TOUCH})"},
        {"model": f"{{{TOUCH}}} ~ age"},
        {"model": f"relapse ~ age + offset({TOUCH})"},
        {"model": f"center({TOUCH}) ~ age"},
        {"model": "touch.py:model"},
        {"impute": [f"histology ~ I({TOUCH})"]},
        {"impute": ["touch.py:guess"]},
        {"model": "age", "family": None, "time": TOUCH, "event": "relapse"},
        {"model": "age", "family": None, "time": "days", "event": TOUCH},
    ],
)
def test_no_command_runs_what_a_record_holds(drawn, stored):
    Path("touch.py").write_text("open('ran', 'w')")
    record = read_record(Path("study.jtp"))
    settings = record.command["settings"] | stored | {"auxiliary": f"I({TOUCH})"}
    write_record(
        replace(record, command=record.command | {"settings": settings}), Path("study.jtp")
    )
    for line in (
        "fit study.jtp lab.csv --estimator raking",
        "export study.jtp lab.csv --estimator raking",
        "design cohort.csv --previous study.jtp --lab lab.csv -n 10",
    ):
        assert "never taken from a record" in refusal(line)
    run("draw study.jtp")
    jt.load("study.jtp")
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("y ~ (a + b + c)**2 - 1", "y a b c"),
        ("log(y) ~ bs(x, df=4) * C(g, contr.treatment('b'), levels=['a', 'b'])", "y x g"),
        (
            "y ~ np.minimum(age, 1) + I((stage > 2) * size**2 / 10) + offset(log(t))",
            "y age stage size t",
        ),
        ("log(`lambda`) ~ C(`in`) + lambda", "lambda in"),
        ("`a.b` ~ center(`x.1`) + I(z - z.mean()) + Q('w') + {type == 'a'}", "a.b x.1 z w type"),
    ],
)
def test_ordinary_formulas_are_plain(formula, columns):
    assert is_plain(formula)
    assert sorted(columns_of(formula)) == sorted(columns.split())


@pytest.mark.parametrize(
    "term",
    [
        "eval('x')",
        "np.load('f')",
        "I(np.lib.x)",
        "x.apply(print)",
        "I(x.values)",
        "I(x[0])",
        "I((lambda: x)())",
        "I([x for x in y])",
        "I(f'{x}')",
        "I(x + 9**9**9)",
        "I(x == 'a' * 99)",
        "I(x << 99)",
        "center(x, _state=y)",
        "center(**x)",
        "C(x, np)",
        "I((y := x))",
    ],
)
def test_anything_else_is_not(term):
    assert not is_plain(f"y ~ {term}") and not is_plain(f"{term} ~ z")
