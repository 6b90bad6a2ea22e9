import numpy as np
import pytest

from kpcosim.base.signals import Layout
from kpcosim.errors import InputError, SimulationError
from kpcosim.solvers.integration import integrated
from tests.solvers.rings import Ring
from tests.solvers.systems import Scripted, scripted


def run(system, step, count=1, inputs=lambda k: 0.0, tolerance=1e-9):
    """The outputs after each step."""
    rows = []
    with integrated(system, tolerance=tolerance) as plant:
        for k in range(count):
            plant.advance(k * step, step, np.atleast_1d(inputs(k)).astype(float), None)
            rows.append(plant.read().copy())
    return np.array(rows)


class Counter(Scripted):
    """No states, and a clock that sums its period."""

    start_state = np.zeros(0)
    outputs = Layout({"count": 1})

    def __init__(self, period):
        super().__init__()
        self.period, self.due, self.count = period, period, 0

    def observe(self, t, x, v):
        return np.array([self.count], dtype=float)

    def react(self, t, x, v):
        if t >= self.due:
            self.due, self.count = self.due + self.period, self.count + 1
        return x, self.due


def ball(restitution):
    def react(t, x, v):
        return (x * [1, -restitution] if x[0] <= 0 and x[1] < 0 else x), np.inf

    def fall(t, x, v):
        return [x[1], -2]

    return scripted([1, 0], fall, indicator_count=1, indicators=lambda t, x, v: x[:1], react=react)


def test_ramps_jumps_and_tiny_steps():
    system = scripted([0], lambda t, x, v: v - x, observe=lambda t, x, v: x + 10 * v)
    with integrated(system, tolerance=1e-9) as plant:
        plant.advance(0, 1, np.zeros(1), np.ones(1))
        assert plant.read()[0] == pytest.approx(np.exp(-1) + 10, abs=1e-8)
        plant.advance(1, 1e-13, np.ones(1), None)
        assert system.events == [0]
        plant.advance(1 + 1e-13, 1, np.zeros(1), None)
        assert plant.read()[0] == pytest.approx(np.exp(-2), abs=1e-8)
    assert system.events == [0, 1 + 1e-13]


@pytest.mark.parametrize("n", [4, 12])
def test_a_stiff_ring_under_a_hold_follows_the_matrix_exponential(n):
    ring = Ring("boost", n, line_scale=5e-4)
    system, exact = ring.system(), ring.x

    def inputs(k):
        return np.r_[ring.v[:n] + 1e-3 * k, ring.loads[1]]

    rows = run(system, 1e-3, 4, inputs, 1e-8)
    assert system.calls < 3000
    for k, row in enumerate(rows):
        b = system.derivatives(0, 0 * exact, inputs(k))
        A = np.array([system.derivatives(0, e, inputs(k)) - b for e in np.eye(3 * n)]).T
        rest, (rates, modes) = -np.linalg.solve(A, b), np.linalg.eig(A)
        exact = rest + (modes @ (np.exp(rates * 1e-3) * np.linalg.solve(modes, exact - rest))).real
        np.testing.assert_allclose(row, exact, rtol=1e-7, atol=1e-7)


def test_a_time_event_on_a_sample_shows_only_after_it():
    system = Counter(0.1)
    np.testing.assert_array_equal(run(system, 0.1, 100)[:, 0], np.arange(100))
    assert len(system.events) == 100


def test_time_events_between_samples():
    system = Counter(0.375)
    np.testing.assert_array_equal(run(system, 1, 4)[:, 0], [2, 5, 7, 10])
    np.testing.assert_array_equal(system.events, 0.375 * np.arange(11))


@pytest.mark.parametrize("count", [1, 26])  # the second puts the bounces on samples
def test_a_bouncing_ball(count):
    """It lands at 1, 2 and 2.5 s, and then leaves at 0.25 m/s."""
    rows = run(ball(0.5), 2.6 / count, count)
    np.testing.assert_allclose(rows[-1], [0.25 * 0.1 - 0.1**2, 0.25 - 2 * 0.1], atol=1e-8)


@pytest.mark.parametrize("restitution", [0.1, 0.5, 0.8])
def test_endless_bounces_stop_where_they_pile_up(restitution):
    with pytest.raises(SimulationError, match="chatters") as caught:
        run(ball(restitution), 10)
    time = caught.value.failure.time
    assert time == pytest.approx((1 + restitution) / (1 - restitution), abs=1e-3)


def test_crossings_that_the_states_do_not_feel():
    system = scripted(
        [], lambda t, x, v: [], indicator_count=1, indicators=lambda t, x, v: np.cos([20 * t])
    )
    run(system, 3)
    np.testing.assert_allclose(system.events[1:], (np.arange(19) + 0.5) * np.pi / 20, atol=1e-13)


def test_an_input_jump_hides_no_crossing():
    """At 1 s the threshold jumps over the state, which catches up within the next step."""
    system = scripted([0], lambda t, x, v: [1], indicator_count=1, indicators=lambda t, x, v: x - v)
    run(system, 1, 2, lambda k: k + 0.5)
    np.testing.assert_allclose(system.events, [0, 0, 0.5, 1, 1.5], atol=1e-12)


def test_a_step_event_may_change_the_state():
    system = scripted(
        [0],
        lambda t, x, v: [1],
        complete_step=lambda t, x, v: x[0] > 1.5,
        react=lambda t, x, v: (x - 10 * (x > 1.5), np.inf),
    )
    np.testing.assert_allclose(run(system, 1, 3)[:, 0], [1, -8, -7])


def test_a_time_event_that_never_passes():
    system = scripted([0], lambda t, x, v: [1], react=lambda t, x, v: (x, 0.5))
    with pytest.raises(SimulationError, match=r"At t = 0\.5 s, the model chatters"):
        run(system, 1)


def test_a_failure_names_its_time_and_cause():
    def derivatives(t, x, v):
        if x[0] > 0.25:
            raise SimulationError("the fuse has blown")
        return [1]

    with pytest.raises(SimulationError, match=r"At t = 0\.25 s, .*the fuse has blown"):
        run(scripted([0], derivatives), 1)
    with pytest.raises(SimulationError, match=r"At t = 0\.5 s, .*state 2 is not finite"):
        run(scripted([0, 0], lambda t, x, v: [0, np.nan if t > 0.5 else 1]), 1)


def test_a_trial_point_out_of_range_is_no_failure():
    system = scripted([1], lambda t, x, v: -x if x[0] > 0 else [np.nan])
    assert run(system, 30, tolerance=1e-4)[0, 0] == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("step", [1e-4, 1.0])
def test_a_collapse_ends_promptly_and_names_the_voltage(step):
    ring = Ring("buck")
    system = ring.system()
    with pytest.raises(SimulationError, match=r"collapses.*state 7 \(V\[3\]\)"):
        run(system, step, 10, lambda k: np.r_[ring.v[:4], 0, 0, 5e6, 0], 1e-8)
    assert system.calls < 50_000


def test_a_senseless_tolerance_is_refused():
    with pytest.raises(InputError, match="tolerance"):
        run(Scripted(), 1, tolerance=float("nan"))
