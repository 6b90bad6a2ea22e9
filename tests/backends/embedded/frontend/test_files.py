"""Modelica as it lies on a user's disk, and the cache of what was built from it."""

import os
import subprocess
import sys

import fmpy
import pytest

import kpcosim
from kpcosim.backends.embedded.frontend.flattening import flatten
from kpcosim.backends.source import ModelicaSource
from kpcosim.errors import InputError
from tests.backends.embedded.driving import build, model, opened
from tests.backends.embedded.frontend.solving import flat, solved, values

RAMP = 'parameter Real k = {} "Gain in Ω·µ";\nReal y; equation der(y) = k;'


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")


def slope(path):
    with opened(path) as fmu:
        return fmu.start().step(1.0)["y"]


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_encodings(tmp_path, encoding, newline):
    text = model(RAMP.format(3).replace("Ω", "°")).replace("\n", newline)
    (tmp_path / "M.mo").write_bytes(text.encode(encoding))
    (path,) = kpcosim.build(tmp_path / "M.mo", backend="embedded", out=tmp_path)
    assert slope(path) == pytest.approx(3)
    assert fmpy.read_model_description(path).modelVariables[0].description == "Gain in °·µ"


def test_a_package_folder_with_a_library(tmp_path):
    files = {
        "Plant/package.mo": "package Plant end Plant;",
        "Plant/Parts/package.mo": "within Plant; package Parts end Parts;",
        "Plant/Parts/Ramp.mo": "within Plant.Parts; model Ramp extends Lib.Base(k = 4); end Ramp;",
        "libraries/Lib 1.0/package.mo": f"package Lib model Base {RAMP.format(1)} end Base;"
        "end Lib;",
    }
    write(tmp_path, files)
    wanted = tmp_path / "Plant", "Plant.Parts.Ramp"
    with pytest.raises(InputError, match="Lib"):
        kpcosim.build(*wanted, backend="embedded", out=tmp_path)
    (path,) = kpcosim.build(
        *wanted, libraries=[tmp_path / "libraries"], backend="embedded", out=tmp_path
    )
    assert slope(path) == pytest.approx(4)


def test_names_and_texts_stay_text(tmp_path):
    body = r"""Real y "</x> */ ??/ \" %n"; Real 'a"*/\\' = 2; equation der(y) = 'a"*/\\';
        assert(y < 9, "\"); exit(3); /* ??/");"""
    path = build(tmp_path, model(body))
    assert slope(path) == pytest.approx(2)
    assert fmpy.read_model_description(path).modelVariables[0].description == '</x> */ ??/ " %n'


def test_the_cache_goes_by_content(tmp_path):
    first = build(tmp_path, model(RAMP.format(1)))
    written = first.stat().st_mtime_ns
    assert slope(build(tmp_path, model(RAMP.format(2)))) == pytest.approx(2)
    (tmp_path / "elsewhere").mkdir()
    assert build(tmp_path / "elsewhere", model(RAMP.format(1))).stat().st_mtime_ns == written


@pytest.mark.slow
def test_two_builds_at_once(tmp_path):
    (tmp_path / "M.mo").write_text(model(RAMP.format(5) + f" // {tmp_path}"), encoding="utf-8")
    command = [sys.executable, "-m", "kpcosim", "build", "M.mo", "--backend", "embedded", "--out"]
    builds = [subprocess.Popen([*command, out], cwd=tmp_path) for out in "ab"]
    assert [each.wait(120) for each in builds] == [0, 0]
    assert (tmp_path / "a/M.fmu").read_bytes() == (tmp_path / "b/M.fmu").read_bytes()
    assert slope(tmp_path / "a/M.fmu") == pytest.approx(5)


@pytest.fixture
def home(tmp_path, monkeypatch):
    """OpenModelica's folder of libraries, with nothing else on the search path."""
    for variable in ("MODELICAPATH", "OPENMODELICALIBRARY", "OPENMODELICAHOME"):
        monkeypatch.delenv(variable, raising=False)
    for variable in ("HOME", "APPDATA"):
        monkeypatch.setenv(variable, str(tmp_path))
    return tmp_path / ".openmodelica" / "libraries"


def library(folder, k):
    return {f"{folder}/package.mo": f"package Lib constant Real k = {k}*Base.one; end Lib;"}


def test_libraries_are_found_with_no_flag(tmp_path, home, monkeypatch):
    write(
        home, library("Lib 3.2.3+maint.om", 3) | library("Lib 4.0.0", 4) | library("Lib 10.0", 10)
    )
    write(home, {"Base 1.0.mo": "package Base constant Real one = 1; end Base;"})
    uses = 'Real y = Lib.k; annotation (uses(Lib(version = "{}")));'
    assert solved(tmp_path, "Real y = Lib.k;")["y"] == 10
    assert solved(tmp_path, uses.format("4.0.0"))["y"] == 4
    assert solved(tmp_path, uses.format("3.2.1"))["y"] == 3
    write(tmp_path, library("mine/Lib", 7))
    monkeypatch.setenv("MODELICAPATH", f"{tmp_path / 'missing'}{os.pathsep}{tmp_path / 'mine'}")
    assert solved(tmp_path, "Real y = Lib.k;")["y"] == 7


@pytest.mark.parametrize("name", ["Ramp", "Plant.Ramp"])
@pytest.mark.parametrize("folder", ["Plant", "elsewhere"])
def test_a_file_within_a_package(tmp_path, folder, name):
    files = {"Plant/package.mo": "package Plant constant Real k = 3; end Plant;"}
    write(tmp_path, files | {f"{folder}/Ramp.mo": "within Plant; model Ramp Real y = k; end Ramp;"})
    source = ModelicaSource(tmp_path / folder / "Ramp.mo", name, (tmp_path / "Plant",))
    assert values(flatten(source))["y"] == 3


def test_only_the_files_that_are_used_are_read(tmp_path, home):
    files = {"Lib/package.mo": "package Lib end Lib;", "Lib/Broken.mo": "model Broken ("}
    write(home, files | {"Lib/Good.mo": "within Lib; model Good Real y = 2; end Good;"})
    assert solved(tmp_path, "extends Lib.Good;")["y"] == 2
    with pytest.raises(InputError, match=r"Broken\.mo:1: "):
        flat(tmp_path, model("extends Lib.Broken;"))


@pytest.mark.parametrize("count", [1, 250], ids=["by content", "by size and time"])
def test_the_cache_key_follows_the_libraries_that_are_named(tmp_path, home, count):
    write(home, {f"Lib/Part{i}.mo": "" for i in range(count)} | library("Lib", 1))
    write(tmp_path, {"M.mo": model("Real y = Lib.k; // Other")})
    source = ModelicaSource(tmp_path / "M.mo", "M")
    before = source.content()
    write(home, {"Other.mo": "package Other end Other;"})
    assert source.content() == before
    write(home, {"Lib/Part0.mo": "changed"})
    assert source.content() != before


def test_a_resource_of_a_package(tmp_path, home):
    services = """package ModelicaServices package ExternalReferences function loadResource
        input String uri; output String path; end loadResource; end ExternalReferences;
        end ModelicaServices;"""
    write(home, {"ModelicaServices.mo": services, "Lib/package.mo": "package Lib end Lib;"})
    body = """import Lib; parameter String file =
        ModelicaServices.ExternalReferences.loadResource("modelica://Lib/Resources/a%20b.txt");"""
    path = flat(tmp_path, model(body)).declarations["file"].binding.value
    assert path == (home / "Lib/Resources/a b.txt").resolve().as_posix()
