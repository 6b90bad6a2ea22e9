"""The verdict, sweeps and tuning of firmware."""

import control
import numpy as np
import pytest

import kpcosim
from kpcosim.analysis.verdict.stability import Assessment
from kpcosim.scenario.reading import read_scenario
from kpcosim.studies.tune.gains import gains_of
from tests.firmware.boards import PERIOD, board, opened

INTEGRATOR = """
#include <stdint.h>
uint16_t volts, wanted, duty;
struct { int32_t gain[1]; } loop;
static int32_t sum;
void setup(void) { sum = 12000 << 12; }
void tick(void) {
    sum += loop.gain[0] * (wanted - volts);
    sum = sum < 0 ? 0 : sum > 24000 << 12 ? 24000 << 12 : sum;
    duty = sum >> 12;
}
"""
GAIN = 'controller.parameters."loop.gain[0]"'


def integrator(folder, gain, count=0.004):
    signals = {
        "V": {"variable": "volts", "scale": count},
        "voltage_reference": {"variable": "wanted", "scale": count},
        "u": {"variable": "duty", "scale": 1e-3},
    }
    scenario = board(folder, {"a.c": INTEGRATOR}, signals=signals)
    scenario["controller"]["parameters"] = {"loop.gain[0]": gain}
    scenario["simulation"] = {"stop_time": 0.2}
    return scenario | {"events": [{"time": 0.01, "load_conductance": 0.6}]}


def radius(gain, count, conductance):
    """Of the poles of that loop without its rounding."""
    plant = control.c2d(control.tf(1, [1e-6, 1e-3 * conductance, 1]), PERIOD)
    law = control.tf([gain / 4096 * 1e-3 / count, 0], [1, -1], PERIOD)
    return abs(control.feedback(plant * law).poles()).max()


def stability(scenario, overrides=None):
    with opened(scenario, overrides) as experiment:
        return Assessment(experiment).stability


def test_a_swing_under_one_count_is_no_instability():
    found = stability("buck-firmware")
    assert (found.verdict, found.decay_rate) == ("stable", None)
    assert 0.001 < found.lasting_swing["V"] < 60 / 4096
    assert "keeps V swinging by" in found.reason


@pytest.mark.slow
def test_a_swing_that_a_limit_holds_is_unstable():
    assert stability("buck-firmware", {"controller.parameters.current_kp": 400000}).verdict == (
        "unstable"
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gain", "count", "verdict"),
    [
        (300, 0.004, "stable"),
        (900, 0.004, "unstable"),
        (15000, 0.2, "stable"),
        (225000, 3.0, "unknown"),
        (1598, 0.0095, "stable"),
    ],
)
def test_the_verdict_against_the_poles(tmp_path, gain, count, verdict):
    """With 3 V to a count, even the largest pulse is lost in the rounding."""
    assert (radius(gain, count, 0.5) > 1) == (verdict == "unstable")
    assert stability(integrator(tmp_path, gain, count)).verdict == verdict


def test_a_crash_is_no_instability(tmp_path):
    """Until then its u swings ever wider."""
    code = """
        int volts, calls; double duty; volatile int *nowhere;
        void setup(void) {}
        void tick(void) { duty = 12 + 1e-5 * calls * (calls % 2); if (++calls > 99) *nowhere = 1; }
    """
    found = stability(board(tmp_path, {"a.c": code}))
    assert found.verdict == "unknown"
    assert "crashed in tick, in sample 99" in found.reason


def test_the_gains_that_are_tuned_stay_whole():
    with opened("buck-firmware") as experiment:
        gains = gains_of(read_scenario("buck-firmware"), experiment, ())
    names = ["voltage_kp", "voltage_ki", "current_kp", "current_ki"]
    values = gains.at(np.array([0, -1.0, 0, -2.0]))
    assert list(values) == [f"controller.parameters.{name}" for name in names]
    assert repr(list(values.values())) == "[73728, 49, 51200, 5]"


@pytest.mark.slow
def test_tune_finds_a_whole_gain_that_is_stable(tmp_path):
    scenario = integrator(tmp_path, 2000) | {"requirements": {"settling_time": 0.03}}
    result = kpcosim.tune(scenario, out=tmp_path / "tuned")
    gain = result.gains[GAIN]
    assert result.requirements_met
    assert type(gain) is int
    assert radius(gain, 0.004, 0.5) < 1
    tuned = read_scenario(tmp_path / "tuned" / "tuned.toml")
    assert tuned.tables.controller.parameters == {"loop.gain[0]": gain}


@pytest.mark.slow
def test_a_sweep_keeps_its_rows_until_a_file_changes_that_no_key_names(tmp_path):
    code = '#include "level.h"\nint volts, trim; double duty;\n'
    code += "void setup(void) {} void tick(void) { duty = LEVEL + trim; }"
    files = {"app/a.c": code, "far/level.h": "#define LEVEL 10\n"}
    scenario = board(tmp_path, files, include_folders=[str(tmp_path / "far")])

    def swept():
        vary = {"controller.parameters.trim": [0, 1]}
        result = kpcosim.sweep(scenario, vary, runs="sampled", workers=1, out=tmp_path / "out")
        return result.cases["sampled.lowest_input"].tolist(), result.summary["resumed"]

    assert swept() == ([10, 11], 0)
    assert swept() == ([10, 11], 2)
    (tmp_path / "far/level.h").write_text("#define LEVEL 12\n")
    assert swept() == ([12, 13], 0)
    (tmp_path / "app/level.h").write_text("#define LEVEL 14\n")  # which hides the other
    assert swept() == ([14, 15], 0)
