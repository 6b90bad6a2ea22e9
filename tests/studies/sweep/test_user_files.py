"""A sweep gives what `run` gives, and uses a row again only if all that it read is unchanged."""

import pytest

import kpcosim
from kpcosim.host import isolation
from tests.fmi.faulty import faulty_fmu
from tests.studies.sweep.projects import (
    KINDS,
    SCENARIO,
    law,
    peak_of_run,
    peak_of_sweep,
    project,
    with_files,
)
from tests.studies.sweep.support import SHORT, filter_scenario, journal_ids

QUICK = "a package with data"
EACH_KIND = [
    name if name == QUICK else pytest.param(name, marks=pytest.mark.slow) for name in KINDS
]


@pytest.fixture(autouse=True)
def _in_its_own_folder(tmp_path, monkeypatch, runs_only):
    monkeypatch.chdir(tmp_path)


def resumed(file, **options):
    peak, result = peak_of_sweep(file, out="out", **options)
    return peak, result.summary["resumed"]


@pytest.mark.slow
@pytest.mark.parametrize("name", EACH_KIND)
def test_an_edit_gives_new_rows_and_nothing_else_does(name, tmp_path):
    file = project(tmp_path / "project", KINDS[name])
    first = peak_of_run(file)
    assert resumed(file) == (first, 0)
    (tmp_path / "notes.txt").write_text("unread")
    assert resumed(file) == (first, 1)
    project(file.parent, KINDS[name], R=3.0)
    second = peak_of_run(file)
    assert second > 1.1 * first
    assert resumed(file) == (second, 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", EACH_KIND)
def test_a_worker_that_sees_other_files_gets_copies(name, tmp_path):
    """As on another machine, or after an edit during the sweep."""
    file = project(tmp_path / "project", KINDS[name])
    expected = peak_of_run(file)

    def progress(stage, fraction):
        if stage == "checking the cases":
            (file.parent / next(iter(KINDS[name].files))).write_text("spoilt")

    assert peak_of_sweep(file, progress=progress)[0] == expected


@pytest.mark.slow
def test_a_copy_of_a_project_does_not_take_the_originals_rows(tmp_path):
    one = project(tmp_path / "one", KINDS["a module"])
    two = project(tmp_path / "two", KINDS["a module"], R=3.0)
    assert resumed(one) == (peak_of_run(one), 0)
    assert resumed(two) == (peak_of_run(two), 0)
    vary = {"controller.file": ["law.py", "../two/law.py"]}
    both = kpcosim.sweep(one, vary, runs="sampled", workers=1).cases
    assert both["sampled.peak_deviation"].tolist() == [peak_of_run(one), peak_of_run(two)]


@pytest.mark.slow
def test_an_environment_variable_counts(tmp_path, monkeypatch):
    file = project(tmp_path, law("R = float(os.getenv('DAMPING', '2'))"))
    assert [resumed(file)[1] for _ in range(2)] == [0, 1]
    monkeypatch.setenv("DAMPING", "3")
    assert resumed(file) == (peak_of_run(file), 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("top", "cause"),
    [
        ("import sqlite3; sqlite3.connect(HERE / 'gains.db').close()", "opens a database"),
        ("import subprocess; subprocess.run([sys.executable, '-c', ''])", "starts a program"),
        ("open(HERE / 'log', 'a').write('x'); open(HERE / 'log').read()", "also changes it"),
    ],
)
def test_what_cannot_be_watched_is_run_again(tmp_path, top, cause):
    file = project(tmp_path, law(f"R = 2.0\n{top}"))
    (warning,) = (w for w in peak_of_sweep(file, out="out")[1].warnings if "not kept" in w)
    assert cause in warning
    assert not journal_ids(tmp_path / "out")


@pytest.mark.slow
def test_each_case_begins_with_the_laws_own_globals(tmp_path):
    kind = law("import counter\ncounter.loads += 1\nR = 1.0 + counter.loads")
    file = project(tmp_path, with_files(kind, {"counter.py": "loads = 0"}))
    rows = kpcosim.sweep(file, {"sampling.seed": [1, 2, 3]}, runs="sampled", workers=1).cases
    assert set(rows["sampled.peak_deviation"]) == {peak_of_run(file)}


class Constant:
    def init(self, samples):
        with open("u.txt") as file:  # noqa: PTH123
            return float(file.read())

    def step(self, memory, samples):
        return memory, [memory]


@pytest.mark.slow
@pytest.mark.skipif(not isolation.CAN_FORK, reason="elsewhere such a row is never kept")
def test_a_passed_controller_that_reads_a_file_beside_a_third_party_fmu(tmp_path):
    """It runs in a fork of the worker."""
    scenario = filter_scenario(faulty_fmu(tmp_path))

    def sweep(u):
        (tmp_path / "u.txt").write_text(u)
        vary = {"plant.parameters.R": [0.1]}
        result = kpcosim.sweep(scenario, vary, runs="sampled", controller=Constant(), out="out")
        return result.cases["sampled.highest_input"][0], result.summary["resumed"]

    assert [sweep("1"), sweep("1"), sweep("2")] == [(1, 0), (1, 1), (2, 0)]


@pytest.mark.slow
def test_a_file_that_a_string_parameter_of_an_fmu_names_counts(tmp_path):
    variable = (
        '<ScalarVariable name="table" valueReference="999" causality="parameter" '
        'variability="fixed"><String start="t.txt"/></ScalarVariable></ModelVariables>'
    )
    fmu = faulty_fmu(tmp_path, edit=lambda xml: xml.replace("</ModelVariables>", variable))

    def resumed_with(table):
        (tmp_path / "t.txt").write_text(table)
        vary = {"controller.K1": [1.0]}
        result = kpcosim.sweep(filter_scenario(fmu), vary, runs="sampled", out="out")
        return result.summary["resumed"]

    assert [resumed_with(table) for table in "112"] == [0, 1, 0]


@pytest.mark.slow
def test_a_failed_row_is_tried_again(tmp_path):
    fmu = faulty_fmu(tmp_path, "crash")
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="No case has completed. Case 1: .*crashed"):
            result = kpcosim.sweep(
                filter_scenario(fmu), {"controller.K1": [1.0]}, runs="sampled", out="out"
            )
        assert (result.status, result.summary["resumed"]) == ("failed", 0)


@pytest.mark.slow
def test_a_sweep_in_which_no_case_completes_exits_1(shell):
    settings = [word for item in SHORT.items() for word in ("--set", "{}={}".format(*item))]
    vary = ("--vary", "events[1].load_power=1e7,2e7", "--runs", "sampled", "--workers", "1")
    code, _, errors = shell("sweep", "buck", *settings, *vary)
    assert code == 1
    assert "error: No case has completed. Case 1: The sampled run diverged" in errors


@pytest.mark.slow
def test_several_controllers_each_with_its_own_files(tmp_path):
    """Two of them have a gains.py, and the third is Modelica."""
    text = SCENARIO.partition("[controller]")[0].replace(
        "nodes = 1",
        "nodes = 3\nlines = [[1, 2], [2, 3]]\nline_resistance = 0.5\nline_inductance = 1e-4",
    )
    kinds = {"a": KINDS["a module"], "b": KINDS["a module"], "c": KINDS["a Modelica package"]}
    for node, (name, kind) in enumerate(kinds.items(), 1):
        project(tmp_path / name, kind, R=float(node))
        keys = kind.controller.replace('"law.py"', f'"{name}/law.py"').replace('"K"', '"c/K"')
        text += f"[controllers.{name}]\nnodes = [{node}]\nvoltage_reference = 380.0\n{keys}\n"
    file = tmp_path / "s.toml"
    file.write_text(text)
    first = peak_of_run(file)
    assert [resumed(file), resumed(file)] == [(first, 0), (first, 1)]
    project(tmp_path / "b", kinds["b"], R=4.0)
    second = peak_of_run(file)
    assert second != first
    assert resumed(file) == (second, 0)
