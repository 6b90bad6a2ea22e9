import json
import shlex
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import psutil
import pytest

from kpcosim.backends.source import ModelicaSource


class StandIn:
    """An installation of the stand-in omc, and what it has noted."""

    def __init__(self, home, temporary):
        self.home, self.temporary = home, temporary
        self.fmu = home / "made.fmu"
        launcher = home / "bin" / "omc"
        launcher.parent.mkdir(parents=True)
        command = [sys.executable, str(Path(__file__).with_name("stand_in_omc.py")), str(home)]
        launcher.write_text(f'#!/bin/sh\nexec {shlex.join(command)} "$@"\n')
        launcher.chmod(0o755)
        with zipfile.ZipFile(self.fmu, "w") as archive:
            archive.writestr("modelDescription.xml", "<fmiModelDescription/>")
        self.follow({})

    def follow(self, script):
        usual = {"version": "OpenModelica 1.25.0", "fmu": str(self.fmu)}
        (self.home / "script.json").write_text(json.dumps(usual | script))

    def noted(self, name):
        file = self.home / name
        return [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []

    def builds(self):
        return [request for request in self.noted("requests") if request.startswith("buildModel")]

    def leftovers(self):
        """Processes and temporary files that remain. A killed process takes a moment to go."""
        deadline = time.monotonic() + 20
        while True:
            left = [*filter(_is_running, self.noted("processes")), *self.temporary.iterdir()]
            if not left or time.monotonic() > deadline:
                return left
            time.sleep(0.02)


def _is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.fixture
def omc(tmp_path, monkeypatch, empty_cache):
    if sys.platform == "win32":
        pytest.skip("the stand-in omc starts from a shell script")
    temporary = tmp_path / "temporary"
    temporary.mkdir()
    monkeypatch.setenv("TMPDIR", str(temporary))
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    monkeypatch.setenv("OPENMODELICAHOME", str(tmp_path / "Open Modelica"))
    monkeypatch.setenv("KPCOSIM_OMC_TIMEOUT", "100")
    stand_in = StandIn(tmp_path / "Open Modelica", temporary)
    yield stand_in
    assert stand_in.leftovers() == []


@pytest.fixture
def lag(tmp_path):
    file = tmp_path / "models" / "Lag.mo"
    file.parent.mkdir()
    file.write_text(
        "model Lag\n  input Real u(start = 1);\n  output Real y(start = 0, fixed = true);\n"
        "equation\n  der(y) = u - y;\nend Lag;\n"
    )
    return ModelicaSource(file, "Lag")
