"""An FMU as a plant: the keys of `[plant]`, and the FMU with its signals bound."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, TypeVar

import numpy as np
from pydantic import BeforeValidator

from kpcosim.backends.choice import Backend, BuiltFmu, build_model
from kpcosim.backends.source import ModelicaSource
from kpcosim.base import limits
from kpcosim.base.failures import Failure
from kpcosim.base.keys import Names, Positive, Table, dotted, whole
from kpcosim.base.protocols import Plant
from kpcosim.base.quantities import unit
from kpcosim.base.signals import Vector
from kpcosim.base.units import SIGNAL_UNITS
from kpcosim.errors import InputError, KeyProblem, SimulationError, suggestion
from kpcosim.fmi import sources as fmi_sources
from kpcosim.fmi.archive import unpacked
from kpcosim.fmi.binding import Binding, bind
from kpcosim.fmi.cosimulation import co_simulation
from kpcosim.fmi.description import (
    INTERFACE_NAMES,
    Description,
    Interface,
    describe,
    describe_built,
)
from kpcosim.fmi.exchange import PlantSystem, model_exchange
from kpcosim.fmi.instance import InstanceSetup
from kpcosim.fmi.probe import Probe, probe, undeclared_starts
from kpcosim.fmi.ranges import RangeLimit, declared_limits
from kpcosim.fmi.trials import enforced_limits, has_failing_derivatives, limits_at_the_start
from kpcosim.host.isolation import isolated
from kpcosim.host.processes import ChildStalledError
from kpcosim.plants.nominal import NominalModel
from kpcosim.solvers import sources as solver_sources

T = TypeVar("T")

_STARTS_SHOWN = 4
_WHOLE_MULTIPLE = 1e-6  # how near a whole number a period in fixed steps must be
_RESERVED = ("time", "lost", "u_command", "u_mean", "voltage_reference", "input_reference")


class FmuTable(Table):
    """The keys that name an FMU, or the Modelica to build one from."""

    fmu: str | None = None
    modelica: str | None = None
    model: str | None = None
    libraries: list[str] | None = None
    backend: Backend = "auto"
    interface: Literal["auto", "cs", "me"] = "auto"
    timeout: Annotated[Positive, unit("s")] = 30.0
    signals: dict[str, Names] | None = None
    parameters: Annotated[dict[str, Any], BeforeValidator(dotted)] | None = None

    def check_source(self, table: str) -> None:
        if self.fmu is not None and self.modelica is not None:
            raise KeyProblem(
                f"{table}.modelica", f"cannot stand beside {table}.fmu. Keep one of the two."
            )
        if self.modelica is not None and self.model is None:
            raise KeyProblem(
                f"{table}.model", 'is missing. Write the class to run, as in "MyGrid".'
            )
        for key in ("model", "libraries"):
            if self.modelica is None and getattr(self, key) is not None:
                raise KeyProblem(
                    f"{table}.{key}", f"needs {table}.modelica. Add that, or remove this."
                )

    def load(self, table: str, built: BuiltFmu | None = None) -> tuple[Description, str | None]:
        """With the back end that built it, if one did. The paths must hold in any folder."""
        path = Path(self.fmu or self.modelica or "")
        backend = None
        try:
            if self.model is not None:
                source = ModelicaSource(path, self.model, tuple(map(Path, self.libraries or ())))
                built = built or build_model(source, self.backend)
                path = built.path
                backend = built.backend
            description = describe(path, validate=backend != "embedded")
            if obstacle := description.obstacle():
                raise InputError(obstacle)
        except InputError as error:
            raise KeyProblem(f"{table}.{'fmu' if self.fmu else 'modelica'}", str(error)) from error
        return description, backend

    def choose(self, table: str, description: Description, best: Interface) -> Interface:
        offered = sorted(description.interfaces, key=lambda interface: interface != best)
        if self.interface == "auto":
            return offered[0]
        if self.interface not in offered:
            missing = INTERFACE_NAMES[self.interface]
            raise KeyProblem(
                f"{table}.interface",
                f'the FMU has no {missing}. Write "{offered[0]}" or "auto".',
            )
        return self.interface


class PlantTable(FmuTable):
    substeps: Annotated[int, whole(1, limits.SUBSTEPS)] = 1
    check_steps: bool = True

    @property
    def foreign(self) -> bool:
        """True for a user's own plant, false for one that is built from the nominal model."""
        return self.fmu is not None or self.modelica is not None

    def check(self) -> None:
        """All that can be said of the table without its FMU."""
        self.check_source("plant")
        for key in ("signals", "parameters"):
            if not self.foreign and getattr(self, key) is not None:
                raise KeyProblem(f"plant.{key}", "needs plant.fmu or plant.modelica. Add one.")
        if self.foreign and "u" not in (self.signals or ()):
            raise KeyProblem(
                "plant.signals.u",
                "is missing. Write the FMU's inputs that the controller sets, in [plant.signals].",
            )
        known = (*SIGNAL_UNITS, "u", "y")
        for name in self.signals or ():
            key = f"plant.signals.{name}"
            if name in _RESERVED or name.endswith("_measured") or not name or "[" in name:
                raise KeyProblem(key, "cannot name a signal. Choose another name.")
            if name not in known and name.lower() in map(str.lower, SIGNAL_UNITS):
                hint = suggestion(name, SIGNAL_UNITS)
                raise KeyProblem(key, f"differs from a known signal in case alone.{hint}")


@dataclass(frozen=True)
class FmuPlant:
    """It can be instantiated once it has a folder, and the fields after that."""

    is_coupled: ClassVar[bool] = False

    binding: Binding
    interface: Interface
    backend: str | None
    """The back end that built it here, if one did."""

    timeout: float | None
    """None for our own FMU, which runs in this process. Any other runs in a child."""

    folder: Path = Path()
    start_inputs: Vector = field(default_factory=lambda: np.zeros(0))
    stop_time: float = 0.0
    tolerance: float = 0.0
    first_look: Probe = Probe(np.zeros(0), frozenset())  # noqa: RUF009
    """Of a user's FMU, once it is `probed`."""

    enforced_limits: tuple[RangeLimit, ...] = ()
    failing_derivatives: bool = False
    lost_starts: tuple[str, ...] = ()

    @classmethod
    def foreign(
        cls,
        table: PlantTable,
        unit: str | None,
        built: BuiltFmu | None,
        supplies: Sequence[float] = (),
    ) -> "FmuPlant":
        """The user's own. `unit` is that of u, and `supplies` are those of `bind`."""
        description, backend = table.load("plant", built)
        units = dict(SIGNAL_UNITS)
        if unit:
            units["u"] = unit
        binding = bind(description, table.signals or {}, table.parameters or {}, units, supplies)
        return cls(binding, _interface(table, description, backend), backend, table.timeout)

    @classmethod
    def nominal(
        cls,
        table: PlantTable,
        model: NominalModel,
        state: Mapping[str, Vector],
        built: BuiltFmu | None,
    ) -> "FmuPlant":
        """That of a nominal model, set to its values and to start from `state`."""
        built = built or model.build(table.backend)
        description = _built_description(built.path, built.path.stat().st_mtime_ns)
        values = model.fmu_parameters | {f"{name}_start": state[name] for name in model.states}
        signals = {name: name for name in model.inputs + model.outputs}
        parameters = {name: value.tolist() for name, value in values.items() if value.size}
        return cls(
            bind(description, signals, parameters, SIGNAL_UNITS),
            _interface(table, description, built.backend),
            built.backend,
            timeout=None if built.backend == "embedded" else table.timeout,
        )

    @property
    def description(self) -> Description:
        return self.binding.description

    @property
    def feedthrough(self) -> frozenset[str]:
        """The outputs that respond at once to u."""
        return self.first_look.feedthrough

    @property
    def input_is_ratio(self) -> bool:
        """Whether each u is declared as a duty ratio: by the unit 1, or by the maximum 1 alone."""
        channels = self.binding.input_channels[self.binding.inputs["u"]]
        return all(channel.variable.is_ratio for channel in channels)

    @property
    def has_model_exchange(self) -> bool:
        return "me" in self.description.interfaces

    @property
    def takes_continuous_input(self) -> bool:
        """False too where u is a discrete input, which an FMU holds over a solver's steps."""
        return self.has_model_exchange and "u" not in self.binding.stepwise

    def unpacked(self) -> AbstractContextManager[Path]:
        """The `folder` that it needs."""
        return unpacked(self.description)

    def open_system(self) -> AbstractContextManager[PlantSystem]:
        """A fresh model-exchange instance."""
        return model_exchange(self.setup)

    def open_co_simulation(self, substeps: int) -> AbstractContextManager[Plant]:
        """A fresh co-simulation instance."""
        first = self.first_look.outputs if self.first_look.late else None
        return co_simulation(self.setup, substeps, first)

    def tried(self) -> "FmuPlant":
        """With what trials show of its description. Each may crash, and has its own process."""
        compile_libraries()  # here, where no time limit runs
        fmu = self
        if self.has_model_exchange and declared_limits(self.binding):
            on_start = limits_at_the_start(self.binding, self.start_inputs)
            limits = fmu._trial(enforced_limits, after_crash=on_start)
            fmu = replace(fmu, enforced_limits=limits)
        if self.description.is_ours:
            return fmu
        if self.has_model_exchange and self.description.capabilities["me"].directional_derivatives:
            fails = fmu._trial(has_failing_derivatives, after_crash=True)
            fmu = replace(fmu, failing_derivatives=fails)
        read_starts = partial(undeclared_starts, interface=self.interface)
        return replace(fmu, lost_starts=tuple(fmu._trial(read_starts, after_crash=[])))

    def probed(self, period: float) -> "FmuPlant":
        fmu = self.tried()
        look = fmu.guarded(partial(probe, fmu.setup, fmu.interface, period))
        return replace(fmu, first_look=look)

    def start_notes(self) -> list[str]:
        """What the user should know of its start values."""
        if not self.lost_starts:
            return []
        shown = "; ".join(self.lost_starts[:_STARTS_SHOWN])
        if len(self.lost_starts) > _STARTS_SHOWN:
            shown += f"; and {len(self.lost_starts) - _STARTS_SHOWN} more"
        return [
            f"The FMU {self.description.model_name} does not start from the values that its "
            f"description declares: {shown}. Those of its binary are used. To be sure of a value, "
            "set it among the scenario's parameters."
        ]

    def notes(self, period: float) -> list[str]:
        """What the user should know of the trials and of the first look."""
        notes = self.start_notes()
        if self.failing_derivatives:
            notes.append(
                "The FMU offers directional derivatives, and fails when it is asked for them. "
                "Finite differences are used in their place."
            )
        if self.feedthrough:
            direct = ", ".join(sorted(self.feedthrough))
            notes.append(
                f"An output responds at once to u: {direct}. A sample is read before its input is "
                "set, so it shows the input of the period before."
            )
        if self.first_look.late:
            late = ", ".join(sorted(self.first_look.late))
            notes.append(
                f"The FMU gives 0 for {late} until its first step. The first sample is therefore "
                "taken from a trial step, since that jump would kick the controller."
            )
        if warning := self.step_warning(period, "the period"):
            notes.append(warning)
        return notes

    def step_warning(self, period: float, called: str) -> str | None:
        """No refinement can tell such a run from a right one."""
        step = self.first_look.fixed_step
        count = period / step if step else 1.0
        if count > 0.5 and abs(count - round(count)) < _WHOLE_MULTIPLE:
            return None
        return (
            f"The FMU moves in fixed steps of {step:g} s, and {called} is no multiple of that. Its "
            "outputs may lag by up to such a step. Choose a period that is a multiple, or export "
            "it with a shorter step."
        )

    def guarded(self, job: Callable[[], T]) -> T:
        """A short job that calls the FMU, in a child process unless the FMU is our own."""
        return job() if self.timeout is None else isolated(job, self.timeout)

    def blamed(self, failure: Failure) -> Failure:
        """A crash or a hang of its process, with what is known here of the cause."""
        return failure

    @property
    def setup(self) -> InstanceSetup:
        return InstanceSetup(
            self.binding,
            self.folder,
            self.start_inputs,
            self.stop_time,
            self.tolerance,
            self.enforced_limits,
            self.failing_derivatives,
        )

    def _trial(self, job: Callable[[InstanceSetup], T], *, after_crash: T) -> T:
        try:
            return self.guarded(partial(job, self.setup))
        except SimulationError as error:
            if isinstance(error.__context__, ChildStalledError):  # which a quicker machine may not
                raise
            return after_crash


def compile_libraries() -> None:
    """The C that every run of an FMU needs. Raises BuildError."""
    fmi_sources.library()
    solver_sources.library()


@lru_cache(maxsize=8)
def _built_description(path: Path, written: int) -> Description:
    """A built FMU lies in a folder that is named by its content, and needs no hash of its own."""
    return describe_built(path)


def _interface(table: PlantTable, description: Description, backend: str | None) -> Interface:
    """Model exchange puts the solver in our hands. Only our own FMUs' is known to be good."""
    return table.choose("plant", description, "cs" if backend == "embedded" else "me")
