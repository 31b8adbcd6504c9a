"""Arguments, errors, compilation, memory and devices."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jtwophase as jt
from jtwophase.core import devices
from jtwophase.integration import row_sweep
from jtwophase.integration.expectation import Expectation
from jtwophase.integration.joint import join
from jtwophase.integration.kernel import Integral
from jtwophase.models.cox import baseline

from .cases import BINARY, MODEL, THETA, assert_moments, cohort, noisy, spread_of

DATA = cohort()


def test_the_seed_fixes_the_result_which_is_immutable_and_recorded():
    first, again, other = (
        jt.anticipate(MODEL, DATA, noisy, seed=seed, condition_on_outcome=True)
        for seed in (1, 1, 2)
    )
    assert (first.mean == again.mean).all()
    assert (first.mean != other.mean).all()
    assert not any(part.flags.writeable for part in (first.mean, first.theta, first.information))
    assert json.loads(json.dumps(other._settings))["seed"] == 2
    assert not jax.config.jax_enable_x64


def test_a_second_call_compiles_nothing(caplog):
    jt.anticipate(MODEL, DATA, noisy, condition_on_outcome=False)
    with jax.log_compiles():
        jt.anticipate(
            MODEL,
            cohort(40_001),
            noisy,
            seed=9,
            theta=THETA / 2,
            draws=50,
            condition_on_outcome=False,
        )
        jt.anticipate(MODEL, DATA[:77], noisy, condition_on_outcome=True)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 1}, "`draws` must be a whole number of at least 2"),
        ({"seed": -1}, "`seed`"),
        ({"precision": "single"}, "`precision`"),
        ({"condition_on_outcome": "yes"}, "True, False or None"),
        ({"theta": [1.0]}, "4 parameters"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.anticipate(MODEL, DATA, noisy, **options)


def test_a_nan_from_the_model_names_the_row():
    model = jt.Model(lambda theta, unit: -((jnp.log(unit["w"]) - theta[0]) ** 2), [0.0])
    with pytest.raises(jt.InputError, match=r"log-density is NaN in row 2 \(w = -1\)"):
        jt.anticipate(model, {"w": [1.0, 2.0, -1.0, 3.0]})


def test_a_nan_from_the_design_model_names_the_row():
    def guess(key, unit):
        return {"x": jnp.sqrt(unit["z"])}

    data = DATA.assign(z=np.where(DATA.index == 123, -1.0, 1.0))
    with pytest.raises(jt.InputError, match=r"design model gives 'x' .* in row 123\."):
        jt.anticipate(MODEL, data, guess)


def test_an_unidentified_parameter_is_named():
    with pytest.raises(jt.InputError, match="cannot identify 'intercept', 'b'"):
        jt.anticipate(MODEL, DATA.assign(b=0.3), noisy)


def test_a_design_model_that_the_model_ignores_warns():
    with pytest.warns(jt.DesignWarning, match="supplies 'X', which the model does not read"):
        misspelt = jt.conditional("X ~ z", coef=[0.0, 1.0], family="binomial")
        assert not spread_of(jt.anticipate(MODEL, DATA, misspelt)).any()


def test_what_cannot_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr(devices, "_free_bytes", lambda place: 1e4)
    with pytest.raises(
        jt.InputError, match=r"4 parameters for 300 units needs .* several machines"
    ):
        jt.anticipate(MODEL, DATA, noisy)


def test_many_parameters_cost_no_square_for_each_unit():
    def wide(theta, unit):
        return -0.5 * (unit["y"] - theta[0] * unit["x"] - unit["rest"] @ theta[1:]) ** 2

    rest = np.random.default_rng(0).normal(size=(300, 175))
    data = {"y": DATA.y, "z": DATA.z, "rest": rest}
    anticipated = jt.anticipate(jt.Model(wide, np.full(176, 0.1)), data, noisy)
    assert anticipated._covariance_part.shape[1:] == (2, 176)
    np.testing.assert_allclose(anticipated.information[1:, 1:], rest.T @ rest, atol=1e-10)


@pytest.mark.parametrize(
    ("model", "design_model", "single"),
    [(MODEL, noisy, True), (MODEL, noisy, False), (jt.cox("x + a + b", "z", "y"), BINARY, False)],
)
def test_the_kernels_lower_for_cuda(model, design_model, single):
    def lowered(function, *arguments):
        return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).platforms

    with jax.enable_x64(True):
        joint = join(model, DATA, design_model, None, 0, True)
        found = Expectation(joint, single, print)
        shared = Integral(found.profile.integrand, joint.rule, found.start, True)
        tiled = row_sweep.tile_rows(
            found.tiling,
            joint.columns | found.profile.columns,
            found.block.positions,
            slice(0, 300),
        )
        kernel = lowered(
            lambda *rest: row_sweep.chunk_sums(found.tiling, *rest), shared, np.uint32(1), tiled
        )
        events = (np.ones(4, int), np.zeros(4), np.ones(4))
        assert kernel == lowered(baseline._hazards, np.ones((10, 3)), *events) == ("cuda",)


SEVERAL_DEVICES = """
import sys, jax, numpy as np, jtwophase as jt
from tests.anticipation.cases import MODEL, cohort, noisy, spread_of
jax.config.update("jax_num_cpu_devices", 3)
found = jt.anticipate(MODEL, cohort(2501), noisy, condition_on_outcome=True)
np.savez(sys.argv[1], found.mean, spread_of(found), found.information, jax.device_count())
"""


def test_three_devices_give_the_result_of_one(tmp_path, request):
    subprocess.run(
        [sys.executable, "-c", SEVERAL_DEVICES, tmp_path / "found.npz"],
        check=True,
        cwd=request.config.rootpath,
        env=os.environ | {"JAX_PLATFORMS": "cpu"},
    )
    *moments, count = np.load(tmp_path / "found.npz").values()
    assert count == 3
    assert_moments(
        jt.anticipate(MODEL, cohort(2501), noisy, condition_on_outcome=True), moments, 1e-12
    )
