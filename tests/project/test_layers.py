"""Cargo refuses a circle of crates. This refuses one among the entries of any folder, in Rust and in Python."""

import re
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest
from imports import by_folder, python_imports, rust_imports

ROOT = Path(__file__).parents[2]
CRATES = sorted(manifest.parent for manifest in (ROOT / "rust").glob("*/Cargo.toml"))


def sort(imports):
    assert any(imports.values())
    TopologicalSorter(by_folder(imports)).prepare()


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    return folder


@pytest.mark.parametrize("crate", CRATES, ids=lambda crate: crate.name)
def test_rust_files_import_one_way(crate):
    sort(rust_imports(crate / "src"))


def test_python_files_import_one_way():
    sort(python_imports(ROOT / "python" / "equipoise"))


CIRCLES = {
    "through a re-export": {
        "lib.rs": "pub use high::{Other, Thing};",
        "high.rs": "use super::low::Part;",
        "low/mod.rs": "mod part;",
        "low/part.rs": "use crate::{low::{A, B}, Thing};",
    },
    "inside a folder": {"lib.rs": "", "in/mod.rs": "", "in/a.rs": "use super::b::B;", "in/b.rs": "crate::in::a::f()"},
    "with the folder's own file": {"lib.rs": "", "in/mod.rs": "use self::a::A;", "in/a.rs": "use super::Own;"},
}


@pytest.mark.parametrize("circle", CIRCLES)
def test_a_circle_in_rust_is_seen(circle, tmp_path):
    with pytest.raises(CycleError):
        sort(rust_imports(write(tmp_path, CIRCLES[circle])))


def test_a_circle_in_python_is_seen(tmp_path):
    files = {"a.py": "def f():\n    from .inner.b import g", "inner/__init__.py": "", "inner/b.py": "from .. import a"}
    with pytest.raises(CycleError):
        sort(python_imports(write(tmp_path, files)))


def test_the_papers_methods_know_only_the_run():
    source = ROOT / "rust" / "methods" / "src"
    assert by_folder(rust_imports(source))[source / "paper"] == {source / "run"}


def test_each_type_has_a_name_of_its_own():
    files = [
        file
        for crate in CRATES
        for file in (crate / "src").rglob("*.rs")
        if not {"tests", "tests.rs"} & {*file.parts[-2:]}
    ]
    declaration = re.compile(r"^\s*(?:pub\S* )?(?:struct|enum|trait) (\w+)", re.MULTILINE)
    counts = Counter(name for file in files for name in declaration.findall(file.read_text().split("mod tests {")[0]))
    assert counts and [name for name, count in counts.items() if count > 1] == []


def test_only_the_bindings_may_be_unsafe():
    allowed = [crate.name for crate in CRATES if "#![forbid(unsafe_code)]" not in (crate / "src/lib.rs").read_text()]
    assert allowed == ["bindings"]
