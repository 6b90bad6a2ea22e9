"""A first look at a running FMU: where it starts, what follows u at once, and how it steps."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kpcosim.errors import SimulationError
from kpcosim.fmi.binding import Binding
from kpcosim.fmi.cosimulation import co_simulation
from kpcosim.fmi.description import Interface
from kpcosim.fmi.exchange import model_exchange
from kpcosim.fmi.instance import FmuInstance, at_the_start, initialized
from kpcosim.signals import Matrix, Vector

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


def probe(
    binding: Binding,
    folder: Path,
    interface: Interface,
    start_inputs: Vector,
    *,
    stop_time: float,
    tolerance: float,
    period: float | None = None,
) -> Probe:
    """Uses instances of its own. Raises SimulationError if the FMU does not start."""
    trials = _Prober(binding, folder, np.array(start_inputs, dtype=float), stop_time, tolerance)
    responds = None
    if "me" in binding.description.interfaces:  # the better test, since it can move the state
        with contextlib.suppress(*((SimulationError,) if interface == "cs" else ())):
            outputs, responds = trials.by_model_exchange()
    late, step = np.zeros(binding.outputs.size, dtype=bool), None
    if interface == "cs":
        outputs = trials.first_outputs()
        responds = trials.responses_in_initialization() if responds is None else responds
        if not binding.description.is_ours:
            step = trials.fixed_step(period or np.inf)
            found = trials.late_outputs(outputs, step or period or _INSTANT * stop_time)
            outputs, late = outputs + found, found != 0

    def names(marked: NDArray[np.bool_] | None) -> frozenset[str]:
        assert marked is not None
        return frozenset(name for name, where in binding.outputs.items() if marked[where].any())

    return Probe(outputs, names(responds), names(late), step)


@dataclass(frozen=True)
class _Prober:
    binding: Binding
    folder: Path
    inputs: Vector
    stop_time: float
    tolerance: float

    def by_model_exchange(self) -> tuple[Vector, NDArray[np.bool_]]:
        binding, v = self.binding, self.inputs
        with model_exchange(
            binding, self.folder, v, stop_time=self.stop_time, tolerance=self.tolerance
        ) as system:

            def observe(inputs: Vector) -> Vector:
                if "u" in binding.stepwise:
                    system.update(0.0, x, v, inputs)
                return np.array(system.observe(0.0, x, inputs))

            x = system.start_state
            outputs, responds = observe(v), self._responses(observe)
            # A term such as u * I vanishes where the plant starts from rest.
            x = x + _NUDGE * (system.nominals + abs(x)) * np.linspace(1, 2, len(x))
            return outputs, responds | self._responses(observe)

    def first_outputs(self) -> Vector:
        with self._instance() as instance, at_the_start():
            return instance.read().copy()

    def responses_in_initialization(self) -> NDArray[np.bool_]:
        """Later on, a get may not follow a set with no step between (FMI 2.0.5, section 4.2.4)."""
        responds = np.zeros(self.binding.outputs.size, dtype=bool)

        def look(instance: FmuInstance) -> None:
            def read(inputs: Vector) -> Vector:
                instance.write(inputs)
                return instance.read().copy()

            responds[:] = self._responses(read)

        if self.binding.may_feed_through.any():
            with contextlib.suppress(SimulationError), self._instance(look):
                pass
        # A state that starts at rest follows u in initialization, and not afterwards.
        return responds & self.binding.may_feed_through

    def fixed_step(self, period: float) -> float | None:
        """Many tools declare the interval of their plots, so shorter steps are tried."""
        description = self.binding.description
        internal = description.capabilities["cs"].internal_step
        if internal and "me" not in description.interfaces:  # else a run is checked against that
            return internal
        if (step := internal or description.default_step) is None:
            return None
        shaken = [self.inputs + k % 2 * self._nudge() for k in range(1, 6)]
        rows = self._stepped(shaken, min(step / 3, period))
        moves = np.diff(rows, axis=0).any(axis=1)
        return None if len(rows) == len(shaken) and moves.all() else step

    def late_outputs(self, first: Vector, step: float) -> Vector:
        """Simulink's exports, among others, calculate their outputs only within a step."""
        for length in (_INSTANT * step, step) if not first.all() else ():
            rows = self._stepped([self.inputs] * 2, length)
            if len(rows) == 2 and (jump := rows[0] * (first == 0)).any():
                # What truly starts at 0 goes on moving, or moves further in a longer step.
                later = np.vstack([rows[1:], self._stepped([self.inputs], 2 * length)])
                return np.where((abs(later - jump) < _STEADY * abs(jump)).all(axis=0), jump, 0.0)
        return np.zeros(len(first))

    def _instance(
        self, look: Callable[[FmuInstance], None] | None = None
    ) -> contextlib.AbstractContextManager[FmuInstance]:
        return initialized(
            self.binding, self.folder, "cs", self.inputs, self.stop_time, self.tolerance, look
        )

    def _stepped(self, inputs: list[Vector], step: float) -> Matrix:
        """The outputs after each step, for as long as the FMU takes them."""
        rows, stop_time = [], max(self.stop_time, len(inputs) * step)
        with (
            contextlib.suppress(SimulationError),
            co_simulation(
                self.binding,
                self.folder,
                self.inputs,
                stop_time=stop_time,
                tolerance=self.tolerance,
            ) as plant,
        ):
            for k, held in enumerate(inputs):
                plant.advance(k * step, step, held, None)
                rows.append(plant.read().copy())
        return np.reshape(rows, (len(rows), self.binding.outputs.size))

    def _nudge(self) -> Vector:
        """Unequal, or a difference of two inputs would not move."""
        where, nudge = self.binding.inputs.get("u", slice(0)), np.zeros(len(self.inputs))
        u = self.inputs[where]
        nudge[where] = _NUDGE * (1 + abs(u)) * np.linspace(1, 2, len(u)) ** 0.5
        return nudge

    def _responses(self, outputs: Callable[[Vector], Vector]) -> NDArray[np.bool_]:
        """Both ways, since u may start at a limit. An FMU may refuse a way, and tells no more."""
        responds = np.zeros(self.binding.outputs.size, dtype=bool)
        with contextlib.suppress(SimulationError):
            still = outputs(self.inputs)
            for moved in (self.inputs + self._nudge(), self.inputs - self._nudge()):
                responds |= abs(outputs(moved) - still) > _NOISE * abs(still)
        return responds
