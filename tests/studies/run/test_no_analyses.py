"""A run that gives only its rows and its figures of merit."""

import json

import pytest

import kpcosim
from tests.fmi.faulty import faulty_fmu
from tests.fmi.loops import scenario

SHORT = {"simulation.stop_time": 0.03, "events[1].time": 0.005}
OPTIONS = [word for key, value in SHORT.items() for word in ("--set", f"{key}={value}")]


def counting_controller(times, u):
    """Its copies count too, since they share the list."""

    class Counting:
        def init(self, samples):
            return 0.0

        def step(self, memory, samples):
            times.append(samples["time"])
            return memory, u(samples)

    return Counting()


def test_the_controller_is_called_once_for_each_sample():
    times = []
    controller = counting_controller(times, lambda samples: samples["voltage_reference"])
    result = kpcosim.run("buck", SHORT, controller=controller, analyses=False)
    assert result.status == "completed"
    assert times == pytest.approx([k * 1e-4 for k in range(301)])


def test_the_rows_and_the_figures_are_those_of_a_whole_run():
    whole = kpcosim.run("boost", SHORT)
    alone = kpcosim.run("boost", SHORT, analyses=False)
    assert list(alone.tables) == ["sampled"]
    assert alone.sampled.equals(whole.sampled)
    assert alone.merits["sampled"].equals(whole.merits["sampled"])

    named = kpcosim.run("boost", SHORT, runs="sampled,continuous,surrogate", analyses=False)
    assert named.merits.equals(whole.merits)
    summary = named.summary
    assert (summary["gaps"], summary["margin"], summary["passivity"]) == ({}, None, None)


def test_the_command_says_that_the_verdict_was_not_asked_for(shell, tmp_path):
    code, output, _ = shell("run", "boost", *OPTIONS, "--no-analyses")
    assert code == 0
    assert "The verdict was not asked for" in output
    folder = tmp_path / "results" / "boost"
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["analyses"], summary["stability"]["verdict"]) == (False, "unknown")
    assert list(summary["runs"]) == ["sampled"]
    assert "The verdict was not asked for" in str(kpcosim.load_result(folder))


@pytest.mark.parametrize(
    ("requirement", "code", "note"),
    [
        ("peak_current=1000", 0, ""),
        ("peak_current=1", 3, ""),
        ("phase_margin=1", 3, "It needs the analyses"),
        ("decay_rate=1e-9", 3, "It needs the analyses"),
    ],
)
def test_only_a_requirement_on_the_run_can_be_met(shell, requirement, code, note):
    asked = ("--set", f"requirements.{requirement}", "--no-analyses", "--json")
    found, output, _ = shell("run", "boost", *OPTIONS, *asked)
    (judged,) = json.loads(output)["requirements"]
    assert (found, judged["value"] is None) == (code, bool(note))
    assert judged["note"].startswith(note)


def test_a_settling_time_is_judged_with_a_note():
    changes = {"simulation.stop_time": 1.3, "requirements.settling_time": 0.25}
    (judged,) = kpcosim.run("buck-droop", changes, analyses=False).record.requirements
    (whole,) = kpcosim.run("buck-droop", changes, runs="sampled").record.requirements
    assert (judged.met, judged.value) == (True, whole.value)
    assert "With no verdict" in judged.note


def test_the_solver_of_a_third_party_fmu_is_said_to_be_unchecked(tmp_path):
    law = {"kind": "stabilizing", "K1": 100.0, "K2": 1e4, "input_reference": 3.0}
    source = scenario(faulty_fmu(tmp_path, "euler"), law, period=5e-4, interface="cs")
    result = kpcosim.run(source, analyses=False)
    assert any("solver is unchecked" in warning for warning in result.warnings)
