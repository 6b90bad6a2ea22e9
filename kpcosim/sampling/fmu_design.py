"""A controller FMU as a scenario's controller."""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from kpcosim.base.signals import TIME, Layout, Limits, Vector
from kpcosim.errors import InputError
from kpcosim.fmi.archive import unpacked
from kpcosim.fmi.binding import start_values
from kpcosim.fmi.trials import remembers_steps
from kpcosim.laws.law import ALL_NODES
from kpcosim.laws.stated_state import StatedEntry
from kpcosim.numerics.matrices import Mask
from kpcosim.plants.fmu import FmuPlant
from kpcosim.sampling.design import ControllerDesign
from kpcosim.sampling.fmu_instance import (
    AnalysisProcess,
    ControllerInstance,
    FmuKernel,
    controller_library,
    first_look,
)
from kpcosim.solvers.closed_loop import ContinuousLaw
from kpcosim.tracing.controller import TracedController
from kpcosim.tracing.forms import traced_once
from kpcosim.tracing.kernel import Kernel
from kpcosim.tracing.methods import Array, Arrays, stack, trace

_MOST_TRIAL_SAMPLES = 1e6


class _FmuLaw(ContinuousLaw):
    @cached_property
    def output_rate(self) -> Kernel:
        """Zero: du/dt enters only the rates of the measurements, and an FMU is given none."""
        sizes = 2 * self.output.input_sizes
        size = self.output.output_sizes[0]
        arguments = [Layout({"values": n}) for n in sizes]
        return trace(None, lambda *_: [np.zeros(size)], *arguments)


@dataclass(frozen=True, kw_only=True)
class FmuDesign(ControllerDesign):
    """By model exchange the FMU is a continuous law, unless it has a memory beside its state.

    With a discrete state, a clock or a delay, it is stepped from sample to sample. Its `written`
    law is the bare one, for the start.
    """

    fmu: FmuPlant
    """Its inputs are the `measured` signals and then the `references`, and its output is u."""

    measured: Layout
    references: Layout
    weight: float
    process: AnalysisProcess = field(default_factory=AnalysisProcess)
    start_state: Vector | None = None
    """Once it is opened, of an FMU that is a continuous law."""

    nominals: Vector | None = None
    first_command: Vector | None = None

    @property
    def name(self) -> str:
        return self.fmu.description.model_name

    @property
    def description(self) -> str:
        kind = "stepped" if self.start_state is None else "discretized"
        maker = f" built by the {self.fmu.backend} back end" if self.fmu.backend else ""
        return f"{self.name}, a {kind} FMU{maker}"

    @property
    def parameters(self) -> dict[str, Any]:
        binding = self.fmu.binding
        real = (
            v for v in binding.description.variables if v.causality == "parameter" and v.is_real
        )
        values = {v: np.array(start_values(v, binding.settings), dtype=float) for v in real}
        return {v.name: value.reshape(v.shape).tolist() for v, value in values.items()}

    @property
    def runs_its_law(self) -> bool:
        return False

    @property
    def is_discretized(self) -> bool:
        return True

    @property
    def runs_in_child(self) -> bool:
        return True

    @property
    def timeout(self) -> float | None:
        return self.fmu.timeout

    @property
    def can_be_refined(self) -> bool:
        return self.fmu.interface == "me"

    @property
    def why_not_traced(self) -> None:
        return None

    @property
    def traced(self) -> TracedController:
        raise InputError("This needs a law that can be traced, and the controller is an FMU.")

    def used_references(self, surely: bool) -> tuple[Layout, Mask]:
        """All of each signal that is mapped."""
        used = {name: not (surely and name.startswith(ALL_NODES)) for name in self.references}
        return self.references, self.references.join(used) > 0

    @contextmanager
    def opened(
        self, signals: Mapping[str, Vector], stop_time: float, tolerance: float
    ) -> Iterator["FmuDesign"]:
        first = (self.measured + self.references).join(signals)
        ahead = stop_time + self.wiring.period
        with unpacked(self.fmu.description) as folder, closing(AnalysisProcess()) as process:
            fmu = replace(
                self.fmu, folder=folder, start_inputs=first, stop_time=ahead, tolerance=tolerance
            )
            controller_library()  # here, where no time limit runs
            design = replace(self, fmu=fmu.tried(), process=process)
            yield design._looked_at() if fmu.interface == "me" else design

    def _looked_at(self) -> "FmuDesign":
        """With its first u, and with its state if it is a continuous law."""
        fmu = self.fmu
        look = fmu.guarded(partial(first_look, fmu, self._limits))
        design = replace(self, first_command=look.u)
        if look.has_clock or self._has_discrete_state or self._has_history:
            return design
        return replace(design, start_state=look.state, nominals=look.nominals)

    def starting_from(
        self, signals: Mapping[str, Vector], entries: tuple[StatedEntry, ...]
    ) -> "FmuDesign":
        """Its initial equations may read its inputs, so it is initialized again."""
        first = (self.measured + self.references).join(signals)
        design = replace(self, fmu=replace(self.fmu, start_inputs=first))
        if self.fmu.interface != "me":
            return design
        design = design._looked_at()
        for entry in entries:
            state = entry.laid_over(design.start_state)
            design = replace(design, start_state=state)
            assert design.continuous is not None
            timed = np.append(self.references.join(signals), 0.0)
            (u,) = design.continuous.output(state, self.measured.join(signals), timed)
            design = replace(design, first_command=u)
        return design

    @cached_property
    def memory_shapes(self) -> dict[str, tuple[int, ...]]:
        """Its continuous states, in the FMU's order."""
        count = sum(state.size for state, _ in self.fmu.binding.states)
        return {"state": (count,)} if count and self.fmu.interface == "me" else {}

    @property
    def why_memory_is_hidden(self) -> str | None:
        if self.start_state is not None:
            return None
        return (
            f"the FMU {self.name} is stepped, so it keeps its memory to itself. Its start values "
            "can be set among the controller's parameters."
        )

    def with_gains_of(self, other: ControllerDesign) -> "FmuDesign":
        assert isinstance(other, FmuDesign)
        return replace(self, fmu=replace(self.fmu, binding=other.fmu.binding))

    def first_input(self, signals: Mapping[str, Vector]) -> Vector:
        return self.wiring.start_input if self.first_command is None else self.first_command

    def sampled(self, outputs: Layout) -> TracedController:
        measured = self.measured
        references = self.references
        if self.start_state is None:
            method = "tick"
            memory = Layout({"k": 1})
            first = np.zeros(1)
        else:
            method = "step"
            references = references + TIME
            first = self.start_state
            inputs = measured.size + references.size - 1
            memory = Layout({"state": len(first), "inputs_1": inputs, "started": 1})

        def start(first: Array, m: Arrays, r: Arrays) -> list[Array]:
            if method == "tick":
                return [first]
            seen = [stack(measured, m), stack(self.references, r), np.zeros(1)]
            return [np.concatenate([first, *seen])]

        instance = self._instance()
        size = len(self.wiring.start_input)
        sizes = [memory.size, measured.size, references.size]
        purpose = (method, repr(measured), repr(references))
        return TracedController(
            measured=measured,
            references=references,
            memory=memory,
            size=size,
            start=traced_once(purpose, first, partial(trace, first, start, measured, references)),
            step=FmuKernel(instance, method, sizes, [memory.size, size]),
            blame=instance.blame,
        )

    @cached_property
    def vectorized(self) -> TracedController | None:
        return None if self.start_state is None else self.sampled(self.wiring.outputs)

    @cached_property
    def continuous(self) -> ContinuousLaw | None:
        if self.start_state is None or self.nominals is None:
            return None
        measured = self.measured
        references = self.references + TIME
        instance = self._instance()
        state = Layout({"x": len(self.start_state)})
        n = state.size
        m = measured.size
        r = references.size
        return _FmuLaw(
            measured=measured,
            references=references,
            start=trace(self.start_state, lambda x, m, r: [x], measured, references),
            output=FmuKernel(instance, "output", [n, m, r], [len(self.wiring.start_input)]),
            rates=FmuKernel(instance, "rates", [n, m, m, r], [n]),
            project=trace(None, lambda _, c: [c["x"]], state),
            nominals=self.nominals,
            state=Layout({"state": n}),
            accept=FmuKernel(instance, "accept", [n, m, r], [len(self.wiring.start_input)]),
            blame=instance.blame,
        )

    @property
    def _has_discrete_state(self) -> bool:
        """As far as its description tells."""
        variables = self.fmu.description.variables
        inner = (v for v in variables if v.causality in ("local", "output"))
        return bool(self.fmu.binding.stepwise) or any(v.variability == "discrete" for v in inner)

    @property
    def _has_history(self) -> bool:
        """As a trial shows. A delay in one of our own FMUs has a clock."""
        fmu = self.fmu
        if fmu.description.is_ours or not fmu.description.capabilities["me"].needs_completed_step:
            return False
        return fmu.guarded(partial(remembers_steps, fmu.setup, self.wiring.period))

    @property
    def _limits(self) -> Limits:
        free = np.full(len(self.wiring.start_input), np.inf)
        limits = self.limits or Limits(-free, free)
        return Limits(np.ascontiguousarray(limits.lower), np.ascontiguousarray(limits.upper))

    def _instance(self) -> ControllerInstance:
        period = self.wiring.period
        # A trial of the margin may run for longer than the scenario.
        fmu = replace(self.fmu, stop_time=max(self.fmu.stop_time, _MOST_TRIAL_SAMPLES * period))
        return ControllerInstance(
            fmu,
            self.measured.size,
            self._limits,
            period,
            self.weight,
            self.process,
        )
