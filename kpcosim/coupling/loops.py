"""Algebraic loops through parts with co-simulation.

FMI forbids reading an output after setting an input with no step between, and few FMUs can be taken
back. So such a loop goes round only once in each coupling step, which diverges for a gain over 1.
`stepping.c` therefore makes each round a step of Newton's method, with the Jacobian of the start.
"""

from contextlib import suppress

import numpy as np

from kpcosim.base.signals import Indices, Vector
from kpcosim.coupling import ordering
from kpcosim.coupling.network import LoopCorrection, Network
from kpcosim.coupling.system import coupled_system, in_part
from kpcosim.errors import SimulationError
from kpcosim.fmi.ranges import input_ranges, inward

_NUDGE = 1e-3  # of an input's size
_INSTANT = 1e-3  # of the period: a step in which the states hardly move
_LEAST_GAP = 1e-3  # of a loop's gain from 1, which a difference can still tell


def stepped_loops(network: Network) -> list[int]:
    """The sources of all such loops."""
    if not network.stepped:
        return []
    stages = ordering.stages(network, ordering.dependencies(network, 0), list(network.source_pins))
    end = network.sources[network.stepped - 1].stop
    loops = [stage.sources for stage in stages if stage.is_loop and min(stage.sources) < end]
    return [source for loop in loops for source in loop]


def names_of_loops(network: Network) -> str:
    return ", ".join(network.source_pins[source].name for source in stepped_loops(network))


def loop_correction(network: Network, inputs: Vector, period: float) -> LoopCorrection:
    """(I − J)⁻¹, where J is what one round makes of a change in the stepped parts' inputs.

    J comes from forward differences over one short step from the start. This runs the parts' code.
    """
    sinks = _connected_inputs(network)
    stepped = network.parts[: network.stepped]
    sources = np.concatenate([inputs, *(part.fmu.first_look.outputs for part in stepped)])
    jacobian = np.zeros((len(sinks), len(sinks)))
    with coupled_system(network, sources, network.stepped) as system:
        still = system.sinks(0.0, system.start_state, sources)[sinks]
        for column, sink in enumerate(sinks):
            with suppress(SimulationError):  # a part may refuse the nudge
                nudge, change = _response(network, sink, period)
                moved = system.sinks(0.0, system.start_state, sources + change)[sinks]
                jacobian[:, column] = (moved - still) / nudge
    if (abs(1 - np.linalg.eigvals(jacobian)) < _LEAST_GAP).any():
        raise SimulationError(
            f"The algebraic loop through {names_of_loops(network)} has a gain of 1, and so no "
            "single solution. Check its signs."
        )
    matrix = np.linalg.inv(np.eye(len(sinks)) - jacobian).astype(float)
    return LoopCorrection(sinks, matrix)


def _connected_inputs(network: Network) -> Indices:
    """The stepped parts' continuous inputs that a part feeds, as sinks.

    Those beside a loop count too. A wire's current is a small difference of two voltages, which
    must be of the same instant.
    """
    stepped = range(network.outputs.size, network.sinks[network.stepped - 1].stop)
    is_fed = abs(network.gains[:, network.inputs.size :]).sum(axis=1) > 0
    pins = network.sink_pins
    found = [sink for sink in stepped if is_fed[sink] and pins[sink].variable.is_continuous]
    return np.array(found, dtype=np.intp)


def _response(network: Network, sink: int, period: float) -> tuple[float, Vector]:
    """A nudge of this input, and what it changes at once in the stepped parts' sources."""
    index = network.index_of(network.sink_pins[sink].part)
    fmu = network.parts[index].fmu
    own = network.sources[index]
    place = sink - network.sinks[index].start
    start = fmu.start_inputs
    nudged = start.copy()
    nudged[place] += inward(start, _NUDGE * (1 + abs(start)), input_ranges(fmu.binding))[place]

    def after_a_step(held: Vector) -> Vector:
        with in_part(network, index), fmu.open_co_simulation(1) as plant:
            plant.advance(0.0, fmu.first_look.fixed_step or _INSTANT * period, held, None)
            return plant.read().copy()

    channels = fmu.binding.output_channels
    is_continuous = np.array([each.variable.is_continuous for each in channels], dtype=bool)
    may_follow = (network.feedthrough[own, [sink]].toarray()[:, 0] != 0) & is_continuous
    change = np.zeros(network.sources[network.stepped - 1].stop)
    if may_follow.any():
        change[own] = np.where(may_follow, after_a_step(nudged) - after_a_step(start), 0.0)
    return float(nudged[place] - start[place]), change
