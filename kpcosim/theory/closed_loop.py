"""The loop of the paper's theorems: a scenario's surrogate under the exact implicit law."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from kpcosim import limits
from kpcosim.analysis.dissipation_balance import COLUMNS, balance
from kpcosim.analysis.dissipation_exact import exact_model, simulate_exact
from kpcosim.analysis.dissipation_samples import sample_count
from kpcosim.errors import BuildError, InputError, SimulationError
from kpcosim.numerics.compiler import require_compiler
from kpcosim.plants.graphs import incidence
from kpcosim.plants.port_hamiltonian import PortHamiltonian
from kpcosim.scenario.design import ConsensusGains
from kpcosim.scenario.reading import ScenarioSource
from kpcosim.scenario.setup import Setup
from kpcosim.signals import Matrix
from kpcosim.theory.nominal import nominal_setup

if TYPE_CHECKING:
    from pandas import DataFrame

_WORTH_COMPILING = 3000  # samples


def exact_run(scenario: ScenarioSource, overrides: Mapping[str, Any] | None = None) -> "DataFrame":
    """Every sample of the run, with the dissipation identity's terms and the Lyapunov function.

    Row k has those of samples k, k + 1 and k + 2, or NaN if a load or reference moves among them.
    The law has no input limits and no hardware. A run that cannot go on raises SimulationError.
    """
    import pandas as pd

    setup, model = nominal_setup(scenario, overrides)
    count = sample_count(setup.clock)
    width = model.equations().outputs.size + setup.inputs.sizes["u"] + len(COLUMNS) + 1
    if count * width > limits.RECORDED_VALUES:
        raise InputError(
            f"{setup.scenario.origin}: its {count:,} samples give more than the limit of "
            f"{limits.RECORDED_VALUES:,} values. Write a shorter simulation.stop_time."
        )
    times = np.arange(count + 2, dtype=np.float64) * setup.clock.period
    run = simulate_exact(setup, times, compiled=_compiled(setup, count))
    if run.outcome.interrupted:
        raise KeyboardInterrupt
    if run.outcome.status != "completed":
        raise SimulationError(f"The exact run {run.outcome.status}: {run.outcome.message}")
    found = balance(setup, run)
    terms = pd.DataFrame({name: found.columns[name] for name in COLUMNS}, index=found.rows)
    return pd.DataFrame(run.rows[:count], columns=run.columns).join(terms)


def exact_poles(
    scenario: ScenarioSource, overrides: Mapping[str, Any] | None = None
) -> NDArray[np.complex128]:
    """The eigenvalues of one step of that loop at its first equilibrium, the largest first.

    The loop is exponentially stable there if all are inside the unit circle. Modes of ξ that
    circle in the link graph, and never reach u, are left out.
    """
    from scipy.linalg import block_diag, orth

    setup, _ = nominal_setup(scenario, overrides)
    model, states, start = exact_model(setup)
    inputs, size = model.inputs.join(setup.timeline.start), states.size
    jacobian = model.slope.jacobian(start, start, inputs)
    rate = np.eye(size) / setup.clock.period
    step = np.linalg.solve(rate - jacobian[:, size : 2 * size], rate + jacobian[:, :size])
    gains = setup.design.gains
    if isinstance(gains, ConsensusGains) and gains.links:
        felt = orth(incidence(len(gains.M), gains.links).toarray().T)
        basis = block_diag(*(felt if n == "xi" else np.eye(s) for n, s in states.sizes.items()))
        step = basis.T @ step @ basis
    poles = np.linalg.eigvals(step).astype(np.complex128)
    return poles[np.argsort(-abs(poles), kind="stable")]


def well_posedness_matrix(
    scenario: ScenarioSource, overrides: Mapping[str, Any] | None = None
) -> Matrix:
    """A_s under the stabilizing law, or A_c under the consensus law, of a port-Hamiltonian plant.

    It multiplies the unknowns of a step, (x_{k+2}, u_{k+1}) or (x_{k+2}, u_{k+1}, ρ_{k+1}), so the
    loop is well posed if it is invertible. In A_c the block −K/δ has the sign that the law gives
    it, not the paper's.
    """
    setup, plant = nominal_setup(scenario, overrides)
    if not isinstance(plant, PortHamiltonian):
        raise InputError(
            f"{setup.scenario.origin}: A_s and A_c are defined for a linear plant. Write a "
            "scenario with [port_hamiltonian]."
        )
    J, R, H, B = plant.J, plant.R, plant.H, plant.B
    (n, m), delta, gains = B.shape, setup.clock.period, setup.design.gains
    step, C = np.eye(n) / delta - (J - R) @ H / 2, B.T @ H
    if not isinstance(gains, ConsensusGains):
        return np.block([[step, -B], [C / (2 * delta), gains.K1 / delta + gains.K2 / 2]])
    spread, K, one = gains.M.T @ incidence(m, gains.links), gains.K, np.eye(m)
    feedback = spread @ spread.T / 4 + (K - np.diag(gains.R)) / (2 * delta)
    return np.block(
        [
            [step, -B, np.zeros((n, m))],
            [feedback @ C, one / delta, -K / delta],
            [-C / 4, np.zeros((m, m)), one / delta + one / 2],
        ]
    )


def _compiled(setup: Setup, samples: int) -> bool:
    engine = setup.tables.simulation.engine
    if engine != "auto" or samples < _WORTH_COMPILING:
        return engine == "compiled"
    try:
        require_compiler()
    except BuildError:
        return False
    return True
