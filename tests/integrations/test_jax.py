"""The JAX layer. It runs in a process of its own, since JAX's threads don't survive the forks of other tests."""

import subprocess
import sys
from pathlib import Path


def test_the_layer():
    checks = Path(__file__).with_name("jax_checks.py")
    run = subprocess.run([sys.executable, "-m", "pytest", "-q", checks], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
