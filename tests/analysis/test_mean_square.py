"""With jitter, or lost samples or exchanges, the verdict is that of the mean square."""

from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq

import kpcosim
from kpcosim.analysis.linear.load_sets import load_sets
from kpcosim.numerics.mean_square import RandomCycle
from kpcosim.numerics.random_steps import RandomStep, joined
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from kpcosim.simulation import runs
from tests.paths import REFERENCE
from tests.sampling.filtered_buck import Buck

CONVERTER = REFERENCE / "jitter.toml"
BUCK = Buck(
    source=24.0,
    reference=12.0,
    L=22e-6,
    R=0.03,
    C=100e-6,
    G=0.5,
    numerator=(2.5e-5, 0.4, 4000.0),
    denominator=(4e-6, 1.0, 0.0),
    period=4e-6,
    bandwidth=2e5,
    load_step=1.0,
)


def two_nodes(**links):
    return {
        "grid": {
            "converter": "buck",
            "nodes": 2,
            "inductance": [2e-3, 2.4e-3],
            "capacitance": [2.2e-3, 1.9e-3],
            "resistance": 0.2,
            "load_conductance": 0.05,
            "lines": [[1, 2]],
            "line_resistance": 0.07,
            "line_inductance": 2e-6,
        },
        "controller": {
            "kind": "consensus",
            "voltage_reference": 380.0,
            "links": [[1, 2]],
            "M": 10.0,
            "K": 0.5,
        },
        "sampling": {"period": 1e-4, "links": links},
        "simulation": {"stop_time": 0.02},
    }


def stability(scenario, overrides=None):
    return kpcosim.run(scenario, overrides, runs="sampled").summary["stability"]


def linear_loop(scenario, overrides=None):
    with assemble(read_scenario(scenario, overrides)).opened(with_fmu=False) as experiment:
        return load_sets(experiment, [0.0])[0].loop()


def two_converters(**sampling):
    """Those of `CONVERTER`, joined closely enough for the order of their samples to matter."""
    grid = {"nodes": 2, "lines": [[1, 2]], "line_resistance": 0.5, "line_inductance": 2e-4}
    overrides = {f"grid.{key}": value for key, value in grid.items()}
    overrides |= {f"sampling.{key}": value for key, value in sampling.items()}
    return overrides | {"controller.droop": 0.001}


def kronecker_rate(buck, p=0.0, jitter=0.0, delay=1.0):
    """From E[A ⊗ A] itself, for a delay up to 1.

    The steps go from sample to sample, so each shares a draw with the next: there is a moment for
    each time at which the last sample may have come. The state is (I, V, filtered V, u, the last
    good sample, the memory).
    """
    A, B, C, D = buck.law()
    order = 5 + len(A)

    def step(read, seconds):
        M = np.zeros((order, order))
        M[3, read] = -D.item()
        M[3, 5:] = C[0]
        M[4, read] = 1.0
        M[5:, read] = -B[:, 0]
        M[5:, 5:] = A
        waiting = expm(buck.rates()[:4, :4] * delay * seconds)[:3] @ np.eye(order)[:4]
        acting = expm(buck.rates()[:4, :4] * (1 - delay) * seconds)[:3]
        M[:3] = acting @ np.vstack([waiting, M[3]])
        return np.kron(M, M)

    def either(seconds):
        return (1 - p) * step(2, seconds) + p * step(4, seconds)

    nodes, weights = np.polynomial.legendre.leggauss(8 if jitter else 1)
    rows = [
        [weight / 2 * either(buck.period + jitter * (late - last)) for last in nodes]
        for late, weight in zip(nodes, weights, strict=True)
    ]
    growth = abs(np.linalg.eigvals(np.block(rows))).max()
    return -np.log(growth) / (2 * buck.period)


@pytest.mark.parametrize("seed", range(6))
def test_the_growth_is_that_of_the_kronecker_product(seed):
    random = np.random.default_rng(seed)
    order = 2 + seed
    steps = []
    squares = []
    for draws in (2, 0, 1):
        mean = random.normal(size=(order, order)) / order**0.5
        B = random.normal(size=(order, draws)) * 0.1 * seed
        C = random.normal(size=(draws, order))
        steps.append(RandomStep(mean, B, C, np.arange(draws)))
        drawn = [mean + B @ np.diag(signs) @ C for signs in product((-1, 1), repeat=draws)]
        squares.append(np.mean([np.kron(A, A) for A in drawn], axis=0))
    expected = abs(np.linalg.eigvals(reduce(np.matmul, reversed(squares)))).max()
    cycle = RandomCycle(joined(steps), neutral=0)
    of_mean = abs(np.linalg.eigvals(cycle.mean)).max() ** 2
    assert np.log(cycle.growth(of_mean)) == pytest.approx(np.log(expected), rel=2e-4, abs=2e-5)


@pytest.mark.usefixtures("runs_only")
@pytest.mark.parametrize(("p", "verdict"), [(0.3, "stable"), (0.98, "unstable")])
def test_lost_samples(p, verdict):
    found = stability(BUCK.scenario(), {"sampling.loss_probability": p})
    assert found["verdict"] == verdict
    assert found["decay_rate"] == pytest.approx(kronecker_rate(BUCK, p), rel=2e-4)
    assert "mean square" in found["reason"]


@pytest.mark.slow
def test_the_longest_period_counts_the_losses_and_the_phase_margin_does_not():
    summary = kpcosim.margin(BUCK.scenario(), {"sampling.loss_probability": 0.3}).summary
    limit = summary["first_unstable_period"]

    def rate(period):
        return kronecker_rate(replace(BUCK, period=period), 0.3)

    assert limit == pytest.approx(brentq(rate, BUCK.period, 1.1 * limit, xtol=1e-12), rel=1e-3)
    assert summary["phase_margin"] == pytest.approx(BUCK.phase_margin(), abs=0.01)
    assert "lost samples, in the loop margins" in summary["effects_left_out"]


@pytest.mark.usefixtures("runs_only")
@pytest.mark.parametrize(
    ("every", "p", "rate"), [(60, 0.3, -35.89), (20, 0.5, -7.244), (60, 0.0, 0.977)]
)
def test_lost_exchanges(every, p, rate):
    found = stability(two_nodes(every=every, loss_probability=p))
    assert found["decay_rate"] == pytest.approx(rate, rel=1e-3)
    assert found["verdict"] == ("stable" if rate > 0 else "unstable")


@pytest.mark.usefixtures("runs_only")
def test_a_cycle_of_links_has_a_neutral_mode_that_losses_leave_alone():
    short = {"simulation.stop_time": 1.01}
    intact = stability("buck", short | {"sampling.links.every": 2})
    links = {"every": 2, "loss_probability": 0.1}
    lossy = stability("buck", short | {"sampling.links": links, "sampling.loss_probability": 0.05})
    assert "mean square" in lossy["reason"]
    assert lossy["decay_rate"] == pytest.approx(intact["decay_rate"], rel=1e-3)


@pytest.mark.usefixtures("runs_only")
def test_jitter_upsets_a_loop_that_is_stable_on_time():
    short = {"simulation.stop_time": 0.01}
    on_time = stability(CONVERTER, short | {"sampling.jitter": 0})
    assert on_time["decay_rate"] == pytest.approx(117.8, rel=1e-3)
    assert "mean square" not in on_time["reason"]
    found = stability(CONVERTER, short)
    assert found["verdict"] == "unstable"
    assert found["decay_rate"] == pytest.approx(-219.5, rel=1e-3)
    assert "in the mean square, with jitter." in found["reason"]
    assert "estimate" not in found["reason"]


SLOW_BUCK = replace(BUCK, period=3e-5)


@pytest.mark.parametrize(("p", "delay"), [(0.0, 1.0), (0.2, 1.0), (0.0, 0.0), (0.1, 0.6)])
def test_jitter_beside_a_filter_a_delay_and_losses(p, delay):
    jitter = 0.45 * SLOW_BUCK.period
    keys = {"loss_probability": p, "delay_periods": delay, "jitter": jitter}
    overrides = {f"sampling.{key}": value for key, value in keys.items()}
    wanted = kronecker_rate(SLOW_BUCK, p, jitter, delay)
    by_jitter = abs(wanted - kronecker_rate(SLOW_BUCK, p, 0.0, delay))
    loop = linear_loop(SLOW_BUCK.scenario(), overrides)
    assert loop.decay_rate == pytest.approx(wanted, abs=0.01 * by_jitter)

    # The least drift makes it a loop of tasks, as with several clocks.
    tasks = linear_loop(SLOW_BUCK.scenario(), overrides | {"sampling.drift": 1e-9})
    assert "The mean square is an estimate, because there are several" in " ".join(tasks.remarks)
    assert tasks.decay_rate == pytest.approx(wanted, abs=0.2 * by_jitter)


@pytest.mark.slow
def test_the_longest_period_keeps_the_jitter_in_seconds():
    summary = kpcosim.margin(BUCK.scenario(), {"sampling.jitter": 1.9e-6}).summary
    limit = summary["first_unstable_period"]

    def rate(period):
        return kronecker_rate(replace(BUCK, period=period), jitter=1.9e-6)

    assert limit == pytest.approx(brentq(rate, 0.95 * limit, 1.05 * limit, xtol=1e-12), rel=1e-4)
    assert summary["phase_margin"] == pytest.approx(BUCK.phase_margin(), abs=0.01)
    assert "jitter, in the loop margins" in summary["effects_left_out"]


@pytest.mark.slow
def test_each_figure_without_the_jitter_says_so():
    little = {"sampling.jitter": 1e-5, "simulation.stop_time": 0.012}
    summary = kpcosim.run(CONVERTER, little | {"requirements.phase_margin": 1.0}).summary
    assert "It leaves out the jitter." in summary["requirements"][0]["note"]
    remarks = kpcosim.impedance(CONVERTER, little, node=1).summary["remarks"]
    assert "The impedance leaves out the jitter." in remarks
    checked = kpcosim.check(CONVERTER, little).summary
    assert checked["passive"]
    assert "The jitter is left out" in " ".join(checked["warnings"])


@pytest.mark.parametrize("losses", [{"sampling.loss_probability": 0.3}, {}])
def test_the_losses_of_tasks_are_those_of_one_clock(losses):
    scenario = two_nodes(every=20, loss_probability=0.5, delay_periods=3)
    wanted = linear_loop(scenario, losses).decay_rate
    assert wanted < 0
    apart = linear_loop(scenario, losses | {"sampling.drift": 1e-9})
    assert apart.decay_rate == pytest.approx(wanted, rel=1e-4)
    assert apart.mean_square.why_estimated is None


def test_rare_bursts_count_on_drifting_clocks():
    loop = linear_loop(two_nodes(every=20, loss_probability=0.5), {"sampling.drift": [0, 1e-4]})
    assert loop.lossless.stable
    assert not loop.stable
    assert "The mean square is an estimate" in " ".join(loop.remarks)


@pytest.mark.slow
def test_the_linear_systems_and_the_export_say_that_they_have_no_jitter(tmp_path):
    with pytest.warns(RuntimeWarning, match="leave out the jitter"):
        linear = kpcosim.linearize(CONVERTER)
    assert abs(linear.closed_loop.poles()).max() < 1
    summary = kpcosim.export(CONVERTER, to="c", out=tmp_path / "late").summary
    assert summary["stability"]["verdict"] == "unstable"
    assert "The jitter is left out of the test vectors" in " ".join(summary["warnings"])
    kpcosim.export(CONVERTER, {"sampling.jitter": 0}, to="c", out=tmp_path / "on-time")
    late, on_time = (tmp_path / name / "vectors.csv" for name in ("late", "on-time"))
    assert late.read_bytes() == on_time.read_bytes()


@pytest.mark.parametrize("fast_jitter", [0.0, 2e-6])
def test_the_wide_jitter_of_a_slow_clock_counts_beside_a_fast_one(fast_jitter):
    """The two converters hardly feel each other."""
    timing = two_converters(period=[8.5e-5, 8.5e-6], jitter=[3.8e-5, fast_jitter])
    loop = linear_loop(CONVERTER, timing | {"grid.line_resistance": 500.0})
    assert loop.decay_rate == pytest.approx(-219.5, rel=0.05)


ESTIMATED = {
    "jitter": (CONVERTER, {}),
    "stable with jitter": (CONVERTER, {"sampling.jitter": 1.5e-5}),
    "rare losses": (CONVERTER, {"sampling.jitter": 0, "sampling.loss_probability": 0.002}),
    "bursts alone": (two_nodes(every=20, loss_probability=0.5), {}),
    "slow mode": (two_nodes(every=2, loss_probability=0.1), {"sampling.jitter": 2e-5}),
    "clocks": (CONVERTER, two_converters(offset=[0, 3e-5], loss_probability=0.01)),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", ESTIMATED)
def test_the_estimate_for_a_large_loop_has_the_exact_rate_within_its_error(case, monkeypatch):
    exact = linear_loop(*ESTIMATED[case]).decay_rate
    monkeypatch.setattr("kpcosim.numerics.mean_square._MOST_WORK", 0)
    loop = linear_loop(*ESTIMATED[case])
    error = loop.mean_square.error
    assert loop.decay_rate == pytest.approx(exact, abs=error + 1e-5)
    assert error < 0.5 * abs(exact)
    assert "The mean square is an estimate" in " ".join(loop.remarks)
    assert linear_loop(*ESTIMATED[case]).decay_rate == loop.decay_rate


@pytest.mark.usefixtures("runs_only")
def test_an_estimate_near_zero_gives_no_verdict(monkeypatch):
    marginal = {"sampling.jitter": 2.21e-5, "simulation.stop_time": 0.005}
    assert abs(linear_loop(CONVERTER, marginal).decay_rate) < 2
    monkeypatch.setattr("kpcosim.numerics.mean_square._MOST_WORK", 0)
    found = stability(CONVERTER, marginal)
    assert found["verdict"] == "unknown"
    assert "too near 0 to tell" in found["reason"]


@pytest.mark.usefixtures("runs_only")
def test_chance_that_cannot_be_estimated_is_named_and_gives_no_verdict(monkeypatch):
    monkeypatch.setattr("kpcosim.numerics.mean_square._MOST_WORK", 0)
    monkeypatch.setattr("kpcosim.numerics.ensemble._MOST_MULTIPLICATIONS", 0)
    found = stability(two_nodes(every=20, loss_probability=0.5), {"sampling.jitter": 1e-6})
    assert found["verdict"] == "unknown"
    assert "leaves out the jitter and lost exchanges, because the loop is too" in found["reason"]


@pytest.mark.slow
def test_a_large_grid_is_estimated():
    """Its nodes hardly feel each other, so it grows as one of them does."""
    lines = [[node, node + 1] for node in range(1, 80)]
    grid = {"nodes": 80, "lines": lines, "line_resistance": 500.0, "line_inductance": 0.1}
    overrides = {f"grid.{key}": value for key, value in grid.items()}
    loop = linear_loop(CONVERTER, overrides | {"controller.droop": 1e-5})
    assert "is too large" in loop.mean_square.why_estimated
    assert loop.decay_rate == pytest.approx(-219.5, rel=0.1)


def seeded(task, seed):
    clock = replace(task.clock, jitter=replace(task.clock.jitter, seed=seed))
    return replace(task, clock=clock, hardware=replace(task.hardware, seed=seed))


@pytest.mark.slow
@pytest.mark.parametrize(
    "timing",
    [
        {},
        {"sampling.jitter": 2e-5, "sampling.loss_probability": 0.02},
        two_converters(offset=[0, 3e-5]),
    ],
    ids=["jitter", "with losses", "two clocks"],
)
def test_the_rate_is_that_of_the_mean_of_many_runs(timing):
    """Over a few turns of the mode that rings. A longer run would need far more of them."""
    period = 8.5e-5
    run = {"simulation.stop_time": 60 * period, "events[1].time": 0.0}
    squares = []
    with assemble(read_scenario(CONVERTER, timing | run)).opened() as experiment:
        simulation = runs.sampled(experiment)
        for seed in range(4000):
            tasks = tuple(seeded(task, seed) for task in simulation.loop.tasks)
            loop = replace(simulation.loop, tasks=tasks, detection=None)
            current = replace(simulation, loop=loop).run().signal("I")
            squares.append((np.diff(current, axis=0) ** 2).sum(axis=1))
    mean = np.mean(squares, axis=0)
    window = np.hanning(25)
    rate = np.log((mean[10:35] @ window) / (mean[35:60] @ window)) / (2 * 25 * period)
    loop = linear_loop(CONVERTER, timing)
    by_chance = loop.lossless.decay_rate - loop.decay_rate
    assert by_chance > 100
    assert rate == pytest.approx(loop.decay_rate, abs=0.2 * by_chance)


@pytest.mark.slow
@pytest.mark.usefixtures("runs_only")
def test_a_verdict_by_simulation_says_that_it_has_no_mean_square():
    found = stability("buck-firmware", {"sampling.loss_probability": 0.01, "sampling.jitter": 1e-6})
    assert found["method"] == "simulation"
    assert "the mean square with jitter and lost samples is not judged" in found["reason"]
