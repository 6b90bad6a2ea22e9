"""All three runs of the two scenarios that the theory brings, against their closed forms."""

import tomllib

import numpy as np
from scipy.linalg import expm

import kpcosim
from kpcosim.base.resources import SCENARIOS
from tests.theory import plants
from tests.theory.plants import signal


def test_the_single_boost_converter_is_stabilized_in_all_three_runs():
    result = kpcosim.run("single-boost", {"simulation.stop_time": 0.8})
    for run in (result.sampled, result.continuous, result.surrogate):
        assert list(run.columns) == ["time", "I[1]", "V[1]", "u[1]"]
        assert run["V[1]"].min() < 377
        np.testing.assert_allclose(
            run.iloc[-1, 1:], [0.12 * 380**2 / 280, 380, 1 - 280 / 380], 1e-6
        )


def test_the_port_hamiltonian_plant_reaches_weighted_consensus_in_all_three_runs():
    scenario = tomllib.loads((SCENARIOS / "port-hamiltonian.toml").read_text(encoding="utf-8"))
    plant, law = scenario["port_hamiltonian"], scenario["controller"]
    plant |= {name: np.array(plant[name]) for name in "JB"} | {n: np.diag(plant[n]) for n in "RH"}
    plant["d"], law["M"] = np.array(scenario["events"][0]["d"]), np.diag(law["M"])
    result, (_, _, alpha) = kpcosim.run("port-hamiltonian"), plants.rest(scenario)
    for run in (result.sampled, result.continuous, result.surrogate):
        np.testing.assert_allclose(law["M"] @ signal(run, "y")[-1], alpha, atol=1e-5)

    # The Modelica model under the hold, after the event, is the matrix exponential.
    A, B, _, d = plants.matrices(scenario)
    x, u = signal(result.sampled, "x")[1000:], signal(result.sampled, "u")[1000:]
    step = expm(A * 0.02)
    forced = np.linalg.solve(A, step - np.eye(3)) @ (u @ B.T + d).T
    np.testing.assert_allclose(x[1:], (x @ step.T + forced.T)[:-1], atol=1e-7)
