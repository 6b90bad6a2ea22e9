"""The computed impedance, against the reference tables and closed forms."""

import json

import numpy as np
import pandas as pd
import pytest

import kpcosim
from tests.paths import REFERENCE
from tests.studies.impedance.circuits import RAIL, fed_bus, rail_impedance, side


@pytest.mark.parametrize(("name", "node"), [("mixed", 5), ("three-clocks", 4)])
def test_the_reference_tables(name, node):
    wanted = pd.read_csv(REFERENCE / f"{name}-impedance-{node}.csv")
    result = kpcosim.impedance(name, node=node, frequencies=wanted["frequency"].to_numpy())
    assert abs(side(result.table) / side(wanted) - 1).max() < 2e-3
    assert result.peak >= abs(side(wanted)).max()


def test_a_users_plant_with_a_delay_and_a_filter():
    frequencies = [3.0, 100.0, 2500.0, 4e4, 5e4, 1.3e5]
    result = kpcosim.impedance(RAIL, frequencies=frequencies, time="1 ms")
    assert side(result.table) == pytest.approx(rail_impedance(frequencies, 0.5), rel=1e-5)
    assert side(result.table, "source_") == pytest.approx(rail_impedance(frequencies, 0), rel=1e-5)
    assert side(result.table, "load_") == pytest.approx(2.0)

    fine = np.geomspace(500, 5e4, 2000)
    wanted = rail_impedance(fine, 0.5)
    assert result.peak == pytest.approx(abs(wanted).max(), rel=1e-5)
    assert result.peak_frequency == pytest.approx(fine[abs(wanted).argmax()], rel=3e-3)
    (band,) = result.record.not_passive
    assert [band.low, band.high] == pytest.approx(fine[wanted.real < 0][[0, -1]], rel=3e-3)
    assert "not passive" in str(result)


def test_the_gain_margin_is_the_power_at_which_a_filter_oscillates():
    """An LC filter with a series R carries a constant power up to P = V² R C / L."""
    result = kpcosim.impedance(fed_bus(400.0))
    minor = result.record.minor_loop
    assert minor.gain_margin == pytest.approx(48**2 * 0.05 * 1e-3 / 1e-4 / 400, rel=1e-4)
    resonance = np.sqrt(1 / 1e-7 - (0.05 / 1e-4) ** 2) / (2 * np.pi)
    assert minor.gain_margin_frequency == pytest.approx(resonance, rel=1e-4)
    assert minor.phase_margin is None
    assert side(result.table, "load_") == pytest.approx(-(48**2) / 400)


def test_the_phase_margin_and_a_narrow_peak():
    result = kpcosim.impedance(fed_bus(1150.0))
    s = 2j * np.pi * np.linspace(450, 550, 400_001)
    source = 1 / (1e-3 * s + 1 / (0.05 + 1e-4 * s))
    gain = -1150 / 48**2 * source
    crossings = np.flatnonzero(np.diff(abs(gain) > 1))
    margin = abs(np.angle(-gain[crossings], deg=True)).min()
    assert result.record.minor_loop.phase_margin == pytest.approx(margin, rel=0.01)
    assert result.peak == pytest.approx(abs(source / (1 + gain)).max(), rel=0.005)


def test_an_unstable_loop_has_none_and_its_cause_is_named():
    with pytest.warns(RuntimeWarning, match="not stable"):
        result = kpcosim.impedance(fed_bus(1300.0))
    assert result.status == "failed"
    assert result.peak is None
    assert np.isnan(side(result.table)).all()
    assert result.record.source_stable
    assert result.record.minor_loop.gain_margin is None
    assert "loads are the cause" in " ".join(str(result).split())


def test_at_the_resonance_of_a_lossless_plant():
    resonance = 1 / (2 * np.pi * np.sqrt(1e-7))
    law = {"kind": "droop", "voltage_reference": 48.0, "droop": 0.1}
    law |= {"voltage_kp": 1.0, "voltage_ki": 100.0, "current_kp": 0.4, "current_ki": 200.0}
    frequencies = resonance * np.array([0.999, 1, 1.001])
    scenario = fed_bus(0.0, controller=law)
    result = kpcosim.impedance(scenario, {"grid.resistance": 0}, frequencies=frequencies)
    below, at, above = side(result.table)
    assert at == pytest.approx((below + above) / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "No node is given.* from 1 to 5"),
        ({"node": 6}, "no node 6"),
        ({"node": 0}, "no node 0"),
        ({"node": 5, "frequencies": "0,10"}, "above 0 Hz"),
        ({"node": 5, "frequencies": "1ms"}, "another kind"),
        ({"node": 5, "frequencies": "tol:5%"}, "log:1:5000:200"),
        ({"node": 5, "time": -1}, "from 0 on"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(kpcosim.InputError, match=message):
        kpcosim.impedance("mixed", **arguments)


def test_what_has_no_impedance_is_refused():
    with pytest.raises(kpcosim.InputError, match="no output V"):
        kpcosim.impedance("port-hamiltonian")
    cut = {"events[2].line_closed": [1, 1, 0, 0, 0]}
    with pytest.raises(kpcosim.SimulationError, match="node 5 has no supply"):
        kpcosim.impedance("mixed", cut, node=5, time=0.2)


def test_the_first_loads_are_those_after_a_start_up():
    result = kpcosim.impedance("soft-start", node=1)
    assert result.record.time > 0
    assert result.record.stable


def test_the_command_and_its_files(shell):
    code, output, _ = shell("impedance", "mixed", "--node", 5, "--frequencies", "10Hz,1kHz")
    assert code == 0
    assert "peaks at" in output
    saved = kpcosim.load_result("results/mixed-impedance")
    assert saved.table["frequency"].tolist() == [10, 1000]
    assert str(saved) in output
    assert [chart.name for chart in saved.charts()] == ["impedance", "minor-loop"]


def test_an_unstable_loop_exits_1(shell):
    slow = "sampling.period=2ms"
    code, output, errors = shell("impedance", "mixed", "--node", 5, "--set", slow, "--json")
    assert code == 1
    assert json.loads(output)["decay_rate"] < 0
    assert "no impedance" in errors


def test_the_requirement_is_the_worst_over_the_loads():
    scenario = fed_bus(400.0, events=[{"time": 0.005, "load_power": 800.0}])
    s = 2j * np.pi * np.linspace(450, 550, 10_001)
    peak = abs(1 / (1e-3 * s + 1 / (0.05 + 1e-4 * s) - 800 / 48**2)).max()
    result = kpcosim.impedance(scenario, {"requirements.peak_impedance": "5000 mΩ"})
    (requirement,) = result.record.requirements
    assert result.peak < 5 < requirement.value
    assert requirement.value == pytest.approx(peak, rel=1e-3)
    assert "0.005 s" in requirement.note
    assert result.requirements_met is False


def test_a_voltage_that_nothing_holds_meets_no_limit_on_the_peak():
    scenario = fed_bus(0.0, requirements={"peak_impedance": 1e9})
    scenario["grid"]["load_current"] = 5.0
    scenario["controller"] |= {"measures": "I", "reference": 5.0, "numerator": [0.2, 100.0]}
    (requirement,) = kpcosim.run(scenario, runs="sampled").record.requirements
    assert not requirement.met
    assert "grows without limit" in requirement.note


def test_the_requirement_at_chosen_nodes():
    def judged(**keys):
        changes = {f"requirements.{key}": value for key, value in keys.items()}
        changes |= {"requirements.peak_impedance": 0.46, "simulation.stop_time": 0.005}
        return kpcosim.impedance("three-clocks", changes, node=1).record.requirements[0]

    peaks = [kpcosim.impedance("three-clocks", node=node).peak for node in (1, 2, 3, 4)]
    assert judged().value == pytest.approx(max(peaks))
    assert judged(impedance_nodes=[1, 4]).value == pytest.approx(max(peaks[0], peaks[3]))
    assert judged(impedance_nodes=[4]).met
    assert not judged().met
    assert "the plant has 4" in judged(impedance_nodes=[7]).note


def test_an_unstable_loop_does_not_meet_the_requirement():
    changes = {"requirements.peak_impedance": 1e6}
    with pytest.warns(RuntimeWarning):
        result = kpcosim.impedance(fed_bus(1300.0), changes)
    assert result.requirements_met is False
