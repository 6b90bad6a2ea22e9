"""Imports go one way, as the table of docs/architecture.md says, and a name means one class."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter

import pytest

from tests.paths import ROOT


def test_a_package_imports_only_from_later_rows():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    table = page.split("## Packages")[1].split("\n## ")[0]
    order = re.findall(r"`(\w+)(?:/|\.py)`", " ".join(re.findall(r"^\|[^|]*", table, re.M)))
    packages = {path.parent.name for path in ROOT.glob("kpcosim/*/__init__.py")}
    assert set(order) == packages | {"cli"}
    for rank, package in enumerate(order):
        for file in ROOT.glob(f"kpcosim/{package}/**/*.py"):
            used = re.findall(r"(?:from|import) kpcosim\.(\w+)", file.read_text(encoding="utf-8"))
            assert not set(used) & set(order[:rank]), file


@pytest.fixture(scope="module")
def modules():
    """The syntax nodes of each, by its name."""
    nodes = {}
    for file in ROOT.glob("kpcosim/**/*.py"):
        name = ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        nodes[name] = list(ast.walk(ast.parse(file.read_bytes())))
    return nodes


def test_no_imports_go_in_a_circle(modules):
    graph = TopologicalSorter()
    for name, nodes in modules.items():
        for node in nodes:
            if isinstance(node, ast.Import):
                graph.add(name, *(alias.name for alias in node.names))
            elif isinstance(node, ast.ImportFrom):
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                graph.add(name, *(each if each in modules else node.module for each in inner))
    assert set(graph.static_order()) >= {"kpcosim.cli", "kpcosim.errors"}  # or CycleError


def test_no_class_name_is_used_twice(modules):
    every = (node for nodes in modules.values() for node in nodes)
    names = Counter(node.name.lstrip("_") for node in every if isinstance(node, ast.ClassDef))
    assert names["Law"] == 1
    assert [name for name, count in names.items() if count > 1] == []
