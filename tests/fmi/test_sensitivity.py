"""Rates of outputs, Jacobians, patterns and nominals of a model-exchange FMU."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.fmi import third_party
from tests.fmi.faulty import A, B, faulty_fmu
from tests.fmi.plants import UNITS, open_system, versions

SIGNALS = {"u": "u_kV", "load": "load", "y": "y", "I": "I", "V": "V_kV", "n": "ticks"}
C = np.array([[1.0, 0], [1, 0], [0, 1], [0, 0]])
D = np.array([[0.25, 0], [0, 0], [0, 0], [0, 0]])
X, V = np.array([40.0, 380.0]), np.array([400.0, 7.0])

# Where the derivatives come from, and whether the FMU's own are then used.
kinds = pytest.mark.parametrize(
    ("fault", "offered", "exact"),
    [("none", True, True), ("none", False, False), ("zero_derivatives", True, False)],
)


def fmu(folder, fault, version, offered):
    def withheld(xml):
        return xml.replace('Derivative="true"', 'Derivative="false"').replace(
            'Derivatives="true"', 'Derivatives="false"'
        )

    return faulty_fmu(folder, fault, version=version, edit=str if offered else withheld)


@kinds
@versions
def test_jacobians_are_the_models(tmp_path, version, fault, offered, exact):
    path = fmu(tmp_path, fault, version, offered)
    with open_system(path, SIGNALS, {"D": 0.25}, units=UNITS) as system:
        found = system.jacobians(0.0, X, V)
        assert system.exact_jacobians is exact
    for matrix, wanted in zip(found, (A, B, C, D), strict=True):
        assert_allclose(matrix, wanted, rtol=1e-8, atol=1e-8)


@kinds
@versions
def test_output_rates_follow_states_inputs_and_time(tmp_path, version, fault, offered, exact):
    t, dx, dv = 0.3, np.array([2e4, -300.0]), np.array([1e3, 50.0])
    path = fmu(tmp_path, fault, version, offered)
    with open_system(path, SIGNALS, {"D": 0.25, "ripple": 2}, units=UNITS) as system:
        for slopes in (dv, None):
            found = system.output_rates(t, X, V, dx, slopes)
            wanted = C @ dx + [200 * np.cos(100 * t), 0, 0, 0] + (0 if slopes is None else D @ dv)
            assert_allclose(found, wanted, rtol=1e-7)


@versions
def test_an_input_that_only_jumps_has_its_column_too(tmp_path, version):
    signals = {"u": "tunable", "banks": "banks", "y": "y"}
    with open_system(faulty_fmu(tmp_path, version=version), signals, {"D": 0.25}) as system:
        _, b, _, d = system.jacobians(0.0, X, system.start_inputs)
        assert_allclose(system.observe(0.0, X, system.start_inputs), X[:1])  # it is set back
    assert_allclose(b, [[1000, 0], [0, 0]], rtol=1e-5)
    assert_allclose(d, [[0.25, 0]], rtol=1e-5)


@versions
def test_patterns_are_the_declared_ones(tmp_path, version):
    with open_system(faulty_fmu(tmp_path, version=version), SIGNALS) as system:
        for pattern, matrix in zip(system.patterns(), (A, B, C, D), strict=True):
            assert np.array_equal(pattern.toarray(), matrix != 0)


def test_what_is_not_declared_is_full():
    with open_system(third_party.reference("StateSpace", 3), {"u": "u", "y": "y"}) as system:
        assert all(pattern.toarray().all() for pattern in system.patterns())


@pytest.mark.parametrize(("fault", "wanted"), [("none", [2, 2]), ("zero_nominals", [1, 10])])
def test_nominals_of_zero_give_way_to_declared_ones_or_one(tmp_path, fault, wanted):
    with open_system(faulty_fmu(tmp_path, fault), SIGNALS) as system:
        assert system.nominals.tolist() == wanted


def test_openmodelica_outputs_are_not_stale_after_its_derivatives():
    x, v = np.array([0.25, 0.0]), np.zeros(1)
    with open_system(third_party.mass_damper(), {"u": "f", "y": ["y", "mass.v"]}) as system:
        assert_allclose(system.jacobians(0.0, x, v)[2], -np.eye(2), atol=1e-8)
        wanted = system.observe(0.0, 2 * x, v).copy()
        system.observe(0.0, x, v)
        system.derivatives(0.0, 2 * x, v)
        assert np.array_equal(system.observe(0.0, 2 * x, v), wanted)


def test_a_nonlinear_fmi_3_model_gives_its_own_jacobian():
    x = np.array([1.5, -0.5])
    with open_system(third_party.reference("VanDerPol", 3), {"y": "x0"}, {"mu": 2}) as system:
        assert system.exact_jacobians
        found = system.jacobians(0.0, x, np.zeros(0))[0]
    assert_allclose(found, [[0, 1], [-4 * x[0] * x[1] - 1, 2 * (1 - x[0] ** 2)]], rtol=1e-14)
