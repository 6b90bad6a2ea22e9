"""A first look at a running FMU: where it starts, and what follows u at once."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kpcosim.errors import SimulationError
from kpcosim.fmi.binding import Binding
from kpcosim.fmi.description import Interface
from kpcosim.fmi.exchange import model_exchange
from kpcosim.fmi.instance import at_the_start, initialized
from kpcosim.signals import Vector

_NUDGE = 1e-3  # of a value's size
_NOISE = 1e-11  # of an output's, as an algebraic loop that is solved again may leave


class Probe(NamedTuple):
    outputs: Vector
    """At time 0, under the start inputs."""

    feedthrough: frozenset[str]
    """The outputs that are seen to respond at once to u. Descriptions often declare too much."""


def probe(
    binding: Binding,
    folder: Path,
    interface: Interface,
    start_inputs: Vector,
    *,
    stop_time: float,
    tolerance: float,
) -> Probe:
    """Uses an instance of its own. Raises SimulationError if the FMU does not start."""
    v, responds = np.array(start_inputs, dtype=float), np.zeros(binding.outputs.size, dtype=bool)

    def by_model_exchange() -> Vector:
        with model_exchange(binding, folder, v, stop_time=stop_time, tolerance=tolerance) as system:

            def observe(inputs: Vector) -> Vector:
                if "u" in binding.stepwise:
                    system.update(0.0, x, v, inputs)
                return np.array(system.observe(0.0, x, inputs))

            x = system.start_state
            outputs = observe(v)
            _mark_responses(responds, binding, v, observe)
            # A term such as u * I vanishes where the plant starts from rest.
            x = x + _NUDGE * (system.nominals + abs(x)) * np.linspace(1, 2, len(x))
            _mark_responses(responds, binding, v, observe)
            return outputs

    def by_co_simulation() -> Vector:
        with (
            initialized(binding, folder, "cs", v, stop_time, tolerance) as instance,
            at_the_start(),
        ):

            def read(inputs: Vector) -> Vector:
                instance.write(inputs)
                return instance.read().copy()

            outputs = read(v)
            _mark_responses(responds, binding, v, read)
            return outputs

    outputs = None
    if "me" in binding.description.interfaces:  # the better test, since it can move the state
        with contextlib.suppress(*((SimulationError,) if interface == "cs" else ())):
            outputs = by_model_exchange()
    if outputs is None:
        outputs = by_co_simulation()
    names = (name for name, where in binding.outputs.items() if responds[where].any())
    return Probe(outputs, frozenset(names))


def _mark_responses(
    responds: NDArray[np.bool_], binding: Binding, v: Vector, outputs: Callable[[Vector], Vector]
) -> None:
    """Both ways, since u may start at a limit. An FMU may refuse a way, and then tells no more."""
    where = binding.inputs.get("u", slice(0))
    nudge = np.zeros(len(v))
    # Unequal, or a difference of two inputs would not move.
    nudge[where] = _NUDGE * (1 + abs(v[where])) * np.linspace(1, 2, len(v[where])) ** 0.5
    with contextlib.suppress(SimulationError):
        still = outputs(v)
        for moved in (v + nudge, v - nudge):
            responds |= abs(outputs(moved) - still) > _NOISE * abs(still)
