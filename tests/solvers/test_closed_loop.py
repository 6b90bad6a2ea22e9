import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from kpcosim.base.failures import FailureKind
from kpcosim.base.signals import Layout
from kpcosim.errors import SimulationError
from kpcosim.sampling.python import NumericLaw
from kpcosim.solvers.closed_loop import ClosedLoop, ContinuousLaw
from kpcosim.solvers.integration import integrated
from kpcosim.tracing.differences import NumericKernel
from tests.solvers.rings import V_REF, Ring, reference
from tests.solvers.systems import kernel, scripted


def close(ring, low=0.0):
    return ClosedLoop(ring.system(), ring.law(low), np.full(ring.n, V_REF))


def follow(ring, loop, times, tolerance=1e-9):
    """The outputs at the given times, among which must be the load step's, 1 s."""
    with integrated(loop, tolerance=tolerance) as plant:
        rows = [plant.read().copy()]
        for start, span in zip(times[:-1], np.diff(times), strict=True):
            loads = ring.loads[int(start >= 1)]
            plant.advance(start, span, np.r_[loads, np.full(ring.n, V_REF)], None)
            rows.append(plant.read().copy())
    return np.array(rows)


@pytest.mark.parametrize("converter", ["boost", "buck"])
def test_the_reference_baselines(converter):
    ring, expected = Ring(converter), reference(f"{converter}-continuous")
    rows = follow(ring, close(ring), expected[:, 0])
    np.testing.assert_allclose(rows, expected[:, 1:], atol=3e-6, rtol=0)


def test_the_work_does_not_grow_with_the_grid():
    calls = []
    for ring in (Ring("boost"), Ring("boost", 12)):
        loop = close(ring)
        follow(ring, loop, np.arange(2001) / 1000)
        calls.append(loop.system.calls)
    assert calls[0] < 12 * 2000
    assert calls[1] < 1.2 * calls[0]


def test_a_duty_limit_is_passed_as_scipy_passes_it():
    ring, low = Ring("boost"), 0.263
    times = np.r_[0, 1 + np.arange(31) / 200]
    rows = follow(ring, close(ring, low), times)
    assert rows[:, 12:].min() == pytest.approx(low, abs=1e-7)
    assert rows[-1, 12:].min() > low + 1e-6

    loop = close(ring, low)
    after = np.r_[ring.loads[1], np.full(ring.n, V_REF)]
    start, _ = loop.update(0, loop.start_state, loop.start_inputs, loop.start_inputs)
    solution = solve_ivp(
        lambda t, x: loop.derivatives(t, x, after).copy(),
        (1, times[-1]),
        start,
        "LSODA",
        times[1:],
        rtol=1e-11,
        atol=1e-11,
    )
    np.testing.assert_allclose(rows[1:, :12], solution.y[:12].T, atol=2e-4, rtol=0)


@pytest.mark.parametrize("converter", ["boost", "buck"])
def test_the_pattern_is_that_of_the_derivatives(converter):
    loop = close(Ring(converter, 6))
    random = np.random.default_rng(0)
    x = loop.start_state + random.random(len(loop.start_state)) / 2
    v = loop.start_inputs
    found = []
    for f in (loop.derivatives, loop.observe):
        found.append([f(0, x + e, v).copy() != f(0, x, v) for e in 1e-3 * np.eye(len(x))])
        found.append([f(0, x, v + e).copy() != f(0, x, v) for e in 1e-3 * np.eye(len(v))])
    for pattern, moved in zip(loop.patterns(), found, strict=True):
        assert (pattern.toarray() >= np.transpose(moved)).all()
        assert pattern.nnz <= 1.1 * np.sum(moved)


def washout(**attributes):
    """ẋ = u and y = x + load, under u̇ = -ẏ with u at least -3. So u + y stays as it is."""
    system = scripted(
        [0],
        lambda t, x, v: v[1:],
        inputs=Layout({"load": 1, "u": 1}),
        start_inputs=np.zeros(2),
        observe=lambda t, x, v: x + v[:1],
        output_rates=lambda t, x, v, dx, dv: dx if dv is None else dx + dv[:1],
        **attributes,
    )
    law = ContinuousLaw(
        Layout({"x": 1}),
        Layout({}),
        start=kernel(lambda m, r: -m, 1, 0),
        output=kernel(lambda c, m, r: c, 1, 1, 0),
        rates=kernel(lambda c, m, dm, r: -dm, 1, 1, 1, 0),
        project=kernel(lambda c: ca.fmax(c, -3), 1),
        nominals=np.ones(1),
    )
    return ClosedLoop(system, law, np.zeros(0))


def after_one_second(loop, load=0.0, slope=None):
    with integrated(loop, tolerance=1e-10) as plant:
        plant.advance(0, 1, np.array([load]), None if slope is None else np.array([slope]))
        return plant.read().copy()


@pytest.mark.parametrize("load", [2.0, 5.0])
def test_a_jump_of_the_measurement_is_an_impulse(load):
    kick = min(load, 3)
    u = -kick * np.exp(-1)
    np.testing.assert_allclose(after_one_second(washout(), load), [load - kick - u, u])


def test_a_ramp_that_feeds_through_reaches_the_law():
    y = 1 - np.exp(-1)
    np.testing.assert_allclose(after_one_second(washout(), slope=1.0), [y, -y])


def test_the_law_starts_after_the_first_event_and_feels_later_ones():
    loop = washout(react=lambda t, x, v: (np.ones(1), 0.5 if t < 0.5 else np.inf))
    y = np.exp(-0.5)
    np.testing.assert_allclose(after_one_second(loop), [y, -y])


def test_plant_and_law_that_never_settle():
    with pytest.raises(SimulationError, match="setting each other off"):
        after_one_second(washout(react=lambda t, x, v: (x - 1, np.inf)))


def direct(gain, **kernels):
    """ẋ = u - x and y = x + gain u, under a law with one state and one reference."""
    system = scripted(
        [0],
        lambda t, x, v: v - x,
        observe=lambda t, x, v: x + gain * v,
        output_rates=lambda t, x, v, dx, dv: dx,
    )
    law = ContinuousLaw(
        Layout({"x": 1}),
        Layout({"r": 1}),
        start=kernel(lambda m, r: 0 * m, 1, 1),
        output=kernel(kernels["output"], 1, 1, 1),
        rates=kernel(kernels["rates"], 1, 1, 1, 1),
        project=kernel(lambda c: c, 1),
        nominals=np.ones(1),
    )
    return ClosedLoop(system, law, np.zeros(1))


def test_a_law_on_the_rate_of_an_output_that_follows_u():
    """u̇ = r - u - ẏ, so 6 u̇ = r - 2 u + x."""
    loop = direct(5, output=lambda c, m, r: c, rates=lambda c, m, dm, r: r - c - dm)
    x, u, _ = expm(np.array([[-1, 1, 0], [1 / 6, -2 / 6, 1 / 6], [0, 0, 0]]))[:, 2]
    np.testing.assert_allclose(after_one_second(loop, 1.0), [x + 5 * u, u], rtol=1e-7)


def test_a_proportional_term_on_an_output_that_follows_u():
    """u = c + 4 (r - y) and ċ = r - y. So 21 u = c + 4 (r - x)."""
    loop = direct(5, output=lambda c, m, r: c + 4 * (r - m), rates=lambda c, m, dm, r: r - m)
    u = np.array([-4, 1, 4]) / 21
    y = [1, 0, 0] + 5 * u
    end = expm(np.array([u - [1, 0, 0], [0, 0, 1] - y, np.zeros(3)]))[:, 2]
    np.testing.assert_allclose(after_one_second(loop, 1.0), [y @ end, u @ end], rtol=1e-8)


def test_an_algebraic_loop_leaves_its_limit():
    """u = 4 (1 - y) is 0.18 until x = 0.055, and (4 - 4 x)/21 from then on."""
    loop = direct(
        5, output=lambda c, m, r: ca.fmin(4 * (r - m), 0.18), rates=lambda c, m, dm, r: 0 * c
    )
    left = 1 + np.log(1 - 0.055 / 0.18)
    x = 0.16 + (0.055 - 0.16) * np.exp(-25 / 21 * left)
    assert after_one_second(loop, 1.0)[1] == pytest.approx((4 - 4 * x) / 21, rel=1e-7)


def test_a_jump_through_both_loops():
    """u = c + r and ċ = -ẏ keep u + y - r at 0, so u = (r - x)/6."""
    loop = direct(5, output=lambda c, m, r: c + r, rates=lambda c, m, dm, r: -dm)
    x = (1 - np.exp(-7 / 6)) / 7
    assert after_one_second(loop, 1.0)[1] == pytest.approx((1 - x) / 6, rel=1e-8)


def test_an_algebraic_loop_with_no_solution():
    loop = direct(1, output=lambda c, m, r: r + m**2, rates=lambda c, m, dm, r: 0 * c)
    with pytest.raises(SimulationError) as caught:
        after_one_second(loop, 1.0)
    assert caught.value.failure.kind is FailureKind.ALGEBRAIC_LOOP


def python_law(rates):
    """ẋ = u - x, under u = c with a rate that only Python can evaluate."""
    law = NumericLaw(
        Layout({"x": 1}),
        Layout({"r": 1}),
        start=NumericKernel(lambda m, r: [0 * m], [1, 1], [1]),
        output=NumericKernel(lambda c, m, r: [c], [1, 1, 1], [1]),
        rates=NumericKernel(lambda c, m, dm, r: [rates(c, m, r)], [1, 1, 1, 1], [1]),
        project=kernel(lambda c: c, 1),
        nominals=np.ones(1),
    )
    return ClosedLoop(scripted([0], lambda t, x, v: v - x), law, np.zeros(1))


def test_a_law_in_python_is_called_back():
    x, u, _ = expm(np.array([[-1, 1, 0], [-3, 0, 3], [0, 0, 0]]))[:, 2]
    loop = python_law(lambda c, m, r: 3 * (r - m))
    np.testing.assert_allclose(after_one_second(loop, 1.0), [x, u], rtol=1e-8)


@pytest.mark.parametrize(
    ("error", "words"),
    [(SimulationError("too high"), r"At t = 0\.5 s, too high"), (KeyboardInterrupt("now"), "now")],
)
def test_what_a_law_in_python_raises_comes_through_the_solver(error, words):
    def rates(c, m, r):
        if c[0] > 0.5:
            raise error
        return np.ones(1)

    with pytest.raises(type(error), match=words):
        after_one_second(python_law(rates))
