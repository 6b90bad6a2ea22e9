"""What a killed command leaves is removed by a later one, and what a live one uses never is."""

import subprocess
import sys
import tempfile

import pytest

from kpcosim.host import scratch
from kpcosim.host.scratch import Scratch
from tests.report.support import MadeUp

PROGRAM = """
import sys, tempfile
from pathlib import Path
from kpcosim.host import cache, scratch

def wait(folder):
    print("ready", flush=True)
    sys.stdin.read()

with scratch.confined(), scratch.Scratch(), scratch.Scratch(Path(sys.argv[1]), ".kpcosim-draft-"):
    tempfile.mkdtemp()
    cache.cached("test", ["content"], wait)
"""


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def test_in_the_temporary_folder_the_cache_and_a_result(tmp_path, temporary, empty_cache, shell):
    (out := tmp_path / "out").mkdir()

    def left_after_a_command():
        assert shell("init", "buck", "--force")[0] == 0
        MadeUp().save(out)
        found = (temporary.iterdir(), empty_cache.glob("*/*.draft"), out.glob(".*"))
        return [len(list(each)) for each in found]

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", PROGRAM, out], **pipes) as process:
        assert process.stdout.readline().strip() == b"ready"
        assert left_after_a_command() == [2, 1, 1]
        process.kill()
    assert left_after_a_command() == [0, 0, 0]
    assert tempfile.gettempdir() == str(temporary)


def test_a_look_at_a_folder_that_is_just_being_removed_leaves_nothing(temporary, monkeypatch):
    ending = Scratch()
    is_locked = scratch._is_locked
    monkeypatch.setattr(scratch, "_is_locked", lambda file: ending.remove() or is_locked(file))
    scratch.is_abandoned(ending.path)
    assert not list(temporary.iterdir())


def test_only_our_own_abandoned_folders_go(temporary):
    (temporary / "kpcosim-notes").mkdir()
    with Scratch() as live:
        Scratch().abandon()
        with Scratch() as later:
            assert set(temporary.iterdir()) == {temporary / "kpcosim-notes", live, later}
