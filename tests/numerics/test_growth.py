"""The estimate of a matrix's growth, on matrices whose eigenvalues are known."""

import math

import numpy as np
import pytest
from scipy.linalg import block_diag

from kpcosim.numerics.dominant import estimated_growth


def with_radii(radii):
    """A pair of poles at each radius, at random angles and in skewed coordinates."""
    random = np.random.default_rng(1)
    angles = random.uniform(0, math.pi, len(radii))
    turns = [[[math.cos(a), -math.sin(a)], [math.sin(a), math.cos(a)]] for a in angles]
    poles = block_diag(
        *(radius * np.array(turn) for radius, turn in zip(radii, turns, strict=True))
    )
    shapes = np.eye(len(poles)) + 0.05 * random.standard_normal(poles.shape)
    return shapes @ poles @ np.linalg.inv(shapes)


@pytest.mark.parametrize("largest", [0.5, 0.99, 1.001, 30.0])
def test_it_finds_the_largest_of_many(largest):
    matrix = with_radii(largest * np.append(1.0, np.linspace(0.1, 0.95, 80)))
    assert estimated_growth(matrix, 0.003) == pytest.approx(math.log(largest), rel=0.01)


def test_it_gives_up_on_a_crowd_near_the_circle_unless_that_is_too_slow_anyway():
    matrix = with_radii(np.linspace(0.999, 0.999999, 100))
    assert estimated_growth(matrix, 0.003) is None
    assert estimated_growth(matrix, 0.003, (-math.inf, math.log(0.5))) > math.log(0.9)


def test_a_matrix_that_overflows_has_no_estimate():
    assert estimated_growth(1e200 * with_radii(np.ones(20)), 0.003) is None
