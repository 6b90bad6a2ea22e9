"""What an FMU of the embedded back end promises to any master."""

import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from numpy.testing import assert_allclose
from scipy.linalg import expm

from kpcosim.plants.generated_models import build_grid
from tests.backends.embedded.driving import Instance, build, model, opened

LOOPED = """input Real u(start = 1); parameter Real k = 2; parameter Real twice = 2*k;
    Real x(start = 1, fixed = true); output Real y(start = 1);
    equation y^3 + y = 2*x; der(x) = -twice*y + (if time > 0.5 then u else 0)*x;"""


@pytest.fixture
def looped(tmp_path):
    return build(tmp_path, model(LOOPED))


def test_a_model_with_a_loop_and_a_switch_validates(looped):
    assert validate_fmu(str(looped)) == []


def test_instances_share_nothing(looped):
    with opened(looped) as first:
        alone = first.start().step(0.1, 8)["y"]
        first.fmu.reset()
        second = Instance(first.fmu.unzipDirectory, "cs").start({"k": 0.1})
        first.start()
        for _ in range(8):
            first.step(0.1)
            second.step(0.1)
        assert first["y"] == alone != pytest.approx(second["y"])
        assert (first["twice"], second["twice"]) == (4, 0.2)


def test_a_reset_forgets_the_parameters_too(looped):
    with opened(looped) as fmu:
        fresh = fmu.start().step(1.0)["y"]
        fmu.fmu.reset()
        fmu.start({"k": 5}).step(1.0)
        fmu.fmu.reset()
        assert fmu.start().step(1.0)["y"] == fresh


def test_a_state_is_restored_exactly_and_in_another_instance(looped):
    with opened(looped) as fmu, opened(looped) as other:
        saved = fmu.start({"k": 0.5}).step(0.3).fmu.getFMUstate()
        data, later = fmu.fmu.serializeFMUstate(saved), fmu.step(0.2, 3)["y"]
        fmu.fmu.setFMUstate(saved)
        other.start().fmu.setFMUstate(other.fmu.deSerializeFMUstate(data))
        for each in (fmu, other):
            each.time = 0.3
            assert each.step(0.2, 3)["y"] == later


def test_directional_derivatives_pass_through_a_loop(looped):
    with opened(looped, "me") as fmu:
        fmu.start({"u": 3}, time=1.0)
        unknowns, knowns = fmu.references(["der(x)", "y"]), fmu.references(["x", "u"])
        found = [fmu.fmu.getDirectionalDerivative(unknowns, knowns, d) for d in ([1, 0], [0, 1])]
    assert_allclose(found, [[-4 * 0.5 + 3, 0.5], [1, 0]], atol=1e-12)  # ∂y/∂x = 2/(3y² + 1)


@pytest.mark.parametrize(
    "check",
    [
        'assert(x < 0.7, "100%s full");',
        'if k > 0 then assert(x < 0.7, "100%s full"); else assert(x < 0.1, "other"); end if;',
        'for i in 1:2 loop if i == 2 and x > 0.2 then assert(x < 0.35*i, "100%s full"); end if;'
        " end for;",
    ],
    ids=["plain", "in a branch", "in a loop and a branch"],
)
def test_a_failed_assert_is_an_error_with_its_message(tmp_path, check):
    text = model(f"parameter Real k = 1; Real x; equation der(x) = k; {check}")
    with opened(build(tmp_path, text)) as fmu:
        fmu.start().step(0.2, 3)
        with pytest.raises(FMICallException):
            fmu.step(0.2)
        assert "100%s full" in " ".join(fmu.log).replace("%%", "%")


@pytest.mark.parametrize("line_inductance", [2e-6, 1e-9])
@pytest.mark.parametrize("step", [1e-6, 1e-4, 1e-2, 1.0])
def test_the_tolerance_holds_at_any_step(step, line_inductance):
    L, C, R, R_line, G = 1e-3, 1e-3, 0.1, 0.1, 0.05
    A = np.zeros((6, 6))  # I, V, I_line, and a 1 for the inputs
    A[:2, :2], A[:2, 2:4] = -R / L * np.eye(2), -np.eye(2) / L
    A[2:4, :5] = np.array([[1, 0, -G, 0, -1], [0, 1, 0, -G, 1]]) / C
    A[4, 2:5] = np.array([1, -1, -R_line]) / line_inductance
    exact = np.array([0, 0, 380, 380, 0, 1.0])
    with opened(build_grid("buck", 2, [(1, 2)]).path) as fmu:
        fmu.start({"line_inductance": [line_inductance], "load_conductance": [G, G]}, 1e-8)
        for k in range(20):
            u = np.array([380 + 5 * np.sin(k), 382])
            fmu.set({"u": u})
            A[:2, 5] = u / L
            exact = expm(A * step) @ exact
            found = np.concatenate([fmu.step(step)["I"], fmu["V"], fmu["I_line"]])
            assert_allclose(found, exact[:5], rtol=0, atol=100 * 1e-8 * 380)
