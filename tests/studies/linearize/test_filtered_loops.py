import control
import numpy as np
import pytest

import kpcosim
from tests.sampling.filtered_buck import TRACTION
from tests.sampling.test_filters import two_readers, two_readers_cycle


def test_the_sampled_plant_has_the_filter_and_the_plant_has_none():
    linear = kpcosim.linearize(TRACTION.scenario())
    assert linear.plant.state_labels == ["I[1]", "V[1]"]
    z = np.exp(2j * np.pi * 3.0 * TRACTION.period)
    expected = TRACTION.loop_gain(3.0)
    assert linear.loop()(z) == pytest.approx(expected)
    parts = linear.controller["u[1]", "V[1]"] * linear.sampled_plant["V[1]", "u[1]"]
    assert -parts(z) == pytest.approx(expected)


def test_two_filters_on_one_signal_are_two_outputs():
    linear = kpcosim.linearize(two_readers((3.0, 40.0)))
    assert "V[1]_40Hz@0" in linear.sampled_plant.output_labels
    without_load = np.delete(np.delete(two_readers_cycle((3.0, 40.0)), 5, axis=0), 5, axis=1)
    radius = abs(np.linalg.eigvals(without_load)).max()
    assert abs(linear.closed_loop.poles()).max() == pytest.approx(radius)
    joined = control.feedback(linear.sampled_plant, linear.controller, sign=1)
    assert abs(joined.poles()).max() == pytest.approx(radius)
