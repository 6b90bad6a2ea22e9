"""The exported FMU under stock FMPy."""

import ctypes
import subprocess
from contextlib import contextmanager
from pathlib import Path

import fmpy
import numpy as np
import pandas as pd
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from numpy.testing import assert_allclose

import kpcosim
from kpcosim.backends.choice import build_example
from kpcosim.host.compiler import require_compiler
from kpcosim.runtime.archive import header_folder
from tests.paths import REFERENCE
from tests.sampling.exact import scenario
from tests.studies.export.test_c import STRICT

EVENTS = {
    "boost": ("load_current", [18.75, 11.25, 7.5, 22.5]),
    "buck": ("load_power", [5000.0, 3500.0, 2500.0, 6000.0]),
}
TITLE = 'a </x> & "b" */ \x01'


def each(name):
    return [f"{name}[{i}]" for i in range(1, 5)]


@contextmanager
def started(path, folder, log=None):
    description = fmpy.read_model_description(path)
    known = {variable.name: variable.valueReference for variable in description.modelVariables}
    logger = None if log is None else lambda *message: log.append(message[-1].decode())
    fmu = fmpy.instantiate_fmu(
        fmpy.extract(path, folder), description, "CoSimulation", logger=logger
    )
    try:
        fmu.setupExperiment(startTime=0.0)
        fmu.enterInitializationMode()
        fmu.exitInitializationMode()
        yield fmu, lambda names: [known[name] for name in names]
    finally:
        fmu.freeInstance()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "reference", "period", "stop"),
    [
        ("boost", "sampled", 1e-4, 1.1),
        ("buck", "sampled", 1e-4, 1.1),
        ("boost", "predictive-10ms", 1e-2, 5),
        ("buck", "predictive-10ms", 1e-2, 8),
    ],
)
def test_wired_to_the_plant_it_gives_the_reference(tmp_path, name, reference, period, stop):
    overrides = {"sampling.period": period, "simulation.stop_time": 10 * period}
    measured = [*each("I"), *each("V")] if name == "boost" else each("I")
    if reference != "sampled":
        overrides["controller.realization"] = "predictive"
        measured = [*each("I"), *each("V"), *each("I_line")]
    path = kpcosim.export(name, overrides, to="fmu", out=tmp_path).paths[0]
    assert validate_fmu(str(path)) == []

    ring, rows, (load, levels) = build_example(f"{name.title()}Ring").path, [], EVENTS[name]
    with started(ring, tmp_path / "p") as (plant, of), started(path, tmp_path / "c") as (law, at):
        sensed, told, given, taken = of(measured), at(measured), at(each("u")), of(each("u"))
        watched = of([*each("I"), *each("V")])
        for k in range(round(stop / period) + 1):
            law.setReal(told, plant.getReal(sensed))
            law.doStep(k * period, period)
            u = law.getReal(given)
            rows.append(plant.getReal(watched) + u)
            plant.setReal(taken, u)
            if k == round(1 / period):
                plant.setReal(of(each(load)), levels)
            plant.doStep(k * period, period)

    expected = pd.read_csv(REFERENCE / f"{name}-{reference}.csv").query(f"time <= {stop}")
    found = np.array(rows)[np.round(expected["time"] / period).astype(int)]
    assert len(expected) > 50
    assert_allclose(found[:, :8], expected[[*each("I"), *each("V")]], rtol=0, atol=2e-4)
    assert_allclose(
        found[:, 8:], expected[each("u")], rtol=0, atol=1e-6 if name == "boost" else 2e-4
    )


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    document = scenario("boost") | {"title": TITLE}
    return kpcosim.export(
        document, to="fmu", precision="single", out=tmp_path_factory.mktemp("fmu")
    )


def test_description_and_sources(exported, tmp_path):
    assert exported.status == "completed" and exported.summary["replay"]["within_tolerance"]
    assert validate_fmu(str(exported.paths[0])) == []
    description = fmpy.read_model_description(exported.paths[0])
    assert description.description == TITLE.replace("\x01", " ")
    assert float(description.defaultExperiment.stepSize) == 1e-4
    names = {v.name: v.causality for v in description.modelVariables}
    inputs = dict.fromkeys([*each("I"), *each("V"), *each("voltage_reference")], "input")
    assert names == inputs | dict.fromkeys([*each("u"), "fault"], "output") | {"period": "local"}
    sources = Path(fmpy.extract(exported.paths[0], tmp_path), "sources").glob("*.c")
    command = [*require_compiler(), *STRICT, "-fsyntax-only", f"-I{header_folder()}", *sources]
    subprocess.run(command, check=True)


def test_left_alone_it_holds_the_equilibrium_input(exported):
    rows = fmpy.simulate_fmu(str(exported.paths[0]), stop_time=0.01, output_interval=1e-4)
    assert_allclose(rows["u[2]"], [1 - 280 / 380] * 101, rtol=1e-6)


@pytest.mark.parametrize(
    ("time", "step", "cause"),
    [
        (1e-4, 2e-4, "step size is 0.0002 s, and this controller was made for a period of 0.0001"),
        (1e-4, 1.00003e-4, "step size is 0.000100003 s"),
        (2e-4, 1e-4, "starts at 0.0002 s, and the last one ended at 0.0001 s"),
    ],
)
def test_a_wrong_step_is_an_error_that_says_why(exported, tmp_path, time, step, cause):
    log = []
    with started(exported.paths[0], tmp_path, log) as (law, _):
        law.doStep(0, 1e-4)
        with pytest.raises(FMICallException):
            law.doStep(time, step)
    assert cause in log[0]


@pytest.mark.parametrize("name", ["V[1]", "I[3]", "voltage_reference[2]"])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e30])
def test_bad_samples_are_flagged_and_leave_no_trace(exported, tmp_path, name, bad):
    """The law clips u, which alone would hide most of these at a limit."""
    log, good = [], {"V[1]": 379, "I[3]": 30, "voltage_reference[2]": 381}

    def respond(folder, values):
        rows = []
        with started(exported.paths[0], tmp_path / folder, log) as (law, at):
            law.setReal(at(good), list(good.values()))
            for k, value in enumerate(values):
                law.setReal(at([name]), [value])
                law.doStep(k * 1e-4, 1e-4)
                rows.append((law.getReal(at(each("u"))), law.getBoolean(at(["fault"]))[0]))
        return rows

    first, second = good[name], good[name] + 1
    clean = respond("clean", [first, second, second, first])
    hit = respond("hit", [first, second, *[bad] * 5, second, first])
    assert hit == [*clean[:2], *[(clean[1][0], True)] * 5, *clean[2:]]
    assert clean[1] != clean[2] and len(log) == 1 and "At t = 0.0002 s" in log[0]


def test_state_is_saved_restored_and_reset(exported, tmp_path):
    with started(exported.paths[0], tmp_path) as (law, at):

        def respond(first):
            law.setReal(at(["V[1]", "voltage_reference[2]"]), [379, 400])
            for k in range(first, first + 3):
                law.doStep(k * 1e-4, 1e-4)
            return law.getReal(at(each("u")))

        law.doStep(0, 1e-4)
        state = law.getFMUstate()
        data = law.serializeFMUstate(state)
        u = respond(1)
        assert u[0] < u[2] < u[1]
        law.freeFMUstate(state)
        state = ctypes.c_void_p(8)  # an importer need not clear it
        law.setFMUstate(law.deSerializeFMUstate(data, state))
        law.freeFMUstate(state)
        assert respond(1) == u

        law.reset()
        law.enterInitializationMode()
        law.exitInitializationMode()
        assert respond(0)[:2] == pytest.approx([1 - 280 / 380, 1 - 280 / 400], rel=1e-6)
