import numpy as np
import pytest
from hypothesis import given

from kpcosim import theory
from tests.theory import plants
from tests.theory.plants import periods, seeds

EULER = {"simulation.surrogate": "euler"}


@given(seeds, periods(1e-3, 1))
def test_each_rule_steps_as_it_is_defined(seed, period):
    scenario = plants.linear(seed, "stabilizing", period)
    A, B, C, d = plants.matrices(scenario)
    for plant, share in ((theory.surrogate(scenario), 0.5), (theory.surrogate(scenario, EULER), 0)):
        x, u = plant.start_state, plant.start_input
        after = plant.step(x, u)
        where = x + share * (after - x)
        np.testing.assert_allclose((after - x) / period, A @ where + B @ u + d, atol=1e-10)
        np.testing.assert_allclose(plant.output(x, u), C @ where, atol=1e-12)


@given(seeds, periods(1e-3, 1))
def test_forward_euler_makes_storage_out_of_nothing(seed, period):
    """With no loss and a constant input it gains δ²/2 |J H Δx|²_H a step."""
    scenario = plants.linear(seed, "stabilizing", period)
    scenario["port_hamiltonian"]["R"] *= 0
    A, H = plants.matrices(scenario)[0], scenario["port_hamiltonian"]["H"]
    for plant, share in ((theory.surrogate(scenario), 0), (theory.surrogate(scenario, EULER), 0.5)):
        x, u = plant.start_state, plant.start_input
        after = plant.step(x, u)
        bend = A @ (after - x)
        gained = plant.storage(after, u) - plant.storage(x, u)
        assert gained == pytest.approx(share * bend @ H @ bend, abs=1e-9 * plant.storage(x, u))


@pytest.mark.parametrize(("seed", "period"), [(0, 0.01), (1, 1.0), (1500, 0.1)])
def test_the_check_passes_the_midpoint_rule_and_fails_forward_euler(seed, period):
    scenario = plants.linear(seed, "stabilizing", period)
    A, B, _, d = plants.matrices(scenario)
    verdicts = []
    for plant in (theory.surrogate(scenario), theory.surrogate(scenario, EULER)):
        # Far from its rest, a plant's losses can outweigh what forward Euler adds.
        u = plant.start_input
        x = np.linalg.solve(A, -B @ u - d)
        box = {"states": (x - 1, x + 1), "inputs": (u - 1, u + 1), "samples": 30}
        verdicts.append(theory.check_krasovskii(plant, plant.storage, **box).passive)
    assert verdicts == [True, False]


def test_on_forward_euler_the_exact_law_loses_its_lyapunov_function():
    slow = {"sampling.period": 1e-3, "simulation.stop_time": 0.4}
    midpoint, euler = (theory.exact_run("single-boost", slow | rule) for rule in ({}, EULER))
    assert midpoint["lyapunov"].diff().max() <= 1e-12 * midpoint["lyapunov"].max()
    assert euler["lyapunov"].diff().max() > 1e-2 * euler["lyapunov"].max()


def test_forward_euler_cannot_follow_the_lines_at_the_shipped_period():
    assert abs(theory.exact_poles("boost")[0]) < 1 < abs(theory.exact_poles("boost", EULER)[0])
