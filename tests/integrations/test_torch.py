"""The PyTorch layer. It runs in a process of its own, and only where PyTorch is installed."""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(find_spec("torch") is None, reason="PyTorch is not installed")


def test_the_layer():
    checks = Path(__file__).with_name("torch_checks.py")
    run = subprocess.run([sys.executable, "-m", "pytest", "-q", checks], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


def test_the_example_learns_the_costs():
    example = Path(__file__).parents[2] / "examples" / "learn_costs_torch.py"
    run = subprocess.run([sys.executable, example], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert float(run.stdout.split()[-1]) < 0.05
