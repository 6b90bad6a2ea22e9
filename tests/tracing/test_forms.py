"""A trace serves again for other numbers, and only then."""

from dataclasses import replace

import numpy as np
import pytest

import kpcosim
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from kpcosim.tracing import forms


def design(name, changes=None, controller=None):
    return assemble(read_scenario(name, changes, controller)).controller.designs[0]


def answers(design):
    kernels = (design.traced.start, design.traced.step, design.continuous.rates)
    rng = np.random.default_rng(0)
    points = [[rng.uniform(1, 2, size) for size in kernel.input_sizes] for kernel in kernels]
    found = [
        np.append(np.concatenate(k(*x)), k.jacobian(*x))
        for k, x in zip(kernels, points, strict=True)
    ]
    return np.concatenate([*found, design.continuous.nominals, *design.first_rest.values()])


@pytest.mark.parametrize(
    ("changes", "shared"),
    [
        ({"controller.M": 7.0, "sampling.period": 3e-4, "grid.line_resistance": 0.2}, True),
        ({"controller.K": (np.eye(4) + 0.1).tolist()}, False),
        ({"controller.links": [[1, 3], [3, 2], [2, 4]]}, False),
        ({"controller.input_limits": [0.0, 500.0]}, False),
    ],
)
def test_a_controller_is_the_same_whatever_was_traced_before(changes, shared):
    forms._traces.clear()
    alone = answers(design("buck", changes))
    forms._traces.clear()
    first = design("buck")
    before, second = answers(first), design("buck", changes)
    np.testing.assert_array_equal(answers(second), alone)
    np.testing.assert_array_equal(answers(first), before)
    assert (second.traced.step.function is first.traced.step.function) == shared


def test_a_users_law_is_traced_each_time():
    outside = {"gain": 1.0}

    class Proportional(kpcosim.Law):
        def step(self, memory, samples):
            return memory, 380 + outside["gain"] * (380 - samples["V"])

    first = design("buck", controller=Proportional())
    assert first.traced.step(np.zeros(0), np.full(4, 379.0), np.zeros(0))[1][0] == 381
    outside["gain"] = 3.0
    assert replace(first).traced.step(np.zeros(0), np.full(4, 379.0), np.zeros(0))[1][0] == 383
