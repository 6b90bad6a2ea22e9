"""Binaries for other machines. Zig's first build takes minutes, so it has a stand-in."""

import json
import struct
import sys
import zipfile

import fmpy
import pytest
from fmpy.validation import validate_fmu

import kpcosim
from kpcosim.host import compiler
from kpcosim.runtime import platforms

# It notes its arguments, and writes the head of a Mach-O library and the name of the target.
ZIG = """
import json, pathlib, struct, sys
words = sys.argv[1:]
with open(pathlib.Path(__file__).with_suffix(".log"), "a") as log:
    print(json.dumps(words), file=log)
target = words[words.index("-target") + 1]
head = struct.pack("<III", 0xFEEDFACF, 0x100000C if "aarch64" in target else 0x1000007, 3)
pathlib.Path(words[words.index("-o") + 1]).write_bytes(head + target.encode())
"""
SHORT = {"simulation.stop_time": 0.01}
on_linux64 = pytest.mark.skipif(fmpy.platform_tuple != "x86_64-linux", reason="names its folders")


@pytest.fixture
def zig_calls(tmp_path, monkeypatch):
    (tmp_path / "zig.py").write_text(ZIG)
    monkeypatch.setattr(platforms, "find_zig", lambda: [sys.executable, str(tmp_path / "zig.py")])
    return lambda: list(map(json.loads, (tmp_path / "zig.log").read_text().splitlines()))


def binaries(path):
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.startswith("binaries/")]
        return {name.removeprefix("binaries/"): archive.read(name) for name in names}


@on_linux64
def test_build_adds_each_binary_once_for_any_cpu(shell, zig_calls):
    names = ["win64", "linux64", "aarch64-linux", "win64"]
    assert shell("build", *(f"--platform={name}" for name in names))[0] == 0
    found = binaries("fmus/BuckRing.fmu")
    assert found["win64/BuckRing.dll"].endswith(b"x86_64-windows-gnu")
    assert b"aarch64-linux-gnu" in found["aarch64-linux/BuckRing.so"]
    assert len(found) == 3 and validate_fmu("fmus/BuckRing.fmu") == []
    assert fmpy.simulate_fmu("fmus/BuckRing.fmu", stop_time=1e-3)["V[1]"][0] > 300
    assert len(zig_calls()) == 4  # for the two rings
    assert all({"cc", "-mcpu=baseline", "-ffp-contract=off"} < set(call) for call in zig_calls())


@on_linux64
def test_export_gives_fmpy_a_universal_binary_for_both_macs(tmp_path, zig_calls):
    wanted = ["darwin64", "aarch64-darwin"]
    result = kpcosim.export("buck", SHORT, to="fmu", platforms=wanted, out=tmp_path / "out")
    found = binaries(result.paths[0])
    universal = found["darwin64/buck_controller.dylib"]
    assert struct.unpack_from(">II", universal) == (0xCAFEBABE, 2)
    parts = {}
    for cpu, _, first, size, alignment in struct.iter_unpack(">5I", universal[8:48]):
        assert first % 2**alignment == 0
        parts[cpu] = universal[first : first + size]
    assert parts[0x100000C] == found["aarch64-darwin/buck_controller.dylib"]
    assert parts[0x1000007][12:].startswith(b"x86_64-macos")


def test_on_arm_the_binary_lies_in_its_own_folder_and_in_fmpys(monkeypatch):
    monkeypatch.setattr(fmpy, "architecture", "aarch64")
    monkeypatch.setattr(fmpy, "platform_tuple", "aarch64-linux")
    assert platforms.binary_files("M", {platforms.own_platform(): b"arm"}) == {
        "binaries/aarch64-linux/M.so": b"arm",
        "binaries/linux64/M.so": b"arm",
    }


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["build", "--platform", "win46"], "Did you mean 'win64'"),
        (["build", "--platform", "win32", "--backend", "openmodelica"], "embedded back end"),
        (["export", "buck", "--to", "c", "--platform", "win32"], "for an FMU"),
    ],
)
def test_a_wrong_request_is_refused_before_any_work(shell, tmp_path, arguments, words):
    code, _, errors = shell(*arguments)
    assert code == 2 and words in errors
    assert not list(tmp_path.iterdir())


def test_with_no_zig_it_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ziglang", None)
    monkeypatch.setenv("PATH", "")
    with pytest.raises(kpcosim.BuildError, match="pip install ziglang"):
        kpcosim.build(platforms="win32", out=tmp_path)


@pytest.mark.parametrize(
    ("words", "added"),
    [("-m ziglang cc", ["-mcpu=baseline"]), ("-m ziglang cc -mcpu=haswell", []), ("cc.py", [])],
)
def test_zig_as_the_usual_compiler_does_not_tune_to_this_cpu(monkeypatch, words, added):
    monkeypatch.setenv("CC", f"{sys.executable} {words}")
    assert compiler.find_compiler() == [sys.executable, *words.split(), *added]
