"""A verdict by simulation, where the slowest mode is far slower than the run."""

import numpy as np
import pytest

from kpcosim.analysis.verdict.slow_mode import SlowMode, slow_mode
from kpcosim.analysis.verdict.stability import Assessment
from tests.analysis.grids import opened

TIME = np.linspace(0, 1, 3000)[:, None]
ANSWER = 1e4 * (1 - np.exp(-90 * TIME) * np.cos(700 * TIME))
AT_REST = np.full((len(TIME), 1), 0.5)


def both(changes):
    """The linear and the simulated verdict on a 24 V boost converter under 100 W."""
    changes = {"grid.load_power": 100.0, "events": []} | changes
    with opened("tune-boost", changes) as experiment:
        linear, simulated = Assessment(experiment), Assessment(experiment)
        simulated.why_not_linear = "the test says so"
        return linear.stability, simulated.stability


@pytest.mark.parametrize("decay", [0.002, 0.3, 4.0])
def test_its_decay_and_how_far_it_has_to_go(decay):
    fall = np.exp(-decay * TIME)
    response = np.hstack([ANSWER, 1e4 * (1 - fall)])
    near, far = (slow_mode(response, 0.5 + off * fall / fall[-1]) for off in (1e-4, 0.1))
    assert near == (pytest.approx(decay, rel=1e-3), False, False)
    assert far == (pytest.approx(decay, rel=1e-3), True, False)


def test_a_ramp_has_no_end_and_a_faint_one_is_the_plants_own():
    assert slow_mode(ANSWER + 1e3 * TIME, AT_REST)[:2] == (None, True)
    assert slow_mode(ANSWER + 10 * np.exp(-1e-3 * TIME) / 1e-3 - 1e4, AT_REST) == SlowMode()


def test_noise_and_ripple_are_none():
    for seed in range(30):
        noise = 100 * np.random.default_rng(seed).normal(size=(len(TIME), 4))
        assert (
            slow_mode(np.hstack([ANSWER + 300 * np.sin(2000 * TIME), noise]), AT_REST) == SlowMode()
        )


def test_the_rate_is_not_that_of_the_ringing():
    linear, simulated = both({"controller.K1": 2e4, "controller.K2": 1e3})
    assert (simulated.verdict, simulated.method) == ("stable", "simulation")
    assert linear.decay_rate < 0.1
    assert simulated.decay_rate == pytest.approx(linear.decay_rate, rel=0.05)


def test_a_loop_that_is_thrown_far_from_its_unstable_rest_is_not_stable():
    """It rings up, comes to a calm at twice its voltage, and drifts back for many seconds."""
    linear, simulated = both(
        {"controller.K1": 1.2e5, "controller.K2": 1e3, "simulation.stop_time": 0.2}
    )
    assert linear.decay_rate < -100
    assert simulated.verdict == "unknown"
    assert "has not settled" in simulated.reason


def test_a_step_that_cannot_be_made_is_told():
    changes = {"controller.K1": 2e4, "controller.K2": 5e6, "simulation.bounds.V": [23.8, 24.2]}
    assert "a step of 1% broke off" in both(changes)[1].reason
