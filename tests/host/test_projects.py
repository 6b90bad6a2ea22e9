"""Two projects in one process never share a module, and an edit is always seen."""

import importlib
import os
import sys

import pytest

from kpcosim.host import projects

EAGER = "import gains\ndef damping(): return gains.R"
LAZY = "def damping():\n    from gains import R\n    return R"


@pytest.fixture(autouse=True)
def _left_as_it_was(monkeypatch):
    projects.leave()
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    projects.leave()


def loaded(folder, source, **files):
    folder.mkdir(exist_ok=True)
    for name, text in files.items():
        path = folder / f"{name.replace('__', '/', 1)}.py"
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
        os.utime(path, (1e9, 1e9))  # so that no date tells of an edit
    return projects.load(folder / "law.py", source)


@pytest.mark.parametrize("source", [EAGER, LAZY])
def test_each_has_its_own_module_in_any_order(tmp_path, source):
    one = loaded(tmp_path / "one", source, gains="R = 1")
    two = loaded(tmp_path / "two", source, gains="R = 2")
    assert [each.damping() for each in (one, two, one, one, two)] == [1, 2, 1, 1, 2]
    assert loaded(tmp_path / "one", source, gains="R = 3").damping() == 3
    assert one.damping() == 1


def test_packages_are_apart_too_also_without_an_init_file(tmp_path):
    source = "def damping():\n    import tuning.outer\n    return tuning.outer.damping()"
    outer = "def damping():\n    from .gains import R\n    return R"
    laws = [
        loaded(tmp_path / str(R), source, tuning__outer=outer, tuning__gains=f"R = {R}")
        for R in (1, 2)
    ]
    assert [each.damping() for each in laws * 2] == [1, 2, 1, 2]


def test_a_missing_module_is_not_taken_from_another_project(tmp_path):
    (tmp_path / "common").mkdir()
    (tmp_path / "common" / "gains.py").write_text("R = 1")
    first = f"import sys\nsys.path.insert(0, {str(tmp_path / 'common')!r})\n{LAZY}"
    one = loaded(tmp_path / "one", first)
    with pytest.raises(ModuleNotFoundError):
        loaded(tmp_path / "two", EAGER)
    assert one.damping() == 1
    with pytest.raises(ModuleNotFoundError):
        loaded(tmp_path / "two", EAGER)


@pytest.mark.parametrize("source", [EAGER, LAZY])
def test_the_calling_program_keeps_its_own_module(tmp_path, monkeypatch, source):
    (tmp_path / "gains.py").write_text("R = 0")
    monkeypatch.syspath_prepend(tmp_path)
    mine = importlib.import_module("gains")
    try:
        assert loaded(tmp_path / "one", source, gains="R = 1").damping() == 1
        assert sys.modules["gains"] is mine
    finally:
        del sys.modules["gains"]


def test_an_installed_package_wins_over_a_file_of_its_name(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    law = loaded(tmp_path, "import colorsys, numpy", colorsys="1 / 0", numpy="1 / 0")
    assert law.numpy is sys.modules["numpy"]
    assert law.colorsys.rgb_to_hsv(0, 0, 0) == (0, 0, 0)
