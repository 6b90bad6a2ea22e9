from functools import cache

import numpy as np
import pytest

from kpcosim.base.failures import FailureKind
from kpcosim.base.signals import Layout
from kpcosim.errors import InputError, SimulationError
from kpcosim.solvers.midpoint import DiscreteModel, mapped, midpoint
from tests.solvers.rings import Ring
from tests.solvers.systems import kernel, scripted


def trajectory(opened, period, inputs):
    with opened as plant:
        rows = [plant.read().copy()]
        for k, v in enumerate(inputs):
            plant.advance(k * period, period, np.array(v, dtype=float), None)
            rows.append(plant.read().copy())
    return np.array(rows)


def shaken(ring, count):
    noise = np.random.default_rng(0).normal(size=(count, ring.n))
    return np.c_[ring.v[: ring.n] * (1 + 1e-3 * noise), np.tile(ring.loads[1], (count, 1))]


@cache
def power_load():
    """A unit capacitor that feeds a current v[0] and a power v[1]."""
    slope = kernel(lambda a, b, v: -v[0] - (v[1] / a + v[1] / b) / 2, 1, 1, 2)
    return DiscreteModel(
        Layout({"v": 2}), Layout({"V": 1}), slope, kernel(lambda x: x, 1), np.ones(1)
    )


@pytest.mark.parametrize("period", [1e-6, 1e-4, 1e-2, 1.0])
def test_the_dissipation_identity_holds_to_round_off(period):
    ring = Ring("buck")
    v = shaken(ring, 40)
    x = trajectory(mapped(ring.model(), ring.x, ring.v, period), period, v)
    storage = (np.diff(x, axis=0) / period) ** 2 @ np.r_[ring.L, ring.C, ring.L_t] / 2
    rate, V = (x[2:] - x[:-2]) / (2 * period), x[:, 4:8]
    loss = rate**2 @ np.r_[ring.R, ring.G, ring.R_t]
    loss -= (rate[:, 4:8] ** 2 / (V[:-2] * V[2:])) @ ring.loads[1]
    supply = (np.diff(v[:, :4], axis=0) / period * rate[:, :4]).sum(axis=1)
    residual = np.diff(storage) / period + loss - supply
    # Differences of rounded states limit what can be seen at a short period.
    assert abs(residual).max() < (1e-11 + 1e-14 * 1e-6 / period**2) * abs(loss).max()


@pytest.mark.parametrize(("n", "line_scale"), [(4, 1), (4, 5e-4), (16, 1)])
@pytest.mark.parametrize("period", [1e-4, 1.0])
def test_the_step_of_a_bilinear_ring_is_that_of_a_linear_solve(n, line_scale, period):
    """Under a held input the ring is ẋ = A x + b."""
    ring = Ring("boost", n, line_scale)
    model, system, v = ring.model(), ring.system(), shaken(ring, 20)
    rows, unit = [ring.x], np.eye(3 * n)
    for held in v:
        x = rows[-1]
        A = system.kernel.jacobian(x, held)[:, : 3 * n]
        rates = system.derivatives(0, x, held)
        rows.append(x + np.linalg.solve(unit / period - A / 2, rates))
    for opened in (mapped(model, ring.x, ring.v, period), midpoint(ring.system(), period)):
        np.testing.assert_allclose(trajectory(opened, period, v), rows, rtol=0, atol=1e-10)


def test_factors_are_reused():
    ring = Ring("buck")
    system = ring.system()
    trajectory(midpoint(system, 1e-4), 1e-4, shaken(ring, 200))
    assert system.calls < 5 * 200


def test_order_two_with_time_and_a_ramp():
    counts, errors = np.array([10, 20, 40]), []
    for count in counts:
        system = scripted([1], lambda t, x, v: -(t + v) * x**2)
        with midpoint(system, 1 / count) as plant:
            for k in range(count):
                plant.advance(k / count, 1 / count, np.array([k / count]), np.ones(1))
            errors.append(abs(plant.read()[0] - 0.5))
    assert np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(-2, abs=0.05)


@pytest.mark.parametrize("current", [0, 0.3, 5])
@pytest.mark.parametrize("power", [1e-3, 0.1, 0.34, 0.3431, 0.3432, 1, 30])
def test_the_near_root_or_none(current, power):
    """From V = 1 in one second: V² - aV + P/2 = 0. Negative roots are beyond the collapse."""
    opened = mapped(power_load(), np.ones(1), np.zeros(2), 1.0)
    a = 1 - current - power / 2
    if a > 0 and a**2 > 2 * power:
        found = trajectory(opened, 1.0, [[current, power]])[1, 0]
        assert found == pytest.approx((a + np.sqrt(a**2 - 2 * power)) / 2, rel=1e-13)
    else:
        with pytest.raises(SimulationError, match=r"At t = 0 s, .*no solution.*V\[1\]"):
            trajectory(opened, 1.0, [[current, power]])


def test_with_no_power_a_voltage_may_pass_zero():
    opened = mapped(power_load(), np.ones(1), np.zeros(2), 1.0)
    assert trajectory(opened, 1.0, [[5, 0]])[1, 0] == pytest.approx(-4)
    system = scripted([1], lambda t, x, v: [-5 if x[0] else np.nan])
    assert trajectory(midpoint(system, 1.0), 1.0, [[0]])[1, 0] == pytest.approx(-4)


def test_a_vanishing_pivot_in_a_regular_matrix():
    A = np.array([[2, 1], [-1, 2.0]])
    found = trajectory(midpoint(scripted([0, 0], lambda t, x, v: A @ x + v), 1.0), 1.0, [[1]])
    np.testing.assert_allclose(found[1], np.linalg.solve(np.eye(2) - A / 2, np.ones(2)), rtol=1e-14)


def test_a_singular_step_is_an_error():
    with pytest.raises(SimulationError, match=r"singular|no solution"):
        trajectory(midpoint(scripted([1], lambda t, x, v: 2 * x), 1.0), 1.0, [[0]])


@pytest.mark.parametrize(
    "attributes",
    [
        {"react": lambda t, x, v: (x, 1.5)},
        {"indicator_count": 1, "indicators": lambda t, x, v: x - 1.5},
        {"complete_step": lambda t, x, v: t > 1.5},
    ],
)
def test_events_within_a_step_are_refused(attributes):
    system = scripted([0], lambda t, x, v: [1], **attributes)
    with pytest.raises(SimulationError, match="At t = 1 s, the model has an event") as caught:
        trajectory(midpoint(system, 1.0), 1.0, np.zeros((3, 1)))
    assert caught.value.failure.kind is FailureKind.EVENT_IN_STEP


def test_a_time_event_on_a_sample_is_honoured():
    system = scripted([0], lambda t, x, v: [1], react=lambda t, x, v: (0 * x, t + 2))
    rows = trajectory(midpoint(system, 1.0), 1.0, np.zeros((4, 1)))
    np.testing.assert_array_equal(rows[:, 0], [0, 1, 2, 1, 2])


def test_only_whole_steps_of_a_real_period():
    with pytest.raises(SimulationError, match=r"step of 0\.5 s"):
        trajectory(mapped(power_load(), np.ones(1), np.zeros(2), 1.0), 0.5, [[0, 0]])
    with pytest.raises(InputError, match="period"):
        trajectory(mapped(power_load(), np.ones(1), np.zeros(2), 0.0), 0, [])
