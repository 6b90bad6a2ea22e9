"""Limits of a bus under droop control, against the figures of an independent implementation."""

import json
import shlex
from pathlib import Path

import pytest
from matplotlib import pyplot

import kpcosim

BUS = Path(__file__).with_name("bus.toml")
LOAD = "events[1].load_power[3]"
SET_FLOOR = ("--set", "requirements.lowest_voltage=365")
FLOOR = {"requirements.lowest_voltage": 365.0}


def said(result):
    return " ".join(statement.text for statement in result.answer())


def test_the_largest_load_under_a_voltage_requirement(shell):
    options = (*SET_FLOOR, "--json", "--out", "out")
    code, output, _ = shell("limit", BUS, "--vary", f"{LOAD}=6kW:6.5kW", *options)
    summary = json.loads(output)
    assert code == 0
    assert summary["limit"] == pytest.approx(6250, rel=0.005)
    assert summary["cause"].startswith("lowest_voltage is not met")

    result = kpcosim.load_result("out")
    (change,) = result.record.changes
    assert result.limit < change.failing.value <= 1.005 * result.limit
    assert change.passing.merits["lowest_voltage"] >= 365 > change.failing.merits["lowest_voltage"]
    lowest = [result.tables[side]["V[3]"].min() for side in ("passing", "failing")]
    assert 365.2 > lowest[0] > lowest[1] > 364.8
    assert result.trials["passes"].tolist() == (result.trials["value"] <= result.limit).tolist()
    assert f"passes up to {result.limit:,.0f} W" in said(result)
    assert set(result.plot()) == {"trials", "runs"}
    pyplot.close("all")
    assert shell(*shlex.split(change.failing.command)[1:], "--runs", "sampled")[0] == 3


@pytest.mark.slow
def test_the_largest_load_at_which_the_loop_is_stable():
    fractions = []
    result = kpcosim.limit(BUS, {LOAD: (30e3, 4e3)}, progress=lambda _, x: fractions.append(x))
    assert 0.995 * 19943 <= result.limit <= 19943
    assert result.cause.startswith("The loop is unstable")
    assert fractions == sorted(fractions)
    assert 0.8 < fractions[-1] <= 1


@pytest.mark.slow
def test_a_limit_from_above_at_which_the_scenario_is_refused():
    """At rest the first converter's source must give V + R I, with V = V* - droop I."""
    quiet = {"events[1].load_power[3]": 2000.0}
    current = kpcosim.run(BUS, quiet, runs="sampled").sampled.filter(like="I[").iloc[0].min()
    result = kpcosim.limit(BUS, "grid.source_voltage=300V:600V", quiet)
    assert result.limit == pytest.approx(380 - (0.4 - 0.1) * current, rel=0.005)
    assert "passes down to" in said(result)
    assert result.cause.startswith("The scenario is refused")


@pytest.mark.slow
def test_a_key_of_whole_numbers():
    settings = {"sampling.sensors.V.range": [0, 500], "requirements.highest_voltage": 379.5}
    result = kpcosim.limit(BUS, {"sampling.sensors.V.bits": "4:16"}, settings)
    assert result.record.changes[0].failing.value == result.limit - 1
    for bits, met in ((result.limit, True), (result.limit - 1, False)):
        run = kpcosim.run(BUS, settings | {"sampling.sensors.V.bits": int(bits)}, runs="sampled")
        assert run.requirements_met is met


@pytest.mark.slow
@pytest.mark.parametrize(
    ("vary", "code", "words", "changes"),
    [
        (f"{LOAD}=3000:5000", 0, "Both ends pass", 0),
        (f"{LOAD}=7000:9000", 3, "Both ends fail", 0),
        (f"{LOAD}=2e5:3e5", 1, "Both ends fail", 0),
        ("controller.current_kp=0.01:100", 0, "Passing is not monotone", 2),
    ],
)
def test_no_limit_is_given_unless_one_end_passes(shell, vary, code, words, changes):
    ended, output, _ = shell("limit", BUS, "--vary", vary, *SET_FLOOR)
    summary = kpcosim.load_result("results/bus-limit").summary
    assert (ended, summary["limit"], len(summary["changes"])) == (code, None, changes)
    assert words in " ".join(output.split())


def test_ctrl_c_keeps_the_values_so_far_and_names_no_limit(tmp_path):
    def progress(stage, fraction):
        if fraction > 0.1:
            raise KeyboardInterrupt

    with pytest.raises(kpcosim.Interrupted):
        kpcosim.limit(BUS, {LOAD: "4e3:12e3"}, FLOOR, out=tmp_path, progress=progress)
    result = kpcosim.load_result(tmp_path)
    assert (result.status, result.limit) == ("failed", None)
    assert result.trials["passes"].tolist() == [True, False]
    assert said(result).startswith("The search has not ended.")


@pytest.mark.parametrize(
    ("vary", "complaint"),
    [
        ({}, "for one key"),
        ({LOAD: "1:2", "grid.capacitance": "1:2"}, "for one key"),
        ({LOAD: "1,2"}, "Write LOW:HIGH"),
        ({LOAD: "lin:1:2:3"}, "Write LOW:HIGH"),
        ({LOAD: (0, float("inf"))}, "finite numbers"),
        ({LOAD: "2kW:2000W"}, "same value at both ends"),
        ({LOAD: "1V:2V"}, "load_power"),
        ({"grid.capacitence": "1:2"}, "Did you mean 'capacitance'"),
        ({"controller.kind": "1:2"}, "controller.kind"),
    ],
)
def test_bad_input_writes_nothing(vary, complaint, tmp_path):
    with pytest.raises(kpcosim.InputError, match=complaint):
        kpcosim.limit(BUS, vary, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
