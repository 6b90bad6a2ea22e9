"""The shipped circuit with losses, against the closed form of its equations at a held input."""

import fmpy
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from kpcosim.backends.choice import build_model
from kpcosim.backends.source import ModelicaSource
from kpcosim.base.resources import SCENARIOS
from tests.backends.library import theory
from tests.backends.library.fmu_probe import scalars, table

NOMINAL = theory.shipped_grid("boost")
DUTY = np.full(4, 1 - 280 / 380)


@pytest.fixture(scope="module")
def fmu():
    source = ModelicaSource(SCENARIOS / "models" / "LossyBoostRing.mo", "LossyBoostRing")
    return str(build_model(source, "embedded").path)


def linear_system(duty, load_current):
    """A and the point of rest of x' = A (x - rest): the nominal ring, less its resistive drops."""

    def rates(x):
        state = dict(zip(theory.STATES, np.split(x, 3), strict=True))
        values = NOMINAL | state | {"u": duty, "load_current": load_current}
        found = theory.grid_rates("boost", theory.RING, values)
        resistance = 0.020 + duty * 0.012 + (1 - duty) * 0.008
        found["I"] -= resistance * state["I"] / NOMINAL["inductance"]
        return np.concatenate([found[name] for name in theory.STATES])

    b = rates(np.zeros(12))
    A = np.transpose([rates(unit) - b for unit in np.eye(12)])
    return A, np.linalg.solve(A, -b)


def states(result):
    return np.hstack([table(result, name) for name in ("iCoil", "vBus", "iCable")])


def test_it_rests_below_the_nominal_voltage(fmu):
    result = fmpy.simulate_fmu(fmu, stop_time=0.1, output_interval=0.05)
    _, rest = linear_system(DUTY, NOMINAL["load_current"])
    assert_allclose(states(result), [rest] * 3, atol=1e-5)
    assert table(result, "vBus").max() < 379


def test_it_follows_a_step_of_duty_and_load(fmu):
    duty, load = np.array([0.27, 0.25, 0.30, 0.26]), 1.5 * NOMINAL["load_current"]
    before = scalars({"duty": DUTY, "iLoad": NOMINAL["load_current"]})
    after = scalars({"duty": duty, "iLoad": load})
    rows = [(0.0, *before.values()), (0.01, *before.values()), (0.01, *after.values())]
    signals = np.array(rows, dtype=[(name, float) for name in ("time", *before)])
    result = fmpy.simulate_fmu(
        fmu, input=signals, stop_time=0.05, output_interval=0.005, relative_tolerance=1e-9
    )
    _, start = linear_system(DUTY, NOMINAL["load_current"])
    A, rest = linear_system(duty, load)
    expected = [rest + expm(A * max(t - 0.01, 0)) @ (start - rest) for t in result["time"]]
    assert_allclose(states(result), expected, atol=1e-4)


def test_no_output_depends_directly_on_an_input(fmu):
    for output in fmpy.read_model_description(fmu).outputs:
        assert "input" not in {variable.causality for variable in output.dependencies}
