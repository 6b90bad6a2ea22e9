"""Where coupled parts start, and a first look at them. All of this runs the parts' code.

A part may calculate its first state from its inputs, as one that starts at rest does. So each is
initialized with the inputs that the others give it once they are initialized too.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.coupling import ordering
from kpcosim.coupling.network import Network
from kpcosim.coupling.stepping import stepped_loops
from kpcosim.coupling.system import coupled_system, in_part
from kpcosim.errors import SimulationError
from kpcosim.fmi.instance import at_the_start
from kpcosim.fmi.probe import Probe, probe
from kpcosim.fmi.ranges import input_ranges, inward, state_ranges

_AGREEMENT = 1e-9  # of an input's size: just above the accuracy of an algebraic loop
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

    undeclared: tuple[tuple[int, int], ...]


def consistent_start(network: Network, inputs: Vector, period: float) -> JointStart:
    """Under these inputs of the plant. Raises SimulationError if there is none."""
    guess = _in_order(network, inputs, period)
    network = replace(network, undeclared=_undeclared(network.with_part_inputs(guess)))
    sizes = np.array([abs(pin.variable.nominal or 1.0) for pin in network.sink_pins.values()])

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
        residual(root(residual, np.ones(len(scale)), tol=_AGREEMENT**1.5).x)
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


def loop_gain(network: Network, inputs: Vector, period: float) -> float:
    """The spectral radius of one round through the loops that co-simulation cannot solve.

    The network is at its start. Each input in a loop is moved there, in an initialization.
    """
    in_loops = [source for loop in stepped_loops(network) for source in loop]
    feeding = network.gains[network.outputs.size :]
    stepped_inputs = network.sinks[network.stepped - 1].stop - network.outputs.size
    places = np.flatnonzero(abs(feeding[:stepped_inputs, in_loops]).sum(axis=1))
    pins = list(network.sink_pins.values())
    places = places[[pins[place].variable.is_continuous for place in places]]
    values = network.part_inputs
    slopes = np.zeros((len(places), len(places)))
    for column, place in enumerate(places):
        moved = values.copy()
        step = _NUDGE * (1 + abs(values[place]))
        moved[place] += step
        with suppress(SimulationError):
            found = _initialized(network, inputs, moved, period).part_inputs
            slopes[:, column] = (found - values)[places] / step
    return float(abs(np.linalg.eigvals(slopes)).max(initial=0.0))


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
    return JointStart(found, outputs, looks, network.undeclared)


def _look(network: Network, index: int, period: float) -> Probe:
    fmu = network.parts[index].fmu
    with in_part(network, index):
        return probe(fmu.setup, fmu.interface, period)


def _in_order(network: Network, inputs: Vector, period: float) -> Vector:
    """The parts' inputs, as far as they follow from starting one part after the other.

    A part may not start at all from its own start values, such as a load of P/v from v = 0.
    """
    feeding = network.gains[network.outputs.size :]
    offsets = network.offsets[network.outputs.size :]
    sources = np.full(feeding.shape[1], np.nan)
    sources[: len(inputs)] = inputs
    number = {part.name: index for index, part in enumerate(network.parts)}

    def known() -> Vector:
        found = feeding @ sources + offsets
        return np.where(np.isfinite(found), found, network.part_inputs)

    follows = ordering.dependencies(network, 0)
    for stage in ordering.stages(network, follows, list(network.source_pins)):
        if stage.is_loop:  # its inputs' start values are the guess that the user can set
            continue
        index = number[network.source_pins[stage.sources[0]].part]
        values = np.concatenate([np.zeros(network.outputs.size), known()])[network.sinks[index]]
        fmu = replace(network.parts[index].fmu, start_inputs=values)
        with suppress(SimulationError), in_part(network, index):
            outputs = probe(fmu.setup, fmu.interface, period).outputs
            sources[stage.sources] = outputs[np.array(stage.sources) - network.sources[index].start]
    return known()


def _undeclared(network: Network) -> tuple[tuple[int, int], ...]:
    """Each output that follows an input at once although its description rules that out.

    It would else be evaluated too early, from an old value, with no sign of it.
    """
    declared = ordering.feedthrough(network, 0)
    found = []
    for index, part in enumerate(network.parts):
        binding = part.fmu.binding
        if not part.fmu.has_model_exchange or binding.description.is_ours:
            continue
        sources = network.sources[index]
        sinks = network.sinks[index]
        ruled_out = declared[sources, sinks].toarray() == 0
        with suppress(SimulationError), in_part(network, index), part.fmu.open_system() as system:
            # A term such as u * I vanishes where a part starts from rest.
            x = system.start_state
            x = x + inward(x, _NUDGE * (system.nominals + abs(x)), state_ranges(binding))
            v = system.start_inputs
            nudges = inward(v, _NUDGE * (1 + abs(v)), input_ranges(binding))
            still = system.observe(0.0, x, v).copy()
            for j in np.flatnonzero(ruled_out.any(axis=0)):
                nudged = v.copy()
                nudged[j] += nudges[j]
                moved = system.observe(0.0, x, nudged)
                responds = ruled_out[:, j] & (abs(moved - still) > _RESPONSE * abs(still))
                found += [(sources.start + i, sinks.start + j) for i in np.flatnonzero(responds)]
    return tuple(found)
