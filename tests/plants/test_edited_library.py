import shutil

import pytest

import kpcosim
from kpcosim.backends import library, source
from kpcosim.base.resources import MODELICA_LIBRARY

SHORT = {"simulation.stop_time": 0.02, "events[1].time": 0.0}


@pytest.fixture
def lossy_library(tmp_path, monkeypatch):
    copy = shutil.copytree(MODELICA_LIBRARY, tmp_path / "Microgrid")
    load = copy / "Components" / "ZIPLoad.mo"
    load.write_text(load.read_text().replace("p.i = G*p.v + I", "p.i = G*p.v + 2*I"))
    monkeypatch.setattr(source, "MODELICA_LIBRARY", copy)
    return copy


def test_the_fingerprint_is_that_of_the_library():
    assert library.fingerprint() == library.SHIPPED_FINGERPRINT


def test_an_edit_changes_the_run_and_is_pointed_out(lossy_library, monkeypatch):
    monkeypatch.setattr(library, "MODELICA_LIBRARY", lossy_library)
    result = kpcosim.run("boost", SHORT)
    assert result.gaps["surrogate"]["V"] > 1
    assert "library is edited" in result.warnings[0]


def test_a_back_end_that_builds_other_equations_is_caught(lossy_library):
    with pytest.raises(kpcosim.BuildError, match=r"not those of the scenario's model: dV\[1\]/dt"):
        kpcosim.run("boost", SHORT)
