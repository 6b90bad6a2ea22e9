import numpy as np
import pytest

from kpcosim.studies.sweep.periods import fitted_order

PERIODS = np.geomspace(1e-6, 1e-2, 17)
QUIET = np.zeros(17)


@pytest.mark.parametrize("order", [1, 2])
def test_a_power_law_in_any_order_of_rows(order):
    periods = np.random.default_rng(0).permutation(PERIODS)
    fit = fitted_order(periods, 3 * periods**order, QUIET, None)
    assert fit.order == pytest.approx(order)
    assert fit.gap_at_shortest == pytest.approx(3 * 1e-6**order)
    assert fit.points == 17


@pytest.mark.parametrize("known_noise", [1e-9, 0.0])
def test_noise_at_one_end_and_instability_at_the_other_are_left_out(known_noise):
    gaps = np.maximum(PERIODS**2, 1e-9) / (1 - np.minimum(PERIODS / 5e-3, 0.999) ** 2)
    fit = fitted_order(PERIODS, gaps, QUIET + known_noise, 5e-3)
    assert fit.order == pytest.approx(2, abs=0.03)
    assert 3e-5 < fit.shortest_period < fit.longest_period < 2.5e-3


def test_of_two_slopes_the_order_is_the_one_at_short_periods():
    fit = fitted_order(PERIODS, np.minimum(PERIODS**2, 2e-5 * PERIODS), QUIET, None)
    assert fit.order == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(
    "gaps",
    [np.full(17, 0.1), np.full(17, np.nan), QUIET, PERIODS * np.resize([1, 9], 17)],
    ids=["flat", "diverged", "zero", "scattered"],
)
def test_no_order_is_claimed_without_a_power_law(gaps):
    assert fitted_order(PERIODS, gaps, QUIET, None) is None


def test_scatter_widens_the_error_and_does_not_narrow_the_fit():
    for seed in range(20):
        scatter = np.random.default_rng(seed).uniform(1.0, 1.6, 17)
        fit = fitted_order(PERIODS, scatter * PERIODS**2, QUIET, None)
        assert fit.points >= 5
        assert fit.order == pytest.approx(2, abs=3 * fit.standard_error)
        assert fit.standard_error < 0.1
