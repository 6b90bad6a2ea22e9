"""Discrete maps in the paper's explicit form, and a scenario's surrogate as one."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpcosim.analysis.dissipation.terms import Terms
from kpcosim.base.signals import Vector
from kpcosim.errors import InputError, SimulationError
from kpcosim.plants import nominal
from kpcosim.scenario.reading import ScenarioSource
from kpcosim.solvers.newton import Newton
from kpcosim.theory.nominal import nominal_experiment


@dataclass(frozen=True, kw_only=True, eq=False)
class DiscreteMap:
    """x_{k+1} = step(x_k, u_k) and y_k = output(x_k, u_k). States and inputs are 1-D arrays."""

    step: Callable[[Vector, Vector], ArrayLike]
    output: Callable[[Vector, Vector], ArrayLike]
    period: float
    krasovskii_output: Callable[[Vector, Vector, Vector], ArrayLike] | None = None
    """z_k from (x_k, u_k, u_{k+1}), where it is not Δy_k."""

    def __post_init__(self) -> None:
        if not (isinstance(self.period, Real) and 0 < self.period < math.inf):
            raise InputError(f"period is {self.period!r}. Write a positive number of seconds.")


@dataclass(frozen=True, kw_only=True, eq=False)
class Surrogate(DiscreteMap):
    """A scenario's nominal model as a map, with the paper's storage function."""

    storage: Callable[[Vector, Vector], float]
    """The Krasovskii storage at (x_k, u_k): the energy of Δx_k."""

    energy: Callable[[Vector], float]
    """½ (|I|²_L + |V|²_C + |I_t|²_{L_t}), or ½ |x|²_H."""

    state_names: tuple[str, ...]
    start_state: Vector
    start_input: Vector


def surrogate(scenario: ScenarioSource, overrides: Mapping[str, Any] | None = None) -> Surrogate:
    """The scenario's plant under its first loads, discretized at its period.

    The rule is the implicit midpoint rule, or forward Euler where `simulation.surrogate` is
    `"euler"`. The output is y or I, taken where the rule takes its right-hand side.

    Args:
        scenario: A file, the name of a shipped scenario, or a file's content as a mapping.
        overrides: Values by key, such as `{"sampling.period": 1e-3}`.

    Returns:
        The map, with its storage function and its start. States and inputs are in SI units.

    Raises:
        InputError: The scenario is wrong, or has no `[grid]` or `[port_hamiltonian]`.

    Example:
        >>> plant = theory.surrogate("buck")
        >>> np.allclose(plant.step(plant.start_state, plant.start_input), plant.start_state)
        True
    """
    experiment, plant = nominal_experiment(scenario, overrides)
    period = experiment.clock.period
    rule = experiment.settings.surrogate
    start = plant.states.join(experiment.plant.state)
    u_start = experiment.timeline.start["u"].copy()
    model = nominal.surrogate(plant, np.maximum(abs(start), 1.0), rule)
    terms = Terms(plant, period)
    inputs = plant.inputs.join(experiment.timeline.start)
    outputs = plant.outputs
    newton = Newton(
        lambda before, after: model.slope(before, after, inputs)[0],
        model.slope.pattern(0, 1),
        model.nominals,
        period,
    )

    @lru_cache(maxsize=8)  # output and storage ask for the step that was just made
    def solve(x: bytes, u: bytes) -> Vector:
        inputs[model.inputs["u"]] = np.frombuffer(u)
        try:
            return newton.step(np.frombuffer(x))
        except SimulationError as error:
            raise SimulationError(f"From x = {np.frombuffer(x)}, {error}") from None

    def step(x: Vector, u: Vector) -> Vector:
        x = as_vector("x", x, len(start))
        u = as_vector("u", u, len(u_start))
        return solve(x.tobytes(), u.tobytes()).copy()

    def signals(x: Vector) -> dict[str, Vector]:
        return outputs.split(*model.observe(as_vector("x", x, len(start))))

    def output(x: Vector, u: Vector) -> Vector:
        if rule == "midpoint":
            x = (x + step(x, u)) / 2
        return signals(x)[plant.port.y]

    def z(x: Vector, u: Vector, u_next: Vector) -> Vector:
        x_next = step(x, u)
        return terms.z(signals(x), signals(x_next), signals(step(x_next, u_next)))

    def energy(x: Vector) -> float:
        named = signals(x)
        return float(plant.product(named, named)) / 2

    return Surrogate(
        step=step,
        output=output,
        period=period,
        krasovskii_output=None if plant.port.is_linear else z,
        storage=lambda x, u: energy((step(x, u) - x) / period),
        energy=energy,
        state_names=tuple(plant.states.columns()),
        start_state=start,
        start_input=u_start,
    )


def as_vector(name: str, value: ArrayLike, size: int | None = None) -> Vector:
    """A user's value as a finite 1-D array of its own."""
    try:
        vector = np.array(value, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {value!r:.60}. It must be numbers.") from None
    if vector.ndim != 1 or not vector.size or size not in (None, len(vector)):
        wanted = "a flat array" if size is None else f"a flat array of {size}"
        raise InputError(f"{name} has the shape {vector.shape}. It must be {wanted}.")
    if not np.isfinite(vector).all():
        raise InputError(f"{name} is {vector}. It must be finite.")
    return vector


def next_state(system: DiscreteMap, x: Vector, u: Vector) -> Vector:
    return as_vector("What step returns", system.step(x.copy(), u.copy()), len(x))


def output_of(system: DiscreteMap, x: Vector, u: Vector) -> Vector:
    return as_vector("What output returns", system.output(x.copy(), u.copy()), len(u))


def stored(storage: Callable[..., float], *arguments: Vector) -> float:
    value = storage(*(argument.copy() for argument in arguments))
    return float(as_vector("What the storage function returns", value, 1)[0])
