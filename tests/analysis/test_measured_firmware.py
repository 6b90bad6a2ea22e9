"""Q15 firmware with clamps, a trip and a soft start, against its loop without any of those."""

import control
import numpy as np
import pytest

import kpcosim
from kpcosim.analysis.measured.bench import Bench
from kpcosim.analysis.measured.loop_gain import measure_loop
from kpcosim.analysis.measured.openings import openings_at
from kpcosim.analysis.verdict.measured_margins import measured_loops
from kpcosim.analysis.verdict.stability import Assessment
from tests.analysis.grids import assessed, opened

SOURCE = """
#include <stdint.h>
uint16_t adc_v, adc_i, compare, setpoint;
int32_t kp_v, ki_v, kp_i, ki_i; /* kp in Q11, ki in Q15 */
int32_t most = 30000, least = -30000, trip = 32767, wait, slope;
static int32_t sum_v, sum_i, ramp, tripped;

static int32_t clamp(int64_t x, int32_t low, int32_t high)
{
    return x < low ? low : x > high ? high : x;
}

void init(void)
{
    sum_v = wait ? 0 : (adc_i * 16 - 32768) * 32768;
    sum_i = wait ? 0 : 14200 * 32768;
    ramp = wait ? 0 : 32767;
}

void step(void)
{
    tripped |= adc_v * 8 > trip;
    if (tripped || wait-- > 0) {
        compare = 0;
        return;
    }
    ramp += slope;
    int64_t error = clamp(setpoint * 8, 0, ramp) - adc_v * 8;
    sum_v = clamp(sum_v + ki_v * error, least * 32768, most * 32768);
    error = clamp((sum_v >> 15) + (kp_v * error >> 11), least, most) - (adc_i * 16 - 32768);
    sum_i = clamp(sum_i + ki_i * error, 0, 30000 * 32768);
    compare = clamp((sum_i >> 15) + (kp_i * error >> 11), 0, 30000) * 2000 >> 15;
}
"""
GAINS = {"kp_v": 2500, "ki_v": 700, "kp_i": 1200, "ki_i": 400}
PERIOD = 5e-6
CURRENT_AT_REST = 7864  # 4.8 A of 20 A, in Q15


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    source = tmp_path_factory.mktemp("board") / "control.c"
    source.write_text(SOURCE)
    grid = {"converter": "buck", "nodes": 1, "source_voltage": 28.0, "resistance": 0.03}
    signals = {
        "V": {"variable": "adc_v", "scale": 16 / 4096},
        "I": {"variable": "adc_i", "scale": 40 / 4096, "offset": -20.0},
        "voltage_reference": {"variable": "setpoint", "scale": 16 / 4096},
        "u": {"variable": "compare", "scale": 28 / 2000},
    }
    firmware = {"kind": "c", "sources": [str(source)], "init": "init", "step": "step"}
    return {
        "grid": grid | {"inductance": 22e-6, "capacitance": 220e-6, "load_conductance": 0.4},
        "controller": firmware | {"voltage_reference": 12.0, "signals": signals},
        "sampling": {"period": PERIOD, "delay_periods": 1},
        "simulation": {"stop_time": 8e-3},
    }


def linear_parts(conductance=0.4, **changes):
    """The plant from the duty ratio to I and V, and the two PIs, all per unit."""
    gains = GAINS | changes
    A = [[-0.03 / 22e-6, -1 / 22e-6], [1 / 220e-6, -conductance / 220e-6]]
    plant = control.c2d(control.ss(A, [[28 / 22e-6], [0]], np.diag([1 / 20, 1 / 16]), 0), PERIOD)

    def pi(kp, ki):
        return control.ss(1, 1, ki / 32768, ki / 32768 + kp / 2048, PERIOD)

    delayed = plant * control.ss(0, 1, 1, 0, PERIOD)
    return delayed, pi(gains["kp_v"], gains["ki_v"]), pi(gains["kp_i"], gains["ki_i"])


def growth(**changes):
    plant, outer, inner = linear_parts(**changes)
    loop = inner * (plant[0, 0] + outer * plant[1, 0])
    return np.log(abs(control.feedback(loop, 1).poles()).max()) / PERIOD


def phase_margin(at="u", conductance=0.4):
    z = np.exp(1j * np.geomspace(1e-2, 3, 20_000))
    (I, V), outer, inner = (part(z).squeeze() for part in linear_parts(conductance))
    L = inner * (I + outer * V) if at == "u" else inner * I / (1 + inner * outer * V)
    crossovers = np.flatnonzero(np.diff(abs(L) > 1))
    return (180 - abs(np.angle(L[crossovers], deg=True))).min()


def verdict(board, **parameters):
    with opened(board, {"controller.parameters": GAINS | parameters}) as experiment:
        return Assessment(experiment).stability


def measured(board, at="u", conductance=0.4, **parameters):
    changes = {"controller.parameters": GAINS | parameters, "grid.load_conductance": conductance}
    with opened(board, changes) as experiment:
        assessment = Assessment(experiment)
        assert assessment.stability.verdict == "stable"
        (loop,) = measured_loops(assessment, assessment.findings, openings_at(experiment, at))[0.0]
    return loop


def test_a_current_limit_nearby_keeps_the_test_signal_small(board):
    """A large one leaves the current loop alone, which is linear too, and has 6° more."""
    parameters = GAINS | {"most": CURRENT_AT_REST + 140}  # 9 counts, too near for a sure verdict
    with opened(board, {"controller.parameters": parameters}) as experiment:
        (opening,) = openings_at(experiment, "u")
        loop = measure_loop(Bench(experiment, 0.0, PERIOD), opening, 8000, 8000)
    assert loop.margins.phase_margin == pytest.approx(phase_margin(), abs=2)


@pytest.mark.slow
@pytest.mark.parametrize(("wait", "slope"), [(200, 30), (3000, 3)])
def test_a_soft_start_is_waited_for(board, wait, slope):
    loop = measured(board, wait=wait, slope=slope)
    assert loop.margins.phase_margin == pytest.approx(phase_margin(), abs=0.5)


@pytest.mark.slow
def test_a_signal_that_rests_at_zero_is_measured_above_its_count(board):
    loop = measured(board, at="I", conductance=0.0)
    assert loop.margins.phase_margin == pytest.approx(phase_margin("I", 0.0), abs=1)


def test_a_current_limit_farther_off_does_no_harm(board):
    loop = measured(board, most=CURRENT_AT_REST + 440)
    assert loop.margins.phase_margin == pytest.approx(phase_margin(), abs=0.5)


def test_a_soft_start_is_no_collapse(board):
    assert verdict(board, wait=200, slope=30).verdict == "stable"


def test_a_trip_that_the_pulse_sets_off_is_no_instability(board):
    found = verdict(board, trip=round(1.008 * 12 / 16 * 32768))
    assert found.verdict == "unknown"
    assert "protection may trip" in found.reason


def test_an_outer_loop_that_its_clamp_holds_is_unstable(board):
    gains = {"kp_v": 1500, "ki_v": 16000}
    assert growth(**gains) > 0
    clamp = {"most": CURRENT_AT_REST + 450, "least": CURRENT_AT_REST - 450}
    assert verdict(board, **gains, **clamp).verdict == "unstable"


@pytest.mark.slow
def test_rounding_does_not_hide_an_integrator_with_the_wrong_sign(board):
    gains = {"kp_v": 20000, "ki_v": -50}
    assert verdict(board, **gains).decay_rate == pytest.approx(-growth(**gains), rel=0.05)


BRIDGE = """
model Bridge "Its load has a negative conductance, and all of it rests at zero"
  input Real u(start = 0);
  output Real v(start = 0, fixed = true);
  Real i(start = 0, fixed = true);
equation
  1e-4*der(i) = u - 0.5*i - v;
  1e-4*der(v) = i + 0.8*v;
end Bridge;
"""
PID = """
short v, u, band;
static int sum, last;

void step(void)
{
    int error = v > -band && v < band ? 0 : -v;
    sum += 40 * error;
    u = (sum + 300 * error + 12000 * (error - last)) / 1024;
    last = error;
}
"""


@pytest.mark.parametrize("band", [pytest.param(0, marks=pytest.mark.slow), 5])
def test_a_plant_that_grows_inside_a_count_or_a_dead_band_is_held(tmp_path, band):
    plant = control.c2d(control.ss([[-5e3, -1e4], [1e4, 8e3]], [[1e4], [0]], [[0, 1]], 0), 2e-5)
    z = control.tf([1, 0], [1], 2e-5)
    pid = control.ss((40 * z / (z - 1) + 300 + 12000 * (z - 1) / z) / 1024)
    assert abs(control.feedback(pid * plant, 1).poles()).max() < 1 < abs(plant.poles()).max()

    model = tmp_path / "Bridge.mo"
    model.write_text(BRIDGE)
    source = tmp_path / "pid.c"
    source.write_text(PID)
    signals = {"V": {"variable": "v", "scale": 0.02}, "u": {"variable": "u", "scale": 0.02}}
    firmware = {"kind": "c", "sources": [str(source)], "step": "step", "signals": signals}
    scenario = {
        "plant": {"modelica": str(model), "model": "Bridge", "signals": {"u": "u", "V": "v"}},
        "controller": firmware | {"parameters": {"band": band}},
        "sampling": {"period": 2e-5},
        "simulation": {"stop_time": 0.02},
    }
    found = assessed(scenario)
    assert found.verdict == "stable"
    assert 0 < found.lasting_swing["V"] < 0.02 * (2 * band + 3)


@pytest.mark.slow
def test_tune_ends_at_the_first_gains_that_will_do(board):
    changes = {"controller.parameters": GAINS | {"kp_i": 2600}, "requirements.gain_margin": 3.0}
    summary = kpcosim.tune(board, changes).summary
    assert summary["found"]
    assert summary["trials"] < 20
    tuned = {key.split(".")[-1]: gain["after"] for key, gain in summary["gains"].items()}
    more = {name: 3 * tuned[name] for name in ("kp_i", "ki_i")}
    assert growth(**tuned | more) < 0
