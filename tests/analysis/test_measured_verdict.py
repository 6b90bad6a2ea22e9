"""Verdicts by measurement, against the poles of the same loops."""

import numpy as np
import pytest

import kpcosim
from kpcosim.analysis.verdict.stability import Assessment
from tests.analysis.grids import assessed, opened, random_grid
from tests.fmi.faulty import faulty_fmu
from tests.fmi.loops import STABILIZING, scenario

BUCK = {
    "grid": {
        "converter": "buck",
        "nodes": 1,
        "source_voltage": 60.0,
        "inductance": 1e-4,
        "resistance": 0.03,
        "capacitance": 1e-3,
        "load_current": 4.0,
    },
    "controller": {"kind": "python", "voltage_reference": 28.0},
    "sampling": {"period": 2e-5},
    "simulation": {"stop_time": 0.05},
    "events": [{"time": 0.005, "load_current": 7.0003}],
}
BATTERY = """
model Pack "A boost converter from a battery whose voltage falls with its charge"
  parameter Real Q = 7e4;
  input Real d(start = 0.52), P(start = 900);
  output Real i(start = 19, fixed = true), v(start = 100, fixed = true);
  Real charge(start = 0.6, fixed = true);
equation
  der(charge) = -i/Q;
  2e-4*der(i) = 42 + 10*charge - 0.02*i - (1 - d)*v;
  2e-3*der(v) = (1 - d)*i - P/v;
end Pack;
"""


def both(scenario, changes=None):
    """The computed and the measured verdict."""
    with opened(scenario, changes) as experiment:
        computed, measured = Assessment(experiment), Assessment(experiment)
        measured.why_not_linear = "the test says so"
        return computed.stability, measured.stability


def check_random_grid(seed, bits=None):
    """With a period up to five times as long, a quarter of them are unstable."""
    grid = random_grid(seed)
    grid["sampling"]["period"] *= 10 ** np.random.default_rng([seed, 5]).uniform(0, 0.7)
    if bits:
        count = 1.5 * grid["controller"]["voltage_reference"] / 2**bits
        grid["sampling"]["sensors"] = {"V": {"resolution": count}}
    computed, measured = both(grid)
    assert (measured.verdict, measured.method) == (computed.verdict, "simulation")
    return computed, measured


@pytest.mark.slow
@pytest.mark.parametrize("seed", [6, 27, 36, 47, 150])
def test_lightly_damped_and_nearly_equal_modes_are_no_growth(seed):
    computed, measured = both(random_grid(seed))
    assert measured.verdict == "stable"
    assert measured.decay_rate == pytest.approx(computed.decay_rate, rel=0.05)
    assert measured.lasting_swing is None


@pytest.mark.slow
@pytest.mark.parametrize("bits", [None, 12])
def test_random_loops(bits):
    verdicts = [check_random_grid(seed, bits)[1].verdict for seed in range(24)]
    assert set(verdicts) == {"stable", "unstable"}


def test_the_rate_is_not_that_of_the_ringing():
    changes = {"grid.load_power": 100.0, "events": [], "controller.K1": 2e4, "controller.K2": 1e3}
    computed, measured = both("tune-boost", changes)
    assert computed.decay_rate < 0.1
    assert measured.decay_rate == pytest.approx(computed.decay_rate, rel=0.05)


def test_a_loop_that_is_thrown_far_from_its_unstable_rest_is_unstable():
    """It rings up, comes to a calm at twice its voltage, and drifts back for many seconds."""
    changes = {"grid.load_power": 100.0, "events": [], "simulation.stop_time": 0.2}
    computed, measured = both(
        "tune-boost", changes | {"controller.K1": 1.2e5, "controller.K2": 1e3}
    )
    assert computed.decay_rate < -100
    assert measured.decay_rate == pytest.approx(computed.decay_rate, rel=0.05)


def test_tight_bounds_ask_for_a_smaller_pulse():
    changes = {"grid.load_power": 100.0, "events": [], "simulation.bounds.V": [23.8, 24.2]}
    computed, measured = both("tune-boost", changes | {"controller.K1": 2e4, "controller.K2": 5e6})
    assert measured.decay_rate == pytest.approx(computed.decay_rate, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("K2", [2.0, 400.0])
def test_a_co_simulation_fmu_has_the_decay_rate_of_the_linear_loop(tmp_path, K2):
    computed, measured = (
        assessed(scenario(faulty_fmu(tmp_path, interfaces=each), STABILIZING | {"K2": K2}))
        for each in (("me",), ("cs",))
    )
    assert (computed.method, measured.method) == ("linearization", "simulation")
    assert measured.decay_rate == pytest.approx(computed.decay_rate, rel=0.01)


def test_an_fmu_with_a_fixed_step_is_measured(tmp_path):
    def with_fixed_step(xml):
        name = "canHandleVariableCommunicationStepSize"
        return xml.replace(f'{name}="true"', f'{name}="false"')

    computed = assessed(scenario(faulty_fmu(tmp_path, interfaces=("me",))))
    measured = assessed(scenario(faulty_fmu(tmp_path, interfaces=("cs",), edit=with_fixed_step)))
    assert measured.method == "simulation"
    assert measured.decay_rate == pytest.approx(computed.decay_rate, rel=0.01)


class Cascade(kpcosim.Law):
    """PI on the voltage, over P on the current."""

    current_kp: float = 2.0

    def error(self, samples):
        return samples["voltage_reference"] - samples["V"]

    def init(self, samples):
        return samples["I"] + (samples["u"] - samples["V"]) / self.current_kp

    def step(self, x, samples):
        error = self.error(samples)
        x = x + self.period * 2000 * error
        return x, self.limited(samples["V"] + self.current_kp * (3 * error + x - samples["I"]))


class DeadBand(Cascade):
    def error(self, samples):
        error = super().error(samples)
        return np.where(np.abs(error) > 0.02, error, 0.0)


class Rounding(Cascade):
    def error(self, samples):
        return 0.01 * np.floor(super().error(samples) / 0.01 + 0.5)


class Clipped(Cascade):
    def error(self, samples):
        return np.clip(super().error(samples), -0.02, 0.02)


@pytest.mark.parametrize(
    ("law", "width"), [(DeadBand, 0.04), pytest.param(Rounding, 0.01, marks=pytest.mark.slow)]
)
def test_a_dead_band_or_rounding_keeps_up_a_swing_within_its_own_width(law, width):
    found = assessed(BUCK, {"simulation.stop_time": 0.6}, law())
    assert (found.verdict, found.method, found.decay_rate) == ("stable", "simulation", None)
    assert "rounds or has a dead band" in found.reason
    assert 0 < found.lasting_swing["V"] < 1.5 * width


class SentOnChange(Cascade):
    """Its sensor sends the voltage only when that has moved by 10 mV."""

    def init(self, samples):
        return {"x": super().init(samples), "sent": samples["V"] + 1.0}

    def step(self, memory, samples):
        has_moved = np.abs(samples["V"] - memory["sent"]) > 0.01
        sent = np.where(has_moved, samples["V"], memory["sent"])
        x, u = super().step(memory["x"], {**samples, "V": sent})
        return {"x": x, "sent": sent}, u


def test_a_dead_band_about_a_remembered_value_is_noticed():
    found = assessed(BUCK, controller=SentOnChange())
    assert (found.verdict, found.method) == ("stable", "simulation")
    assert 0.01 < found.lasting_swing["V"] < 0.04


def test_a_limit_nearby_is_no_dead_band():
    plain, clipped = (assessed(BUCK, controller=law()) for law in (Cascade, Clipped))
    assert (clipped.method, clipped.lasting_swing) == ("linearization", None)
    assert clipped.decay_rate == pytest.approx(plain.decay_rate)


def test_a_swing_that_the_limits_hold_is_unstable():
    assert assessed(BUCK, controller=Cascade(current_kp=11.0)).verdict == "unstable"
    found = assessed(BUCK, controller=Rounding(current_kp=11.0))
    assert (found.verdict, found.method, found.lasting_swing) == ("unstable", "simulation", None)


class Slowly(Cascade):
    """Its integrator runs at each 50th sample, by a counter."""

    def init(self, samples):
        return {"x": super().init(samples), "k": 0.0}

    def step(self, memory, samples):
        error = self.error(samples)
        x = memory["x"] + np.where(memory["k"] < 0.5, 50 * self.period * 100 * error, 0.0)
        k = np.where(memory["k"] > 48.5, 0.0, memory["k"] + 1)
        return {"x": x, "k": k}, samples["V"] + self.current_kp * (3 * error + x - samples["I"])


def test_a_counter_has_the_rate_of_its_slow_integrator():
    """Its fast loops settle within a cycle, which leaves e ← (1 − 0.1/3) e in each millisecond."""
    found = assessed(BUCK, {"simulation.stop_time": 0.2}, Slowly())
    assert (found.verdict, found.method) == ("stable", "simulation")
    assert found.decay_rate == pytest.approx(-np.log(1 - 0.1 / 3) / 1e-3, rel=0.03)


@pytest.fixture(scope="module")
def battery(tmp_path_factory):
    file = tmp_path_factory.mktemp("battery") / "Pack.mo"
    file.write_text(BATTERY)
    signals = {"u": "d", "I": "i", "V": "v", "load_power": "P"}
    law = {"kind": "droop", "converter": "boost", "source_voltage": 48.0, "droop": 0.0}
    law |= {"voltage_kp": 2.0, "voltage_ki": 200.0, "current_kp": 1.0, "current_ki": 500.0}
    return {
        "plant": {"modelica": file, "model": "Pack", "backend": "embedded", "signals": signals},
        "controller": law | {"voltage_reference": 100.0},
        "sampling": {"period": 5e-5, "delay_periods": 1},
        "simulation": {"stop_time": 0.2},
    }


@pytest.mark.slow
@pytest.mark.parametrize("charge", [200.0, 7e4, 1e30])
def test_a_battery_is_taken_as_constant(battery, charge, tmp_path):
    file = tmp_path / "Pack.mo"
    still = BATTERY.replace("der(charge) = -i/Q", "der(charge) = 1e4*(0.6 - charge)")
    file.write_text(still)
    computed = kpcosim.margin(battery, {"plant.modelica": file}, max_period=6e-5).summary
    measured = kpcosim.margin(battery, {"plant.parameters.Q": charge}, max_period=6e-5).summary
    assert computed["measurement"] is None
    assert measured["stability"]["verdict"] == "stable"
    assert "is taken as constant" in measured["stability"]["reason"]
    for key in ("phase_margin", "crossover_frequency", "gain_margin", "gain_reduction_margin"):
        assert measured[key] == pytest.approx(computed[key], rel=0.01, abs=1e-3)


@pytest.mark.slow
def test_a_battery_under_many_loads_is_judged_under_a_few(battery):
    events = [{"time": 0.01 * n, "load_power": 900.0 + 50 * n} for n in range(1, 10)]
    found = assessed(battery | {"events": events})
    assert found.verdict == "stable"
    assert "Of the 10 sets of loads, the 6 most different" in found.reason
