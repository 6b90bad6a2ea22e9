"""The `summary.json` of `kpcosim margin`. `docs/results.md` explains each key."""

from kpcosim.analysis.figures.settling import Unrest
from kpcosim.analysis.measured.loop_gain import Accuracy
from kpcosim.analysis.verdict.stability import Stability
from kpcosim.base.records import Record
from kpcosim.report.summary import Summary
from kpcosim.simulation.outcome import Status
from kpcosim.simulation.supply import LostLoad
from kpcosim.studies.provenance import FmuIdentity, StatedScenario


class SurrogateMargin(Record):
    first_unstable_period: float | None
    decay_rate: float | None


class LoopFigures(Record):
    """The worst over the inputs. None where there is no limit, and 0 for an unstable loop."""

    phase_margin: float | None = None
    gain_margin: float | None = None
    disk_margin: float | None = None
    crossover_frequency: float | None = None
    gain_reduction_margin: float | None = None


class LoopMeasurement(Record):
    """How loop margins were measured, and how well. Each is the worst over the loops."""

    phase_error: float
    """In degrees, by which the phase margin differs between two measurements."""

    relative_error: float
    """The same of the crossover frequency, the gain margin and the disk margin, as a share."""

    amplitude: float
    """The largest root mean square of a test signal, in the unit of the opened signal."""

    lowest_frequency: float
    """In Hz. Above 0, the record was too short for the slowest mode."""

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(self.phase_error, self.relative_error)


class TightestLoop(LoopFigures):
    """The worst over the sets of loads too, and the loop that has the least disk margin."""

    tightest_time: float | None = None
    tightest_input: int | None = None
    loop_margins_left_out: str | None = None
    """Why there are none."""

    opened_at: str = "u"
    """The signal, of which `tightest_input` is an element."""

    measurement: LoopMeasurement | None = None
    """None where they are computed."""


class LoadSetMargin(Record):
    time: float
    first_unstable_period: float | None
    decay_rate: float | None
    continuous_decay_rate: float | None
    neutral_modes: int | None
    surrogate: SurrogateMargin | None
    reason: str | None
    """Why the true plant has no answer."""

    loop_margins: LoopFigures | None = None


class SamplingMargin(Record):
    """The summary of `kpcosim run` has this part too."""

    first_unstable_period: float | None
    period: float
    ratio: float | None
    max_period: float
    surrogate_first_unstable_period: float | None
    method: str | None
    local: bool = True
    delay_periods: float
    effects_left_out: list[str]
    load_sets: list[LoadSetMargin]


class ScenarioRun(Record):
    """How the scenario's own sampled run ends."""

    status: Status | None
    """None if it was too long to be made."""

    message: str
    end_time: float | None = None
    unrest: Unrest | None = None
    lost_loads: list[LostLoad]

    @property
    def upset(self) -> bool:
        """Whether it diverges or keeps swinging."""
        return self.status == "diverged" or bool(self.unrest and self.unrest.kind == "swing")


class MarginSummary(TightestLoop, SamplingMargin, Summary):
    command: str = "margin"
    stability: Stability | None = None
    run: ScenarioRun | None = None
    fmu: FmuIdentity | None
    scenario: StatedScenario
