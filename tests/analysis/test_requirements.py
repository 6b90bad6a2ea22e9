import json
import re
import shlex

import pytest

import kpcosim
from kpcosim import InputError
from kpcosim.analysis.requirements import Requirement, all_met, judge, stated_limits
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from kpcosim.simulation import runs
from kpcosim.studies.wording import shown_limit, shown_value

SHORT = {"simulation.stop_time": 1.05}


def experiment_with(overrides=SHORT, **limits):
    return assemble(read_scenario("boost", {**overrides, "requirements": limits}))


def judged(overrides=SHORT, **limits):
    with experiment_with(overrides, **limits).opened() as experiment:
        return {each.name: each for each in judge(experiment, runs.sampled(experiment).run())}


def test_limits_take_units():
    typed = {"overshoot": "50 mV", "settling_time": "20ms", "peak_current": "0.1 kA"}
    typed |= {"phase_margin": "45°", "gain_margin": "20 dB", "disk_margin": "30 %"}
    assert stated_limits(experiment_with(**typed)) == pytest.approx(
        dict(zip(typed, [0.05, 0.02, 100, 45, 10, 0.3], strict=True))
    )


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"overshoot": "5 A"}, "requirements.overshoot.*another kind"),
        ({"settling": 1.0}, "Did you mean 'settling_time'"),
        ({"gain_margin": 0.5}, "requirements.gain_margin.*from 1"),
        ({"gain_margin": "1e999 dB"}, "requirements.gain_margin.*from 1"),
        ({"peak_current": -1}, "requirements.peak_current"),
    ],
)
def test_a_wrong_limit_is_refused(limits, message):
    with pytest.raises(InputError, match=message):
        experiment_with(**limits)


def test_a_figure_is_compared_with_its_limit():
    found = judged(peak_deviation=100, peak_current=1)
    assert found["peak_deviation"].met
    assert found["peak_deviation"].shortfall < 0 < found["peak_current"].shortfall
    assert all_met(found.values()) is False
    assert all_met([]) is None


def test_what_cannot_be_evaluated_is_not_met():
    (sharing,) = judged(sharing_error=1e9).values()
    assert (sharing.value, sharing.met) == (None, False)
    diverging = {**SHORT, "simulation.bounds.V": [379.9, 380.1]}
    (peak,) = judged(diverging, peak_deviation=1e9).values()
    assert (peak.value, peak.met, peak.note) == (None, False, "The sampled run diverged.")


def test_the_figures_of_the_loop_are_those_of_margin():
    margin = kpcosim.margin("boost").summary
    found = judged(period_ratio=60, phase_margin=1, gain_margin=1, disk_margin=0, decay_rate=0)
    assert found["period_ratio"].value == pytest.approx(56.15, abs=0.02)
    assert [name for name, each in found.items() if not each.met] == ["period_ratio"]
    for name in ("phase_margin", "gain_margin", "disk_margin"):
        assert found[name].value == pytest.approx(margin[name])


def test_an_unstable_loop_meets_no_requirement_of_the_loop_however_calm_its_run():
    calm = {"events": [], "sampling.period": 6e-3, "simulation.stop_time": 0.1}
    found = judged(calm, settling_time=1, decay_rate=0, period_ratio=1, phase_margin=1)
    assert not any(each.met for each in found.values())


@pytest.mark.usefixtures("runs_only")
@pytest.mark.parametrize("command", [["run", "--runs", "sampled"], ["export", "--to", "c"]])
@pytest.mark.parametrize(("limit", "code"), [("3.1 V", 0), ("3 V", 3)])
def test_a_command_shows_each_and_exits_3_if_one_is_not_met(shell, command, limit, code):
    sets = ["--set", f"requirements.peak_deviation={limit}", "--set", "simulation.stop_time=1.05"]
    exited, output, _ = shell(command[0], "boost", *command[1:], *sets, "--out", "saved")
    assert exited == code
    assert re.search(rf"peak_deviation +at most {limit} +3.03 V +{'NOT ' * bool(code)}met", output)
    assert kpcosim.load_result("saved").requirements_met is (code == 0)


@pytest.mark.slow
@pytest.mark.usefixtures("runs_only")
def test_a_sweep_gives_the_share_that_pass_and_a_command_for_the_worst(shell):
    vary = {"grid.capacitance": "tol:20%", "sampling.period": [1e-4, -1.0]}
    limits = {**SHORT, "requirements.peak_deviation": "3.03 V"}
    result = kpcosim.sweep("boost", vary, limits, runs="sampled", draws=6, workers=1)
    peaks, tally = result.cases["sampled.peak_deviation"], result.summary["requirements"]
    assert list(result.cases["requirements_met"]) == list(peaks <= 3.03)
    assert 0 < tally["share"] == (peaks <= 3.03).sum() / 12 < 0.5
    assert result.requirements_met is False
    command = str(result).splitlines()[-1]
    code, output, _ = shell(*shlex.split(command)[1:], "--runs", "sampled", "--json")
    assert code == 3
    assert json.loads(output)["requirements"][0]["value"] == peaks.max()


def test_a_gain_margin_is_also_shown_in_decibels():
    margin = Requirement(name="gain_margin", limit=10**0.3, value=10, met=True)
    assert shown_limit(margin, {}) == "at least 1.995 (6 dB)"
    assert shown_value(margin, {}) == "10 (20 dB)"


def test_the_voltage_limits_cover_the_buses():
    scenario = {
        "grid": {"converter": "buck", "nodes": 1, "buses": 1, "inductance": 1e-3}
        | {"capacitance": 1e-3, "bus_capacitance": 1e-3, "load_current": [0, 10]}
        | {"lines": [[1, 2]], "line_resistance": 0.2, "line_inductance": 1e-5},
        "controller": {"kind": "droop", "voltage_reference": 48, "droop": 0.1}
        | {"voltage_kp": 1, "voltage_ki": 50, "current_kp": 2, "current_ki": 100},
        "sampling": {"period": 1e-4},
        "simulation": {"stop_time": 0.002},
        "requirements": {"lowest_voltage": "46 V", "highest_voltage": "48 V"},
    }
    with assemble(read_scenario(scenario)).opened() as experiment:
        lowest, highest = judge(experiment, runs.sampled(experiment).run())
    assert (lowest.value, lowest.met) == (pytest.approx(48 - 10 * (0.1 + 0.2)), False)
    assert (highest.value, highest.met) == (pytest.approx(48 - 10 * 0.1), True)
    assert lowest.shortfall > 0 > highest.shortfall
    assert shown_limit(lowest, {}) == "at least 46 V"
