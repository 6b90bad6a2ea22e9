"""The manual names each key and function, its links hold, and the scripts in examples/ run."""

import doctest
import inspect
import re
import runpy
import shlex
import sys
import tomllib
import typing

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from pydantic import BaseModel

import kpcosim
from kpcosim import theory
from kpcosim.scenario.kinds import KINDS
from kpcosim.scenario.schema import ScenarioFile
from kpcosim.scenario.shipped import shipped_scenarios
from tests.paths import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, flags=re.M | re.S)


README_COMMANDS = re.findall(r"`kpcosim ([^`]+)` \|$", PAGES[0].read_text(encoding="utf-8"), re.M)


@pytest.mark.slow
@pytest.mark.parametrize("command", [c for c in README_COMMANDS if " " in c and " my." not in c])
def test_the_readmes_commands(shell, command):
    brief = [] if command.startswith("init") else ["--set", "simulation.stop_time=1.01"]
    code, output, errors = shell(*shlex.split(command), *brief)
    assert code == 0, errors
    assert output


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
@pytest.mark.slow
def test_the_examples(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    matplotlib.use("agg")
    runpy.run_path(str(script), run_name="__main__")
    pyplot.close("all")
    assert any(tmp_path.iterdir())
    for saved in tmp_path.glob("results/*"):
        result = kpcosim.load_result(saved)
        assert result.status == "completed"
        assert result.requirements_met is not False
    assert f"`{script.name}`" in (ROOT / "docs/index.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("package", [kpcosim, theory], ids=["kpcosim", "theory"])
def test_each_public_name_has_its_reference(package):
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for name in package.__all__:
        assert f"::: {package.__name__}.{name}\n" in page
        if inspect.isfunction(function := getattr(package, name)):
            parameters = [f"\n        {p}: " for p in inspect.signature(function).parameters]
            parts = [*parameters, "Returns:", "Raises:", "Example:"]
            assert not [part for part in parts if part not in function.__doc__], name


@pytest.mark.parametrize("name", theory.__all__)
def test_the_theorys_examples(name):
    names = {"theory": theory, "np": np}
    for example in doctest.DocTestFinder().find(getattr(theory, name), globs=names):
        assert doctest.DocTestRunner().run(example).failed == 0


def test_ci_calls_the_readmes_test_command():
    (_, tests) = blocks("README.md", "sh")
    assert f"\n{tests}" in (ROOT / ".ci" / "run").read_text()


def test_the_example_of_several_controllers():
    result = kpcosim.run(tomllib.loads(blocks("docs/systems.md", "toml")[0]), runs="sampled")
    last = result.sampled.iloc[-1]
    assert last["current_reference[1]"] == pytest.approx(24 * 0.5 + 2, rel=1e-3)


def test_the_example_scenario():
    result = kpcosim.run(tomllib.loads(blocks("docs/scenarios.md", "toml")[0]), runs="sampled")
    last = result.sampled.iloc[-1]
    assert last["I[1]"] == pytest.approx(2 * last["I[2]"], rel=1e-3)


def tables_in(annotation):
    """The classes of the tables that a type holds, at any depth."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
        inner = [field.annotation for field in annotation.model_fields.values()]
    else:
        inner = typing.get_args(annotation)
    for each in inner:
        yield from tables_in(each)


def test_every_key_and_name_is_in_the_manual():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    prose = re.sub(r"^```.*?^```", "", manual, flags=re.M | re.S)
    tables = {table for root in (ScenarioFile, *KINDS.values()) for table in tables_in(root)}
    keys = {field.alias or key for table in tables for key, field in table.model_fields.items()}
    assert keys >= {"carrier_periods", "current_kp", "time_format", "substeps"}
    # As `key`, `table.key = 1`, `[table.key]` or `name(...)`, and not as a word of a formula.
    quoted = (re.match(r"\[*([\w.-]*)", text)[1] for text in re.findall(r"`([^`\n]+)`", prose))
    named = {name for dotted in quoted for name in dotted.split(".")}
    assert sorted({*shipped_scenarios(), *kpcosim.__all__, *keys} - named) == []


@pytest.mark.parametrize("page", ["architecture.md", "contributing.md"])
def test_the_source_files_that_a_page_names_exist(page):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    named = re.findall(r"`([a-z_/]+(?:/|\.py|\.c|\.h))`", text)
    assert len(named) > 10
    folders = [ROOT / name for name in ("kpcosim", "tests")]
    for name in named:
        is_in_a_folder = any(any(folder.rglob(name)) for folder in folders)
        assert is_in_a_folder or (ROOT / name).exists(), name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links(page):
    prose = re.sub(r"`[^`\n]*`", "", page.read_text(encoding="utf-8"))
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
