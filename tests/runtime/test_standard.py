"""What FMI 2.0.5 asks of plants and controllers alike, and what other importers rely on."""

import subprocess

import casadi as ca
import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from numpy.testing import assert_allclose

from kpcosim.exporter.c_source import controller_sources
from kpcosim.exporter.fmu import controller_fmu
from kpcosim.fmi.sources import header_folder
from kpcosim.host.compiler import require_compiler
from tests.backends.embedded.driving import build, opened
from tests.exporter.laws import integrator

LAG = """model {0} input Real u(start = 1); Real x(start = 0, fixed = true); output Real y;
    equation der(x) = {1}*(u - x); y = 3*x; end {0};"""


@pytest.fixture(scope="module")
def lag(tmp_path_factory):
    return build(tmp_path_factory.mktemp("lag"), LAG.format("Slow", 2), "Slow")


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    definition, path = integrator(period=1 / 30e3), tmp_path_factory.mktemp("own") / "own.fmu"
    path.write_bytes(controller_fmu(definition, controller_sources(definition)))
    return path


def test_a_state_can_be_set_as_a_real_in_model_exchange_only(lag):
    with opened(lag, "me") as fmu:
        fmu.start().set({"x": 0.25})
        assert (fmu["der(x)"], fmu["y"]) == (1.5, 0.75)
        with pytest.raises(FMICallException):
            fmu.set({"y": 1})
    with opened(lag, "cs") as fmu, pytest.raises(FMICallException):
        fmu.start().set({"x": 0.25})


def test_a_request_for_values_is_answered_afresh_whatever_was_asked_before(tmp_path):
    text = """model M parameter Real x0 = 1; input Real u(start = 2); output Real y = 3*x;
        Real x(start = x0, fixed = true); equation der(x) = u; end M;"""
    requests = [["x", "u"], ["u", "x"], ["u"], ["u", "y", "x"], ["u", "x"] * 20, ["x"]]

    def check(x):
        for names in requests[::-1] + requests:
            wanted = [{"u": 2, "x": x, "y": 3 * x}[name] for name in names]
            assert fmu.fmu.getReal(fmu.references(names)) == pytest.approx(wanted)

    with opened(build(tmp_path, text)) as fmu:
        fmu.start().step(1.0)
        check(3)
        fmu.fmu.reset()
        fmu.set({"x0": 5})
        fmu.fmu.enterInitializationMode()
        check(5)  # which is now worked out, and no longer stored
        with pytest.raises(FMICallException):
            fmu.fmu.getReal([*fmu.references(["u"]), 1000])


def test_casadi_imports_a_plant(lag, tmp_path):
    dae = ca.DaeBuilder("Slow", str(fmpy.extract(lag, tmp_path)))
    rates = dae.create("rates", ["x", "u"], ["ode"])
    assert_allclose(rates(0.25, 3), 5.5)
    assert_allclose(rates.jacobian()(0.25, 3, 5.5), [[[-2]], [[2]]])


@pytest.mark.parametrize("rounds", ["the step", "the times", "the time alone"])
def test_a_master_may_count_whole_nanoseconds(lag, controller, rounds):
    def instant(k):
        return 1e-9 * (k * 33333 if rounds == "the step" else int(k * 1e9 / 30e3))

    with opened(lag) as plant, opened(controller) as law:
        for fmu in (plant.start(), law.start({"y": 100})):
            for k in range(30):
                step = 1 / 30e3 if rounds == "the time alone" else instant(k + 1) - instant(k)
                fmu.fmu.doStep(instant(k), step)
        assert law["u[1]"] == pytest.approx(1.3)
        assert plant["x"] == pytest.approx(1.998e-3, rel=1e-4)


MAIN = """
#include <stdio.h>
#include "fmi2FunctionTypes.h"
#define RUN(M, guid, output, h) { \\
    extern fmi2InstantiateTYPE M##_fmi2Instantiate; \\
    extern fmi2EnterInitializationModeTYPE M##_fmi2EnterInitializationMode; \\
    extern fmi2ExitInitializationModeTYPE M##_fmi2ExitInitializationMode; \\
    extern fmi2DoStepTYPE M##_fmi2DoStep; \\
    extern fmi2GetRealTYPE M##_fmi2GetReal; \\
    fmi2CallbackFunctions none = {0}; fmi2ValueReference y = output; double value; \\
    fmi2Component c = M##_fmi2Instantiate("it", fmi2CoSimulation, guid, "", &none, 0, 0); \\
    M##_fmi2EnterInitializationMode(c); M##_fmi2ExitInitializationMode(c); \\
    M##_fmi2DoStep(c, 0, h, 1); M##_fmi2GetReal(c, &y, 1, &value); printf("%.9g ", value); }
"""


@pytest.mark.slow
def test_a_controller_and_two_plants_link_into_one_program(lag, controller, tmp_path):
    """FMPy's header ignores the prefix. Here it is made to heed it, as the standard's does."""
    plain = "#define fmi2FullName(name) name"
    prefixed = (
        "#define JOIN(a, b) a##b\n#define JOINED(a, b) JOIN(a, b)\n"
        "#define fmi2FullName(name) JOINED(FMI2_FUNCTION_PREFIX, name)"
    )
    header = (header_folder() / "fmi2Functions.h").read_text(encoding="utf-8")
    (tmp_path / "fmi2Functions.h").write_text(header.replace(plain, prefixed), encoding="utf-8")
    fast, runs, files = build(tmp_path, LAG.format("Fast", 5), "Fast"), "", []
    for path, output, step in ((lag, "y", 1), (fast, "y", 1), (controller, "u[1]", 1 / 30e3)):
        about = fmpy.read_model_description(path)
        name = about.coSimulation.modelIdentifier
        (reference,) = (v.valueReference for v in about.modelVariables if v.name == output)
        runs += f'RUN({name}, "{about.guid}", {reference}, {step!r})\n'
        fmpy.extract(path, tmp_path / name)
        (listed,) = about.buildConfigurations[0].sourceFileSets
        files += [tmp_path / name / "sources" / file for file in listed.sourceFiles]
    (tmp_path / "main.c").write_text(f"{MAIN}int main(void) {{ {runs} return 0; }}\n")
    command = ["-I.", f"-I{header_folder()}", "main.c", *files, "-o", "main", "-lm"]
    subprocess.run([*require_compiler(), *command], cwd=tmp_path, check=True)
    found = map(float, subprocess.check_output([tmp_path / "main"]).split())
    assert_allclose(list(found), [3 * (1 - ca.exp(-2)), 3 * (1 - ca.exp(-5)), 2], rtol=1e-6)


def started(fmu, stop_time):
    fmu.fmu.setupExperiment(startTime=0.0, stopTime=stop_time)
    fmu.fmu.enterInitializationMode()
    fmu.fmu.exitInitializationMode()
    return fmu


@pytest.mark.parametrize("kind", ["lag", "controller"])
def test_no_step_goes_past_the_stop_time(request, kind):
    period = 1 / 30e3
    with opened(request.getfixturevalue(kind)) as fmu:
        started(fmu, 0.1).step(period, 3000)  # a sum of steps, with its round-off
        with pytest.raises(FMICallException):
            fmu.step(period)
        assert "past the stop time of 0.1 s" in fmu.log[-1]
        fmu.fmu.reset()
        fmu.start().step(period, 3001)


def test_a_solver_may_try_a_point_past_the_stop_time_but_not_accept_it(lag):
    with opened(lag, "me") as fmu:
        model = started(fmu, 1.0).fmu
        model.newDiscreteStates()
        model.enterContinuousTimeMode()
        model.setTime(1.5)
        assert fmu.rates([0.5]).tolist() == [1]
        with pytest.raises(FMICallException):
            model.completedIntegratorStep()


@pytest.mark.parametrize("stop_time", [1.0, 0.7777])
@pytest.mark.parametrize("interface", ["ModelExchange", "CoSimulation"])
def test_fmpy_gets_to_its_stop_time(lag, interface, stop_time):
    rows = fmpy.simulate_fmu(lag, fmi_type=interface, stop_time=stop_time, output_interval=0.1)
    assert rows["time"][-1] == pytest.approx(stop_time)
    assert_allclose(rows["y"], 3 - 3 * np.exp(-2 * rows["time"]), atol=1e-3)


def test_fmpy_steps_a_controller_to_a_stop_time_between_two_samples(controller):
    rows = fmpy.simulate_fmu(controller, stop_time=10.5 / 30e3, output_interval=1 / 30e3)
    assert len(rows) >= 11


@pytest.mark.parametrize("kind", ["lag", "controller"])
def test_log_categories_can_be_turned_off_and_on(request, kind):
    with opened(request.getfixturevalue(kind)) as fmu:

        def logs_an_error():
            fmu.log.clear()
            with pytest.raises(FMICallException):
                fmu.fmu.getReal([10**6])
            return bool(fmu.log)

        assert logs_an_error()
        for on, categories, logged in [
            (False, [], False),
            (True, ["logStatusWarning"], False),
            (True, ["logStatusError"], True),
            (False, ["logStatusWarning"], True),
            (False, ["logStatusError"], False),
            (True, [], True),
        ]:
            fmu.fmu.setDebugLogging(on, categories)
            assert logs_an_error() is logged
        with pytest.raises(FMICallException):
            fmu.fmu.setDebugLogging(True, ["logNothing"])
        assert "no log category 'logNothing'" in fmu.log[-1]
