"""The real OMPython against a stand-in omc. The `omc` fixture checks that nothing is left."""

import signal
import subprocess
import sys
import time
from dataclasses import replace

import pytest

from kpcosim.backends import openmodelica
from kpcosim.backends.choice import build_model
from kpcosim.backends.source import ModelicaSource
from kpcosim.base.resources import MODELICA_LIBRARY
from kpcosim.errors import BuildError, InputError
from kpcosim.plants.generated_models import build_grid
from tests.backends.library import fmu_probe, theory


def message(level, text, file="", line=0):
    return {"level": level, "text": text, "file": file, "line": line}


def test_a_build_asks_for_both_interfaces_and_cvode_and_is_then_cached(
    omc, lag, empty_cache, monkeypatch
):
    monkeypatch.setenv("MODELICAPATH", "libraries")
    built = build_model(lag, "auto")
    assert built.backend == "openmodelica"
    assert built.path.is_relative_to(empty_cache)
    assert built.path.read_bytes() == omc.fmu.read_bytes()
    requests = omc.noted("requests")
    assert 'setCommandLineOptions("--fmiFlags=s:cvode")' in requests
    assert 'setCommandLineOptions("--fmuRuntimeDepends=modelica")' in requests
    assert 'setModelicaPath(getModelicaPath() + ":libraries")' in requests
    assert requests[-1].startswith('buildModelFMU(Lag, version="2.0", fmuType="me_cs", ')
    assert omc.noted("loaded") == [str(MODELICA_LIBRARY / "package.mo"), str(lag.path)]

    assert build_model(lag, "openmodelica") == built
    assert omc.noted("requests") == requests


def test_a_new_text_resource_or_version_builds_again(omc, lag):
    table = lag.path.parent / "Resources" / "table.txt"
    table.parent.mkdir()
    table.write_text("1")
    paths = {openmodelica.export(lag)}
    for change in (
        lambda: lag.path.write_text(lag.path.read_text().replace("u - y", "u - 2*y")),
        lambda: table.write_text("2"),
        lambda: omc.follow({"version": "OpenModelica 1.26.0"}),
    ):
        change()
        paths.add(openmodelica.export(lag))
    assert len(paths) == len(omc.builds()) == 4


def test_our_grids_go_to_omc_only_when_asked(omc):
    embedded = build_grid("boost", 1, [], "auto")
    assert (embedded.backend, omc.builds()) == ("embedded", [])

    omc.follow({"fmu": str(embedded.path)})
    built = build_grid("boost", 1, [], "openmodelica")
    assert built.backend == "openmodelica"
    assert omc.builds()[0].startswith("buildModelFMU(Grid,")
    fmu_probe.check_grid(built.path, "boost", [], theory.random_grid("boost", 1, []))


def test_auto_takes_the_embedded_back_end_without_omc(lag, monkeypatch):
    monkeypatch.setattr(openmodelica, "find_omc", lambda: None)
    assert build_model(lag, "auto").backend == "embedded"


def test_odd_paths_and_quoted_names_arrive_as_they_are(omc, tmp_path):
    package = tmp_path / 'Jürgen\'s "new" \\ grids (2)' / "Plants"
    package.mkdir(parents=True)
    (package / "package.mo").write_text(
        "package Plants model '48 V bus' end '48 V bus'; end Plants;"
    )
    fmu = openmodelica.export(ModelicaSource(package, "Plants.'48 V bus'"))
    assert omc.noted("loaded")[-1] == str(package / "package.mo")
    assert omc.builds()[0].startswith("buildModelFMU(Plants.'48 V bus', ")
    assert fmu.name == "Model48_V_bus.fmu"


@pytest.mark.parametrize("name", ["", "My Model", "Lag, version=1", "Lag)", "Lag.", "1st", "Lag\n"])
def test_what_is_no_class_name_never_reaches_omc(omc, lag, name):
    with pytest.raises(InputError, match="no name of a Modelica class"):
        openmodelica.export(replace(lag, model=name))
    assert omc.noted("processes") == []


def test_warnings_are_passed_on_from_the_cache_too(omc, lag):
    said = [message("notification", "Loaded."), message("warning", "Größe has no start value.")]
    omc.follow({"buildModelFMU": {"messages": said}})
    for _ in range(2):
        with pytest.warns(UserWarning) as caught:
            openmodelica.export(lag)
        assert [str(warning.message) for warning in caught] == [
            "OpenModelica, on Lag: Größe has no start value."
        ]
    assert len(omc.builds()) == 1


def test_a_model_error_is_bad_input_with_its_place_and_is_not_cached(omc, lag):
    said = [
        message("error", 'Variable \\"δ\\" not found\\nin scope Lag.', "C:/models/Lag.mo", 5),
        message("error", "Error occurred while flattening model Lag"),
    ]
    omc.follow({"buildModelFMU": {"reply": '""', "messages": said}})
    with pytest.raises(InputError) as caught:
        openmodelica.export(lag)
    assert str(caught.value).splitlines() == [
        "OpenModelica cannot build the model Lag:",
        'C:/models/Lag.mo:5:3: error: Variable "δ" not found',
        "in scope Lag.",
        "error: Error occurred while flattening model Lag",
    ]
    omc.follow({})
    assert openmodelica.export(lag).is_file()


def test_a_build_that_recovers_from_an_error_is_kept_and_says_so(omc, lag):
    said = [
        message("warning", "The initial conditions are over specified."),
        message("error", "Internal error IndexReduction.pantelidesIndexReduction failed!"),
    ]
    loading = {"messages": [message("warning", "Lag uses an old library.")]}
    omc.follow({"loadFile": loading, "buildModelFMU": {"messages": said}})
    with pytest.warns(UserWarning) as caught:
        assert openmodelica.export(lag).read_bytes() == omc.fmu.read_bytes()
    assert [str(warning.message).removeprefix("OpenModelica, on Lag: ") for warning in caught] == [
        *["Lag uses an old library."] * 2,  # for each of the two files
        "warning: The initial conditions are over specified.",
        "error: Internal error IndexReduction.pantelidesIndexReduction failed!",
    ]


@pytest.mark.parametrize(
    ("said", "kind"),
    [
        (["Model is structurally singular, error found sorting equations"], InputError),
        (["Too few equations, under-determined system."], InputError),
        (
            ["Internal error Transformation Module PFPlusExt index Reduction Method failed!"],
            InputError,
        ),
        (["The language feature X is not supported.", "Lag.mo", 4], InputError),
        (["post-optimization module tearing failed."], BuildError),
        (["Error building simulator. Build log: Lag.c:3:1: error: no memory"], BuildError),
    ],
)
def test_an_internal_error_blames_omc_only_if_nothing_blames_the_model(said, kind):
    text, *place = said
    first = (f"{place[0]}:{place[1]}:3: " if place else "") + f"error: {text}"
    internal = (
        "SimCodeMain.mo:481:7: error: Internal error SimCode: The model could not be translated"
    )
    assert type(openmodelica._failure("Lag", "build", [first, internal])) is kind


SINGULAR = [
    message("error", "Internal error pantelidesIndexReduction: System is structurally singular"),
    message("error", "Internal error SimCode: The model could not be translated", "SimCode.mo", 9),
]
SYNTAX = message("error", "Missing token: SEMICOLON", "Lag.mo", 2)
NO_CMAKE = message("error", "Error building simulator. Build log: cmake: not found")


@pytest.mark.parametrize(
    ("script", "kind", "words"),
    [
        ({"loadFile": {"reply": "false", "messages": [SYNTAX]}}, InputError, "Lag.mo:2:3.*SEMI"),
        ({"loadFile": {"reply": "false"}}, BuildError, "has failed"),
        ({"setCommandLineOptions": {"reply": "false"}}, BuildError, "1.20 or later"),
        ({"buildModelFMU": {"reply": '""', "messages": [NO_CMAKE]}}, BuildError, "cmake: not"),
        ({"buildModelFMU": {"reply": '""', "messages": SINGULAR}}, InputError, "is structurally"),
        ({"buildModelFMU": {"reply": '"Lag.fmu"'}}, BuildError, "no whole Lag.fmu"),
        ({"buildModelFMU": {"action": "crash"}}, BuildError, "(?s)crashed.*139.*Stack overflow"),
        ({"start": "crash"}, BuildError, "(?s)crashed.*139.*Stack overflow"),
        ({"version": ""}, BuildError, "--version' gave no answer"),
    ],
)
def test_each_fault_is_told_apart(omc, lag, empty_cache, script, kind, words):
    omc.follow(script)
    with pytest.raises(kind, match=words):
        openmodelica.export(lag)
    assert list(empty_cache.rglob("*.fmu")) == []


def test_a_hung_build_is_stopped(omc, lag, monkeypatch):
    omc.follow({"buildModelFMU": {"action": "hang"}})
    monkeypatch.setenv("KPCOSIM_OMC_TIMEOUT", "2.5")
    with pytest.raises(BuildError, match=r"did not finish in 2\.5 s.*KPCOSIM_OMC_TIMEOUT"):
        openmodelica.export(lag)


@pytest.mark.parametrize("text", ["soon", "0", "-1", "nan", "inf"])
def test_a_limit_that_is_no_time_is_refused(omc, lag, monkeypatch, text):
    monkeypatch.setenv("KPCOSIM_OMC_TIMEOUT", text)
    with pytest.raises(InputError, match="KPCOSIM_OMC_TIMEOUT"):
        openmodelica.export(lag)


BUILD = """
import pathlib, signal, sys
from kpcosim.backends.choice import build_model
from kpcosim.backends.source import ModelicaSource
signal.signal(signal.SIGINT, signal.default_int_handler)
build_model(ModelicaSource(pathlib.Path(sys.argv[1]), "Lag"), "openmodelica")
assert not {"OMPython", "casadi"} & set(sys.modules)
"""


def test_the_caller_imports_no_modelica_tool(omc, lag):
    subprocess.run([sys.executable, "-c", BUILD, lag.path], check=True, timeout=100)


@pytest.mark.parametrize("ending", ["SIGINT", "SIGKILL"])
def test_an_interrupted_or_killed_caller_leaves_nothing(omc, lag, ending):
    omc.follow({"buildModelFMU": {"action": "hang"}})
    command = [sys.executable, "-c", BUILD, lag.path]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as caller:
        while not omc.noted("hanging") and caller.poll() is None:
            time.sleep(0.02)
        assert len(omc.noted("processes")) == 3  # the client, omc and its compiler
        caller.send_signal(signal.Signals[ending])
    assert caller.returncode == -signal.Signals[ending]
    assert omc.leftovers() == []


def test_omc_is_found_on_the_path_and_through_a_link(omc, tmp_path, monkeypatch):
    monkeypatch.setenv("OPENMODELICAHOME", str(tmp_path / "uninstalled"))
    (tmp_path / "omc").symlink_to(omc.home / "bin" / "omc")
    for folder in (omc.home / "bin", tmp_path):
        monkeypatch.setenv("PATH", str(folder))
        assert openmodelica.find_omc() == omc.home / "bin" / "omc"


def test_without_omc_the_message_says_how_to_get_one(lag, tmp_path, monkeypatch):
    monkeypatch.delenv("OPENMODELICAHOME", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(BuildError, match=r"Install OpenModelica.*--backend embedded"):
        build_model(lag, "openmodelica")
