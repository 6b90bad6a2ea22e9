"""A plant, its controller, the sampling between them, and what happens to them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator

from kpcosim.base.keys import Interval, NotNegative, Positive, Table, between, blaming, shown
from kpcosim.base.quantities import BY_SIGNAL, unit
from kpcosim.base.signals import Layout, Limits, Vector
from kpcosim.errors import KeyProblem
from kpcosim.laws.links import ENABLED, LINK_LOST, LINK_UP
from kpcosim.plants.fmu import compile_libraries
from kpcosim.plants.model import PlantModel
from kpcosim.plants.nominal import Rule
from kpcosim.sampling.hardware import HardwareInLoop
from kpcosim.sampling.system import ControlSystem
from kpcosim.simulation.clock import Clock
from kpcosim.simulation.program import Program
from kpcosim.simulation.timeline import Timeline


def _memory_names(value: Any) -> Any:
    names = value if isinstance(value, list) else [value]
    if not (isinstance(value, bool) or all(isinstance(name, str) for name in names)):
        raise ValueError(f'is {shown(value)}. Write true, or names such as ["controller.xi"].')
    return value


class SimulationTable(Table):
    stop_time: Annotated[Positive, unit("s")]
    record_interval: Annotated[Positive, unit("s")] | None = None
    record_detail: Annotated[NotNegative, unit("s")] = 0.0
    record_memory: Annotated[bool | str | list[str], BeforeValidator(_memory_names)] | None = None
    tolerance: Annotated[float, between(1e-12, 1e-3)] = 1e-8
    surrogate: Rule = "midpoint"
    engine: Literal["auto", "compiled", "python"] = "auto"
    bounds: Annotated[dict[str, Interval], BY_SIGNAL] | None = None


@dataclass(frozen=True)
class Experiment:
    """Nothing of a nominal model is built, and no FMU has run, until it is `opened`."""

    plant: PlantModel
    controller: ControlSystem
    clock: Clock
    """Its period is the shortest of the controllers'."""

    timeline: Timeline
    """Starts each input of the plant and of the nominal model, and each reference."""

    settings: SimulationTable
    bounds: Mapping[str, Limits]
    """Those that the scenario states."""

    name: str
    title: str
    origin: str
    """What a message calls it: its file."""

    scenario: dict[str, Any]
    """With its overrides and defaults, and with paths that hold in any folder."""

    warnings: tuple[str, ...] = ()
    refined: "Callable[[Experiment], Experiment] | None" = None
    """The last step of opening it, for a setting that only trial runs can choose."""

    recorded_memory: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The entries that the rows have, by the name of their controller."""

    @property
    def memory_signals(self) -> Layout:
        """Those entries as the rows have them."""
        sizes = {}
        for each in self.controller.controllers:
            for entry in self.recorded_memory.get(each.name, ()):
                sizes[each.memory_signal(entry)] = int(np.prod(each.design.memory_shapes[entry]))
        return Layout(dict(sorted(sizes.items())))

    @property
    def hardware(self) -> HardwareInLoop:
        return self.controller.hardware

    @property
    def references(self) -> Layout:
        """V* and u*, without the switches that a controller is told of."""
        return self.controller.references.without(ENABLED, LINK_UP, LINK_LOST)

    def is_starting_up(self, time: float) -> bool:
        """Whether the reference of a grid that starts from 0 V is still too low to work at."""
        grid = self.plant.grid
        if not (grid and self.plant.starts_from_zero and "voltage_reference" in self.references):
            return False
        (V,) = self.timeline.course("voltage_reference", time)
        below_loads = V.min() <= np.asarray(grid.minimum_load_voltage).max()
        return bool(below_loads or grid.converters.out_of_reach(V))

    def at_period(self, period: float) -> "Experiment":
        """With all periods and offsets scaled, so that this is the shortest."""
        clock = replace(self.clock, period=period)
        return replace(self, clock=clock, controller=self.controller.at_period(period))

    def beyond_limits(
        self, u: Vector, signals: Mapping[str, Vector] | None = None
    ) -> dict[str, str]:
        """The keys whose limits an input passes, and how. A stopped converter's passes none."""
        u = np.where((signals or {}).get(ENABLED, 1), u, np.nan)
        grid = self.plant.grid
        if grid and signals and "source_voltage" in self.timeline.moved:
            cut_off = np.flatnonzero(abs(grid.acting_input({**signals, "u": u}) - u) > 0)
            if len(cut_off):
                i = cut_off[0]
                return {"source_voltage": f"u[{i + 1}] = {u[i]:.6g}, which its source cannot give"}
        ranges = {"controller.input_limits": self.controller.limits, **self.hardware.ranges()}
        found = {key: limits.excess(u) for key, limits in ranges.items() if limits}
        return {key: how for key, how in found.items() if how}

    @contextmanager
    def opened(
        self, program: Program | None = None, *, with_fmu: bool = True
    ) -> Iterator["Experiment"]:
        """Ready to run, with what `program` has built for another variant if there is one.

        Raises SimulationError if the FMU fails before its first step.
        """
        with blaming(self.origin):
            plant = self.plant.with_fmu() if with_fmu else self.plant
        is_free_to_choose = plant.loaded and plant.table.interface == "auto"
        if self.hardware.filters and is_free_to_choose and plant.fmu.has_model_exchange:
            # Only our own solver can hold the filters to the tolerance.
            plant = replace(plant, loaded=replace(plant.fmu, interface="me"))
        # Now, so that no child process compiles them under a time limit.
        compile_libraries()
        start = self.timeline.start
        stop_time = self.clock.stop_time
        tolerance = self.settings.tolerance
        warnings = list(self.warnings)
        with ExitStack() as stack:
            if plant.loaded:
                folder = (program or stack.enter_context(Program())).folder_of(plant.fmu)
                plant, found = plant.tried(folder, start, stop_time, self.clock.period, tolerance)
                warnings += [*found, *self._stepwise_ramps(plant), *self._unseen_jitter(plant)]
            warnings += self.hardware.blind_sensors(plant.first_outputs)
            first = {**start, **plant.first_outputs}
            control = stack.enter_context(self.controller.opened(first, stop_time, tolerance))
            self._check_memory_can_be_recorded(control)
            timeline = replace(self.timeline, start={**start, **control.first_commands(first)})
            ready = replace(
                self, plant=plant, controller=control, timeline=timeline, warnings=tuple(warnings)
            )
            yield self.refined(ready) if self.refined else ready

    def _check_memory_can_be_recorded(self, control: ControlSystem) -> None:
        for each in control.controllers:
            if self.recorded_memory.get(each.name) and each.design.why_memory_is_hidden:
                with blaming(self.origin):
                    raise KeyProblem("simulation.record_memory", each.design.why_memory_is_hidden)

    def _unseen_jitter(self, plant: PlantModel) -> list[str]:
        step = plant.fmu.first_look.fixed_step
        if not (step and self.controller.jitter):
            return []
        return [
            f"The FMU moves in fixed steps of {step:g} s, so it follows sampling.jitter only to "
            "within such a step."
        ]

    def _stepwise_ramps(self, plant: PlantModel) -> list[str]:
        return [
            f"The FMU lets {name} jump but not ramp, so its interpolated profile acts as a "
            "staircase."
            for name in sorted(self.timeline.ramps & plant.fmu.binding.stepwise)
        ]
