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
from kpcosim.plants.fmu import FmuPlant
from kpcosim.sampling.design import ControllerDesign
from kpcosim.sampling.fmu_instance import AnalysisProcess, ControllerInstance, FmuKernel
from kpcosim.sampling.python import NumericLaw
from kpcosim.solvers.closed_loop import ContinuousLaw
from kpcosim.tracing.controller import TracedController
from kpcosim.tracing.forms import traced_once
from kpcosim.tracing.methods import Array, Arrays, stack, trace

_MOST_TRIAL_SAMPLES = 1e6


@dataclass(frozen=True, kw_only=True)
class FmuDesign(ControllerDesign):
    """By model exchange the FMU is a continuous law, unless it has a discrete state or a clock.

    Else it is stepped from sample to sample. Its `written` law is the bare one, for the start.
    """

    fmu: FmuPlant
    """Its inputs are the `measured` signals and then the `references`, and its output is u."""

    measured: Layout
    references: Layout
    weight: float
    native: bool = False
    process: AnalysisProcess = field(default_factory=AnalysisProcess)
    start_state: Vector | None = None
    """Once it is opened, of an FMU that is a continuous law."""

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
    def calls_are_dear(self) -> bool:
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

    @contextmanager
    def opened(
        self, signals: Mapping[str, Vector], stop_time: float, tolerance: float, native: bool
    ) -> Iterator["FmuDesign"]:
        first = (self.measured + self.references).join(signals)
        ahead = stop_time + self.wiring.period
        with unpacked(self.fmu.description) as folder, closing(AnalysisProcess()) as process:
            fmu = replace(
                self.fmu, folder=folder, start_inputs=first, stop_time=ahead, tolerance=tolerance
            )
            design = replace(self, fmu=fmu, native=native, process=process)
            if fmu.interface == "me":
                x, u, has_clock = fmu.guarded(design._instance().first_look)
                state = None if has_clock or self._has_discrete_state else x
                design = replace(design, start_state=state, first_command=u)
            yield design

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
            seen = [stack(measured, m), stack(self.references, r), np.zeros(1)]
            return [np.concatenate([first, *seen]) if method == "step" else first]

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
        if self.start_state is None:
            return None
        measured = self.measured
        references = self.references + TIME
        instance = self._instance()
        state = Layout({"x": len(self.start_state)})
        n = state.size
        m = measured.size
        r = references.size
        return NumericLaw(
            measured=measured,
            references=references,
            start=trace(self.start_state, lambda x, m, r: [x], measured, references),
            output=FmuKernel(instance, "output", [n, m, r], [len(self.wiring.start_input)]),
            rates=FmuKernel(instance, "rates", [n, m, m, r], [n]),
            project=trace(None, lambda _, c: [c["x"]], state),
            nominals=np.ones(n),
        )

    @property
    def _has_discrete_state(self) -> bool:
        """As far as its description tells."""
        own = (v for v in self.fmu.description.variables if v.causality in ("local", "output"))
        return bool(self.fmu.binding.stepwise) or any(v.variability == "discrete" for v in own)

    def _instance(self) -> ControllerInstance:
        free = np.full(len(self.wiring.start_input), np.inf)
        period = self.wiring.period
        limits = self.limits or Limits(-free, free)
        limits = Limits(np.ascontiguousarray(limits.lower), np.ascontiguousarray(limits.upper))
        # A trial of the margin may run for longer than the scenario.
        fmu = replace(self.fmu, stop_time=max(self.fmu.stop_time, _MOST_TRIAL_SAMPLES * period))
        return ControllerInstance(
            fmu,
            self.measured.size,
            limits,
            period,
            self.weight,
            self.native,
            self.process,
        )
