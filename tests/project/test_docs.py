"""The manual's code and the examples run, and every public name is documented."""

import inspect
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import equipoise as ep
import equipoise.testing

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The one for PyTorch runs with the tests of that layer.
EXAMPLES = sorted(path for path in (ROOT / "examples").glob("*.py") if "torch" not in path.name)


def run(script, folder):
    """In a process of its own, since JAX's threads don't survive the forks of other tests."""
    strict = "import equipoise, runpy, warnings; warnings.simplefilter('error', equipoise.ConvergenceWarning); "
    strict += f"runpy.run_path({str(script)!r}, run_name='__main__')"
    done = subprocess.run([sys.executable, "-c", strict], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_its_links_lead_somewhere(page, tmp_path):
    text, script = page.read_text(encoding="utf-8"), tmp_path / "page.py"
    script.write_text("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), encoding="utf-8")
    shutil.copytree(ROOT / "docs" / "data", tmp_path / "data")
    run(script, tmp_path)
    for link in re.findall(r"\]\((?!http)([^)#]+)", re.sub(r"```.*?```", "", text, flags=re.DOTALL)):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_examples_run(example, tmp_path):
    assert run(example, tmp_path)


@pytest.mark.parametrize("module", [ep, equipoise.testing])
def test_public_names_are_documented(module):
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in module.__all__:
        value = getattr(module, name)
        members = [member for key, member in vars(value).items() if key[0] != "_"] if inspect.isclass(value) else []
        methods = [member for member in members if inspect.isfunction(member) or isinstance(member, property)]
        assert all(documented.__doc__ for documented in [value, *methods]), name
        assert f"`{name}" in reference, name


def test_importing_needs_only_numpy():
    script = "import sys, numpy; known = set(sys.modules); import equipoise.testing; print(*set(sys.modules) - known)"
    added = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert {name.partition(".")[0] for name in added} - sys.stdlib_module_names == {"equipoise"}
