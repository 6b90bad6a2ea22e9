"""Loop margins by measurement, against computed ones and against python-control."""

from pathlib import Path

import control
import numpy as np
import pytest

import kpcosim
from tests.analysis.test_measured_verdict import BUCK, Cascade, Rounding

KEYS = ("phase_margin", "crossover_frequency", "gain_margin", "disk_margin")
PERIOD = 2e-5
NO_SCAN = {"max_period": PERIOD}
Z = control.tf([1, 0], [1], PERIOD)
VOLTAGE_PI = 3 + 2000 * PERIOD * Z / (Z - 1)


def responses(frequencies):
    """Of I and V to u in `BUCK`, and of `Cascade`'s PI."""
    plant = control.ss([[-300, -1e4], [1e3, 0]], [[1e4], [0]], np.eye(2), 0)
    z = np.exp(2j * np.pi * frequencies * PERIOD)
    I, V = control.c2d(plant, PERIOD)(z)[:, 0]
    return I, V, VOLTAGE_PI(z)


def margins_of(loop):
    frequencies = np.geomspace(1, 0.49999 / PERIOD, 40_000)
    L = loop(*responses(frequencies))
    crossovers = np.flatnonzero(np.diff(abs(L) > 1))
    phases = 180 - abs(np.angle(L[crossovers], deg=True))
    return {
        "phase_margin": phases.min(),
        "crossover_frequency": frequencies[crossovers[phases.argmin()]],
        "disk_margin": 1 / abs(1 / (1 + L) - 0.5).max(),
    }


def at_input(I, V, pi):
    return 2 * (pi * V + I) - V


def at_voltage(I, V, pi):
    return (2 * pi - 1) * V / (1 + 2 * I)


def at_current_reference(I, V, pi):
    return 2 * pi * V / (1 + 2 * I - V)


def check(summary, loop, rel):
    wanted = margins_of(loop)
    assert {key: summary[key] for key in wanted} == pytest.approx(wanted, rel=rel)


@pytest.mark.parametrize(("at", "loop"), [(None, at_input), ("V", at_voltage)])
@pytest.mark.parametrize("engine", ["compiled", pytest.param("python", marks=pytest.mark.slow)])
def test_against_python_control(at, loop, engine):
    changes = {"events": None, "simulation.engine": engine}
    result = kpcosim.margin(BUCK, changes, controller=Cascade(), measure=True, at=at, **NO_SCAN)
    check(result.summary, loop, rel=1e-3)
    assert result.summary["opened_at"] == (at or "u")
    assert result.summary["measurement"]["phase_error"] < 0.01
    bode = result.tables["bode"]
    wanted = abs(loop(*responses(bode["frequency"].to_numpy())))
    assert bode["sampled_gain"].to_numpy() == pytest.approx(wanted, rel=0.02)


def test_a_controller_that_rounds_is_measured_above_its_count(tmp_path):
    result = kpcosim.margin(BUCK, controller=Rounding(), out=tmp_path, **NO_SCAN)
    check(result.summary, at_input, rel=0.01)
    assert result.summary["measurement"]["amplitude"] > 10 * 0.01
    assert "measured" in " ".join(each.text for each in result.answer())
    assert repr(kpcosim.load_result(tmp_path)) == repr(result)


@pytest.mark.parametrize("delay", [0, 1])
def test_between_two_controllers(delay):
    outer = {"kind": "linear", "numerator": [3.0, 2000.0], "denominator": [1.0, 0.0]}
    outer |= {"drives": "wanted", "sampling": {"delay_periods": delay}}
    inner = {"kind": "linear", "numerator": [2.0, 500.0], "denominator": [1.0, 0.0]}
    inner |= {"measures": "I", "reference": "wanted"}
    scenario = {key: BUCK[key] for key in ("grid", "sampling", "simulation")}
    scenario["controllers"] = {"outer": outer | {"voltage_reference": 28.0}, "inner": inner}
    summary = kpcosim.margin(scenario, at="wanted", **NO_SCAN).summary

    frequencies = np.geomspace(1, 0.49999 / PERIOD, 40_000)
    z = np.exp(2j * np.pi * frequencies * PERIOD)
    s = 2 / PERIOD * (z - 1) / (z + 1)
    current_pi = 2 + 500 / s
    check(
        summary,
        lambda I, V, _: (3 + 2000 / s) / z**delay * current_pi * V / (1 + current_pi * I),
        2e-3,
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["boost", "buck", "three-clocks", "hierarchy", "plug-and-play"])
def test_as_computed(name):
    computed, measured = (kpcosim.margin(name, measure=each).summary for each in (False, True))
    assert computed["measurement"] is None
    assert measured["first_unstable_period"] == computed["first_unstable_period"]
    assert [measured[key] for key in KEYS] == pytest.approx([computed[k] for k in KEYS], rel=0.02)


def test_a_plant_that_is_unstable_by_itself_needs_some_gain():
    changes = {"events": None, "grid.load_power": 1500.0}
    computed, measured = (
        kpcosim.margin(BUCK, changes, controller=Cascade(), measure=each, **NO_SCAN).summary
        for each in (False, True)
    )
    assert computed["gain_reduction_margin"] > 0.02
    for key in (*KEYS, "gain_reduction_margin"):
        assert measured[key] == pytest.approx(computed[key], rel=2e-3)


@pytest.mark.slow
def test_the_firmware_has_the_margins_of_its_loop_without_rounding():
    limits = {"requirements": {"phase_margin": 55.0, "gain_margin": 5.0}}
    summary = kpcosim.margin("buck-firmware", **NO_SCAN).summary
    assert [summary[key] for key in KEYS[:3]] == pytest.approx([57.7, 1734, 4.82], rel=0.01)
    phase, gain = kpcosim.run("buck-firmware", limits, runs="sampled").summary["requirements"]
    assert (phase["met"], gain["met"]) == (True, False)
    assert phase["value"] == summary["phase_margin"]
    assert "It is measured" in phase["note"]


@pytest.mark.slow
def test_an_unstable_loop_has_margins_of_zero():
    law = Rounding(current_kp=11.0)
    summary = kpcosim.margin(BUCK, {"events": None}, controller=law, **NO_SCAN).summary
    assert (summary["phase_margin"], summary["disk_margin"]) == (0, 0)


@pytest.mark.parametrize("at", ["I_line", "V[2]", "voltage", ""])
def test_a_signal_that_is_not_in_the_loop(at):
    with pytest.raises(kpcosim.InputError, match=r"cannot be opened at .*: u, I, V\."):
        kpcosim.margin(BUCK, controller=Cascade(), at=at)


@pytest.mark.slow
def test_a_loop_that_only_jitter_upsets_is_measured_without_it():
    path = Path(__file__).parents[2] / "reference" / "jitter.toml"
    computed, measured = (kpcosim.margin(path, measure=each).summary for each in (False, True))
    assert measured["stability"]["verdict"] == "unstable"
    assert [measured[key] for key in KEYS] == pytest.approx([computed[k] for k in KEYS], rel=1e-3)
