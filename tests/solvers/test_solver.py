import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse import diags_array

from kpcosim.solvers.sparsity import colours, plan
from tests.solvers.bare import OK, RHS_FAILED, STEP_TOO_SMALL, Bare


def two_nodes(line_inductance):
    """Two filters and the line between them."""
    coupling = np.array(
        [
            [-0.2, 0, -1, 0, 0],
            [0, -0.3, 0, -1, 0],
            [1, 0, -0.08, 0, -1],
            [0, 1, 0, -0.04, 1],
            [0, 0, 1, -1, -0.07],
        ]
    )
    return coupling / np.array([[1.8e-3], [2e-3], [2.2e-3], [1.9e-3], [line_inductance]])


@pytest.mark.parametrize(("radau", "estimate_order"), [(False, 5), (True, 4)])
def test_each_method_has_order_five(radau, estimate_order):
    steps, errors, estimates = np.array([0.1, 0.05, 0.025]), [], []
    for h in steps:
        solver = Bare(lambda t, x: x * np.cos(t + 0.5), [1.0], 1e-12)
        estimates.append(solver.one_step(h, radau=radau))
        errors.append(abs(solver.x[0] - np.exp(np.sin(h + 0.5) - np.sin(0.5))))
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(6, abs=0.3)
    assert np.polyfit(np.log(steps), np.log(estimates), 1)[0] == pytest.approx(
        estimate_order, abs=0.3
    )


@pytest.mark.parametrize("inductance", [2e-6, 1e-9])
@pytest.mark.parametrize("span", [1e-6, 1e-4, 1e-2, 1.0])
def test_held_inputs_stay_in_tolerance(inductance, span):
    A, drive = two_nodes(inductance), np.zeros(5)
    exact = np.array([30, 30, 380, 380, 0.0])
    solver = Bare(lambda t, x: A @ x + drive, exact, 1e-7, A != 0)
    for k in range(30 if span < 1e-3 else 2):
        drive[:2] = (385 + np.sin(k)) / 1.8e-3, 385 / 2e-3
        solver.restart()
        assert solver.advance(span) == OK
        rest = -np.linalg.solve(A, drive)
        exact = rest + expm(A * span) @ (exact - rest)
        np.testing.assert_allclose(solver.x, exact, rtol=3e-7, atol=3e-7)
    assert solver.calls < 6000  # explicit steps would take 1e8 with the stiffer line


def test_robertson_agrees_with_scipy():
    def f(t, y):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-slow, slow - fast, fast]

    solver = Bare(f, [1, 0, 0], 1e-8, nominals=[1, 1e-5, 1])
    assert solver.advance(1e5) == OK
    expected = solve_ivp(f, (0, 1e5), [1, 0, 0], "LSODA", rtol=1e-12, atol=1e-16).y[:, -1]
    np.testing.assert_allclose(solver.x, expected, rtol=1e-6)
    assert solver.calls < 5000


def test_switches_both_ways():
    solver = Bare(lambda t, x: -1e7 * np.exp(-5 * t) * (x - np.sin(t)) + np.cos(t), [0.0])
    for span, stiff in [(1, True), (9, False)]:
        assert solver.advance(span) == OK
        assert solver.stiff == stiff
        assert solver.x[0] == pytest.approx(np.sin(solver.t), abs=1e-7)


def test_a_stale_jacobian_freezes_nothing():
    """A short circuit clears, and the old Jacobian says that the first state cannot move."""
    conductance = [1e12]
    solver = Bare(lambda t, x: [0.01 - conductance[0] * x[0], np.cos(t)], [0, 0])
    assert solver.advance(1) == OK
    assert solver.stiff
    conductance[0] = 0
    solver.restart()
    assert solver.advance(0.5) == OK
    np.testing.assert_allclose(solver.x, [0.005, np.sin(1.5)], atol=3e-8)


def test_a_wrong_pattern_costs_no_accuracy():
    A, x = two_nodes(2e-7), np.array([1, 0, 2, 0, 0.0])
    solver = Bare(lambda t, x: A @ x, x, 1e-8, np.eye(5))
    assert solver.advance(2e-3) == OK
    np.testing.assert_allclose(solver.x, expm(A * 2e-3) @ x, rtol=3e-8, atol=3e-8)


def test_a_tiny_step_does_not_slow_the_next():
    solver = Bare(lambda t, x: -x, [1.0], t=1.0)
    assert solver.advance(1) == OK
    before = solver.calls
    assert solver.advance(1e-13) == solver.advance(0.01) == OK
    assert solver.calls - before == 12
    assert solver.x[0] == pytest.approx(np.exp(-1.01), rel=1e-7)


def test_a_copy_of_the_bytes_is_a_saved_state():
    A = two_nodes(1e-9)
    first, second = (Bare(lambda t, x: A @ x, np.ones(5), 1e-6) for _ in range(2))
    first.advance(1e-3)
    second.memory[:], second.x[:], second.t = first.memory, first.x, first.t
    assert first.advance(1e-3) == second.advance(1e-3) == OK
    np.testing.assert_array_equal(first.x, second.x)


def test_no_states():
    assert Bare(lambda t, x: [], []).advance(1) == OK


@pytest.mark.parametrize("stiffness", [1, 1e8])
@pytest.mark.parametrize("bad", [None, [np.nan], [np.inf]])
def test_a_failing_model_ends_at_its_last_good_state(bad, stiffness):
    solver = Bare(lambda t, x: 1 - stiffness * (x - t) if t < 0.5 else bad, [0.0])
    assert solver.advance(1) == RHS_FAILED
    assert solver.x[0] == pytest.approx(0.5)
    assert solver.calls < 5000


@pytest.mark.parametrize("f", [lambda t, x: x**2, lambda t, x: -1e6 / x], ids=["up", "down"])
def test_a_singularity_ends_promptly(f):
    solver = Bare(f, [1.0], 1e-6)
    assert solver.advance(2) == STEP_TOO_SMALL
    assert solver.calls < 50_000


@pytest.mark.parametrize("density", [0, 0.03, 0.2, 1])
def test_planned_factors_solve_any_pattern(density):
    random = np.random.default_rng(1)
    A = random.normal(size=(40, 40)) * (random.random((40, 40)) < density)
    b = random.normal(size=40)
    found = Bare(lambda t, x: A @ x, np.zeros(40), pattern=A != 0).solve(12.0, b)
    np.testing.assert_allclose(found, np.linalg.solve(12 * np.eye(40) - A, b), atol=1e-12)


def test_fill_and_colours_of_a_ring_do_not_grow():
    n = 2000
    ring = diags_array([1.0] * 5, offsets=[1 - n, -1, 0, 1, n - 1], shape=(n, n))
    assert plan(ring)[1] < 5 * n
    assert colours(ring).max() < 5


def test_a_hub_is_eliminated_last():
    star = np.eye(50)
    star[0] = star[:, 0] = 1
    assert plan(star)[1] == star.sum()
