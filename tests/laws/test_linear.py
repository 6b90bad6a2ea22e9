"""`kind = "linear"`, against python-control and closed forms."""

import control
import numpy as np
import pytest

import kpcosim

pytestmark = pytest.mark.usefixtures("runs_only")

L, C, R, G = 3e-3, 1.5e-3, 0.4, 0.02
PERIOD = 1e-4
s = control.tf("s")
PLANT = 1 / ((L * s + R) * (C * s + G) + 1)
COMPENSATORS = {
    "gain": control.tf(0.3, 1),
    "lag": 4 / (s / 10 + 1),
    "integral": 40 / s,
    "PID": 0.5 + 120 / s + 2e-3 * s / (s / 5000 + 1),
    "type III": 150 * (1 + s / 400) ** 2 / (s * (1 + s / 8000) * (1 + s / 20000)),
    "resonant": 40 / s + 5 * s / (s**2 + 2 * s + 100**2),
}


def supply(stop_time=0.1, **keys):
    grid = {"inductance": L, "capacitance": C, "resistance": R, "load_conductance": G}
    return {
        "grid": {"converter": "buck", "nodes": 1, **grid},
        "controller": {"voltage_reference": 750.0, **keys},
        "sampling": {"period": PERIOD},
        "simulation": {"stop_time": stop_time},
        "events": [{"time": 0.0, "voltage_reference": 760.0}],
    }


@pytest.mark.parametrize("name", COMPENSATORS)
def test_a_step_of_the_reference(name):
    law = COMPENSATORS[name]
    result = kpcosim.run(supply(), controller=law, runs=["sampled", "continuous"])
    sampled_law = control.ss(law).sample(PERIOD, "tustin") if len(law.poles()) else law.dcgain()
    sampled = control.feedback(control.ss(PLANT).sample(PERIOD) * sampled_law)
    continuous = control.feedback(PLANT * law)
    times = np.arange(1001) * PERIOD
    for rows, loop in ((result.sampled, sampled), (result.continuous, continuous)):
        wanted = 750 * continuous.dcgain() + 10 * control.step_response(loop, times).outputs
        np.testing.assert_allclose(rows["V[1]"], wanted, atol=1e-4, rtol=0)
    rate = -np.log(abs(sampled.poles()).max()) / PERIOD
    assert result.summary["stability"]["decay_rate"] == pytest.approx(rate, rel=1e-6)


def test_a_state_space_is_kept_as_its_transfer_function():
    law = COMPENSATORS["type III"]
    result = kpcosim.run(supply(0.01), controller=control.ss(law), runs="sampled")
    kept = result.summary["scenario"]["controller"]
    assert (kept["kind"], len(kept["denominator"])) == ("linear", 4)
    again = kpcosim.run(result.summary["scenario"], runs="sampled")
    direct = kpcosim.run(supply(0.01), controller=law, runs="sampled")
    assert again.sampled.equals(result.sampled)
    np.testing.assert_allclose(result.sampled, direct.sampled, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lag", "integral", "PID", "type III"])
def test_no_limit_winds_it_up(name):
    """However long it has sat on its limit, it comes back in the same way."""
    law = COMPENSATORS[name]
    level = 750 * control.feedback(PLANT * law).dcgain() * (1 + R * G)
    returns = []
    for held in (0.2, 0.6):
        scenario = supply(held + 0.05, input_limits=[0.0, level + 3.0])
        scenario["events"] = [
            {"time": 0.0, "voltage_reference": 900.0},
            {"time": held, "voltage_reference": 740.0},
        ]
        result = kpcosim.run(scenario, controller=law, runs=["sampled", "continuous"])
        for rows in (result.sampled, result.continuous):
            u = rows["u[1]"].to_numpy()[-501:]
            assert rows["u[1]"].iloc[-503] == pytest.approx(level + 3.0)
            assert u[50] < level + 2.9  # off the limit within 5 ms
            returns.append(u)
    np.testing.assert_allclose(returns[:2], returns[2:], atol=0.01)


def test_an_unstable_controller_is_unstable():
    result = kpcosim.run(supply(0.01), controller=2000 / s, runs="sampled")
    poles = control.feedback(control.ss(PLANT).sample(PERIOD) * (2000 / s).sample(PERIOD, "tustin"))
    stability = result.summary["stability"]
    assert stability["verdict"] == "unstable"
    assert stability["decay_rate"] == pytest.approx(-np.log(abs(poles.poles()).max()) / PERIOD)


def test_a_plant_that_is_no_converter_starts_with_the_controller_at_rest():
    scenario = {
        "port_hamiltonian": {"J": 0.0, "R": 2.0, "H": 1.0, "B": [[1.0]]},
        "controller": {"kind": "linear", "measures": "y", "reference": 3.0},
        "sampling": {"period": 0.05},
        "simulation": {"stop_time": 5.0},
    }
    law = 2 + 5 / s
    result = kpcosim.run(scenario, controller=law, runs="sampled")
    loop = control.feedback((1 / (s + 2)).sample(0.05) * law.sample(0.05, "tustin"))
    wanted = 3 * control.step_response(loop, np.arange(101) * 0.05).outputs
    np.testing.assert_allclose(result.sampled["y[1]"], wanted, atol=1e-6)
    assert result.merits["sampled"]["overshoot"] == pytest.approx(wanted.max() - 3, abs=2e-3)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"numerator": [1.0, 2.0, 3.0]}, "controller.numerator: has the degree 2.*improper"),
        ({"numerator": [0.0]}, "controller.numerator: is zero"),
        ({"denominator": [0.0, 0.0]}, "controller.denominator: is zero"),
        ({"measures": "v"}, "nobody writes the signal 'v'. Did you mean 'V'"),
        ({"measures": "V[2]"}, r"there is no V\[2\]"),
        ({"measures": "V[1"}, "controller.measures: is"),
        ({"reference": "current_reference"}, "nobody writes the signal 'current_reference'"),
        ({"reference": "5 A"}, "controller.reference: is '5 A'"),
        ({"reference": [1.0, 2.0]}, "controller.reference: has 2 values"),
        ({"voltage_reference": None, "reference": 750.0}, "would do nothing"),
    ],
)
def test_bad_keys(keys, cause):
    table = {"kind": "linear", "numerator": [40.0], "denominator": [1.0, 0.0], **keys}
    with pytest.raises(kpcosim.InputError, match=cause):
        kpcosim.run(supply(**table))


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (s, "improper"),
        (control.tf(1, [1, -1], PERIOD), "discrete-time"),
        (control.ss([], [], [], [[1, 2]]), "2 inputs and 1 outputs"),
        (control.frd([1, 2], [1, 2]), "is a FrequencyResponseData"),
    ],
)
def test_bad_systems(system, cause):
    with pytest.raises(kpcosim.InputError, match=cause):
        kpcosim.run(supply(), controller=system)
