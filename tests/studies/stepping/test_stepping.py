"""A stepped loop is the sampled run, and what a program sets is an event or a command."""

import gc
import importlib.util
import runpy
import sys
import threading
import types

import numpy as np
import pandas as pd
import psutil
import pytest
from scipy.linalg import expm

import kpcosim
from kpcosim.host import compiler, isolation
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from kpcosim.simulation import runs
from tests.firmware.boards import board
from tests.fmi.faulty import faulty_fmu
from tests.paths import REFERENCE, ROOT

PERIOD = 1e-4
engines = pytest.mark.parametrize("engine", ["compiled", "python"])
NOISY = {
    "sampling.sensors.V": {"noise": 0.01, "bandwidth": 3e3},
    "sampling.loss_probability": 0.2,
}
BETWEEN_SAMPLES = {
    "events": [{"time": 0.00123, "load_current": 1.0}, {"time": 0.003, "voltage_reference": 11.0}],
    "simulation.record_interval": 0.37e-4,
    "simulation.stop_time": 0.00475,
}
POINTS = "time,load_current[1]\n0.001,0\n0.004,2\n"
RAMP = {"profiles": [{"table": POINTS, "interpolation": "linear"}]}


def converters(nodes=1):
    """From 24 V to 12 V, under an integrator."""
    grid = {"converter": "buck", "nodes": nodes, "source_voltage": 24.0, "load_conductance": 0.5}
    law = {"kind": "linear", "numerator": [50.0], "denominator": [1.0, 0.0]}
    return {
        "grid": grid | {"inductance": 1e-3, "capacitance": 1e-3},
        "controller": law | {"voltage_reference": 12.0},
        "sampling": {"period": PERIOD},
        "simulation": {"stop_time": 0.005},
    }


def own_fmu(folder, fault="none", **plant):
    signals = {"u": "u", "I": "I", "V": "V", "load_current": "load"}
    scenario = converters()
    del scenario["grid"]
    scenario["controller"]["converter"] = "buck"
    scenario["simulation"]["stop_time"] = 0.01
    return scenario | {
        "plant": {"fmu": str(faulty_fmu(folder, fault)), "signals": signals, **plant}
    }


def rows_of_run(scenario, overrides=None, controller=None):
    with assemble(read_scenario(scenario, overrides, controller)).opened() as experiment:
        run = runs.sampled(experiment).run()
    return pd.DataFrame(run.rows.copy(), columns=run.columns)


def to_the_end(loop):
    while not loop.finished:
        loop.step()
    return loop.rows


def same(ours, theirs):
    pd.testing.assert_frame_equal(ours, theirs, check_exact=True)


def check_gives_the_rows_of_run(scenario, overrides=None, controller=None):
    expected = rows_of_run(scenario, overrides, controller)
    with kpcosim.start(scenario, overrides, controller=controller) as loop:
        same(to_the_end(loop), expected)
        assert (loop.status, loop.time) == ("completed", expected["time"].iloc[-1])
        assert loop["u[1]"] == expected["u[1]"].iloc[-1]
        assert [*np.concatenate([*loop.outputs.values()])] == [
            *expected.iloc[-1, 1 : expected.columns.get_loc("u[1]")]
        ]
        loop.reset()
        loop.step(periods=2)
        loop.step(until=np.inf)
        same(loop.rows, expected)


def test_stepping_to_the_end_gives_the_rows_of_run():
    short = {"simulation.stop_time": 0.02, "events": [{"time": 0.01, "load_current": 20.0}]}
    with kpcosim.start("boost", short) as loop:
        same(to_the_end(loop), kpcosim.run("boost", short, runs="sampled").sampled)


@engines
@pytest.mark.parametrize(
    "changes",
    [
        BETWEEN_SAMPLES,
        RAMP,
        BETWEEN_SAMPLES | NOISY,
        BETWEEN_SAMPLES | {"sampling.pwm": {}, "sampling.delay_periods": 1.5},
        NOISY | {"sampling.period": [1e-4, 1.7e-4], "sampling.offset": [0.0, 3e-5]},
        NOISY | {"sampling.jitter": 3e-5, "sampling.pwm": {}},
    ],
    ids=["between", "ramp", "noise", "pwm", "clocks", "jitter"],
)
def test_the_rows_with_hardware(engine, changes):
    check_gives_the_rows_of_run(converters(2), changes | {"simulation.engine": engine})


def test_the_rows_over_many_stretches_of_random_numbers():
    clocks = {"sampling.period": [1e-4, 1.7e-4], "sampling.drift": -0.01, "sampling.jitter": 4e-5}
    check_gives_the_rows_of_run(converters(2), NOISY | clocks | {"simulation.stop_time": 0.25})


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("three-clocks", "drifting-consensus", "hierarchy", "boost-hardware", "boost-lossy"),
        *("buck-modelica", "buck-firmware", "buck-python", "boost-fmu", "port-hamiltonian"),
    ],
)
def test_the_rows_of_shipped_scenarios(name):
    changes = {"simulation.stop_time": 0.03}
    if name == "port-hamiltonian":  # whose period is far longer
        changes = {"simulation.stop_time": 3.0}
    else:
        changes["events"] = [{"time": 0.01, "load_current": 3.0}]
    check_gives_the_rows_of_run(name, changes)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["chain", "grid-and-part"])
def test_the_rows_of_coupled_parts(name):
    check_gives_the_rows_of_run(REFERENCE / f"coupled/{name}.toml", {"simulation.stop_time": 0.03})


@pytest.mark.parametrize("interface", ["cs", "me"])
def test_the_rows_of_a_users_fmu(tmp_path, interface):
    check_gives_the_rows_of_run(own_fmu(tmp_path, interface=interface), BETWEEN_SAMPLES)


def test_the_rows_of_firmware(tmp_path):
    check_gives_the_rows_of_run(board(tmp_path))


class Counting:
    def init(self, samples):
        return 0

    def step(self, count, samples):
        return count + 1, [12.0 + 0.01 * count]


def test_a_plain_controller_runs_and_can_be_overruled():
    check_gives_the_rows_of_run(converters(), controller=Counting())
    with kpcosim.start(converters(), controller=Counting()) as loop:
        loop.step(u=11.0, periods=2)
        loop.step(u=None)
        assert list(loop.rows["u[1]"]) == [11.0, 11.0, 12.02]


@pytest.mark.slow
def test_where_there_is_no_fork(tmp_path, monkeypatch):
    monkeypatch.setattr(isolation, "CAN_FORK", False)
    check_gives_the_rows_of_run(board(tmp_path))
    with kpcosim.start(own_fmu(tmp_path, "crash")) as loop:
        with pytest.warns(RuntimeWarning, match="crashed its process"):
            to_the_end(loop)
        loop.reset()
        loop.step()
        assert loop.status == "running"


@engines
def test_to_set_a_signal_is_to_have_an_event(engine):
    scenario = converters(2)
    scenario["simulation"]["engine"] = engine
    stated = [{"time": 0.001, "load_current": 5.0}, {"time": 0.004, "load_current": 0.5}]
    with kpcosim.start(scenario, {"events": stated}) as loop:
        loop.step(load_power=[3.0, 4.0], until=0.001)
        assert [*loop["load_current"]] == [5.0, 5.0]
        loop.set({"load_current[2]": 1.0})
        assert [*loop["load_current"]] == [5.0, 1.0]
        loop.step(periods=10)
        loop.step(voltage_reference=11.0, until=1.0)
    events = [
        {"time": 0.0, "load_power": [3.0, 4.0]},
        {"time": 0.001, "load_current": [5.0, 1.0]},
        {"time": 0.002, "voltage_reference": 11.0},
        stated[1],
    ]
    np.testing.assert_allclose(loop.rows, rows_of_run(scenario, {"events": events}), atol=1e-6)


@pytest.mark.slow
def test_the_controller_is_told_of_a_converter_that_is_stopped():
    changes = {"grid.converter_on": 1, "simulation.stop_time": 0.02, "events": None}
    with kpcosim.start("buck", changes) as loop:
        loop.step(until=0.01)
        loop.step({"converter_on[2]": False}, until=0.02)
    event = {"events": [{"time": 0.01, "converter_on": [1, 0, 1, 1]}]}
    expected = rows_of_run("buck", changes | event).set_index("time")
    rows = loop.rows.set_index("time")
    np.testing.assert_allclose(rows, expected.loc[rows.index], atol=1e-4)


@engines
def test_the_programs_input_passes_the_limits_and_the_delay(engine):
    changes = {"sampling.delay_periods": 2, "simulation.engine": engine}
    commands = np.random.default_rng(0).uniform(5.0, 30.0, 30)
    # L I' = u - V and C V' = I - G V, with u held over a period.
    hold = expm(np.array([[0, -1e3, 1e3], [1e3, -500, 0], [0, 0, 0]]) * PERIOD)[:2]
    acting = [12.0, 12.0, *commands.clip(0, 24)]
    x = np.array([6.0, 12.0])
    with kpcosim.start(converters(), changes) as loop:
        assert [*np.ravel(loop.input_limits)] == [0.0, 24.0]
        for command, u in zip(commands, acting, strict=False):
            loop.step(u=command)
            x = hold @ [*x, u]
            assert [loop["I[1]"], loop["V[1]"], loop["u[1]"]] == pytest.approx([*x, u], abs=1e-5)


def test_the_programs_input_is_modulated_and_one_element_leaves_the_others_be():
    changes = {"sampling.pwm": {}, "simulation.record_interval": PERIOD / 20}
    with kpcosim.start(converters(2), changes) as loop:
        loop.step({"u[2]": 6.0})
        assert [*loop["u_mean"]] == pytest.approx([12.0, 6.0])
        assert set(loop.rows["u[2]"]) == {0.0, 24.0}


@engines
def test_the_program_sees_the_sample_that_the_controller_is_about_to_get(engine):
    seen = []
    with kpcosim.start(converters(2), NOISY | {"simulation.engine": engine}) as loop:
        while not loop.finished:
            seen.append([loop.measured["V"][0], loop["V_measured[2]"], *loop["lost"]])
            loop.step()
    expected = loop.rows[["V_measured[1]", "V_measured[2]", "lost"]][:-1]
    assert expected["lost"].any()
    np.testing.assert_array_equal(seen, expected)


@pytest.mark.parametrize(
    ("scenario", "changes"),
    [
        (converters(2), NOISY | {"sampling.jitter": 3e-5}),
        pytest.param(
            "buck",
            {
                "sampling.links.loss_probability": 0.3,
                "simulation.stop_time": 0.01,
                "events": [{"time": 0.001, "load_current": [9.0, 0.0, 0.0, 3.0]}],
            },
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_reset_takes_a_seed_and_builds_nothing(scenario, changes, monkeypatch):
    expected = rows_of_run(scenario, changes | {"sampling.seed": 5})
    with kpcosim.start(scenario, changes) as loop:
        first = to_the_end(loop)
        for name in ("cached", "digest"):  # each library that is asked for passes through them
            monkeypatch.setattr(compiler, name, None)
        monkeypatch.setattr("zipfile.ZipFile", None)
        loop.reset(seed=5)
        same(to_the_end(loop), expected)
        loop.reset()
        loop.step(u=13.0, load_current=1.0)
        loop.reset()
        same(to_the_end(loop), first)
    assert not first.equals(expected)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"load_curent": 1.0}, "Did you mean 'load_current'"),
        ({"V": 1.0}, "the plant puts it out. You can set u, "),
        ({"load_power[3]": 1.0}, r"load_power has load_power\[1\] to load_power\[2\]"),
        ({"u": [1.0, 2.0, 3.0]}, r"takes 2 values or one number, not the shape \(3,\)"),
        ({"u": [1.0]}, "takes 2 values"),
        ({"u": [[1.0], [2.0, 3.0]]}, "takes numbers"),
        ({"u": [1.0, np.nan]}, "finite"),
        ({"load_power": None}, "takes numbers"),
        ({"load_power": "3 W"}, "takes numbers in SI units"),
        ({"load_conductance": -1.0}, "0 or more"),
        ({"load_current": 1.0}, "a profile drives it"),
        ({"periods": 0}, "whole number from 1 up"),
        ({"periods": 1.5}, "whole number from 1 up"),
        ({"until": 0.0}, "after 0"),
        ({"until": 1.0, "periods": 2}, "not both"),
    ],
)
def test_a_wrong_step_changes_nothing(values, words):
    changes = {} if "load_curent" in values else RAMP
    with kpcosim.start(converters(2), changes) as loop:
        with pytest.raises(kpcosim.InputError, match=words):
            loop.step(**{"voltage_reference": 11.0, **values})
        assert (loop.time, loop["voltage_reference[1]"]) == (0.0, 12.0)


def test_other_mistakes():
    with kpcosim.start(converters()) as loop:
        with pytest.raises(kpcosim.InputError, match=r"no signal 'v'\. Did you mean 'V'"):
            loop["v"]
        with pytest.raises(kpcosim.InputError, match="with its signal's name"):
            loop.step([12.0])
        with pytest.raises(kpcosim.InputError, match="seed is -1"):
            loop.reset(seed=-1)
        loop.step(periods=10**30)
        with pytest.raises(kpcosim.InputError, match=r"ended at t = 0\.005 s. Call reset"):
            loop.step()
        loop.reset()
        loop.step()
    assert (loop.status, len(loop.rows), loop.time) == ("stopped", 1, PERIOD)
    for late in (loop.step, loop.reset, loop.set):
        with pytest.raises(kpcosim.InputError, match="is closed"):
            late()


@engines
def test_a_collapse_ends_the_run_where_run_ends(engine):
    scenario = converters()
    scenario["simulation"]["engine"] = engine
    event = {"events": [{"time": 0.001, "load_current": 40.0}]}
    with kpcosim.start(scenario, event) as loop:
        with pytest.warns(RuntimeWarning, match=r"V\[1\] collapsed"):
            same(to_the_end(loop), rows_of_run(scenario, event))
        assert loop.status == "diverged"
        assert loop["V[1]"] < 1.2
        with pytest.raises(kpcosim.SimulationError, match=r"has diverged.*reset.*collapsed"):
            loop.step()
        loop.reset()
        assert loop["V[1]"] == pytest.approx(12.0)


def test_a_command_that_is_not_finite_ends_the_run(tmp_path):
    with kpcosim.start(board(tmp_path, parameters={"fault": 5})) as loop:
        with pytest.warns(RuntimeWarning, match=r"u\[1\] became -?nan"):
            to_the_end(loop)
        assert loop.status == "diverged"


@pytest.mark.parametrize(
    ("fault", "words"),
    [("crash", "crashed its process"), ("hang", "no progress for 0.5 s"), ("error", "Error")],
)
def test_an_fmu_that_fails_costs_neither_the_program_nor_the_rows(tmp_path, fault, words):
    timeout = 0.5 if fault == "hang" else 30.0
    with kpcosim.start(own_fmu(tmp_path, fault, timeout=timeout, interface="cs")) as loop:
        with pytest.warns(RuntimeWarning, match=words):
            to_the_end(loop)
        assert loop.status == "failed"
        assert loop.time == pytest.approx(0.005, abs=1.1 * PERIOD)
        assert len(loop.rows) >= 50
        with pytest.raises(kpcosim.SimulationError, match=words):
            loop.step()
        loop.reset()
        loop.step(periods=3)
        assert (loop.status, len(loop.rows)) == ("running", 3)


def test_firmware_that_crashes_is_named(tmp_path):
    with (
        kpcosim.start(board(tmp_path, parameters={"fault": 1})) as loop,
        pytest.warns(RuntimeWarning, match="crashed in tick, in sample 7"),
    ):
        to_the_end(loop)


@pytest.mark.parametrize("isolate", [True, False])
def test_each_loop_keeps_its_own_fmus_warnings(tmp_path, isolate):
    with (
        kpcosim.start(own_fmu(tmp_path, "warns"), isolate=isolate) as warning,
        kpcosim.start(own_fmu(tmp_path), isolate=isolate) as quiet,
    ):
        to_the_end(warning)
        to_the_end(quiet)
    assert ["results may be wrong" in text for text in warning.warnings] == [True]
    assert quiet.warnings == []


@pytest.mark.skipif(not isolation.CAN_FORK, reason="a worker is kept for later")
def test_the_child_outlives_its_thread_and_not_its_loop(tmp_path):
    before = set(psutil.Process().children())
    loops = []
    thread = threading.Thread(target=lambda: loops.append(kpcosim.start(own_fmu(tmp_path))))
    thread.start()
    thread.join()
    (child,) = set(psutil.Process().children()) - before
    loops[0].step(periods=20)
    assert loops[0].status == "running"
    loops.clear()
    gc.collect()
    assert not child.is_running()


def test_ctrl_c_within_a_step_ends_the_run():
    class Interrupting(Counting):
        def step(self, count, samples):
            if count == 20 and samples["V"][0] > 12.1:
                raise KeyboardInterrupt
            return count + 1, [13.0]

    with kpcosim.start(converters(), controller=Interrupting()) as loop:
        with pytest.raises(KeyboardInterrupt):
            to_the_end(loop)
        assert (loop.status, loop.message, len(loop.rows)) == ("failed", "Interrupted.", 20)


class _Env:
    """What the example uses of Gymnasium's, for where that is not installed."""

    def reset(self, *, seed=None):
        self.np_random = np.random.default_rng(seed)


def test_the_gymnasium_example(monkeypatch):
    has_gymnasium = importlib.util.find_spec("gymnasium") is not None
    if not has_gymnasium:
        spaces = types.SimpleNamespace(Box=lambda *limits, **form: None)
        monkeypatch.setitem(
            sys.modules, "gymnasium", types.SimpleNamespace(Env=_Env, spaces=spaces)
        )
    example = runpy.run_path(str(ROOT / "examples/learning/gym_environment.py"))
    environment = example["ConverterEnvironment"]()
    if has_gymnasium:
        from gymnasium.utils.env_checker import check_env

        check_env(environment, skip_render_check=True)
    undamped, damped, again = (example["episode"](environment, gain) for gain in (0, 15, 15))
    environment.close()
    assert undamped < damped == again < 0
