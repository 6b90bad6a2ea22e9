"""Where coupled parts start, and a first look at them. All of this runs the parts' code.

A part may calculate its first state from its inputs, as one that starts at rest does. So each is
initialized with the inputs that the others give it once they are initialized too.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from kpcosim.base.signals import Indices, Vector
from kpcosim.coupling import ordering
from kpcosim.coupling.network import Network
from kpcosim.coupling.system import coupled_system, in_part
from kpcosim.errors import SimulationError
from kpcosim.fmi.instance import at_the_start
from kpcosim.fmi.probe import Probe, probe
from kpcosim.fmi.ranges import input_ranges, inward, state_ranges
from kpcosim.plants.fmu import FmuPlant

_AGREEMENT = 1e-9  # of an input's size: just above the accuracy of an algebraic loop
_POWELL_TOLERANCE = 3e-14  # on its steps, so that it goes on to round-off
_NOISE = 1e-6  # of it, which an FMU in single precision may leave
_PLAIN_ROUNDS = 4  # of initializing again with the inputs found, before Powell's method takes over
_NUDGE = 1e-3  # of a value's size
_RESPONSE = 1e-9  # of an output's size: less is the noise of an FMU's own iterations


class JointStart(NamedTuple):
    part_inputs: Vector
    outputs: Vector
    """Of the plant."""

    looks: dict[int, Probe]
    """At each part with co-simulation, by its place."""

    feedthrough: csr_array
    """The network's, with what the parts are seen to do and do not declare."""


def consistent_start(network: Network, inputs: Vector, period: float) -> JointStart:
    """Under these inputs of the plant. Raises SimulationError if there is none."""
    guess = _in_order(network, inputs, period)
    network = replace(network, feedthrough=_seen_feedthrough(network.with_part_inputs(guess)))
    sizes = np.array([pin.nominal for pin in network.sink_pins.values()])

    def mismatch(values: Vector, start: JointStart) -> Vector:
        return np.asarray(abs(start.part_inputs - values) / (sizes + abs(values)))

    values = guess
    for _ in range(_PLAIN_ROUNDS):
        start = _initialized(network, inputs, values, period)
        if (mismatch(values, start) <= _AGREEMENT).all():
            return start
        values = start.part_inputs

    from scipy.optimize import root

    is_real = np.array([pin.variable.is_continuous for pin in network.sink_pins.values()])
    scale = (sizes + abs(guess))[is_real]

    def residual(shift: Vector) -> Vector:
        values[is_real] = guess[is_real] + scale * (shift - 1)  # MINPACK's steps scale with this
        found = _initialized(network, inputs, values, period).part_inputs
        return np.asarray((found - values)[is_real] / scale)

    if is_real.any():
        solution = root(residual, np.ones(len(scale)), tol=_POWELL_TOLERANCE)
        residual(solution.x)  # which leaves the solution in `values`
    start = _initialized(network, inputs, values, period)
    apart = ~(mismatch(values, start) <= _NOISE)
    if apart.any():
        pins = zip(network.sink_pins.values(), apart, strict=True)
        names = ", ".join(pin.name for pin, is_apart in pins if is_apart)
        raise SimulationError(
            f"The parts have no start on which they agree: the loop through {names} has no "
            "solution that could be found. Check its signs, and the start values of these inputs."
        )
    return start._replace(part_inputs=values)


def _initialized(
    network: Network, inputs: Vector, part_inputs: Vector, period: float
) -> JointStart:
    """What the parts give each other after an initialization with these inputs."""
    network = network.with_part_inputs(part_inputs)
    looks = {index: _look(network, index, period) for index in range(network.stepped)}
    given = np.concatenate([inputs, *(look.outputs for look in looks.values())])
    with coupled_system(network, given, network.stepped) as system, at_the_start():
        sinks = system.sinks(0.0, system.start_state, given)
    outputs, found = np.split(sinks, [network.outputs.size])
    return JointStart(found, outputs, looks, network.feedthrough)


def _look(network: Network, index: int, period: float) -> Probe:
    fmu = network.parts[index].fmu
    with in_part(network, index):
        return probe(fmu.setup, fmu.interface, period)


def _in_order(network: Network, inputs: Vector, period: float) -> Vector:
    """The parts' inputs, as far as they follow from starting one part after the other.

    A part may not start at all from its own start values, such as a load of P/v from v = 0.
    """
    sources = np.full(network.gains.shape[1], np.nan)
    sources[: len(inputs)] = inputs
    start_values = np.concatenate([np.zeros(network.outputs.size), network.part_inputs])

    def known_sinks() -> Vector:
        found = network.gains @ sources + network.offsets
        return np.where(np.isfinite(found), found, start_values)

    wanted = [source for source in network.source_pins if source in network.connected_sources]
    for stage in ordering.stages(network, ordering.dependencies(network, 0), wanted):
        if stage.is_loop:  # its inputs' start values are the guess that the user can set
            continue
        index = network.index_of(network.source_pins[stage.sources[0]].part)
        fmu = replace(network.parts[index].fmu, start_inputs=known_sinks()[network.sinks[index]])
        own = np.array(stage.sources) - network.sources[index].start
        with suppress(SimulationError), in_part(network, index):
            sources[stage.sources] = _first_outputs(fmu, period)[own]
    return known_sinks()[network.outputs.size :]


def _first_outputs(fmu: FmuPlant, period: float) -> Vector:
    if fmu.interface == "cs":
        return probe(fmu.setup, "cs", period).outputs
    with fmu.open_system() as system:
        return system.observe(0.0, system.start_state, system.start_inputs).copy()


def _seen_feedthrough(network: Network) -> csr_array:
    """With each output that follows an input at once although its description rules that out.

    It would else be evaluated too early, from an old value, with no sign of it.
    """
    feedthrough = network.feedthrough.toarray()
    for index, part in enumerate(network.parts):
        if not part.fmu.has_model_exchange or part.fmu.description.is_ours:
            continue
        own = feedthrough[network.sources[index], network.sinks[index]]
        with suppress(SimulationError), in_part(network, index):
            for column, responds in _responses(part.fmu, np.flatnonzero((own == 0).any(axis=0))):
                own[responds, column] = 1.0
    return csr_array(feedthrough)


def _responses(fmu: FmuPlant, columns: Indices) -> Iterator[tuple[int, NDArray[np.bool_]]]:
    """For each of these inputs, which outputs move with it."""
    with fmu.open_system() as system:
        # A term such as u * I vanishes where a part starts from rest.
        x = system.start_state
        x = x + inward(x, _NUDGE * (system.nominals + abs(x)), state_ranges(fmu.binding))
        v = system.start_inputs
        nudges = inward(v, _NUDGE * (1 + abs(v)), input_ranges(fmu.binding))
        still = system.observe(0.0, x, v).copy()
        for column in columns:
            nudged = v.copy()
            nudged[column] += nudges[column]
            moved = system.observe(0.0, x, nudged)
            yield column, abs(moved - still) > _RESPONSE * abs(still)
