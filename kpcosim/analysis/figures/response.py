"""A run as the figures of merit read it: by the roles of its signals, and against its reference."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kpcosim.analysis.figures.inputs import mean_input
from kpcosim.base.signals import Flags, Matrix, Role, Vector, signal_with
from kpcosim.errors import InputError
from kpcosim.laws.law import Samples
from kpcosim.simulation.detection import first_instant
from kpcosim.simulation.envelope import DEVIATION, Envelope
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.peaks import Peaks
from kpcosim.simulation.regulation import Regulation, regulation
from kpcosim.simulation.simulation import Trajectory


@dataclass(frozen=True)
class Extremes:
    """The lowest and highest values of a signal: a row for each bin, a column for each element."""

    lows: Matrix
    highs: Matrix
    counted: Flags | bool = True
    """False for what no figure includes, such as a node without supply."""

    @cached_property
    def where(self) -> Flags | bool:
        """`counted` for a reduction, which is several times quicker with no mask."""
        return bool(np.all(self.counted)) or self.counted

    @property
    def lowest(self) -> float:
        return float(np.fmin.reduce(self.lows, None, initial=np.inf, where=self.where))

    @property
    def highest(self) -> float:
        return float(np.fmax.reduce(self.highs, None, initial=-np.inf, where=self.where))

    @property
    def peak(self) -> float:
        """The largest absolute value."""
        return max(-self.lowest, self.highest, 0.0)

    def of(self, elements: list[int]) -> "Extremes":
        counted = np.broadcast_to(self.counted, self.lows.shape)
        return Extremes(self.lows[:, elements], self.highs[:, elements], counted[:, elements])


@dataclass(frozen=True)
class RunResponse:
    """All of it includes what lies between the rows. Values are in the units of their signals."""

    experiment: Experiment
    run: Trajectory
    peaks: Peaks
    at_rest: bool
    """False for a run that ends in a sustained oscillation, or on a limit of its input."""

    @property
    def envelope(self) -> Envelope:
        return self.peaks.envelope

    @property
    def completed(self) -> bool:
        return self.run.outcome.status == "completed"

    def extremes(self, role: Role) -> Extremes | None:
        """Of the signal with this role. None if the plant has none."""
        name = signal_with(role, self.envelope.signals)
        if name is None:
            return None
        counted: Flags | bool = True
        if role is Role.VOLTAGE:
            counted = self.peaks.detection.supplied[: self.envelope.bins]
        elif role is Role.INPUT:
            counted = self.peaks.detection.running[: self.envelope.bins].copy()
            if first_instant(self.experiment) and self.envelope.bins > 1:
                counted[0] = False
        return Extremes(self.envelope.lowest(name), self.envelope.highest(name), counted)

    @cached_property
    def regulation(self) -> Regulation | None:
        return regulation(self.experiment, self.envelope.signals)

    @cached_property
    def deviation(self) -> Extremes | None:
        """The regulated output less its reference. None if the scenario states no reference."""
        if self.regulation is None:
            return None
        envelope = self.envelope
        counted = self._regulating[: envelope.bins]
        if DEVIATION in envelope.signals:
            return Extremes(envelope.lowest(DEVIATION), envelope.highest(DEVIATION), counted)

        lows = envelope.lowest(self.regulation.signal)[:, self.regulation.elements]
        highs = envelope.highest(self.regulation.signal)[:, self.regulation.elements]
        return Extremes(lows - self.regulation.start, highs - self.regulation.start, counted)

    @cached_property
    def final_deviation(self) -> Vector | None:
        """In the last row, for each input whose converter regulates there."""
        if self.regulation is None:
            return None
        output = self.run.signal(self.regulation.signal)[-1, self.regulation.elements]
        reference = self.regulation.reference_at(self.run.times[-1:])[0]
        counted = self._regulating[self.envelope.bins - 1]
        return np.asarray((output - reference)[counted])

    @cached_property
    def final_samples(self) -> Samples:
        """The outputs, the input, the loads and the references in the last row."""
        run = self.run
        recorded = (name for name in self.experiment.plant.outputs if run.names(name))
        outputs = {name: run.signal(name)[-1] for name in recorded}
        driven = self.experiment.timeline.at(run.times[-1])
        return Samples(driven | outputs, u=mean_input(run)[-1])

    @property
    def law_figures(self) -> dict[str, float]:
        """Those that the law defines, at the end of the run."""
        return self._from_the_law[0]

    @property
    def law_failure(self) -> str | None:
        """Why a user's law gives no figures, if it fails to."""
        return self._from_the_law[1]

    @cached_property
    def _from_the_law(self) -> tuple[dict[str, float], str | None]:
        try:
            return self.experiment.controller.errors(self.final_samples), None
        except InputError as error:
            return {}, str(error)

    @property
    def _regulating(self) -> Flags:
        """For each bin and input, whether its reference holds.

        That of a grid's stopped converter does not. Without a grid nothing tells whether another
        converter feeds its load, so a voltage that falls to zero must show.
        """
        running = self.peaks.detection.running
        return running if self.experiment.plant.grid else np.ones_like(running)
