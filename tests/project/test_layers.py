"""Cargo refuses a circle of crates. This refuses one among the top modules of a crate."""

import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

CRATES = sorted(manifest.parent for manifest in (Path(__file__).parents[2] / "rust").glob("*/Cargo.toml"))


def first_names(tree):
    """Of `a::b`, a; of `{a, b::{c, d}}`, a and b."""
    if not tree.startswith("{"):
        return re.findall(r"^\w+", tree)
    depth, outermost = 0, ""
    for character in tree:
        depth += (character == "{") - (character == "}")
        if depth == 0:
            break
        outermost += character * (depth == 1)
    return re.findall(r"[{,]\s*(\w+)", outermost)


def imports(source):
    """For each top module, the others that it names. Tests may import what they like."""
    owners = {}
    for module, tree in re.findall(r"pub use (\w+)::([^;]+);", (source / "lib.rs").read_text(encoding="utf-8")):
        owners |= dict.fromkeys(re.findall(r"\w+", tree), module)
    graph = {}
    for file in source.rglob("*.rs"):
        parts = [part for part in file.relative_to(source).with_suffix("").parts if part != "mod"]
        if parts[-1] in ("lib", "tests"):
            continue
        code = re.sub(r"//.*", "", file.read_text(encoding="utf-8").partition("#[cfg(test)]\nmod tests {")[0])
        roots = re.finditer(rf"\bcrate::|(?<!:)(super::){{{len(parts)}}}", code)
        named = {owners.get(name, name) for root in roots for name in first_names(code[root.end() :])}
        graph.setdefault(parts[0], set()).update(named - {parts[0]})
    return graph


@pytest.mark.parametrize("crate", CRATES, ids=lambda crate: crate.name)
def test_top_modules_import_one_way(crate):
    graph = imports(crate / "src")
    assert any(graph.values())
    TopologicalSorter(graph).prepare()


def test_a_circle_through_a_reexport_is_seen(tmp_path):
    (tmp_path / "low").mkdir()
    (tmp_path / "lib.rs").write_text("pub use high::{Other, Thing};")
    (tmp_path / "high.rs").write_text("use super::low::Part;")
    (tmp_path / "low" / "part.rs").write_text("use crate::{more::{A, B}, Thing};")
    with pytest.raises(CycleError):
        TopologicalSorter(imports(tmp_path)).prepare()


def test_the_papers_methods_know_only_the_run():
    assert imports(CRATES[0].with_name("methods") / "src")["paper"] == {"run"}
