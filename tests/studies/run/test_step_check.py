"""Telling a co-simulation FMU's own solver from the controller."""

import re

import numpy as np
import pytest

import kpcosim
from tests.fmi import third_party
from tests.fmi.faulty import faulty_fmu
from tests.fmi.loops import run, scenario

pytestmark = pytest.mark.usefixtures("runs_only")

BLAME = "FMU's own solver"
GENTLE = {"kind": "stabilizing", "K1": 100.0, "K2": 1e4, "input_reference": 3.0}


def test_the_euler_step_of_openmodelica_is_blamed_and_model_exchange_is_the_default():
    signals = {"u": "f", "y": "mass.v"}
    source = scenario(third_party.mass_damper(), GENTLE, period=5e-3, stop_time=3, signals=signals)
    result = run(source, {"plant.interface": "cs"}, runs="sampled")
    assert result.status == "diverged"
    assert f"{BLAME} is the cause, not the controller" in result.message
    assert 'plant.interface = "me"' in result.message
    # The speed starts with an amplitude of 50 m/s, and decays at d / 2m.
    assert abs(kpcosim.run(source, runs="sampled").sampled["y[1]"].iloc[-1]) < 2 * 50 * np.exp(
        -5 * 3
    )


@pytest.mark.slow
def test_the_substeps_that_are_advised_cure_a_divergence(tmp_path):
    path = faulty_fmu(tmp_path, "euler", interfaces=("cs",))
    source = scenario(path, GENTLE, period=2e-3, stop_time=1)
    result = run(source, runs="sampled")
    assert result.status == "diverged" and BLAME in result.message
    substeps = int(re.search(r"plant.substeps = (\d+)", result.message)[1])
    assert substeps == 4  # Euler's method is stable on this plant below 0.571 ms
    cured = run(source, {"plant.substeps": 4000}, runs="sampled")
    assert (cured.status, cured.warnings) == ("completed", [])


@pytest.mark.parametrize(("period", "status"), [(5e-4, "failed"), (2e-5, "completed")])
def test_a_wrong_result_that_stays_finite_is_not_passed_in_silence(tmp_path, period, status):
    source = scenario(faulty_fmu(tmp_path, "euler"), GENTLE, period=period, interface="cs")
    result = run(source, runs="sampled")
    assert result.status == status
    assert BLAME in (result.message or result.warnings[0])
    unchecked = kpcosim.run(source, {"plant.check_steps": False}, runs="sampled")
    assert unchecked.warnings == [] and unchecked.sampled.equals(result.sampled)


@pytest.mark.parametrize("offered", [("cs",), ("cs", "me")])
def test_a_controller_that_is_unstable_is_not_excused(tmp_path, offered):
    controller = {"kind": "consensus", "M": 1.0, "K": 2000.0}
    path = faulty_fmu(tmp_path, interfaces=offered)
    result = run(scenario(path, controller, interface="cs"), runs="sampled")
    assert result.status == "diverged" and "solver" not in result.message


def test_a_fixed_internal_step_is_found_out_by_model_exchange():
    """This FMU takes Euler steps of 1 ms however it is called, so halving changes nothing."""
    parameters = {"m": 1, "n": 1, "r": 1, "A": -200, "B": 200, "D": 0}
    source = scenario(
        third_party.reference("StateSpace", 3),
        GENTLE,
        period=4e-3,
        stop_time=0.1,
        signals={"u": "u", "y": "y"},
        parameters=parameters,
        interface="cs",
    )
    (warning,) = kpcosim.run(source, runs="sampled").warnings
    assert "by model exchange changes y by 0.119" in warning  # 3 (exp(-0.8) - 0.8^4)


def test_a_declared_internal_step_that_does_not_fit_the_period_warns(tmp_path):
    def edit(xml):
        return xml.replace("<CoSimulation ", '<CoSimulation fixedInternalStepSize="4e-5" ')

    path = faulty_fmu(tmp_path, version=3, interfaces=("cs",), edit=edit)
    (warning,) = kpcosim.run(scenario(path), runs="sampled").warnings
    assert "fixed steps of 4e-05 s" in warning
    assert kpcosim.run(scenario(path, period=2e-4), runs="sampled").warnings == []


@pytest.mark.slow
def test_a_quantizer_does_not_get_a_good_solver_blamed(tmp_path):
    controller = {"kind": "stabilizing", "K1": 0.2, "K2": 100.0, "input_reference": 3.0}
    path = faulty_fmu(tmp_path, "euler", interfaces=("cs",))
    source = scenario(path, controller, stop_time=0.05, substeps=400)
    source["sampling"]["sensors"] = {"y": {"resolution": 0.0571429}}
    result = kpcosim.run(source, runs="sampled")
    (warning,) = result.warnings
    assert "rounding" in warning and BLAME not in warning
