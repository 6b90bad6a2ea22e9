import numpy as np
import pytest

from kpcosim.analysis.verdict.fitted_modes import slowest_decay
from tests.analysis.grids import assessed
from tests.fmi.faulty import faulty_fmu
from tests.fmi.loops import STABILIZING, scenario

K = np.arange(3000.0)[:, None]
RINGING = 1e6 * np.exp(-5e-3 * K) * np.cos(0.31 * K + [0, 1])


@pytest.mark.parametrize("rate", [2e-3, 1e-5, -1e-5])
def test_a_faint_slow_mode_is_found_under_a_ringing(rate):
    response = RINGING + 1e3 * np.exp(-rate * K) * [1, -2] + 4e7
    assert slowest_decay(response) == pytest.approx(rate, rel=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_noise_ripple_and_drift_are_no_modes(seed):
    clutter = np.random.default_rng(seed).normal(size=(len(K), 2)) + 50 * np.sin(0.7 * K) + K
    assert slowest_decay(RINGING + clutter) == pytest.approx(5e-3, rel=0.02)
    assert slowest_decay(np.random.default_rng(seed).normal(size=(len(K), 2))) is None


@pytest.mark.slow
@pytest.mark.parametrize("K2", [2.0, 400.0])
def test_a_simulation_has_the_decay_rate_of_the_linear_loop(tmp_path, K2):
    linear, simulated = (
        assessed(scenario(faulty_fmu(tmp_path, interfaces=each), STABILIZING | {"K2": K2}))
        for each in (("me",), ("cs",))
    )
    assert (linear.method, simulated.method) == ("linearization", "simulation")
    assert simulated.decay_rate == pytest.approx(linear.decay_rate, rel=0.01)
