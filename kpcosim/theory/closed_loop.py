"""The loop of the paper's theorems: a scenario's surrogate under the exact implicit law."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from kpcosim.analysis.dissipation.balance import COLUMNS, balance
from kpcosim.analysis.dissipation.exact import exact_model, exact_simulation, with_present_input
from kpcosim.analysis.dissipation.samples import sample_count
from kpcosim.base import limits
from kpcosim.base.signals import Matrix
from kpcosim.errors import BuildError, InputError, SimulationError
from kpcosim.host.compiler import require_compiler
from kpcosim.laws.law import defines
from kpcosim.plants.port_hamiltonian import PortHamiltonian
from kpcosim.scenario.reading import ScenarioSource
from kpcosim.simulation.experiment import Experiment
from kpcosim.theory.nominal import implicit_law, nominal_experiment

if TYPE_CHECKING:
    from pandas import DataFrame

_WORTH_COMPILING = 3000  # samples


def exact_run(scenario: ScenarioSource, overrides: Mapping[str, Any] | None = None) -> "DataFrame":
    """Every sample of the run, with the dissipation identity's terms and the Lyapunov function.

    The law has no input limits and no hardware.

    Args:
        scenario: A file, the name of a shipped scenario, or a file's content as a mapping.
        overrides: Values by key, such as `{"sampling.period": 1e-3}`.

    Returns:
        A row for each sample, in SI units. Row k has the terms of samples k, k + 1 and k + 2, or
        NaN if a load or reference moves among them.

    Raises:
        InputError: The scenario has no nominal model, no implicit law, or too many samples.
        SimulationError: The run cannot go on.

    Example:
        >>> len(theory.exact_run("port-hamiltonian", {"simulation.stop_time": 0.1})) > 1
        True
    """
    import pandas as pd

    experiment, model = nominal_experiment(scenario, overrides)
    implicit_law(experiment)
    count = sample_count(experiment.clock)
    width = model.outputs.size + experiment.plant.inputs.sizes["u"] + len(COLUMNS) + 1
    if count * width > limits.RECORDED_VALUES:
        raise InputError(
            f"{experiment.origin}: its {count:,} samples give more than the limit of "
            f"{limits.RECORDED_VALUES:,} values. Write a shorter simulation.stop_time."
        )
    times = np.arange(count + 2, dtype=np.float64) * experiment.clock.period
    simulation = exact_simulation(experiment, compiled=_compiled(experiment, count))
    run = with_present_input(simulation.recording(times).trial())
    if run.outcome.status != "completed":
        raise SimulationError(f"The exact run {run.outcome.status}: {run.outcome.message}")
    found = balance(experiment, run)
    terms = pd.DataFrame({name: found.columns[name] for name in COLUMNS}, index=found.rows)
    return pd.DataFrame(run.rows[:count], columns=run.columns).join(terms)


def exact_poles(
    scenario: ScenarioSource, overrides: Mapping[str, Any] | None = None
) -> NDArray[np.complex128]:
    """The eigenvalues of one step of that loop at its first equilibrium, the largest first.

    The loop is exponentially stable there if all are inside the unit circle. Modes of ξ that
    circle in the link graph, and never reach u, are left out.

    Args:
        scenario: A file, the name of a shipped scenario, or a file's content as a mapping.
        overrides: Values by key, such as `{"sampling.period": 1e-3}`.

    Returns:
        The poles in the z-plane.

    Raises:
        InputError: The scenario has no nominal model, or a law with no implicit step.

    Example:
        >>> bool(abs(theory.exact_poles("boost")[0]) < 1)
        True
    """
    experiment, _ = nominal_experiment(scenario, overrides)
    idle = implicit_law(experiment).idle_modes
    model, start = exact_model(experiment)
    inputs = model.inputs.join(experiment.timeline.start)
    size = len(start)
    jacobian = model.slope.jacobian(start, start, inputs)
    # (x⁺ − x)/δ = F x + G x⁺
    F = jacobian[:, :size]
    G = jacobian[:, size : 2 * size]
    rate = np.eye(size) / experiment.clock.period
    step = np.linalg.solve(rate - G, rate + F)
    poles = np.linalg.eigvals(step).astype(np.complex128)
    nearest_to_one = np.argsort(abs(poles - 1))
    poles = poles[nearest_to_one[idle:]]
    return poles[np.argsort(-abs(poles), kind="stable")]


def well_posedness_matrix(
    scenario: ScenarioSource, overrides: Mapping[str, Any] | None = None
) -> Matrix:
    """A_s under the stabilizing law, or A_c under the consensus law, of a port-Hamiltonian plant.

    It multiplies the unknowns of a step, (x_{k+2}, u_{k+1}) or (x_{k+2}, u_{k+1}, ρ_{k+1}), so the
    loop is well posed if it is invertible. In A_c the block −K/δ has the sign that the law gives
    it, not the paper's.

    Args:
        scenario: A file, the name of a shipped scenario, or a file's content as a mapping.
        overrides: Values by key, such as `{"sampling.period": 1e-3}`.

    Returns:
        The square matrix.

    Raises:
        InputError: The scenario has no `[port_hamiltonian]`, or a law with no implicit step.

    Example:
        >>> matrix = theory.well_posedness_matrix("port-hamiltonian")
        >>> bool(np.linalg.matrix_rank(matrix) == len(matrix))
        True
    """
    experiment, plant = nominal_experiment(scenario, overrides)
    if not isinstance(plant, PortHamiltonian):
        raise InputError(
            f"{experiment.origin}: A_s and A_c are defined for a linear plant. Write a "
            "scenario with [port_hamiltonian]."
        )
    law = implicit_law(experiment)
    if not defines(law, "well_posedness"):
        raise InputError(f"{experiment.origin}: its law has no method well_posedness.")
    J = plant.J
    R = plant.R
    H = plant.H
    B = plant.B
    step = np.eye(len(J)) / experiment.clock.period - (J - R) @ H / 2
    return np.asarray(law.well_posedness(step, B, B.T @ H))


def _compiled(experiment: Experiment, samples: int) -> bool:
    engine = experiment.settings.engine
    if engine != "auto" or samples < _WORTH_COMPILING:
        return engine == "compiled"
    try:
        require_compiler()
    except BuildError:
        return False
    return True
