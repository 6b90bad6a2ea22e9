"""All that needs no working omc: the choice of a back end, the cache key, and the requests."""

import sys
from dataclasses import replace
from pathlib import Path

import pytest

from kpcosim.backends import openmodelica, openmodelica_requests
from kpcosim.backends.choice import build_model
from kpcosim.backends.openmodelica_failures import failure
from kpcosim.backends.openmodelica_requests import Answer
from kpcosim.backends.source import ModelicaSource
from kpcosim.errors import BuildError, InputError, NotCoveredError


@pytest.fixture
def broken_omc(tmp_path, monkeypatch):
    """It does not start, and leaves a file 'omc.called' beside itself."""
    if sys.platform == "win32":
        pytest.skip("it is a shell script")
    omc = tmp_path / "Open Modelica" / "bin" / "omc"
    omc.parent.mkdir(parents=True)
    omc.write_text('#!/bin/sh\n: > "$0.called"\necho "libomcgc.so: not found" >&2\nexit 127\n')
    omc.chmod(0o755)
    monkeypatch.setenv("OPENMODELICAHOME", str(omc.parents[1]))
    return omc


def test_auto_does_not_call_omc_for_what_the_embedded_back_end_builds(broken_omc, lag):
    assert build_model(lag).backend == "embedded"
    assert not broken_omc.with_suffix(".called").exists()


def test_auto_does_not_call_omc_for_a_mistake(broken_omc, model):
    with pytest.raises(InputError, match=r"M\.mo:2.*missing"):
        build_model(model("Real y = missing;"))
    assert not broken_omc.with_suffix(".called").exists()


def test_auto_says_why_it_tried_an_omc_that_does_not_start(broken_omc, clocked):
    with pytest.raises(BuildError, match=r"(?s)does not cover.*was tried.*libomcgc") as caught:
        build_model(clocked)
    assert "--backend" not in str(caught.value)  # neither back end can help


def test_the_embedded_back_end_is_kept_to_when_it_is_chosen(broken_omc, clocked):
    with pytest.raises(NotCoveredError):
        build_model(clocked, "embedded")
    assert not broken_omc.with_suffix(".called").exists()


def test_without_omc_the_messages_say_how_to_get_one(clocked, monkeypatch):
    monkeypatch.setattr(openmodelica, "find_omc", lambda: None)
    with pytest.raises(NotCoveredError, match="OpenModelica"):
        build_model(clocked)
    with pytest.raises(BuildError, match=r"Install OpenModelica.*--backend embedded"):
        build_model(clocked, "openmodelica")


def test_omc_is_found_on_the_path_and_through_a_link(broken_omc, tmp_path, monkeypatch):
    monkeypatch.setenv("OPENMODELICAHOME", str(tmp_path / "uninstalled"))
    link = tmp_path / "bin" / "omc"
    link.parent.mkdir()
    link.symlink_to(broken_omc)
    for folder in (broken_omc.parent, link.parent):
        monkeypatch.setenv("PATH", str(folder))
        assert openmodelica.find_omc() == broken_omc.resolve()
    monkeypatch.setenv("PATH", str(tmp_path))
    assert openmodelica.find_omc() is None


@pytest.mark.parametrize("name", ["", "My Model", "Lag, version=1", "Lag)", "Lag.", "1st", "Lag\n"])
def test_what_is_no_class_name_never_reaches_omc(lag, name):
    with pytest.raises(InputError, match="no name of a Modelica class"):
        openmodelica.export(replace(lag, model=name))


@pytest.mark.parametrize("text", ["soon", "0", "-1", "nan", "inf"])
def test_a_limit_that_is_no_time_is_refused(broken_omc, lag, monkeypatch, text):
    monkeypatch.setenv("KPCOSIM_OMC_TIMEOUT", text)
    with pytest.raises(InputError, match="KPCOSIM_OMC_TIMEOUT"):
        openmodelica.export(lag)


def test_omc_is_told_to_look_for_no_library_by_itself():
    sent = openmodelica_requests.loading([Path("/models/M.mo")], Path("/work"), jobs=2)
    calls = [request.condition for request in sent]
    assert 'setModelicaPath("/work")' in calls
    assert 'setCommandLineOptions("--loadMissingLibraries=false")' in calls
    assert calls[-1] == 'loadFile("/models/M.mo", uses=false)'


def test_each_file_that_may_go_into_an_fmu_is_part_of_its_key(tmp_path, no_libraries):
    package = tmp_path / "Plants"
    files = [
        package / "Resources" / "Include" / "law.c",
        package / "data" / "table.txt",
        no_libraries / "Cells" / "Resources" / "curve.txt",
    ]
    unused = package / "notes.txt"
    for file in (*files, unused):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("1")
    (no_libraries / "Cells" / "package.mo").write_text("package Cells end Cells;")
    (package / "package.mo").write_text(
        'package Plants model M import Cells; String s = "modelica://Plants.M/data/table.txt";'
        "end M; end Plants;"
    )
    source = ModelicaSource(package, "Plants.M")
    for file in files:
        before = source.resources()
        file.write_text("2")
        assert source.resources() != before, file
    before = source.resources()
    unused.write_text("2")
    assert source.resources() == before


@pytest.mark.parametrize(
    ("message", "kind"),
    [
        ("error: Model is structurally singular, error found sorting equations", InputError),
        ("error: Internal error Module PFPlusExt index Reduction Method failed!", InputError),
        ("M.mo:4:3: error: The language feature X is not supported.", InputError),
        ("error: post-optimization module tearing failed.", BuildError),
        ("error: Error building simulator. Build log: M.c:3:1: error: no memory", BuildError),
    ],
)
def test_an_internal_error_blames_omc_only_if_nothing_blames_the_model(lag, message, kind):
    internal = "SimCode.mo:481:7: error: Internal error SimCode: The model could not be translated"
    assert type(failure(lag, Answer("build", [message, internal]))) is kind
