import numpy as np
import pytest

from kpcosim.base.failures import FailureKind
from kpcosim.errors import SimulationError
from kpcosim.solvers.midpoint import midpoint
from tests.solvers.systems import Scripted, scripted
from tests.solvers.test_integration import run

# Each runs between 0 and 1 with period 1. With it, the share of the time that it is below u.
CARRIERS = {
    "triangle": (lambda t: abs((t + 0.5) % 1 - 0.5) * 2, lambda u: u),
    "sine": (lambda t: np.sin(np.pi * t) ** 2, lambda u: np.arcsin(u**0.5) * 2 / np.pi),
    "lopsided": (lambda t: min(t % 1 / 0.95, (1 - t % 1) / 0.05), lambda u: u),
}


class Modulator(Scripted):
    """x is the time for which u has been above the carrier."""

    indicator_count = 1

    def __init__(self, carrier):
        super().__init__()
        self.carrier, self.on = carrier, True

    def indicators(self, t, x, v):
        return v - self.carrier(t)

    def derivatives(self, t, x, v):
        return np.array([float(self.on)])

    def react(self, t, x, v):
        self.on = v[0] > self.carrier(t)
        return x, np.inf


@pytest.mark.parametrize("name", CARRIERS)
@pytest.mark.parametrize(("duty", "step"), [(0.5, 1), (0.9, 1), (0.995, 6), (0.01, 2)])
def test_no_pulse_is_stepped_over(name, duty, step):
    carrier, share = CARRIERS[name]
    rows = run(Modulator(carrier), step, 6 // step, lambda k: duty)
    assert rows[-1, 0] == pytest.approx(6 * share(duty), abs=1e-7)


def test_pulses_that_begin_after_a_long_saturation():
    """The samples keep in step with the carrier, so they alone show a constant indicator."""
    rows = run(Modulator(CARRIERS["triangle"][0]), 1, 44, lambda k: 3 if k < 40 else 0.9)
    assert rows[-1, 0] == pytest.approx(40 + 4 * 0.9, abs=1e-7)


def test_a_state_that_grazes_a_threshold():
    """x = 2 t - t² is above 0.9999 for 0.02 s, and no solver needs a short step for it."""
    system = scripted(
        [0, 2],
        lambda t, x, v: [x[1], -2],
        indicator_count=1,
        indicators=lambda t, x, v: x[:1] - 0.9999,
    )
    run(system, 3)
    np.testing.assert_allclose(system.events, [0, 0.99, 1.01], atol=1e-6)


def test_the_midpoint_rule_refuses_a_pulse_within_its_step():
    with (
        midpoint(Modulator(CARRIERS["triangle"][0]), 1.0) as plant,
        pytest.raises(SimulationError) as caught,
    ):
        plant.advance(0, 1, np.array([0.9]), None)
    assert caught.value.failure.kind is FailureKind.EVENT_IN_STEP
