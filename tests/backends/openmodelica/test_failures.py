"""What a user is told when the real omc gives no FMU."""

import socket

import pytest

from kpcosim.backends import openmodelica
from kpcosim.backends.choice import build_model
from kpcosim.backends.source import ModelicaSource
from kpcosim.errors import BuildError, InputError

pytestmark = pytest.mark.openmodelica


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("Real y\nequation y = 1;", r"cannot load .*\n.*M\.mo:3:\d+: error: Missing token"),
        ("Real y;\nequation y = missing;", r"cannot build .*\n.*M\.mo:3:\d+: .*missing not found"),
        ("Real y, z; equation der(y) = z;", "under-determined"),
        ("Real x, y, z; equation x = 1; 2*x = time; der(y) = z;", "imbalanced|singular"),
    ],
    ids=["syntax", "name", "too few equations", "singular"],
)
def test_a_mistake_in_the_model_is_bad_input(model, empty_cache, body, words):
    with pytest.raises(InputError, match=words):
        openmodelica.export(model(body))
    assert list(empty_cache.rglob("*.fmu")) == []


def test_a_class_that_is_not_there_is_named(lag):
    with pytest.raises(InputError, match=r"no class Lag in .*M\.mo"):
        openmodelica.export(ModelicaSource(lag.path, "Lag"))


def test_auto_gives_the_reasons_of_both_back_ends(clocked):
    clocked.path.write_text(clocked.path.read_text().replace("y = hold(n);", ""))
    with pytest.raises(InputError, match=r"(?s)does not cover.*was tried.*under-determined"):
        build_model(clocked)


def test_a_failing_c_compiler_is_no_fault_of_the_model(lag, empty_cache, monkeypatch):
    monkeypatch.setenv("CMAKE_C_COMPILER_LAUNCHER", "false")
    with pytest.raises(BuildError, match=r"(?s)C compiler or CMake.*Error building simulator"):
        openmodelica.export(lag)


@pytest.fixture
def proxy(monkeypatch):
    """A port on this machine at which any download of omc's would arrive."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        for variable in ("http_proxy", "https_proxy", "all_proxy"):
            monkeypatch.setenv(variable, f"http://127.0.0.1:{server.getsockname()[1]}")
        for variable in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(variable, raising=False)
        monkeypatch.setenv("KPCOSIM_OMC_TIMEOUT", "120")  # the port never answers
        yield server


@pytest.mark.parametrize(
    ("body", "advice"),
    [
        (
            'Modelica.Units.SI.Voltage v = 1; annotation(uses(Modelica(version = "4.0.0")));',
            "Modelica is not installed.*Standard Library.*Download it from",
        ),
        ("import Modelica.Units.SI; SI.Voltage v = 1;", "Modelica is not installed"),
        ("Real x = Modelica.Constants.pi;", "Modelica is not installed"),
        (
            'Buildings.Battery battery; annotation(uses(Buildings(version = "9.0.0")));',
            "If Buildings is a library, it is not installed.*--library",
        ),
    ],
    ids=["uses", "import", "constant", "another library"],
)
def test_a_missing_library_is_named_and_not_downloaded(model, no_libraries, proxy, body, advice):
    with pytest.raises(InputError, match=advice):
        openmodelica.export(model(body))
    with pytest.raises(BlockingIOError):
        proxy.accept()


def test_a_name_of_an_older_standard_library_is_explained(model, no_libraries):
    (no_libraries / "Modelica 4.0.0.mo").write_text("package Modelica end Modelica;")
    with pytest.raises(InputError, match="from version 3"):
        openmodelica.export(model("Modelica.SIunits.Voltage v = 1;"))


def test_a_slip_within_a_loaded_library_is_no_missing_library(model):
    with pytest.raises(InputError, match=r"Microgrid\.SI\.Volt not found in scope M\.$"):
        openmodelica.export(model("Microgrid.SI.Volt v = 1;"))
