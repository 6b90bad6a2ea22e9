"""The test of positive realness, against closed forms and plants that are passive by design."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from kpcosim.studies.passivity.frequency import LinearPlant, response
from kpcosim.studies.passivity.linear import judge
from tests.theory.plants import definite, seeds


def _ratio(numerator, denominator):
    """A, B, C, D of a ratio of polynomials, highest power first."""
    n = len(denominator) - 1
    D, rest = divmod(np.polynomial.Polynomial(numerator[::-1]), denominator[::-1])
    A = np.vstack([np.eye(n)[1:], -np.array(denominator[:0:-1]) / denominator[0]])
    C = np.pad(rest.coef, (0, n - len(rest.coef)))[None] / denominator[0]
    return A, np.eye(n)[:, -1:], C, D.coef[None]


def _judge(A, B, C, D, accuracy=1e-11):
    plant = LinearPlant(*(np.array(m, dtype=float) for m in (A, B, C, D)), accuracy).balanced()
    return judge(plant, response(plant)).model_dump()


def _bands(verdict):
    """In rad/s, as one flat list."""
    return [math.inf if f is None else f * math.tau for band in verdict["bands"] for f in band]


def _side_by_side(*plants):
    return [block_diag(*matrices) for matrices in zip(*plants, strict=True)]


def _port_hamiltonian(rng, loss):
    """Stiff, and in states that hide its structure."""
    n, m = int(rng.integers(1, 8)), int(rng.integers(1, 4))
    skew, B = rng.normal(size=(n, n)), rng.normal(size=(n, m)) * 10.0 ** rng.uniform(-2, 2, m)
    H, units = np.diag(10.0 ** rng.uniform(0, 5, n)), 10.0 ** rng.uniform(-4, 4, n)
    A = (skew - skew.T - loss * definite(rng, n)) @ H
    return A * units / units[:, None], B / units[:, None], B.T @ H * units, np.zeros((m, m))


@pytest.mark.parametrize(
    ("numerator", "denominator", "bands"),
    [
        ([1], [1, 1], []),
        ([1, 0], [1, 0.2, 4], []),
        ([1, 1], [1, 2, 1], []),
        ([1], [1, 0.2, 4], [2, math.inf]),
        ([1], [1, 3, 3, 1], [1 / math.sqrt(3), math.inf]),
        ([1, 2.001], [1, 2, 1], [math.sqrt(2001), math.inf]),
        ([1, -1], [1, 4], [0, 2]),
        ([-1], [1, 1], [0, math.inf]),
        ([1], [1, 4, 6, 4, 1], [math.sqrt(2) - 1, math.sqrt(2) + 1]),
        ([1], [1, 0, 0], [0, math.inf]),
        ([1], [1, 0, 4], [2, math.inf]),
        ([1], [1, 1, 0], [0, math.inf]),
    ],
)
def test_the_bands_are_those_of_the_closed_form(numerator, denominator, bands):
    verdict = _judge(*_ratio(numerator, denominator))
    assert verdict["passive"] == (not bands)
    assert _bands(verdict) == pytest.approx(bands, rel=1e-6)


def test_a_band_far_narrower_than_the_grid_is_found():
    """1 − 2a s / (s² + a s + w²) has a negative real part where |w² − ω²| < a ω."""
    a, w = 1e-3, 70.0
    low, high = _bands(_judge(*_ratio([1, -a, w**2], [1, a, w**2])))
    assert high - low == pytest.approx(a, rel=1e-4)
    assert low * high == pytest.approx(w**2)


@pytest.mark.parametrize(
    ("numerator", "denominator", "reason"),
    [
        ([1], [1, 0], ""),
        ([1, 0], [1, 0, 4], ""),
        ([1, 1], [1, 0], ""),
        ([1, 0, 1], [1, 0, 4, 0], ""),
        ([-1], [1, 0], "imaginary axis"),
        ([1, -1], [1, 0], "imaginary axis"),
        ([-1, 0], [1, 0, 4], "imaginary axis"),
        ([1], [1, 0, 0, 0], "imaginary axis"),
        ([-1], [1, 0, 0], "imaginary axis"),
        ([1, 0, 4], [1, 0, 1, 0], "imaginary axis"),
        ([-1], [1, -1], "grows at 1 1/s"),
        ([1, 0, 1], [1, -2, 1], "grows at 1 1/s"),
        ([1, -0.02], [1, -0.01], "grows at 0.01 1/s"),
    ],
)
def test_poles_decide_where_the_real_part_is_never_negative(numerator, denominator, reason):
    verdict = _judge(*_ratio(numerator, denominator))
    assert verdict["passive"] == (not reason)
    assert reason in verdict["reason"]


def test_a_slow_unstable_mode_shows_beside_a_stiff_one():
    verdict = _judge(np.diag([-1e9, 0.01]), [[1], [1]], [[1e9, -1e-3]], [[0]], accuracy=1e-6)
    assert verdict["unstable_poles"] == [[pytest.approx(0.01), 0]]


def test_an_unstable_mode_counts_if_the_output_shows_it():
    A, turn = np.diag([-1.0, 2.0]), np.array([[0.6, 0.8], [-0.8, 0.6]])
    hidden = _judge(turn @ A @ turn.T, turn @ [[1], [1]], [[1, 0]] @ turn.T, [[0]])
    assert hidden["passive"]
    assert hidden["hidden_unstable_poles"] == [[pytest.approx(2), 0]]
    assert not _judge(A, [[1], [0]], [[1, 1]], [[0]])["passive"]


def test_a_lossless_channel_does_not_blur_the_band_of_another():
    plant = _side_by_side(_ratio([1, 0], [1, 0, 9]), _ratio([1, -1], [1, 4]))
    assert _bands(_judge(*plant)) == pytest.approx([0, 2])


def test_a_weak_channel_is_judged_beside_a_strong_one():
    plant = _side_by_side(_ratio([1e6], [1, 1]), _ratio([1e-6], [1, 0.2, 4]))
    assert _bands(_judge(*plant, accuracy=1e-6)) == pytest.approx([2, math.inf])


def test_passive_channels_can_be_coupled_into_an_active_plant():
    assert not _judge(-np.eye(2), np.eye(2), [[1, 3], [3, 1]], np.zeros((2, 2)))["passive"]


@pytest.mark.parametrize(("D", "passive"), [([[2]], True), ([[-2]], False), ([[0]], True)])
def test_a_plant_without_states(D, passive):
    assert _judge(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), D)["passive"] == passive


@settings(max_examples=30)
@given(seeds, st.sampled_from([0, 1e-3, 1]), st.booleans())
def test_a_port_hamiltonian_plant_is_passive_even_with_errors_in_its_entries(seed, loss, rough):
    rng = np.random.default_rng(seed)
    plant = _port_hamiltonian(rng, loss)
    if rough:
        plant = [matrix * (1 + 1e-8 * rng.normal(size=matrix.shape)) for matrix in plant]
    assert _judge(*plant, accuracy=1e-6 if rough else 1e-11)["reason"] == ""


@settings(max_examples=20)
@given(seeds, st.sampled_from([0, 1e-3, 1]))
def test_with_its_output_reversed_it_is_not(seed, loss):
    A, B, C, D = _port_hamiltonian(np.random.default_rng(seed), loss)
    assert not _judge(A, B, -C, D)["passive"]


@settings(max_examples=15)
@given(seeds)
def test_the_bands_agree_with_a_fine_sweep(seed):
    rng = np.random.default_rng(seed)
    skew, B = rng.normal(size=(5, 5)), rng.normal(size=(5, 2))
    A, C, D = 3 * (skew - skew.T) - definite(rng, 5), B.T + rng.normal(size=(2, 5)), 0.2 * np.eye(2)
    edges, sweep = _bands(_judge(A, B, C, D)), np.geomspace(1e-2, 1e3, 2000)
    G = C @ np.linalg.solve(1j * sweep[:, None, None] * np.eye(5) - A, B[None]) + D
    negative = np.linalg.eigvalsh(G + G.conj().mT)[:, 0] < 0
    np.testing.assert_array_equal(np.searchsorted(edges, sweep) % 2 == 1, negative)


def test_a_large_plant_is_searched_on_a_grid_and_says_so(monkeypatch):
    monkeypatch.setattr("kpcosim.studies.passivity.frequency._MOST_EXACT", 2)
    verdict = _judge(*_ratio([1], [1, 0.2, 4]))
    assert not verdict["exact_bands"]
    assert _bands(verdict) == pytest.approx([2, math.inf])
