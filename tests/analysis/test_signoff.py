"""No requirement is met by a figure that means something else, and bad news comes first."""

import copy
import json

import numpy as np
import pytest

import kpcosim
from kpcosim.studies.margin import survival
from tests.analysis.test_random_figures import Follows, Ignores, phases_model

pytestmark = [
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),
    pytest.mark.usefixtures("runs_only"),
]

ONE_BUCK = {
    "grid": {"converter": "buck", "nodes": 1, "inductance": 1e-3, "capacitance": 1e-3}
    | {"resistance": 0.05, "load_conductance": 0.1},
    "controller": {"kind": "python", "voltage_reference": 48.0},
    "sampling": {"period": 2e-4},
    "simulation": {"stop_time": 0.1},
    "events": [{"time": 0.01, "load_current": -4.0}],
}
FEEDER = {
    "grid": {"converter": "buck", "nodes": 1, "buses": 2, "inductance": 1e-3, "capacitance": 1e-3}
    | {"bus_capacitance": 1e-4, "load_power": [0, 100, 200], "lines": [[1, 2], [1, 3]]}
    | {"line_resistance": 0.2, "line_inductance": 1e-5},
    "controller": {"kind": "droop", "voltage_reference": 48, "droop": 0.1}
    | {"voltage_kp": 1, "voltage_ki": 200, "current_kp": 4, "current_ki": 1000},
    "sampling": {"period": 1e-4},
    "simulation": {"stop_time": 0.1},
    "events": [{"time": 0.01, "line_closed": [1, 0]}],
    "requirements": {"lowest_voltage": 40, "highest_voltage": 60, "peak_deviation": 10}
    | {"overshoot": 10, "regulation_error": 5, "settling_time": 1, "peak_current": 50},
}
COLLAPSE = {
    "grid": {"converter": "buck", "nodes": 2, "source_voltage": 54.0, "inductance": 0.5e-3}
    | {"capacitance": 2.2e-3, "resistance": 0.02, "load_conductance": 0.05, "load_power": 200.0}
    | {"lines": [[1, 2]], "line_resistance": 0.05, "line_inductance": 1e-5},
    "controller": {"kind": "consensus", "voltage_reference": 48.0, "links": [[1, 2]]}
    | {"M": 5.0, "K": 0.5, "washout_time": 0.05},
    "sampling": {"period": 1e-4},
    "simulation": {"stop_time": 0.05},
    "events": [{"time": 0.01, "load_power": 1300.0}],
}


class Source(kpcosim.Law):
    """48.24 V at 4.8 A, behind 0.5 Ω. It reads no reference."""

    def init(self, samples):
        return np.zeros(1)

    def step(self, memory, samples):
        return memory, 48.24 + 0.5 * (4.8 - samples["I"])


def sampled(scenario, overrides=None, controller=None):
    return kpcosim.run(scenario, overrides, runs="sampled", controller=controller)


def requirements(result):
    return {each.name: each for each in result.record.requirements}


def first_sentence(result):
    return next(iter(result.answer())).text


def phases(folder, inputs, outputs, reference, signal="V"):
    """A converter of 12 V whose load falls by 1 A."""
    (folder / "Phases.mo").write_text(phases_model(inputs, outputs))
    plant = {"modelica": str(folder / "Phases.mo"), "model": "Phases"}
    plant["parameters"] = {"L": [1e-3] * inputs, "C": 1e-3, "G": 0.0, "level": 12.0}
    plant["signals"] = {"u": "u", signal: "v", "I": "i", "load_current": "load"}
    return {
        "plant": plant,
        "controller": {"kind": "python", **reference},
        "sampling": {"period": 1e-4},
        "simulation": {"stop_time": 0.1},
        "events": [{"time": 0.001, "load_current": -1.0}],
        "requirements": {"overshoot": 0.1, "regulation_error": 1.0},
    }


def test_a_law_that_reads_no_reference_is_measured_from_it_and_settles_away_from_it():
    result = sampled(ONE_BUCK, {"requirements.overshoot": 4.0}, Source())
    merits = result.merits["sampled"]
    assert merits["overshoot"] == pytest.approx(4.090, abs=1e-3)
    assert merits["regulation_error"] == pytest.approx(4 * 0.55 / 1.055)
    assert merits["settling_time"] == pytest.approx(0.0123, rel=0.01)
    assert first_sentence(result) == "The requirement is not met: overshoot."


@pytest.mark.parametrize("signal", ["V", "y"])
def test_two_inputs_share_one_output(tmp_path, signal):
    result = sampled(phases(tmp_path, 2, 1, {"voltage_reference": 12.0}, signal), None, Follows())
    found = requirements(result)
    assert found["regulation_error"].value == pytest.approx(0.5)  # 1 A through two times 1 Ω
    peak = result.sampled.filter(like=signal).max().item()
    assert found["overshoot"].value == pytest.approx(peak - 12, rel=0.002)
    assert (found["overshoot"].met, found["overshoot"].note) == (False, "")


def test_inputs_with_the_same_reference_share_an_output(tmp_path):
    scenario = phases(tmp_path, 4, 2, {"voltage_reference": [12.0, 5.0, 12.0, 5.0]})
    assert sampled(scenario, None, Follows()).merits["sampled"]["regulation_error"] == (
        pytest.approx(0.5)
    )


@pytest.mark.parametrize(
    ("inputs", "outputs", "reference", "words", "note"),
    [
        (2, 1, {}, "from the final value", "output's final value"),
        (3, 2, {"voltage_reference": [12.0, 11.0, 10.0]}, "from the final value", "final value"),
        (1, 2, {"voltage_reference": 12.0}, "V[1] only", "V[1] only"),
    ],
)
def test_another_meaning_is_named(tmp_path, inputs, outputs, reference, words, note):
    law = Ignores()
    law.level = 12.0
    scenario = phases(tmp_path, inputs, outputs, reference)
    result = sampled(scenario, {"plant.parameters.G": 0.1}, law)
    assert f"overshoot ({words})" in str(result)
    assert result.summary["runs"]["sampled"]["meanings"]["peak_deviation"] == words
    assert note in requirements(result)["overshoot"].note


def test_a_reference_that_cannot_be_followed_gives_an_upper_bound(tmp_path, monkeypatch):
    times = np.linspace(0, 0.1, 3001)
    reference = 48 + np.random.default_rng(0).uniform(-1, 1, len(times)) * (times > 0)
    rows = np.column_stack([times, reference])
    np.savetxt(tmp_path / "V.csv", rows, "%.17g", ",", header="time,voltage_reference", comments="")
    profile = {"profiles": [{"file": str(tmp_path / "V.csv")}]}
    exact = sampled(ONE_BUCK, profile | {"simulation.record_interval": 0.1 / 30_000}, Source())
    held = reference[np.searchsorted(times, exact.sampled["time"] + 1e-12) - 1]
    peak = abs(exact.sampled["V[1]"] - held).max()
    assert exact.merits["sampled"]["peak_deviation"] == pytest.approx(peak, rel=1e-3)


def test_the_mean_that_consensus_regulates_is_named():
    result = sampled(
        COLLAPSE, {"events[1].load_power": [200, 400], "requirements.regulation_error": 9}
    )
    V = result.sampled[["V[1]", "V[2]"]].iloc[-1]
    merits = result.merits["sampled"]
    assert merits["regulation_error"] == pytest.approx(abs(V.mean() - 48))
    assert merits["largest_regulation_error"] == pytest.approx(abs(V - 48).max())
    assert "regulation error (weighted mean)" in str(result)
    assert "weighted mean" in requirements(result)["regulation_error"].note


@pytest.mark.slow
def test_a_lost_load_fails_each_requirement_on_a_voltage_and_opens_the_answer():
    result = sampled(FEEDER)
    assert [name for name, each in requirements(result).items() if each.met] == ["peak_current"]
    lost = "The load at node 3 (200 W) has lost its supply from 0.01 s on"
    assert first_sentence(result).startswith(lost)
    assert "allow_lost_supply = [3]" in requirements(result)["lowest_voltage"].note
    assert first_sentence(kpcosim.compare([sampled(COLLAPSE), result])).endswith(
        first_sentence(result)
    )
    assert first_sentence(kpcosim.margin(FEEDER)).startswith(lost)


@pytest.mark.parametrize(("allowed", "met"), [(True, True), ([3], True), ([2], False), ([], False)])
def test_a_scenario_may_allow_the_loss(allowed, met):
    result = sampled(FEEDER, {"requirements.allow_lost_supply": allowed})
    assert result.requirements_met is met
    assert ("as the scenario allows" in " ".join(str(result).split())) is met
    assert "voltage range (nodes with supply)" in str(result)


@pytest.mark.parametrize(("allowed", "message"), [([4], "names node 4"), (3, "list of nodes")])
def test_a_wrong_node_to_lose_is_refused(allowed, message):
    with pytest.raises(kpcosim.InputError, match=f"allow_lost_supply.*{message}"):
        sampled(FEEDER, {"requirements.allow_lost_supply": allowed})


@pytest.mark.parametrize(
    ("later", "lost"),
    [
        ([], []),
        ([{"time": 0.02, "load_current": [0, 0, 3]}], [(0.02, None, {"load_current": 3})]),
        ([{"time": 0.02, "line_closed": 1, "load_power": [0, 100, 50]}], []),
        (
            [{"time": 0.02, "load_power": [0, 100, 50]}, {"time": 0.021, "line_closed": 1}],
            [(0.02, 0.021, {"load_power": 50})],
        ),
    ],
)
def test_a_node_without_supply_is_a_lost_load_only_while_it_has_a_load(later, lost):
    scenario = copy.deepcopy(FEEDER)
    scenario["events"][0]["load_power"] = [0, 100, 0]
    scenario["events"] += later
    scenario["requirements"] = {"highest_voltage": 100}
    result = sampled(scenario)
    assert [(x.start, x.end, x.loads) for x in result.record.lost_loads] == lost
    assert result.requirements_met is (not lost)


def test_a_collapse_comes_before_the_verdict():
    run = sampled(COLLAPSE)
    for result in (
        run,
        kpcosim.margin(COLLAPSE),
        kpcosim.compare([sampled(ONE_BUCK, None, Source()), run]),
    ):
        assert "V[1] collapsed" in first_sentence(result)
        assert "stable for small disturbances" in " ".join(str(result).split())


def test_margin_says_whether_the_run_survives_or_that_it_was_not_made(monkeypatch):
    survived = kpcosim.margin(COLLAPSE, {"events[1].load_power": 1200.0})
    assert survived.summary["run"]["status"] == "completed"
    assert first_sentence(survived).startswith("The loop is stable at")

    monkeypatch.setattr(survival, "_MOST_COMPILED_VALUES", 100)
    left_out = kpcosim.margin(COLLAPSE)
    assert left_out.summary["run"]["status"] is None
    assert "own run was not made" in str(left_out)


def test_an_older_result_gets_its_meanings_from_its_scenario(tmp_path):
    sampled(COLLAPSE).save(tmp_path)
    saved = json.loads((tmp_path / "summary.json").read_text(encoding="utf-8"))
    run = saved["runs"]["sampled"]
    del saved["lost_loads"], run["meanings"], run["merits"]["largest_regulation_error"]
    (tmp_path / "summary.json").write_text(json.dumps(saved), encoding="utf-8")
    older = kpcosim.load_result(tmp_path)
    assert older.summary["runs"] == saved["runs"]
    assert "regulation error (weighted mean)" in str(older)
