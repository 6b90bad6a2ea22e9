"""Runs whose samples come early and late."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy.stats import kstest

import kpcosim
from kpcosim.errors import InputError
from kpcosim.sampling.clocks import Jitter, SampleClock
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from tests.paths import REFERENCE
from tests.sampling.by_events import STATES, deviations
from tests.sampling.running import on_both_loops, run
from tests.sampling.test_clocks import LOAD, TIMINGS, system

CONVERTER = REFERENCE / "jitter.toml"
PERIOD = 8.5e-5
SHORT = {"simulation.stop_time": 0.012, "sampling.jitter": 1e-5}


def clocks(scenario, overrides=None):
    control = assemble(read_scenario(scenario, overrides)).controller
    return {each.name: each.clocks[0] for each in control.controllers}


def test_the_draws_are_uniform_and_the_same_however_many_are_made_at_once():
    jitter = Jitter(2e-6, seed=3)
    late = jitter.lateness(0, 5000)
    assert late[0] == 0
    assert kstest(late[1:], "uniform", (-2e-6, 4e-6)).pvalue > 0.01
    assert abs(np.corrcoef(late[1:], late[:-1])[0, 1]) < 0.05
    np.testing.assert_array_equal(jitter.lateness(1234, 3), late[1234:1237])


@pytest.mark.slow
@pytest.mark.parametrize("timing", TIMINGS)
def test_the_rows_are_those_of_a_loop_by_events(timing):
    scenario, tasks = system(TIMINGS[timing])
    scenario["sampling"] = {"jitter": "9 us", "seed": 5}
    scenario["controllers"]["secondary"]["sampling"]["jitter"] = 0.45e-6 * float(tasks[0].period)
    by_name = clocks(scenario)
    for name, task in zip(["secondary", "voltage", "current", "direct"], tasks, strict=True):
        late = [Fraction(1e6 * each) for each in by_name[name].jitter.lateness(0, 310)]
        task.late = late.__getitem__
    rows = on_both_loops(scenario)
    wanted = pd.DataFrame(deviations(tasks, range(0, 6001, 100), LOAD))
    columns = [*STATES, "u[1]", "u[2]", "wanted[1]", "secondary[1]"]
    np.testing.assert_allclose(rows[columns] - rows[columns].iloc[0], wanted[columns], atol=2e-5)


def test_equal_clocks_share_their_draws_unless_their_seeds_differ():
    scenario, _ = system(TIMINGS["multiples"])
    shared = clocks(scenario, {"sampling.jitter": 1e-6})
    assert shared["current"].time(7) == shared["direct"].time(7) != shared["current"].due(7)
    assert shared["current"].jitter.lateness(7, 1) != shared["voltage"].jitter.lateness(7, 1)
    apart = clocks(scenario, {"sampling.jitter": 1e-6, "controllers.direct.sampling.seed": 1})
    assert apart["current"].time(7) != apart["direct"].time(7)


def test_both_loops_agree_behind_a_whole_board():
    board = {
        "sampling.delay_periods": 0.5,
        "sampling.loss_probability": 0.05,
        "sampling.sensors.V": {"bandwidth": 2e4, "noise": 0.01},
        "sampling.pwm": {"supply_voltage": 100.0, "carrier_periods": 2, "phase": 0.25},
    }
    rows = on_both_loops(CONVERTER, **SHORT, **board)
    on_time = run(CONVERTER, **SHORT | {"sampling.jitter": 0.0}, **board)
    assert abs(rows["I[1]"] - on_time["I[1]"]).max() > 0.1


def test_a_pulse_keeps_its_share_of_the_time_to_the_next_sample():
    fine = {"simulation.stop_time": 6 * PERIOD, "simulation.record_interval": PERIOD / 1000}
    rows = run(CONVERTER, **fine, **{"sampling.pwm.supply_voltage": 100.0})
    clock = clocks(CONVERTER)[""]
    for k in range(5):
        between = rows[rows["time"].between(clock.time(k), clock.time(k + 1), inclusive="left")]
        assert between["u[1]"].mean() == pytest.approx(between["u_mean[1]"].iloc[0], rel=0.02)


def test_a_controller_in_python_is_told_when_its_sample_came():
    times = []

    class Listening:
        def init(self, samples):
            return None

        def step(self, memory, samples):
            if isinstance(samples["time"], float):
                times.append(samples["time"])
            return {len(times)}, [48.1]

    run(CONVERTER, controller=Listening(), **SHORT)
    clock = clocks(CONVERTER, SHORT)[""]
    assert times[-3:] == [clock.time(k) for k in range(139, 142)]


@pytest.mark.slow
def test_the_continuous_run_has_no_jitter_and_the_surrogate_is_left_out():
    result = kpcosim.run(CONVERTER, SHORT)
    on_time = kpcosim.run(CONVERTER, SHORT | {"sampling.jitter": 0.0})
    pd.testing.assert_frame_equal(result.continuous, on_time.continuous)
    assert "surrogate" not in result.summary["runs"]
    fine = kpcosim.run(CONVERTER, SHORT | {"simulation.record_interval": PERIOD / 100})
    for signal in ("V", "I", "u"):
        largest = abs(fine.sampled[f"{signal}[1]"] - fine.continuous[f"{signal}[1]"]).max()
        assert result.summary["gaps"]["continuous"][signal] == pytest.approx(largest, rel=0.02)


def test_another_period_keeps_the_jitter_as_far_as_it_fits():
    clock = SampleClock(1e-4, jitter=Jitter(2e-5))
    assert clock.rescaled(1e-4, 1e-3).jitter_bound == 2e-5
    assert clock.rescaled(1e-4, 1e-5).jitter_bound == pytest.approx(5e-6, rel=1e-3)
    scenario = read_scenario(CONVERTER, {"sampling.drift": -0.05})
    assert "sampling.jitter" not in scenario.tables.at_period(1e-3)
    faster = assemble(scenario.changed(scenario.tables.at_period(1e-5))).controller
    assert faster.jitter == pytest.approx(assemble(scenario).at_period(1e-5).controller.jitter)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"sampling.jitter": PERIOD / 2}, r"sampling.jitter: .* less than half the period, 4.25e"),
        ({"sampling.jitter": -1e-6}, "sampling.jitter: "),
        ({"sampling.jitter": "1 V"}, "sampling.jitter: "),
        ({"sampling.jitter": [1e-6, 2e-6]}, "sampling.jitter: "),
        ({"controller.sampling.jitter": 0.1}, "controller.sampling.jitter: is 0.1 s"),
        ({"controller.sampling.period": 1e-15}, "controller.sampling.period: gives"),
        ({"controller.sampling.frequency": 1e15}, "controller.sampling.frequency: .* lower freq"),
        ({"sampling.period": 1e-15}, r": sampling.period: gives"),
    ],
)
def test_a_wrong_timing_is_blamed_on_its_key(overrides, message):
    with pytest.raises(InputError, match=message):
        assemble(read_scenario(CONVERTER, overrides))
