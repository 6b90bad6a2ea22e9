"""Traced code gives what NumPy gives."""

import casadi as ca
import numpy as np
import pytest

from kpcosim.base.signals import Layout
from kpcosim.tracing.methods import trace
from kpcosim.tracing.traced import _ELEMENTWISE, Traced

M = np.arange(12.0).reshape(3, 4) - 5


def filled(x):
    y = np.zeros_like(x)
    for i in range(1, len(x)):
        y[i] += x[i] * x[i - 1]
    y[:2] *= 3
    return y


CASES = [
    filled,
    lambda x: M @ x + (x @ M.T) - (M * x).sum(axis=1) + np.dot(x, x),
    lambda x: np.outer(x, x[:3]).mean(axis=0) + np.max(x[:, None] - x, axis=1)[:3],
    lambda x: np.roll(x, 1) - x[::-1] + x[[2, 0, 1, 3]] + np.cumsum(x) + np.diag(x) @ x,
    lambda x: np.concatenate([x[1:], [x[0], 2.0], np.diff(x), np.append(x[:0], x[-1])]),
    lambda x: np.array([x[0] * x[1], 1.0, x.min()]) + x[:3],
    lambda x: np.stack([x, 2 * x]).T.reshape(-1)[1:6] + np.linalg.norm(x),
    lambda x: np.where((x > 0) & ~(x > 2) | (x == x[1]), x**2, -abs(x)) + np.sign(x),
    lambda x: (
        np.clip(x, -1, [0, 1, 2, 3]) + np.maximum(x, 0.2) * np.minimum(0.1, x) + x.clip(max=1)
    ),
    lambda x: x % 1.5 + x // 0.7 + np.round(2 * x) + np.floor(x) + np.fmod(x, 0.9),
    lambda x: np.tanh(x) + np.exp(-x) * np.arctan2(x, 2) + np.sqrt(np.square(x) + 1) + 2**x,
    lambda x: np.interp(x, [-1, 0, 2], [3, 1, 5]) + np.linalg.solve(M.T @ M + np.eye(4), x),
    lambda x: np.any(x > 2) * x + np.all(x > 2) + sum(x) + np.full_like(x, x[2]) + np.prod(x),
]


@pytest.mark.parametrize("function", CASES)
def test_an_expression(function):
    kernel = trace(None, lambda _, signals: [function(signals["x"])], Layout({"x": 4}))
    for x in np.array([[0.25, -1.75, 2.5, 1.25], [-0.3, 0.9, -2.2, 0.1]]):
        np.testing.assert_allclose(kernel(x)[0], function(x.copy()), rtol=1e-12)


def test_a_limit_hides_no_nan():
    def limits(_, signals):
        x = Traced.of(signals["x"])
        return [np.concatenate([np.clip(x, 0, 1), np.maximum(0, x), np.minimum(x, 1)])]

    assert np.isnan(trace(None, limits, Layout({"x": 1}))(np.array([np.nan]))[0]).all()


def test_two_halves_of_a_signal_have_its_slope_at_zero():
    x = ca.SX.sym("x")
    whole = _ELEMENTWISE["maximum"](x, 0) + _ELEMENTWISE["minimum"](0, x)
    assert float(ca.evalf(ca.substitute(ca.jacobian(whole, x), x, 0))) == 1
