"""Every experiment runs in its quick mode, in which each checks its own answers."""

import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest

import experiments
from experiments.benchmarks.__main__ import CASES

ROOT = Path(__file__).parents[1]


def is_command(module):
    path = ROOT / "experiments" / module.name
    return module.ispkg or "__main__" in path.with_suffix(".py").read_text(encoding="utf-8")


COMMANDS = [
    *(m.name for m in pkgutil.iter_modules(experiments.__path__) if is_command(m)),
    *(f"benchmarks --here {case}" for case in CASES),
]
COMMANDS.remove("benchmarks")
COMMANDS[COMMANDS.index("benchmarks --here d")] = "benchmarks --only d"


@pytest.mark.parametrize("command", COMMANDS)
def test_quick_mode(command, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    arguments = [sys.executable, "-m", *f"experiments.{command} --quick".split()]
    result = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
    if result.stdout.startswith("Skipped:"):
        pytest.skip(result.stdout)
    assert result.stdout.strip()
