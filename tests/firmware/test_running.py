"""Firmware in the loop: its copies, its variables, and its faults."""

import numpy as np
import pandas as pd
import pytest

import kpcosim
from kpcosim.firmware import project
from kpcosim.host import isolation
from kpcosim.host.compiler import require_compiler
from kpcosim.simulation import runs
from tests.firmware.boards import PERIOD, board, opened, simulated
from tests.paths import REFERENCE

SAMPLES = np.arange(20)


def calls(table, node=1):
    """How often the counter had been called before each sample, times its slope."""
    return np.round(1000 * (table[f"u[{node}]"].to_numpy()[:20] - 12), 6)


@pytest.mark.parametrize("engine", ["compiled", "python"])
def test_the_reference(engine):
    table, outcome = simulated("buck-firmware", {"simulation.engine": engine})
    reference = pd.read_csv(REFERENCE / "firmware-sampled.csv")
    assert (outcome.status, outcome.warnings) == ("completed", ())
    gaps = (table[reference.columns] - reference).abs().max()
    assert gaps["V[1]"] < 0.05
    assert gaps["I[1]"] < 0.1


@pytest.mark.parametrize("forks", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_each_converter_and_each_run_has_a_fresh_copy(tmp_path, monkeypatch, forks):
    monkeypatch.setattr(isolation, "CAN_FORK", forks and isolation.CAN_FORK)
    with opened(board(tmp_path, nodes=3, parameters={"slope": [1, -2, 3]})) as experiment:
        simulation = runs.sampled(experiment)
        for run in (simulation.run(), simulation.run()):
            assert run.compiled
            assert run.signal("u")[:20] == pytest.approx(12 + 1e-3 * np.outer(SAMPLES, [1, -2, 3]))


def test_a_copy_runs_on_its_own_clock_alone(tmp_path):
    """The second would crash in its sample 15, which only the first one's clock reaches."""
    scenario = board(tmp_path, nodes=2, parameters={"fault": [0, 1], "fault_at": 15})
    table, outcome = simulated(scenario, {"sampling.period": [PERIOD, 2 * PERIOD]})
    assert outcome.status == "completed"
    assert calls(table, 1).tolist() == SAMPLES.tolist()
    assert calls(table, 2).tolist() == (SAMPLES // 2).tolist()


def test_it_drives_another_controller_from_a_slower_clock(tmp_path):
    scenario = board(tmp_path)
    outer = scenario.pop("controller") | {"drives": "wanted", "sampling": {"period": 4 * PERIOD}}
    follower = "double in, out; void tick(void) { out = in; }"
    signals = {"wanted": {"variable": "in", "scale": 2.0}, "u": {"variable": "out", "scale": 2.0}}
    inner = board(tmp_path, {"inner.c": follower}, init=None, signals=signals)["controller"]
    table, _ = simulated(scenario | {"controllers": {"inner": inner, "outer": outer}})
    assert calls(table).tolist() == (SAMPLES // 4).tolist()


ECHO = """
#include <stdint.h>
enum { FIRST, SECOND };
struct { int8_t channel[2]; unsigned bits : 4; } adc;
float now;
static int first;
double out;
void setup(void) { first = adc.channel[SECOND]; }
void tick(void) { out = 12 + 1e-3 * first + 1e-6 * adc.bits + now; }
"""


@pytest.mark.parametrize(
    ("scale", "offset", "counts"),
    [(0.7, 0.0, 17), (0.68, 0.0, 18), (0.7, 24.0, -17), (0.01, 0.0, 127), (-0.01, 0.0, -128)],
)
def test_inputs_are_rounded_and_kept_in_range_before_init(tmp_path, scale, offset, counts):
    signals = {
        "V": {"variable": "adc.channel[SECOND]", "scale": scale, "offset": offset},
        "voltage_reference": {"variable": "adc.bits", "scale": 0.5},
        "time": "now",
        "u": "out",
    }
    table, outcome = simulated(board(tmp_path, {"echo.c": ECHO}, signals=signals))
    expected = 12 + 1e-3 * counts + 15e-6 + PERIOD * SAMPLES
    assert table["u[1]"][:20].to_numpy() == pytest.approx(expected, abs=1e-9)
    assert outcome.warnings[-1] == (
        "voltage_reference did not fit the variable adc.bits in 21 samples, and was kept within "
        "its range, 0 to 15. The first was sample 0, where 12 needed 24."
    )
    assert len(outcome.warnings) == (2 if abs(scale) == 0.01 else 1)


def test_parameters_reach_fields_and_elements_and_fractions_are_reported(tmp_path):
    parameters = {"block": {"small": 7, "narrow": -6}, "block.gains[1]": -1.0, "slope": 2.6}
    table, outcome = simulated(board(tmp_path, parameters=parameters))
    assert calls(table).tolist() == (3 * SAMPLES).tolist()
    assert outcome.warnings == (
        "The firmware's slope holds whole numbers, so it gets 3 in place of 2.6.",
    )


def test_a_parameter_that_init_overwrites_is_reported(tmp_path):
    code = "int volts, gain, duty = 12; void setup(void) { gain = 5; } void tick(void) {}"
    _, outcome = simulated(board(tmp_path, {"a.c": code}, parameters={"gain": 9}))
    assert "init function changes the parameter gain" in outcome.warnings[0]


def test_input_limits_hold(tmp_path):
    table, _ = simulated(board(tmp_path, input_limits=[0.0, 12.005]))
    assert calls(table).tolist() == np.minimum(SAMPLES, 5).tolist()


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (1, "of converter 2 crashed in tick, in sample 7 at t = 0.0007 s (signal SIGSEGV)"),
        (2, "of converter 2 did not return from tick, in sample 7 at t = 0.0007 s"),
        (3, "crashed in tick, in sample 7 at t = 0.0007 s (exit code 0)"),
        (4, "in sample 7 at t = 0.0007 s (signal SIGABRT). Most often this means that an assert"),
        (5, "It came from the firmware's tick, in sample 7."),
    ],
)
def test_a_fault_names_its_sample_and_keeps_the_rows(tmp_path, fault, message):
    timeout = 2.0 if fault == 2 else None
    scenario = board(tmp_path, nodes=2, parameters={"fault": [0, fault]}, timeout=timeout)
    table, outcome = simulated(scenario)
    assert outcome.status == ("diverged" if fault == 5 else "failed")
    assert message in outcome.message
    assert calls(table, 2).tolist() == list(range(7))


def test_asserts_hold_under_a_compiler_that_turns_them_off(tmp_path, monkeypatch):
    """As Zig does. Only the scenario may."""
    compiler = require_compiler()
    monkeypatch.setattr(project, "require_compiler", lambda: [*compiler, "-DNDEBUG"])
    _, outcome = simulated(board(tmp_path, parameters={"fault": 4}))
    assert outcome.message.endswith("an assert failed.")
    _, outcome = simulated(board(tmp_path, parameters={"fault": 4}, defines=["NDEBUG"]))
    assert outcome.status == "completed"


def test_a_crash_in_init(tmp_path):
    _, outcome = simulated(board(tmp_path, parameters={"fault": 6}))
    assert outcome.message.startswith("The firmware crashed in setup, before sample 0")


EXPORTED = """
#include "{name}.h"
{name}_state state;
{name}_samples samples;
double u[4];
void start(void) {{ {name}_init(&state, &samples, 0); }}
void sample(void) {{ {name}_step(&state, &samples, u); }}
"""


@pytest.mark.slow
def test_exported_c_gives_the_laws_own_result(tmp_path):
    brief = {"simulation.stop_time": 1.02, "simulation.record_detail": 0}
    kpcosim.export("boost", brief, to="c", out=tmp_path)
    (tmp_path / "board.c").write_text(EXPORTED.format(name="boost_controller"))
    arrays = {"I": "samples.current", "V": "samples.voltage", "u": "u"}
    table = {
        "kind": "c",
        "sources": [tmp_path / "board.c", tmp_path / "boost_controller.c"],
        "init": "start",
        "step": "sample",
        "voltage_reference": 380.0,
        "signals": {key: [f"{array}[{i}]" for i in range(4)] for key, array in arrays.items()},
    }
    law, _ = simulated("boost", brief)
    firmware, _ = simulated("boost", brief | {"controller": table})
    assert np.ptp(law["u[1]"]) > 1e-5
    pd.testing.assert_frame_equal(firmware, law, rtol=1e-10, atol=1e-10)
