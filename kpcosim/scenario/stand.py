"""An FMU that is unpacked and ready to be instantiated."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

from kpcosim.fmi.cosimulation import co_simulation
from kpcosim.fmi.exchange import ModelExchange, model_exchange
from kpcosim.fmi.probe import Probe, probe
from kpcosim.numerics.isolation import isolated
from kpcosim.protocols import Plant
from kpcosim.scenario.plant_file import PlantFile
from kpcosim.signals import Vector

T = TypeVar("T")


@dataclass(frozen=True)
class Stand:
    file: PlantFile
    folder: Path
    start_inputs: Vector
    stop_time: float
    tolerance: float
    timeout: float | None
    """None for our own FMU, which runs in this process. Any other runs in a child."""

    @property
    def has_model_exchange(self) -> bool:
        return "me" in self.file.description.interfaces

    @property
    def takes_continuous_input(self) -> bool:
        """False too where u is a discrete input, which an FMU holds over a solver's steps."""
        return self.has_model_exchange and "u" not in self.file.binding.stepwise

    def open_system(self) -> AbstractContextManager[ModelExchange]:
        """A fresh model-exchange instance."""
        return model_exchange(
            *(self.file.binding, self.folder, self.start_inputs),
            stop_time=self.stop_time,
            tolerance=self.tolerance,
        )

    def open_co_simulation(
        self, compiled: bool, substeps: int = 1
    ) -> AbstractContextManager[Plant]:
        """A fresh co-simulation instance."""
        return co_simulation(
            *(self.file.binding, self.folder, self.start_inputs),
            stop_time=self.stop_time,
            tolerance=self.tolerance,
            substeps=substeps,
            compiled=compiled,
        )

    def probe(self) -> Probe:
        arguments = (self.file.binding, self.folder, self.file.interface, self.start_inputs)
        return self.guarded(
            partial(probe, *arguments, stop_time=self.stop_time, tolerance=self.tolerance)
        )

    def guarded(self, job: Callable[[], T]) -> T:
        """A short job that calls the FMU, in a child process unless the FMU is our own."""
        return job() if self.timeout is None else isolated(job, self.timeout)
