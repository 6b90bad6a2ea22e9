"""Coupled parts as a plant, with all that the rest of the program asks of one FMU."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from kpcosim.base.failures import Failure
from kpcosim.base.protocols import Plant
from kpcosim.base.signals import Vector
from kpcosim.coupling import ordering
from kpcosim.coupling.connections import Wire
from kpcosim.coupling.loops import loop_correction, stepped_loops
from kpcosim.coupling.network import Network
from kpcosim.coupling.parts import FmuPart
from kpcosim.coupling.sources import library
from kpcosim.coupling.start import consistent_start
from kpcosim.coupling.stepping import stepped_plant
from kpcosim.coupling.system import coupled_system
from kpcosim.coupling.table import GRID
from kpcosim.errors import SimulationError
from kpcosim.fmi.archive import unpack_into
from kpcosim.fmi.exchange import PlantSystem
from kpcosim.fmi.probe import Probe
from kpcosim.host.scratch import Scratch
from kpcosim.plants.fmu import FmuPlant, PlantTable, compile_libraries
from kpcosim.plants.nominal import NominalModel
from kpcosim.plants.verification import verify

T = TypeVar("T")

_NUDGE = 1e-3  # of a state's size
_NO_RESPONSE = 1e-9  # a slope in SI units that is the round-off of solving a loop


class CouplingError(NamedTuple):
    """What halving the coupling step to `step` has changed in the signal that it changed most."""

    step: float
    signal: str
    size: float
    share: float
    """Of that signal's swing."""


@dataclass(frozen=True)
class CoupledPlant(FmuPlant):
    """Its description has the variables that the signals name, as `PART.VARIABLE`."""

    is_coupled: ClassVar[bool] = True

    network: Network = field(kw_only=True)
    wires: tuple[Wire, ...] = field(kw_only=True)
    idle_inputs: tuple[str, ...] = field(kw_only=True)
    """Each input with no source, and the value that it keeps."""

    grid: tuple[FmuPlant, NominalModel] | None = field(default=None, kw_only=True)
    """The part `grid` as a plant of its own, with its equations, once its start is known."""

    coupling_error: CouplingError | None = field(default=None, kw_only=True)

    @property
    def parts(self) -> dict[str, FmuPart]:
        return {part.name: part for part in self.network.parts}

    @contextmanager
    def unpacked(self) -> Iterator[Path]:
        with Scratch() as folder:
            part_in = dict(zip(self._subfolders(), self.network.parts, strict=True))
            for name, part in part_in.items():
                unpack_into(part.fmu.description, folder / name)
            yield folder

    def open_system(self) -> AbstractContextManager[PlantSystem]:
        return coupled_system(self._current_network(), self.start_inputs)

    def open_co_simulation(self, substeps: int) -> AbstractContextManager[Plant]:
        return stepped_plant(self._current_network(), self.start_inputs, self.tolerance, substeps)

    def with_grid_at(
        self, table: PlantTable, model: NominalModel, state: Mapping[str, Vector]
    ) -> "CoupledPlant":
        alone = FmuPlant.nominal(table, model, state, None)

        def placed(part: FmuPart) -> FmuPart:
            if part.name != GRID:
                return part
            return part.changed(binding=replace(part.fmu.binding, settings=alone.binding.settings))

        network = replace(self.network, parts=tuple(map(placed, self.network.parts)))
        return replace(self, network=network, grid=(alone, model))

    def started(self, period: float) -> "CoupledPlant":
        """With each part in its folder, and with the inputs that the others give it at time 0."""
        compile_libraries()  # here, where no time limit runs
        library()
        import_module("scipy.sparse.csgraph")  # once, and not in each child
        pairs = zip(self._subfolders(), self._current_network().parts, strict=True)
        placed = tuple(part.changed(folder=self.folder / name) for name, part in pairs)
        network = replace(self.network, parts=placed)
        find_start = partial(consistent_start, network, self.start_inputs, period)
        # Our own runtime bounds each iteration of a start, so it needs no child process.
        are_ours = all(part.fmu.description.is_ours for part in placed)
        start = find_start() if are_ours else self.guarded(find_start)
        parts = list(network.with_part_inputs(start.part_inputs).parts)
        for index, look in start.looks.items():
            parts[index] = parts[index].changed(first_look=look)
        network = replace(network, parts=tuple(parts), feedthrough=start.feedthrough)
        steps = [look.fixed_step for look in start.looks.values() if look.fixed_step]
        look = Probe(start.outputs, frozenset(), fixed_step=max(steps, default=None))
        return replace(self, network=network, first_look=look)

    def probed(self, period: float) -> "CoupledPlant":
        plant = self.started(period)
        parts = tuple(map(_tried, plant.network.parts))
        network = replace(plant.network, parts=parts)
        if stepped_loops(network):
            correction = plant.guarded(partial(loop_correction, network, self.start_inputs, period))
            network = replace(network, loop_correction=correction)
        plant = replace(plant, network=network)
        look = plant.first_look._replace(feedthrough=plant._following_u())
        return replace(plant, first_look=look)

    def notes(self, period: float) -> list[str]:
        notes = super().notes(period)
        if self.idle_inputs:
            notes.append(
                f"These inputs have no source, and keep their start values: "
                f"{', '.join(self.idle_inputs)}."
            )
        for part in self.network.parts:
            # Steps and feedthrough are in the notes on the whole plant.
            look = part.fmu.first_look._replace(fixed_step=None, feedthrough=frozenset())
            fmu = replace(part.fmu, first_look=look)
            said = [*fmu.description.warnings, *fmu.notes(period)]
            notes += [f"In the part '{part.name}': {note}" for note in said]
        if self.grid:
            alone, model = self.grid
            own = self.parts[GRID].fmu
            inputs = alone.binding.inputs.join(self.grid_inputs())
            tried = replace(own, binding=alone.binding, start_inputs=inputs, timeout=alone.timeout)
            notes += verify(tried, model)
        return notes

    def step_warning(self, period: float, called: str) -> str | None:
        warnings = []
        for part in self.network.parts:
            if warning := part.fmu.step_warning(period, called):
                warnings.append(f"In the part '{part.name}': {warning}")
        return " ".join(warnings) or None

    def grid_inputs(self) -> dict[str, Vector]:
        """All that the part `grid` gets at time 0, by the names of its signals."""
        assert self.grid is not None
        own = self.parts[GRID].fmu
        channels = zip(own.binding.input_channels, own.start_inputs, strict=True)
        values = {(each.variable.key, each.at): value for each, value in channels}
        alone = self.grid[0].binding
        found = [values[each.variable.key, each.at] for each in alone.input_channels]
        return alone.inputs.split(np.array(found))

    def guarded(self, job: Callable[[], T]) -> T:
        try:
            return super().guarded(job)
        except SimulationError as error:
            raise SimulationError(self.blamed(error.failure)) from error

    def blamed(self, failure: Failure) -> Failure:
        number = int(self.network.running.array[0])
        self.network.enter(None)
        if not number:
            return failure
        return replace(failure, part=self.network.parts[number - 1].name)

    def _current_network(self) -> Network:
        """With this plant's stop time, which a study may have raised and a part may enforce."""
        parts = [
            part.changed(stop_time=self.stop_time, tolerance=self.tolerance)
            for part in self.network.parts
        ]
        return replace(self.network, parts=tuple(parts))

    def _subfolders(self) -> list[str]:
        """Each part gets a copy of its library, so that one with global variables can be two parts.

        Our own FMUs have none. One copy then serves all, and stays in the processor's caches.
        """
        descriptions = [part.fmu.description for part in self.network.parts]
        return [
            each.sha256[:16] if each.is_ours else str(index)
            for index, each in enumerate(descriptions)
        ]

    def _following_u(self) -> frozenset[str]:
        """The outputs that respond at once to u. With co-simulation, each waits for a step."""
        follows = ordering.dependencies(self.network, 0)
        if not self.has_model_exchange or not follows[:, self.binding.inputs["u"]].nnz:
            return frozenset()
        return self.guarded(self._seen_to_follow_u)

    def _seen_to_follow_u(self) -> frozenset[str]:
        responds = np.zeros(self.binding.outputs.size, dtype=bool)
        with self.open_system() as system:
            x = system.start_state
            # A term such as u * I vanishes where the plant starts from rest.
            nudged = x + _NUDGE * (system.nominals + abs(x)) * np.linspace(1, 2, len(x))
            for state in (x, nudged):
                with suppress(SimulationError):
                    D = system.jacobians(0.0, state, self.start_inputs)[3]
                    responds |= (abs(D[:, system.inputs["u"]]) > _NO_RESPONSE).any(axis=1)
        return frozenset(name for name, at in self.binding.outputs.items() if responds[at].any())


def _tried(part: FmuPart) -> FmuPart:
    try:
        return replace(part, fmu=part.fmu.tried())
    except SimulationError as error:
        raise SimulationError(replace(error.failure, part=part.name)) from error
