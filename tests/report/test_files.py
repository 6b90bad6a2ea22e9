"""The user's files are theirs, and a result is saved whole or not at all."""

import json
import os
import shutil
import subprocess
import sys
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import kpcosim
from kpcosim.base.protocols import no_progress
from kpcosim.report import files
from kpcosim.report.ownership import result_files
from kpcosim.studies.procedure import deliver
from tests.paths import ROOT
from tests.report.support import MadeUp, contents

RELEASED = ROOT / "tests" / "project" / "released" / "format-1"
SHORT = ("--set", "simulation.stop_time=0.004", "--set", "events[1].time=0.001")
COMMANDS = {
    "run": ["run", "boost-profile", "--set", "simulation.stop_time=0.004"],
    "margin": ["margin", "single-boost"],
    "check": ["check", "buck", *SHORT],
    "export": ["export", "boost", "--to", "c", "--precision", "single", *SHORT],
}


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_each_file_of_a_command_is_refused_before_the_work(shell, tmp_path, command):
    assert shell(*COMMANDS[command], "--out", "first")[0] == 0
    for name in contents(tmp_path / "first"):
        (folder := tmp_path / f"with-{name}").mkdir()
        (folder / name).write_text("mine")
        code, _, errors = shell(*COMMANDS[command], "--out", folder)
        assert (code, contents(folder)) == (2, {name: b"mine"})
        assert errors.startswith(f"error: {folder / name} ")  # no progress before it
    assert shell(*COMMANDS[command], "--out", folder, "--force")[0] == 0
    assert contents(folder).keys() == contents(tmp_path / "first").keys()


def test_a_result_replaces_its_own_files_and_no_others(tmp_path):
    MadeUp(attachments={"law.c": b"int a;"}).save(tmp_path)
    (tmp_path / "sampled.csv").write_text("mine")
    MadeUp(2.0).save(tmp_path)
    found = contents(tmp_path)
    assert found.keys() == {"rows.csv", "report.html", "summary.json", "sampled.csv"}
    assert (found["rows.csv"], found["sampled.csv"]) == (b"time\n2.0\n", b"mine")


@pytest.mark.parametrize("name", ["rows.csv", "report.html", "summary.json", "law.c"])
def test_an_edit_is_found_whatever_its_size_and_date(tmp_path, name):
    MadeUp(attachments={"law.c": b"int time;"}).save(tmp_path)
    path, state = tmp_path / name, (tmp_path / name).stat()
    path.write_bytes(path.read_bytes().replace(b"ti", b"TI", 1))
    os.utime(path, ns=(state.st_atime_ns, state.st_mtime_ns))
    before = contents(tmp_path)
    with pytest.raises(kpcosim.InputError, match=f"{name} has been changed"):
        MadeUp(2.0).save(tmp_path)
    assert contents(tmp_path) == before
    MadeUp(2.0).save(tmp_path, force=True)
    assert (contents(tmp_path)[name] == before[name]) == (name == "law.c")  # it is in no one's way
    MadeUp(3.0).save(tmp_path)


def test_a_link_is_not_followed_and_a_folder_is_never_replaced(tmp_path):
    (tmp_path / "mine.csv").write_text("mine")
    (tmp_path / "rows.csv").symlink_to("mine.csv")
    with pytest.raises(kpcosim.InputError, match=r"rows\.csv"):
        MadeUp().save(tmp_path)
    MadeUp().save(tmp_path, force=True)
    assert (tmp_path / "mine.csv").read_text() == "mine"
    (tmp_path / "other" / "rows.csv").mkdir(parents=True)
    with pytest.raises(kpcosim.InputError, match="is a folder"):
        MadeUp().save(tmp_path / "other", force=True)


@pytest.mark.parametrize("command", ["run", "margin", "check", "sweep"])
def test_a_copy_of_a_released_result_is_replaced(tmp_path, command):
    shutil.copytree(RELEASED / command, tmp_path / "out", copy_function=shutil.copyfile)
    for path in (tmp_path / "out").iterdir():  # a busy machine may have paused the copy
        os.utime(path, (1e9, 1e9 + 0.01 * (path.suffix == ".csv")))
    MadeUp().save(tmp_path / "out")
    left = contents(tmp_path / "out").keys() - {"sweep-journal.jsonl"}
    assert left == {"rows.csv", "report.html", "summary.json"}


@pytest.mark.parametrize(
    ("edit", "later"),
    [
        (lambda data: data.replace(b"380", b"381"), 1.0),
        (lambda data: data.replace(b"\n", b"\r\n"), 0.0),
        (lambda data: data + b"a remark\n", 0.0),
        (lambda data: data[: data.rindex(b"\n", 0, -1) + 1], 0.0),
    ],
    ids=["newer", "saved by a spreadsheet", "remark", "row deleted"],
)
def test_an_edit_to_a_released_result_shows_in_its_date_or_content(tmp_path, edit, later):
    folder = shutil.copytree(RELEASED / "run", tmp_path / "out")
    (folder / "sampled.csv").write_bytes(edit((folder / "sampled.csv").read_bytes()))
    for path in folder.iterdir():
        os.utime(path, (1e9, 1e9 + later * (path.name == "sampled.csv")))
    with pytest.raises(kpcosim.InputError, match=r"^\S*sampled.csv has been changed.*\nNothing"):
        MadeUp().save(folder)


def test_released_sources_are_kept_since_an_edit_to_them_may_not_show(tmp_path):
    (tmp_path / "law.c").write_text("int edited;")
    summary = {"format": 1, "kpcosim": "0.1.0", "command": "export", "files": ["law.c"]}
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    MadeUp(attachments={"law.c": b"int a;"}).save(tmp_path)
    assert contents(tmp_path).items() >= {"law.c": b"int a;", "law.c.bak": b"int edited;"}.items()


@pytest.mark.parametrize("held", ["report.html", "rows.csv", "summary.json"])
def test_a_file_that_windows_holds_open_costs_neither_result(tmp_path, monkeypatch, held):
    MadeUp().save(tmp_path)
    before, replace = contents(tmp_path), Path.replace

    def as_on_windows(source, target):
        if tmp_path / held in (source, target):
            raise PermissionError(13, "The file is being used by another process")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    with pytest.raises(kpcosim.KpcosimError, match=rf"(?s){held} cannot be.*is in .*new-result"):
        deliver(MadeUp(2.0), tmp_path, False, no_progress)
    after = contents(tmp_path)
    assert {name: data for name, data in after.items() if "new-result" not in name} == before
    assert after["new-result/rows.csv"] == b"time\n2.0\n"


def test_a_full_disk_leaves_the_earlier_result_whole(tmp_path):
    def write(draft):
        (draft / "rows.csv").write_text("half")
        raise OSError(28, "No space left on device")

    MadeUp().save(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(kpcosim.KpcosimError, match="No space left"):
        files.save(tmp_path, {}, write, force=False)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("moves", range(1, 6))
def test_what_a_killed_process_left_half_replaced_is_still_ours(tmp_path, monkeypatch, moves):
    MadeUp().save(tmp_path / "out")
    replace, done = Path.replace, []

    def photographed(source, target):
        if len(done) == moves:
            shutil.copytree(tmp_path / "out", tmp_path / "killed")
        done.append(replace(source, target))

    monkeypatch.setattr(Path, "replace", photographed)
    MadeUp(2.0).save(tmp_path / "out")
    MadeUp(3.0).save(tmp_path / "killed")
    assert (tmp_path / "killed" / "rows.csv").read_text() == "time\n3.0\n"


@pytest.mark.slow
def test_a_result_is_saved_though_no_one_reads_what_is_printed(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "kpcosim", "run", "boost", *SHORT, "--runs", "surrogate"]
    done = subprocess.run([*command, "--out", tmp_path], stdout=writer, stderr=writer)
    os.close(writer)
    assert (done.returncode, kpcosim.load_result(tmp_path).status) == (0, "completed")
    assert (tmp_path / "voltages.png").read_bytes().startswith(b"\x89PNG")


def test_json_is_the_summary_and_an_unmet_requirement_exits_3(shell, tmp_path, monkeypatch):
    command = ("run", "boost", *SHORT, "--runs", "surrogate", "--json")
    code, output, _ = shell(*command)
    assert (code, json.loads(output)["command"], contents(tmp_path)) == (0, "run", {})
    monkeypatch.setattr(kpcosim.RunResult, "requirements_met", False)
    code, output, _ = shell(*command, "--out", "out")
    assert (code, json.loads(output)) == (3, kpcosim.load_result("out").summary)


def test_build_replaces_only_an_fmu_as_it_built_it(shell, tmp_path):
    assert shell("build")[0] == shell("build")[0] == 0
    path = tmp_path / "fmus" / "BuckRing.fmu"
    with zipfile.ZipFile(path, "a") as fmu:
        fmu.comment = b""  # as released
    assert shell("build")[0] == 0
    for comment in (None, b""):
        with zipfile.ZipFile(path, "a") as fmu:
            fmu.writestr("documentation/notes.txt", "mine")
            fmu.comment = fmu.comment if comment is None else comment
        before = contents(tmp_path)
        code, _, errors = shell("build")
        assert (code, "BuckRing.fmu" in errors, contents(tmp_path)) == (2, True, before)
        assert shell("build", "--force")[0] == 0
        assert contents(tmp_path) != before


def test_init_replaces_neither_the_scenario_nor_a_file_that_it_names(shell, tmp_path):
    (tmp_path / "boost-profile.csv").write_text("mine")
    code, _, errors = shell("init", "boost-profile")
    assert (code, contents(tmp_path)) == (2, {"boost-profile.csv": b"mine"})
    assert "boost-profile.csv" in errors
    assert shell("init", "boost-profile", "--force")[0] == 0
    assert shell("init", "boost-profile")[0] == 2
    assert shell("init", "boost-profile", "--out", "second.toml")[0] == 0


def test_two_that_save_at_once_leave_one_whole_result(tmp_path, monkeypatch):
    """Each move is slow, so that they would overlap if they did not take turns."""
    replace = Path.replace
    monkeypatch.setattr(Path, "replace", lambda *paths: time.sleep(0.005) or replace(*paths))
    results = [MadeUp(k, attachments={f"only-{k}.c": b"", "law.c": b"%d" % k}) for k in range(4)]
    with ThreadPoolExecutor(len(results)) as threads:
        list(threads.map(lambda result: result.save(tmp_path), results))
    found = contents(tmp_path)
    last = int(found["law.c"])
    assert found.keys() == {"rows.csv", "report.html", "summary.json", "law.c", f"only-{last}.c"}
    assert all(result_files(tmp_path, tmp_path / "summary.json").values())
