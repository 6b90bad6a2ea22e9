"""Modelica as it lies on a user's disk, and the cache of what was built from it."""

import subprocess
import sys

import fmpy
import pytest

import kpcosim
from kpcosim.errors import InputError
from tests.toolchain.embedded.driving import build, model, opened

RAMP = 'parameter Real k = {} "Gain in Ω·µ";\nReal y; equation der(y) = k;'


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
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text, encoding="utf-8")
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


def test_two_builds_at_once(tmp_path):
    (tmp_path / "M.mo").write_text(model(RAMP.format(5) + f" // {tmp_path}"), encoding="utf-8")
    command = [sys.executable, "-m", "kpcosim", "build", "M.mo", "--backend", "embedded", "--out"]
    builds = [subprocess.Popen([*command, out], cwd=tmp_path) for out in "ab"]
    assert [each.wait(120) for each in builds] == [0, 0]
    assert (tmp_path / "a/M.fmu").read_bytes() == (tmp_path / "b/M.fmu").read_bytes()
    assert slope(tmp_path / "a/M.fmu") == pytest.approx(5)
