"""Imports go one way, as the table of docs/architecture.md says, and a name means one class."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter

import pytest

from kpcosim.plants.converters import CONVERTERS
from kpcosim.scenario.kinds import KINDS
from tests.paths import ROOT

NAMING_THEM = ("kpcosim.laws.", "kpcosim.plants.converters", "kpcosim.scenario.kinds")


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


def test_nothing_outside_a_law_or_converter_asks_which_one_it_has(modules):
    """Neither by its class nor by its name."""
    every = [node for nodes in modules.values() for node in nodes]
    classes = [node for node in every if isinstance(node, ast.ClassDef)]
    kinds = {"Law", "Converter", "ControllerTable", "ControllerDesign"}
    general = {*kinds, "OwnControllerTable"}
    for node in classes * 3:  # down to great-grandchildren
        if kinds & {ast.unparse(base) for base in node.bases}:
            kinds.add(node.name)
    assert kinds >= {"Consensus", "DroopTable", "Boost", "FmuDesign"}
    known = {*KINDS, *CONVERTERS} - {"python", "fmu", "linear", "c"}  # those name other things too
    for module, nodes in modules.items():
        own = {node.name for node in nodes if isinstance(node, ast.ClassDef)}
        for node in nodes:
            if isinstance(node, ast.Call) and ast.unparse(node.func) in (
                "isinstance",
                "issubclass",
            ):
                asked = set(re.findall(r"\w+", ast.unparse(node.args[1])))
                assert not asked & (kinds - general - own), (module, node.lineno)
            elif isinstance(node, ast.Compare | ast.Dict) and module != "kpcosim.scenario.kinds":
                parts = node.keys if isinstance(node, ast.Dict) else ast.walk(node)
                words = {part.value for part in parts if isinstance(part, ast.Constant)}
                assert not words & known, (module, node.lineno)
            elif isinstance(node, ast.Constant) and not module.startswith(NAMING_THEM):
                assert node.value not in known, (module, node.lineno)
