"""What is borrowed from other libraries' internals stays in one folder, and may fail there."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jtwophase as jt
from jtwophase.backend import compilation

PACKAGE = Path(jt.__file__).parent
BORROWED = {
    "formulas": r"(import|from) formulaic|__formulaic",
    "backend": (
        r"jax\.(extend|_src|core|interpreters)\b|from jax import .*\b(extend|core)\b"
        r"|make_jaxpr|\.eqns\b|checkify|compiler_options|key_data|prng_impl"
    ),
}


@pytest.mark.parametrize("folder", BORROWED)
def test_one_folder_leans_on_the_internals(folder):
    users = [
        path for path in PACKAGE.rglob("*.py") if re.search(BORROWED[folder], path.read_text())
    ]
    assert {path.relative_to(PACKAGE).parts[0] for path in users} == {folder}, users


@pytest.mark.parametrize("options", ["_OLDER_EMITTERS", "_NO_HOISTING", "_UNOPTIMIZED"])
@pytest.mark.parametrize("refused", [{"xla_no_such_option": True}, {"xla_cpu_max_isa": 1.5}])
def test_a_compiler_option_that_is_refused_is_left_out(options, refused, monkeypatch):
    monkeypatch.setattr(compilation, options, refused)
    double = compilation.compiled(hoist=False, small=4)(lambda x: 2 * x)
    assert double(np.arange(3)).tolist() == [0, 2, 4]
    assert not compilation._is_accepted(*next(iter(refused.items())))


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("size", [6, 7])
def test_only_small_arguments_on_a_cpu_get_unoptimized_code(platform, size, monkeypatch):
    levels, jit = [], jax.jit

    def watched(function, compiler_options, **settings):
        levels.append(compiler_options.get("xla_backend_optimization_level"))
        return jit(function, compiler_options=compiler_options, **settings)

    monkeypatch.setattr(jax, "jit", watched)
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    assert compilation.compiled(small=8)(lambda x, y: x.sum() + y)(np.ones(size), 1.0) == size + 1
    assert levels[-1] == (0 if (platform, size) == ("cpu", 6) else None)
