"""Settling under a slow integrator, whose tail barely moves within the run."""

import math

import pytest

import kpcosim

BUCK = {
    "grid": {"converter": "buck", "nodes": 1, "inductance": 1e-4, "capacitance": 4.7e-4},
    "controller": {"kind": "droop", "voltage_reference": 48, "droop": 0, "voltage_kp": 2.0}
    | {"voltage_ki": 1.0, "current_kp": 1.0, "current_ki": 500.0},
    "sampling": {"period": 2e-5, "delay_periods": 1},
    "simulation": {"stop_time": 0.03, "record_interval": 1e-3},
    "events": [{"time": 0.002, "load_current": 5}],
    "requirements": {"settling_time": 0.5},
}
OFFSET = {"sampling.sensors.V.offset": 0.005}
ADC = {"sampling.sensors.V.noise": 0.01, "sampling.sensors.V.resolution": 0.015}


def settling(changes):
    return kpcosim.run(BUCK, changes, runs="sampled").summary["requirements"][0]


@pytest.mark.parametrize("hardware", [{}, OFFSET, ADC])
def test_a_run_that_has_only_begun_to_recover_has_not_settled(hardware):
    found = settling(hardware)
    assert (found["met"], found["value"]) == (False, None)


@pytest.mark.parametrize("hardware", [{}, OFFSET])
def test_the_time_is_that_of_the_whole_tail(hardware):
    """V returns at about ki / kp. The run ends with 0.5% of the dip left, a quarter of the band."""
    changes = hardware | {"controller.voltage_ki": 20.0}
    found, whole = (settling(changes | {"simulation.stop_time": end}) for end in (0.535, 3.0))
    assert whole["value"] == pytest.approx(math.log(50) / 10, rel=0.01)
    assert found["value"] == pytest.approx(whole["value"], rel=0.008)  # each is right to 0.4%
    assert found["note"] == ""


def test_a_mode_too_slow_to_see_is_remarked_on():
    found = settling(OFFSET | {"controller.voltage_ki": 0.01})
    assert (found["met"], found["value"]) == (False, None)
    assert "ends far from its equilibrium" in found["note"]
    assert "whose time constant is 200 s" in found["note"]

    # With no load, the integrator has next to nothing to do.
    found = settling(OFFSET | {"events": [{"time": 0.002, "voltage_reference": 50}]})
    assert found["met"]
    assert "A longer one may settle far later" in found["note"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_slow_waves_of_noise_are_no_drift(seed):
    changes = {"simulation.stop_time": 4.0, "sampling.seed": seed}
    found = kpcosim.run("boost-hardware", changes, runs="sampled").merits["sampled"]
    assert found["settling_time"] == pytest.approx(0.934, rel=0.03)  # that of `boost`
