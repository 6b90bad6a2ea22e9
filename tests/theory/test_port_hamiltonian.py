import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kpcosim import InputError, theory
from tests.theory import plants
from tests.theory.plants import delta, periods, seeds, sigma, signal, square

kinds = st.sampled_from(["stabilizing", "consensus"])


def _rho(y, first, period):
    rho, values = first, []
    for mean in sigma(np.vstack([first, y])):
        rho = ((1 - period / 2) * rho + period * mean) / (1 + period / 2)
        values.append(rho)
    return np.array(values)


def _paper_equations(scenario, period, x, u, rho):
    """The defects of the plant's step k + 1 and the law's step k, from x_{k..k+2} and the rest."""
    A, B, C, d = plants.matrices(scenario)
    law, y = scenario["controller"], sigma(x) @ C.T
    plant = delta(x, period)[1] - A @ sigma(x)[1] - B @ u[1] - d
    (du,), (dy,), (drho,) = (delta(values, period) for values in (u, y, rho))
    if law["kind"] == "stabilizing":
        return np.r_[plant, law["K1"] @ du - law["K2"] @ (law["input_reference"] - u.mean(0)) + dy]
    spread = law["M"].T @ plants.incidence(len(du), law["links"])
    consensus = du + spread @ spread.T @ y.mean(0) + law["K"] @ (dy - drho)
    return np.r_[plant, consensus, drho - y.mean(0) + rho.mean(0)]


@pytest.mark.slow
@given(seeds, kinds, periods(1e-2, 10))
def test_the_exact_run_solves_the_papers_equations(seed, kind, period):
    scenario = plants.linear(seed, kind, period, samples=8)
    run = theory.exact_run(scenario)
    x, u, y = (signal(run, name) for name in "xuy")
    rho = _rho(sigma(y), y[0], period)
    for k in range(6):
        defect = _paper_equations(scenario, period, x[k : k + 3], u[k : k + 2], rho[k : k + 2])
        assert abs(defect).max() < 1e-10


@given(seeds, kinds, periods(1e-3, 1e3))
def test_the_well_posedness_matrix_multiplies_the_unknowns_of_a_step(seed, kind, period):
    scenario = plants.linear(seed, kind, period)
    n, m = scenario["port_hamiltonian"]["B"].shape

    def defect(unknowns):
        x, u, rho = np.zeros((3, n)), np.zeros((2, m)), np.zeros((2, m))
        x[2], u[1], rho[1] = np.split(unknowns, [n, n + m])
        return _paper_equations(scenario, period, x, u, rho)

    matrix, basis = theory.well_posedness_matrix(scenario), np.eye(n + 2 * m)
    assert len(matrix) == n + (m if kind == "stabilizing" else 2 * m)
    expected = np.transpose([defect(e) - defect(0 * e) for e in basis[: len(matrix)]])
    np.testing.assert_allclose(matrix, expected, rtol=1e-9, atol=1e-11)
    assert np.linalg.matrix_rank(matrix) == len(matrix)


@given(seeds, periods(1e-2, 1e2))
def test_the_stabilizing_law_dissipates_as_the_proof_says(seed, period):
    scenario = plants.linear(seed, "stabilizing", period, samples=12)
    plant, law, run = (
        scenario["port_hamiltonian"],
        scenario["controller"],
        theory.exact_run(scenario),
    )
    x, u = signal(run, "x"), signal(run, "u")
    V = (
        square(delta(x, period), plant["H"]) + square(u - law["input_reference"], law["K2"])[:-1]
    ) / 2
    W = square(delta(sigma(x), period) @ plant["H"], plant["R"])
    rate = -W - square(delta(u, period), law["K1"])[:-1]
    np.testing.assert_allclose(run["lyapunov"][:-1], V, rtol=1e-9)
    np.testing.assert_allclose(run["dissipation"][:-2], W, rtol=1e-9)
    np.testing.assert_allclose(run["lyapunov_rate"][:-2], rate, atol=1e-9 * abs(rate).max())
    np.testing.assert_allclose(delta(V, period), rate, atol=1e-9 * abs(rate).max())


@given(seeds, periods(1e-2, 1e2))
def test_the_consensus_law_dissipates_as_the_proof_says(seed, period):
    scenario = plants.linear(seed, "consensus", period, samples=12)
    plant, law, run = (
        scenario["port_hamiltonian"],
        scenario["controller"],
        theory.exact_run(scenario),
    )
    x, y = signal(run, "x"), sigma(signal(run, "y"))
    lead = y - _rho(y, signal(run, "y")[0], period)
    spread = y @ law["M"].T @ plants.incidence(y.shape[1], law["links"])
    V = (square(delta(x, period), plant["H"]) + (spread**2).sum(1) + square(lead, law["K"])) / 2
    W = square(delta(sigma(x), period) @ plant["H"], plant["R"])
    rate = -W - square(delta(lead, period), law["K"])
    np.testing.assert_allclose(run["lyapunov"][:-1], V, rtol=1e-9)
    np.testing.assert_allclose(run["lyapunov_rate"][:-2], rate, atol=1e-8 * abs(rate).max())


@given(seeds, kinds, periods(1e-3, 1e2))
def test_the_loop_is_exponentially_stable_at_any_period(seed, kind, period):
    assert abs(theory.exact_poles(plants.linear(seed, kind, period))).max() < 1 - 1e-12


def _settled(scenario):
    """A run as long as its slowest pole needs to shrink an error by 1e-9."""
    period, radius = scenario["sampling"]["period"], abs(theory.exact_poles(scenario)[0])
    return theory.exact_run(
        scenario, {"simulation.stop_time": period * np.log(1e-9) / np.log(radius)}
    )


@settings(max_examples=8)
@given(seeds, periods(0.3, 1.5))
def test_the_stabilizing_law_reaches_the_equilibrium_of_its_reference(seed, period):
    scenario = plants.linear(seed, "stabilizing", period)
    run, (x, u, _) = _settled(scenario), plants.rest(scenario)
    np.testing.assert_allclose(signal(run, "x")[-1], x, atol=1e-6)
    np.testing.assert_allclose(signal(run, "u")[-1], u, atol=1e-6)


@settings(max_examples=8)
@given(seeds, periods(0.3, 1.5), st.floats(-3, 3))
def test_weighted_consensus_under_an_unknown_disturbance_from_any_start(seed, period, shift):
    scenario = plants.linear(seed, "consensus", period)
    scenario["port_hamiltonian"]["start"] += shift
    y, (_, _, alpha) = signal(_settled(scenario), "y")[-1], plants.rest(scenario)
    np.testing.assert_allclose(scenario["controller"]["M"] @ y, alpha, atol=1e-6)


def test_the_slowest_pole_is_the_rate_at_which_the_run_settles():
    quiet = {"events": [], "sampling.period": 0.1}
    run = theory.exact_run("port-hamiltonian", quiet).set_index(np.arange(401))
    per_step = (run["lyapunov"][300] / run["lyapunov"][200]) ** (1 / 200)
    assert per_step == pytest.approx(
        abs(theory.exact_poles("port-hamiltonian", quiet)[0]), rel=2e-3
    )


def test_a_plant_without_loss_is_not_called_stable():
    lossless = {"port_hamiltonian.R": 0.0, "controller.K": 0.0}
    assert abs(theory.exact_poles("port-hamiltonian", lossless)[0]) == pytest.approx(1, abs=1e-7)


def test_a_grid_has_no_well_posedness_matrix():
    with pytest.raises(InputError, match=r"\[port_hamiltonian\]"):
        theory.well_posedness_matrix("boost")
