"""With lost samples or exchanges, the verdict is that of the mean square."""

from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
import pytest
from scipy.optimize import brentq

import kpcosim
from kpcosim.numerics.mean_square import RandomCycle, RandomStep
from tests.sampling.filtered_buck import Buck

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


def rate_with_lost_samples(buck, p):
    """From E[A ⊗ A] itself. The state is (I, V, filtered V, u, the last sample, the memory)."""
    A, B, C, D = buck.law()
    order = 5 + len(A)

    def step(read):
        M = np.zeros((order, order))
        M[:3, :4] = buck.held()[:3]
        M[3, read] = -D.item()
        M[3, 5:] = C[0]
        M[4, read] = 1.0
        M[5:, read] = -B[:, 0]
        M[5:, 5:] = A
        return np.kron(M, M)

    growth = abs(np.linalg.eigvals((1 - p) * step(2) + p * step(4))).max()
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
        steps.append(RandomStep(mean, B, C, np.eye(draws)))
        drawn = [mean + B @ np.diag(signs) @ C for signs in product((-1, 1), repeat=draws)]
        squares.append(np.mean([np.kron(A, A) for A in drawn], axis=0))
    expected = abs(np.linalg.eigvals(reduce(np.matmul, reversed(squares)))).max()
    cycle = RandomCycle(steps, neutral=0)
    of_mean = abs(np.linalg.eigvals(cycle.mean)).max() ** 2
    assert np.log(cycle.growth(of_mean)) == pytest.approx(np.log(expected), rel=2e-4, abs=2e-5)


@pytest.mark.usefixtures("runs_only")
@pytest.mark.parametrize(("p", "verdict"), [(0.3, "stable"), (0.98, "unstable")])
def test_lost_samples(p, verdict):
    found = stability(BUCK.scenario(), {"sampling.loss_probability": p})
    assert found["verdict"] == verdict
    assert found["decay_rate"] == pytest.approx(rate_with_lost_samples(BUCK, p), rel=2e-4)
    assert "mean square" in found["reason"]


@pytest.mark.slow
def test_the_longest_period_counts_the_losses_and_the_phase_margin_does_not():
    summary = kpcosim.margin(BUCK.scenario(), {"sampling.loss_probability": 0.3}).summary
    limit = summary["first_unstable_period"]

    def rate(period):
        return rate_with_lost_samples(replace(BUCK, period=period), 0.3)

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
@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"sampling.offset": [0.0, 5e-5]}, "there are several controllers or clocks"),
        ({"sampling.links.every": 200, "sampling.loss_probability": 0.1}, "the loop is too large"),
    ],
)
def test_losses_that_are_left_out_are_named(overrides, cause):
    found = stability(two_nodes(every=20, loss_probability=0.5), overrides)
    assert f"Lost samples and exchanges are left out, because {cause}" in found["reason"]


@pytest.mark.slow
@pytest.mark.usefixtures("runs_only")
def test_a_verdict_by_simulation_says_that_it_has_no_mean_square():
    found = stability("buck-firmware", {"sampling.loss_probability": 0.01})
    assert found["method"] == "simulation"
    assert "the mean square under the random losses is not judged" in found["reason"]
