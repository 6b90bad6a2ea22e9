"""A first look at a running FMU: where it starts, what follows u at once, and how it steps."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from fmpy.fmi1 import FMICallException
from numpy.typing import NDArray

from kpcosim.base.signals import Matrix, Vector
from kpcosim.errors import SimulationError
from kpcosim.fmi.binding import Binding
from kpcosim.fmi.cosimulation import co_simulation
from kpcosim.fmi.description import Interface
from kpcosim.fmi.exchange import model_exchange
from kpcosim.fmi.initialization import lost_starts
from kpcosim.fmi.instance import FmuInstance, InstanceSetup, at_the_start, initialized
from kpcosim.fmi.ranges import input_ranges, inward, state_ranges
from kpcosim.fmi.variables import Key

_NUDGE = 1e-3  # of a value's size
_NOISE = 1e-11  # of an output's, as an algebraic loop that is solved again may leave
_INSTANT = 1e-3  # of the period
_STEADY = 0.1  # the most that an output changes in its second step, beside a jump in its first


class Probe(NamedTuple):
    outputs: Vector
    """At time 0, under the start inputs."""

    feedthrough: frozenset[str]
    """The outputs that are seen to respond at once to u. Descriptions often declare too much."""

    late: frozenset[str] = frozenset()
    """The outputs that read 0 until the first step. `outputs` has their values after it."""

    fixed_step: float | None = None
    """In co-simulation, the step that the FMU declares, unless it is seen to take shorter ones."""


def undeclared_starts(setup: InstanceSetup, interface: Interface) -> list[str]:
    """The parameters and states whose start is not the declared one, in words."""
    with (
        contextlib.suppress(SimulationError, FMICallException),
        initialized(setup, interface) as instance,
    ):
        return lost_starts(instance, may_be_late=interface == "cs")
    return []  # it does not start, and the run will say why


def probe(setup: InstanceSetup, interface: Interface, period: float) -> Probe:
    """Uses instances of its own. Raises SimulationError if the FMU does not start."""
    binding = setup.binding
    responds = None
    if "me" in binding.description.interfaces:  # the better test, since it can move the state
        try:
            outputs, responds = _by_model_exchange(setup)
        except SimulationError:
            if interface == "me":
                raise
    late = np.zeros(binding.outputs.size, dtype=bool)
    step = None
    if interface == "cs":
        with initialized(setup, "cs") as instance, at_the_start():
            outputs = instance.read()
        if responds is None:
            responds = _responses_in_initialization(setup)
        if not binding.description.is_ours:
            step = _fixed_step(setup, period or np.inf)
            found = _late_outputs(setup, outputs, step or period or _INSTANT * setup.stop_time)
            outputs = outputs + found
            late = found != 0

    def names(marked: NDArray[np.bool_] | None) -> frozenset[str]:
        assert marked is not None
        return frozenset(name for name, where in binding.outputs.items() if marked[where].any())

    return Probe(outputs, names(responds), names(late), step)


def _by_model_exchange(setup: InstanceSetup) -> tuple[Vector, NDArray[np.bool_]]:
    with model_exchange(setup) as system:

        def observe(inputs: Vector) -> Vector:
            if "u" in setup.binding.stepwise:
                system.update(0.0, x, setup.inputs, inputs)
            return np.array(system.observe(0.0, x, inputs))

        x = system.start_state
        outputs = observe(setup.inputs)
        responds = _responses(setup, observe)
        # A term such as u * I vanishes where the plant starts from rest.
        nudge = _NUDGE * (system.nominals + abs(x)) * np.linspace(1, 2, len(x))
        x = x + inward(x, nudge, state_ranges(setup.binding))
        return outputs, responds | _responses(setup, observe)


def _responses_in_initialization(setup: InstanceSetup) -> NDArray[np.bool_]:
    """Later on, a get may not follow a set with no step between (FMI 2.0.5, section 4.2.4)."""
    possible = may_feed_through(setup.binding)
    responds = np.zeros_like(possible)

    def look(instance: FmuInstance) -> None:
        def read(inputs: Vector) -> Vector:
            instance.write(inputs)
            return instance.read()

        responds[:] = _responses(setup, read)

    if possible.any():
        with contextlib.suppress(SimulationError), initialized(setup, "cs", look):
            pass
    # A state that starts at rest follows u in initialization, and not afterwards.
    return responds & possible


def may_feed_through(binding: Binding) -> NDArray[np.bool_]:
    """For each output, False where the description rules out that it responds at once to u."""
    structure = binding.description.structure
    states = {state.key for state, _ in structure.states}
    u = binding.input_channels[binding.inputs.get("u", slice(0))]
    keys = {channel.variable.key for channel in u}
    # A list of dependencies names inputs, and never parameters.
    listed = all(channel.variable.causality == "input" for channel in u)

    def may(key: Key) -> bool:
        declared = structure.dependencies.get(key)
        return key not in states and (
            declared is None or not listed or not keys.isdisjoint(declared)
        )

    return np.array([may(channel.variable.key) for channel in binding.output_channels], dtype=bool)


def _fixed_step(setup: InstanceSetup, period: float) -> float | None:
    """Many tools declare the interval of their plots, so shorter steps are tried."""
    description = setup.binding.description
    internal = description.capabilities["cs"].internal_step
    if internal and "me" not in description.interfaces:  # else a run is checked against that
        return internal
    step = internal or description.default_step
    if step is None:
        return None
    nudged = setup.inputs + _nudge(setup)
    alternating = [nudged, setup.inputs, nudged, setup.inputs, nudged]
    rows = _stepped(setup, alternating, min(step / 3, period))
    moves = np.diff(rows, axis=0).any(axis=1)
    return None if len(rows) == len(alternating) and moves.all() else step


def _late_outputs(setup: InstanceSetup, first: Vector, step: float) -> Vector:
    """Simulink's exports, among others, calculate their outputs only within a step."""
    if first.all():
        return np.zeros(len(first))
    for length in (_INSTANT * step, step):
        rows = _stepped(setup, [setup.inputs] * 2, length)
        if len(rows) < 2:
            continue
        jump = np.where(first == 0, rows[0], 0.0)
        if jump.any():
            # What truly starts at 0 goes on moving, or moves further in a longer step.
            later = np.vstack([rows[1:], _stepped(setup, [setup.inputs], 2 * length)])
            return np.where((abs(later - jump) < _STEADY * abs(jump)).all(axis=0), jump, 0.0)
    return np.zeros(len(first))


def _stepped(setup: InstanceSetup, inputs: list[Vector], step: float) -> Matrix:
    """The outputs after each step, for as long as the FMU takes them."""
    rows = []
    setup = setup._replace(stop_time=max(setup.stop_time, len(inputs) * step))
    with contextlib.suppress(SimulationError), co_simulation(setup) as plant:
        for k, held in enumerate(inputs):
            plant.advance(k * step, step, held, None)
            rows.append(plant.read().copy())
    return np.reshape(rows, (len(rows), setup.binding.outputs.size))


def _nudge(setup: InstanceSetup) -> Vector:
    """Unequal, or a difference of two inputs would not move."""
    where = setup.binding.inputs.get("u", slice(0))
    nudge = np.zeros(len(setup.inputs))
    u = setup.inputs[where]
    nudge[where] = _NUDGE * (1 + abs(u)) * np.linspace(1, 2, len(u)) ** 0.5
    return inward(setup.inputs, nudge, input_ranges(setup.binding))


def _responses(setup: InstanceSetup, outputs: Callable[[Vector], Vector]) -> NDArray[np.bool_]:
    """Both ways, since u may start at a limit. An FMU may refuse the second way."""
    responds = np.zeros(setup.binding.outputs.size, dtype=bool)
    with contextlib.suppress(SimulationError):
        still = outputs(setup.inputs)
        for moved in (setup.inputs + _nudge(setup), setup.inputs - _nudge(setup)):
            responds |= abs(outputs(moved) - still) > _NOISE * abs(still)
    return responds
