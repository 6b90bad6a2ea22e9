"""The exported C: how it compiles, what it computes, and what export says of it."""

import json
import re
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kpcosim
from kpcosim.host.compiler import require_compiler
from kpcosim.studies.export import vectors as export_vectors
from tests.sampling.exact import EVENT, STATES, scenario, signal, solve
from tests.sampling.running import run

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-Wdouble-promotion", "-Wshadow"]
SHORT = {"simulation.stop_time": 1.2, "sampling.period": 1e-3}
PREDICTIVE = {**SHORT, "controller.realization": "predictive"}
CASES = {
    "stabilizing": ("boost", SHORT, "single"),
    "consensus": ("buck", {**SHORT, "controller.input_limits": [0, 1e100]}, "single"),
    "stabilizing, node predictor": (
        "boost",
        {**PREDICTIVE, "controller.predictor": "node"},
        "single",
    ),
    "consensus, grid predictor": ("buck", PREDICTIVE, "double"),
}


def build(folder, *arguments):
    subprocess.run([*require_compiler(), *STRICT, *arguments], cwd=folder, check=True)


def build_replay(folder):
    build(folder, "-ffp-contract=off", *folder.glob("*.c"), "-o", "replay", "-lm")
    return lambda *words: subprocess.run(
        [folder / "replay", *words], cwd=folder, capture_output=True, text=True
    )


@pytest.mark.parametrize("case", CASES)
def test_compiles_strictly_stands_alone_and_replays(tmp_path, case):
    name, overrides, precision = CASES[case]
    result = kpcosim.export(name, overrides, to="c", precision=precision, out=tmp_path)
    stem, replay = f"{name}_controller", result.summary["replay"]
    assert [p.name for p in result.paths] == [f"{stem}.h", f"{stem}.c", "replay.c", "vectors.csv"]
    assert (result.status, result.warnings, replay["samples"]) == ("completed", [], 1201)
    if precision == "double":
        assert replay["largest_difference"] <= 1e-12 * replay["input_swing"]
    else:
        assert 0 < replay["largest_difference"] < 1e-3 * replay["input_swing"]
        assert 0 < result.summary["closed_loop"]["gaps"]["V"] < 1e-2

    done = build_replay(tmp_path)()
    assert done.returncode == 0
    assert f"largest difference is {replay['largest_difference']:g}," in done.stdout

    text = "".join(path.read_text() for path in result.paths[:2])
    assert re.findall(r"#include (\S+)", text) == [f'"{stem}.h"', "<math.h>"]
    build(tmp_path, "-c", f"{stem}.c", "-o", "law.o", "-fno-stack-protector", "-fno-sanitize=all")
    symbols = subprocess.check_output(["nm", "-P", "law.o"], cwd=tmp_path, text=True).splitlines()
    kinds = {name.lstrip("_"): kind for name, kind, *_ in map(str.split, symbols)}
    assert {name for name, kind in kinds.items() if kind == "T"} == {f"{stem}_init", f"{stem}_step"}
    assert not set(kinds.values()) & set("bBcCdD")  # no variable outlives a call
    assert {name for name, kind in kinds.items() if kind == "U"} <= {"memcpy", "memset"}


@pytest.fixture(scope="module")
def with_hardware(tmp_path_factory):
    sensors = {"I": {"noise": 0.05}, "V": {"resolution": 0.125}}
    document = scenario("boost", delay_periods=1.4, loss_probability=0.1, sensors=sensors, pwm={})
    document["events"].append({"time": 0.005, "voltage_reference": 381.0})
    document["title"] = 'a */ #error /* ??/ <&"> \u202e\n#error \\'
    folder = tmp_path_factory.mktemp("export")
    return document, folder, kpcosim.export(document, to="c", out=folder)


def test_vectors_are_what_the_law_saw_and_gave(with_hardware):
    document, folder, result = with_hardware
    vectors, table = pd.read_csv(folder / "vectors.csv"), run(document)
    for ours, recorded in {"I": "I_measured", "V": "V_measured", "u": "u_command"}.items():
        assert_allclose(signal(vectors, ours), signal(table, recorded), rtol=1e-15)
    assert vectors["voltage_reference[2]"].tolist() == [380] * 50 + [381] * 51
    assert result.summary["replay"]["largest_difference"] < 1e-15


def test_a_program_written_from_the_header_gets_the_papers_law(with_hardware, tmp_path):
    """Two states, stepped in turn, do not disturb each other. The hostile title stays a comment."""
    _, folder, _ = with_hardware
    document = scenario("boost")
    states, commands, _ = solve(document, run(document)[STATES].to_numpy()[0])
    (tmp_path / "main.c").write_text("""
        #include <complex.h>
        #include <stdio.h>
        #include "scenario_controller.h"
        int main(void) {
            scenario_controller_state state, other;
            scenario_controller_samples s;
            double u[SCENARIO_CONTROLLER_SIZE], lower[4] = {300, 300, 300, 300};
            for (int k = 0; fread(s.current, 8, 4, stdin) && fread(s.voltage, 8, 4, stdin); k++) {
                if (k == 0) scenario_controller_init(&state, &s, NULL);
                if (k == 0) scenario_controller_init(&other, &s, lower);
                scenario_controller_step(&other, &s, u);
                if (k == 0) fwrite(u, 8, 4, stdout);
                scenario_controller_step(&state, &s, u);
                fwrite(u, 8, 4, stdout);
            }
            return 0;
        }\n""")
    build(tmp_path, f"-I{folder}", "main.c", folder / "scenario_controller.c", "-o", "main")
    output = subprocess.check_output([tmp_path / "main"], input=states[:, :8].tobytes())
    lower, *u = np.frombuffer(output).reshape(-1, 4)
    assert_allclose(lower, 1 - 280 / 300, rtol=1e-14)
    assert_allclose(u, commands, rtol=1e-12)


def test_replay_notices_a_wrong_or_a_short_file(with_hardware, tmp_path):
    _, folder, _ = with_hardware
    replay, vectors = build_replay(folder), pd.read_csv(folder / "vectors.csv")
    vectors[:60].to_csv(tmp_path / "short.csv", index=False)
    vectors.loc[70, "u[3]"] += 1e-6
    vectors.to_csv(tmp_path / "wrong.csv", index=False)
    wrong, short = replay(tmp_path / "wrong.csv"), replay(tmp_path / "short.csv")
    assert wrong.returncode == 1 and "1e-06, in u[3] at 0.007 s: BEYOND" in wrong.stdout
    assert short.returncode == 2 and "line 62" in short.stderr
    assert replay("none.csv").returncode == 2


def test_single_precision_is_not_enough_for_a_small_step(tmp_path):
    """A step of 1 mV moves u by 2e-6, and each sample's share of that is lost in rounding."""
    document = scenario("boost") | {"events": [{"time": EVENT, "voltage_reference": 380.001}]}
    result = kpcosim.export(
        document, {"simulation.stop_time": 0.2}, to="c", precision="single", out=tmp_path
    )
    assert result.status == "completed" and "NOT enough" in repr(result)
    assert result.warnings[0].startswith("Single precision is not enough")
    assert build_replay(tmp_path)().returncode == 1


def test_single_precision_is_judged_beyond_the_end_of_the_vectors(tmp_path, monkeypatch):
    """At 10 µs the integrator loses its small steps, and the currents drift apart for seconds."""
    monkeypatch.setattr(export_vectors, "_USUAL_VALUES", 17 * 2000)
    monkeypatch.setattr(export_vectors, "_SAMPLES_AFTER_EVENT", 1000)
    document = scenario("boost") | {"events": [{"time": 0.01, "load_current": [19, 11, 7.5, 22]}]}
    changes = {"sampling.period": 1e-5, "simulation.stop_time": 3}
    result = kpcosim.export(document, changes, to="c", precision="single", out=tmp_path)
    replay, loop = result.summary["replay"], result.summary["closed_loop"]
    assert replay["within_tolerance"] and replay["end_time"] < 0.03
    assert loop["end_time"] == pytest.approx(3) and loop["gaps"]["I"] > 3 * loop["tolerances"]["I"]
    assert "NOT enough" in repr(result) and "in the loop, I is off" in result.warnings[0]
    assert repr(kpcosim.load_result(tmp_path)) == repr(result)


def test_a_long_run_is_cut_after_its_events_or_says_what_it_misses(tmp_path, monkeypatch):
    monkeypatch.setattr(export_vectors, "_USUAL_VALUES", 17 * 10)
    monkeypatch.setattr(export_vectors, "_SAMPLES_AFTER_EVENT", 20)
    result = kpcosim.export(scenario("boost"), to="c", out=tmp_path)
    assert (len(result.tables["vectors"]), result.warnings) == (13 + 20, [])
    monkeypatch.setattr(export_vectors, "_MOST_VALUES", 17 * 10)
    missed, idle = kpcosim.export(scenario("boost"), to="c", out=tmp_path).warnings
    assert "before the event at 0.00123 s" in missed and "hardly moves" in idle


def test_a_loop_that_diverges_is_not_passed_as_good(tmp_path):
    with pytest.warns(RuntimeWarning, match="diverged"):
        result = kpcosim.export("buck", {"sampling.period": 1e-2}, to="c", out=tmp_path)
    assert result.status == "diverged" and result.summary["replay"]["end_time"] < 8


def test_an_export_replaces_an_earlier_one_and_nothing_else(tmp_path):
    (tmp_path / "main.c").write_text("mine")
    kpcosim.export("buck", SHORT, to="c", out=tmp_path)
    with pytest.raises(kpcosim.InputError):
        kpcosim.export("boost", {"controller.K1": -1}, to="c", out=tmp_path)
    assert (tmp_path / "buck_controller.c").exists()

    result = kpcosim.export("boost", SHORT, to="c", out=tmp_path)
    listed = json.loads((tmp_path / "summary.json").read_text())["files"]
    assert {path.name for path in tmp_path.iterdir()} == {*listed, "summary.json", "main.c"}
    assert not list(tmp_path.glob("buck*"))
    assert repr(kpcosim.load_result(tmp_path)) == repr(result)


def test_wrong_arguments_and_no_compiler_write_nothing(tmp_path, no_compiler):
    with pytest.raises(kpcosim.InputError, match="Write 'c' or 'fmu'"):
        kpcosim.export("boost", to="rust", out=tmp_path)
    with pytest.raises(kpcosim.InputError, match="Write 'double' or 'single'"):
        kpcosim.export("boost", to="c", precision="half", out=tmp_path)
    with pytest.raises(kpcosim.BuildError, match="needs a C compiler"):
        kpcosim.export("boost", to="c", out=tmp_path)
    assert not list(tmp_path.iterdir())
