"""Parts with model exchange as one system for our solvers. This opens `system.c` on them."""

import ctypes
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from ctypes import c_double, c_int, c_void_p
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy.sparse import block_diag, csr_array, eye_array, hstack

from kpcosim.base.failures import Failure, FailureKind
from kpcosim.base.signals import Layout, Matrix, Vector
from kpcosim.coupling import ordering
from kpcosim.coupling.network import Network, slices
from kpcosim.coupling.sources import Shared, library
from kpcosim.errors import SimulationError
from kpcosim.fmi.exchange import ModelExchange, model_exchange
from kpcosim.host.abi import FailureStruct, SystemStruct, fields
from kpcosim.solvers.system import NativeSystem

T = TypeVar("T")


class _PartStruct(ctypes.Structure):
    _fields_ = fields(
        (c_void_p, "system nominals"),
        (c_double, "next_time"),
        (c_int, "number first_state first_indicator first_source first_sink"),
        (c_int, "has_discrete_outputs wants_event"),
    )


class _StageStruct(ctypes.Structure):
    _fields_ = fields(
        (c_void_p, "sources parts lu pivots"), (c_int, "source_count part_count factored")
    )


class _CoupledStruct(ctypes.Structure):
    _fields_ = fields(
        (SystemStruct, "system"),
        (FailureStruct, "failure"),
        (c_void_p, "parts stages event_order row_starts columns gains offsets"),
        (c_void_p, "copied copied_states sizes running nominals"),
        (c_void_p, "sources accepted source_rates fresh sinks sink_rates settled state work"),
        (c_double, "time"),
        (c_int, "part_count stage_count feeding_stages copy_count source_count done"),
        (c_int, "failed_part failed_stage failed_source"),
    )


@contextmanager
def in_part(network: Network, index: int) -> Iterator[None]:
    """For calls of one part's code. A failure in here, or a crash, is known to be that part's."""
    network.enter(index)
    try:
        yield
    except SimulationError as error:
        raise SimulationError(replace(error.failure, part=network.parts[index].name)) from None
    finally:
        network.enter(None)


def opened(stack: ExitStack, network: Network, index: int, part: AbstractContextManager[T]) -> T:
    with in_part(network, index):
        return stack.enter_context(part)


@contextmanager
def coupled_system(network: Network, inputs: Vector, first: int = 0) -> Iterator["CoupledSystem"]:
    """Fresh instances of the parts from `first` on, at time 0 and under these inputs."""
    with ExitStack() as stack:
        systems = [
            opened(stack, network, index, model_exchange(part.fmu.setup))
            for index, part in enumerate(network.parts[first:], first)
        ]
        yield CoupledSystem(network, systems, inputs)


class CoupledSystem(NativeSystem):
    """A `PlantSystem`.

    Parts that are left out, which are the network's first, are outside it. Their outputs follow
    the plant's inputs, and their inputs follow its outputs.
    """

    def __init__(self, network: Network, systems: Sequence[ModelExchange], inputs: Vector) -> None:
        self._network = network
        self._systems = systems
        self._first = len(network.parts) - len(systems)
        self._sources = network.sources[self._first :]
        self._sinks = network.sinks[self._first :]
        self._states = slices(0, (len(system.nominals) for system in systems))
        self._indicators = slices(0, (system.indicator_count for system in systems))
        self.inputs = network.inputs
        self.outputs = network.outputs
        if self._first:
            from_parts = network.sources[self._first - 1].stop - network.inputs.size
            to_parts = network.sinks[self._first - 1].stop - network.outputs.size
            self.inputs += Layout({"[from_parts]": from_parts})
            self.outputs += Layout({"[to_parts]": to_parts})
        self.indicator_count = sum(system.indicator_count for system in systems)
        self.nominals = np.concatenate([np.zeros(0), *(system.nominals for system in systems)])
        self.start_state = np.concatenate([np.zeros(0), *(each.start_state for each in systems)])
        self.start_inputs = np.array(inputs, dtype=float)
        self._follows = ordering.dependencies(network, self._first)
        self._values = self._first_guess()
        self._shared = Shared()
        self._struct = self._new_struct()
        library().kp_coupled_open(ctypes.byref(self._struct))
        super().__init__(self._struct.system)

    def sinks(self, t: float, x: Vector, v: Vector) -> Vector:
        """The plant's outputs, and then the inputs of all parts."""
        self.observe(t, x, v)
        return np.asarray(self._network.gains @ self._values + self._network.offsets)

    def patterns(self) -> tuple[csr_array, csr_array, csr_array, csr_array]:
        return self._patterns

    @property
    def exact_jacobians(self) -> bool:
        for index, system in enumerate(self._systems, self._first):
            with in_part(self._network, index):
                if not system.exact_jacobians:
                    return False
        return True

    def jacobians(self, t: float, x: Vector, v: Vector) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """∂f/∂x, ∂f/∂v, ∂h/∂x and ∂h/∂v, from those of the parts by the chain rule.

        With the parts' inputs w = G·s, the sources s = [v, C·x + D·w] are solved for x and v.
        """
        n = len(x)
        inputs = self.inputs.size
        outputs = self.outputs.size
        blocks = zip(*self._part_jacobians(t, x, v), strict=True)
        A, B, C, D = (block_diag(of_parts).toarray() for of_parts in blocks)
        gains = self._network.gains.toarray()
        to_parts = gains[outputs:]
        loop = np.eye(len(C)) - D @ to_parts[:, inputs:]
        try:
            solved = np.linalg.solve(loop, np.hstack([C, D @ to_parts[:, :inputs]]))
        except np.linalg.LinAlgError:
            raise SimulationError("An algebraic loop among the parts has a gain of 1.") from None
        sinks = gains @ np.vstack([np.eye(inputs, n + inputs, n), solved])
        rates = B @ sinks[outputs:]
        return A + rates[:, :n], rates[:, n:], sinks[:outputs, :n], sinks[:outputs, n:]

    def _part_jacobians(self, t: float, x: Vector, v: Vector) -> Iterator[tuple[Matrix, ...]]:
        x = np.array(x, dtype=float)
        sinks = self.sinks(t, x, v)
        for i, system in enumerate(self._systems):
            with in_part(self._network, self._first + i):
                found = system.jacobians(t, x[self._states[i]], sinks[self._sinks[i]])
            yield found

    def explain(self, failure: Failure) -> Failure:
        """With the name of the part, or of the signals, that it is about."""
        struct = self._struct
        parts = self._network.parts[self._first :]
        if failure.kind.of_a_state:
            return replace(failure, part=parts[_owner(self._states, failure.index)].name)
        if failure.kind is FailureKind.CHATTER:
            i = _owner(self._indicators, failure.index)
            index = failure.index - self._indicators[i].start
            return replace(failure, index=index, part=parts[i].name)
        if struct.failed_part >= 0:
            i = int(struct.failed_part)
            return replace(self._systems[i].explain(failure), part=parts[i].name)
        if failure.kind is FailureKind.OTHER and not failure.detail:
            return replace(failure, detail=self._wiring_fault())
        return failure

    def _wiring_fault(self) -> str:
        pins = self._network.source_pins
        struct = self._struct
        if struct.failed_source >= 0:
            return f"the connected output '{pins[struct.failed_source].name}' is not finite."
        if struct.failed_stage >= 0:
            names = ", ".join(pins[i].name for i in self._stages[struct.failed_stage].sources)
            return (
                f"the algebraic loop through {names} has no solution, or no single one near the "
                "last. Check its signs, its loads and the start values of its inputs."
            )
        return "the parts' events keep setting each other off. Give a switch some hysteresis."

    @cached_property
    def _patterns(self) -> tuple[csr_array, csr_array, csr_array, csr_array]:
        n = len(self.nominals)
        inputs = self.inputs.size
        outputs = self.outputs.size
        own = [system.patterns() for system in self._systems]
        A = _block_diagonal([pattern[0] for pattern in own])
        B = _block_diagonal([pattern[1] for pattern in own])
        C = _block_diagonal([csr_array((inputs, 0)), *(pattern[2] for pattern in own)])

        # Rows are sources or sinks, and columns the states and then the inputs.
        direct = hstack([C, eye_array(len(self._values), inputs)])
        sinks = abs(self._network.gains) @ ordering.reached(self._follows, csr_array(direct))
        f = hstack([A, csr_array((n, inputs))]) + B @ sinks[outputs:]
        f = csr_array(f).astype(bool)
        h = csr_array(sinks[:outputs]).astype(bool)
        return f[:, :n], f[:, n:], h[:, :n], h[:, n:]

    def _first_guess(self) -> Vector:
        """The sources that would give the parts' inputs their start values."""
        network = self._network
        values = np.zeros(network.gains.shape[1])
        values[: self.inputs.size] = self.start_inputs
        rest = (network.gains @ values + network.offsets)[network.outputs.size :]
        missing = network.part_inputs - rest
        feeding = network.gains[network.outputs.size :].tocoo()
        for sink, source, gain in zip(feeding.row, feeding.col, feeding.data, strict=True):
            if source >= self.inputs.size and gain:
                values[source] = missing[sink] / gain
        return values

    def _new_struct(self) -> _CoupledStruct:
        network = self._network
        shared = self._shared
        sinks, sources = network.gains.shape
        states = len(self.nominals)
        copies = self._outputs_that_are_states()
        unknown = [i for i in range(self.inputs.size, sources) if i not in copies]
        feeds_a_part = abs(network.gains[self.outputs.size :]).sum(axis=0) > 0
        feeding = ordering.stages(network, self._follows, [i for i in unknown if feeds_a_part[i]])
        shown = ordering.stages(network, self._follows, [i for i in unknown if not feeds_a_part[i]])
        self._stages = feeding + shown
        sizes = np.ones(sources)
        for source, pin in network.source_pins.items():
            sizes[source] = pin.nominal
        parts = [self._part_struct(i) for i in range(len(self._systems))]
        return _CoupledStruct(
            system=SystemStruct(
                None, states, self.inputs.size, self.outputs.size, self.indicator_count
            ),
            parts=shared.structs(_PartStruct, parts),
            stages=shared.structs(_StageStruct, list(map(self._stage_struct, self._stages))),
            event_order=shared.integers(ordering.event_order(network, self._first)),
            row_starts=shared.integers(network.gains.indptr),
            columns=shared.integers(network.gains.indices),
            gains=shared.reals(network.gains.data),
            offsets=shared.reals(network.offsets),
            copied=shared.integers(list(copies)),
            copied_states=shared.integers(list(copies.values())),
            sizes=shared.reals(sizes),
            running=shared.reals(network.running.array),
            nominals=shared.reals(self.nominals),
            sources=shared.reals(self._values),
            accepted=shared.reals(self._values.copy()),
            source_rates=shared.zeros(sources),
            fresh=shared.zeros(sources),
            sinks=shared.zeros(sinks),
            sink_rates=shared.zeros(sinks),
            settled=shared.zeros(sinks),
            state=shared.zeros(states),
            work=shared.zeros(4 * sources),
            part_count=len(parts),
            stage_count=len(self._stages),
            feeding_stages=len(feeding),
            copy_count=len(copies),
            source_count=sources,
        )

    def _outputs_that_are_states(self) -> dict[int, int]:
        """The state of each such source. It needs no call of its part."""
        copies = {}
        for system, sources, states in zip(self._systems, self._sources, self._states, strict=True):
            for source, state in enumerate(system.sensitivity.state_of, sources.start):
                if state >= 0:
                    copies[source] = states.start + state
        return copies

    def _part_struct(self, i: int) -> _PartStruct:
        system = self._systems[i]
        channels = self._network.parts[self._first + i].fmu.binding.output_channels
        return _PartStruct(
            system=ctypes.addressof(system.native()),
            nominals=self._shared.reals(system.nominals),
            next_time=-np.inf,  # so that the first event asks each part
            number=self._first + i + 1,
            first_state=self._states[i].start,
            first_indicator=self._indicators[i].start,
            first_source=self._sources[i].start,
            first_sink=self._sinks[i].start,
            has_discrete_outputs=not all(each.variable.is_continuous for each in channels),
        )

    def _stage_struct(self, stage: ordering.Stage) -> _StageStruct:
        count = len(stage.sources)
        parts = sorted({_owner(self._sources, source) for source in stage.sources})
        return _StageStruct(
            sources=self._shared.integers(stage.sources),
            parts=self._shared.integers(parts),
            lu=self._shared.zeros(count * count) if stage.is_loop else None,
            pivots=self._shared.integers(np.zeros(count)),
            source_count=count,
            part_count=len(parts),
        )


def _block_diagonal(blocks: Sequence[csr_array]) -> csr_array:
    """Also of no blocks, as where all parts run by co-simulation."""
    return csr_array(block_diag([csr_array((0, 0)), *blocks], dtype=float))


def _owner(places: Sequence[slice], index: int) -> int:
    return next(i for i, where in enumerate(places) if index < where.stop)
