import control
import numpy as np
import pytest

import kpcosim
from kpcosim.analysis.linear.load_sets import load_sets
from kpcosim.analysis.linear.loop_margins import input_margins
from kpcosim.simulation import runs
from tests.analysis.grids import opened

DROOP = {"kind": "droop", "voltage_reference": 48.0, "droop": 0.1}
DROOP |= {"voltage_kp": 0.8, "voltage_ki": 400.0, "current_kp": 0.6, "current_ki": 300.0}


def bucks(nodes, delay=1.0):
    grid = {"converter": "buck", "nodes": nodes, "resistance": 0.02, "load_conductance": 0.05}
    grid |= {"inductance": [1e-4, 1.5e-4][:nodes], "capacitance": 4.7e-4}
    if nodes > 1:
        grid |= {"lines": [[1, 2]], "line_resistance": 0.2, "line_inductance": 2e-5}
    return {
        "grid": grid,
        "controller": DROOP,
        "sampling": {"period": 4e-5, "delay_periods": delay},
        "simulation": {"stop_time": 0.1},
        "events": [{"time": 0.05, "load_power": 200.0}],
    }


def test_the_plant_is_the_circuit_under_the_loads_asked_for():
    linear = kpcosim.linearize(bucks(1, delay=0), time=0.06)
    (V,), plant = linear.operating_point["V"], linear.plant
    wanted = [[-0.02 / 1e-4, -1 / 1e-4], [1 / 4.7e-4, (200 / V**2 - 0.05) / 4.7e-4]]
    assert (plant.state_labels, plant.input_labels) == (["I[1]", "V[1]"], ["u[1]"])
    assert pytest.approx(np.array(wanted)) == plant.A
    assert pytest.approx(48 - 0.1 * (0.05 * V + 200 / V)) == V
    held = control.c2d(plant, 4e-5)
    assert np.c_[linear.sampled_plant.A, linear.sampled_plant.B] == pytest.approx(
        np.c_[held.A, held.B]
    )
    assert linear.load_times == [0.0, 0.05]
    assert linear.continuous_controller.isctime()


def test_the_parts_connect_by_their_names():
    linear = kpcosim.linearize(bucks(2, delay=1.5))
    closed = control.interconnect(
        [linear.sampled_plant, linear.controller],
        inplist=["sampled_plant.u[1]"],
        outlist=["V[1]"],
        check_unused=False,
    )
    for poles in (linear.closed_loop.poles(), control.feedback(linear.loop("u[2]")).poles()):
        assert np.sort(abs(poles))[-6:] == pytest.approx(np.sort(abs(closed.poles()))[-6:])
    with pytest.raises(kpcosim.InputError, match="from 1 to 2"):
        linear.loop(3)
    with pytest.raises(kpcosim.InputError, match="time is -1"):
        kpcosim.linearize("buck", time=-1)


def test_the_loop_margins_are_those_of_python_control():
    result = kpcosim.margin(bucks(2), max_period=1e-4)
    table, omega = result.tables["loop-margins"], np.geomspace(1, 0.9999 * np.pi / 4e-5, 1500)
    for row in table[table["load_time"] > 0].itertuples():
        loop = kpcosim.linearize(bucks(2), time=0.05).loop(int(row.input))
        response = control.frd(loop(np.exp(1j * omega * 4e-5)), omega, smooth=True)
        gains, phases, _, _, crossovers, _ = control.stability_margins(response, returnall=True)
        assert row.gain_margin == pytest.approx(gains[gains > 1].min(), rel=1e-4)
        assert row.phase_margin == pytest.approx(abs(phases).min(), rel=1e-4)
        assert row.crossover_frequency * 2 * np.pi == pytest.approx(
            crossovers[abs(phases).argmin()], rel=1e-4
        )
        assert row.disk_margin == pytest.approx(control.disk_margins(loop, omega)[0], rel=1e-3)
    for name in ("phase_margin", "gain_margin", "disk_margin"):
        assert result.summary[name] == table[name].min()
    bode = result.tables["bode"]
    low = bode[bode["frequency"] < 20]
    assert low["sampled_gain"].to_numpy() == pytest.approx(low["continuous_gain"], rel=0.05)


class Scaled(kpcosim.Law):
    """A proportional law, with its first output's swing multiplied."""

    factor = 1.0

    def init(self, samples):
        return {"u": samples["u"], "I": samples["I"]}

    def step(self, rest, samples):
        return rest, rest["u"] - np.array([self.factor, 1.0]) * 0.6 * (samples["I"] - rest["I"])


def test_a_simulation_loses_stability_at_the_gain_margin():
    scenario = bucks(2) | {"events": [{"time": 0.0, "load_current": 1e-3}]}
    table = kpcosim.margin(scenario, controller=Scaled(), max_period=4e-5).tables["loop-margins"]

    def growth(factor):
        changes = {"simulation.stop_time": 0.02, "simulation.record_interval": 4e-5}
        with opened(scenario, changes, Scaled(factor=factor)) as experiment:
            ringing = abs(np.diff(runs.sampled(experiment).run().signal("I")[:, 0]))
        return ringing[-50:].max() / ringing[200:250].max()

    assert growth(0.995 * table["gain_margin"][0]) < 1 < growth(1.005 * table["gain_margin"][0])


def test_slow_links_give_a_loop_over_all_their_phases():
    changes = {"sampling.links.every": 5, "sampling.links.delay_periods": 2, "events": None}
    loop = kpcosim.linearize("buck", changes).loop(2)
    assert (loop.dt, loop.input_labels[-1]) == (pytest.approx(5e-4), "u[2]@4")
    with opened("buck", changes) as experiment:
        gain = input_margins(load_sets(experiment)[0].loop())[1].gain_margin
    radii = [abs(control.feedback(f * gain * loop, np.eye(5)).poles()).max() for f in (0.98, 1.02)]
    assert radii[0] < 1 < radii[1]
