import numpy as np
import pytest

from kpcosim.analysis.measured.modes import envelope_decay, fitted_modes

K = np.arange(3000.0)[:, None]
RINGING = 1e6 * np.exp(-5e-3 * K) * np.cos(0.31 * K + [0, 1])


def records(response, noise, seed=0):
    rng = np.random.default_rng(seed)
    return [response + noise * rng.normal(size=response.shape) for _ in range(2)]


def confirmed(pair):
    return [mode for mode in fitted_modes(*pair) if mode.is_confirmed]


@pytest.mark.parametrize("rate", [2e-3, 1e-5, -1e-5])
def test_a_faint_slow_mode_is_found_under_a_ringing(rate):
    response = RINGING + 1e3 * np.exp(-rate * K) * [1, -2] + 4e7
    slowest, *others = confirmed(records(response, 1e-4))
    assert (slowest.decay, slowest.oscillates) == (pytest.approx(rate, rel=0.01), False)
    assert [mode.decay for mode in others] == pytest.approx([5e-3] * 2, rel=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_noise_is_no_mode(seed):
    assert fitted_modes(*records(0 * RINGING, 1.0, seed)) == []
    assert confirmed(records(RINGING, 1.0, seed))[0].decay == pytest.approx(5e-3, rel=0.02)


def test_a_response_with_a_cycle_has_too_many_modes_and_an_even_envelope():
    shape = np.random.default_rng(1).normal(size=(211, 2))
    pair = records(np.exp(-2e-3 * K) * shape[np.arange(len(K)) % 211], 1e-9)
    assert fitted_modes(*pair) == []
    assert envelope_decay(*pair) == pytest.approx(2e-3, rel=0.02)


def test_an_envelope_that_rises_and_falls_has_no_decay():
    assert envelope_decay(*records(np.sin(K / 1000) * np.cos(0.31 * K), 1e-9)) is None
