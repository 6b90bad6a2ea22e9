"""What runs and linearizations have shown of a plant's passivity, and the verdict from that."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from kpcosim.analysis.dissipation.balance import balance, has_storage
from kpcosim.analysis.dissipation.exact import with_present_input
from kpcosim.analysis.dissipation.samples import SampleNumbers, sample_count
from kpcosim.analysis.dissipation.terms import Terms
from kpcosim.base.protocols import Progress, no_progress
from kpcosim.base.signals import Vector
from kpcosim.report.result import Tables, frame
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.simulation import Simulation, Trajectory
from kpcosim.studies.passivity.loads import applies, load_condition
from kpcosim.studies.passivity.summary import (
    BalancedRun,
    LeastConductance,
    LinearPassivity,
    LoadCondition,
    Passivity,
)


@dataclass
class Evidence:
    experiment: Experiment
    samples: SampleNumbers
    """Those that the runs record."""

    runs: dict[str, BalancedRun] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    load_condition: LoadCondition | None = None
    linearization: LinearPassivity | None = None
    columns: dict[str, dict[str, Vector]] = field(default_factory=dict)

    @property
    def row_times(self) -> Vector:
        return self.samples.astype(np.float64) * self.experiment.clock.period

    def add_run(
        self, name: str, simulation: Callable[[], Simulation], progress: Progress = no_progress
    ) -> tuple[str, ...]:
        """Make it, unless it would show nothing. Returns its FMUs' warnings.

        On Ctrl-C the rows so far count, and KeyboardInterrupt is raised.
        """
        if reason := self._why_no_balance(name):
            self.left_out[name] = reason
            return ()
        progress(name, 0.0)
        made = simulation().recording(self.row_times)
        run = made.run(partial(progress, name))
        if name == "exact":
            run = with_present_input(run)
        self._note(name, run, made.method)
        if run.outcome.interrupted:
            raise KeyboardInterrupt
        return run.outcome.warnings

    def add_rows(self, name: str, run: Trajectory, method: str) -> None:
        """Of a run that has been made, with a row at each of the `samples`."""
        if reason := self._why_no_balance(name):
            self.left_out[name] = reason
        else:
            self._note(name, run, method)

    def _why_no_balance(self, name: str) -> str | None:
        experiment = self.experiment
        if experiment.plant.nominal is None:
            return "The storage function needs a nominal model: [grid] or [port_hamiltonian]."
        if len(self.samples) < 3:
            return "The identity needs three samples, and the run has fewer."
        if not experiment.controller.keeps_step:
            return "The identity needs inputs that are held over one common period."
        if name == "exact" and (reason := experiment.controller.why_no_implicit_loop):
            return reason
        needed = Terms(experiment.plant.nominal, experiment.clock.period).signals
        missing = [signal for signal in needed if signal not in experiment.plant.outputs]
        if name == "sampled" and missing:
            return f"The storage function needs {missing[0]}. Map it in [plant.signals]."
        return None

    def _note(self, name: str, run: Trajectory, method: str) -> None:
        """The first run that is added also serves the load condition."""
        found = balance(self.experiment, run)
        outcome = run.outcome
        self.runs[name] = BalancedRun(
            status=outcome.status,
            message=outcome.message,
            end_time=outcome.time,
            method=method,
            **dict(found.figures()),
        )
        if len(found.columns["time"]):
            self.columns[f"dissipation-{name}"] = found.thinned(self.experiment)
        if self.load_condition is None and len(run.rows) and applies(self.experiment):
            self.load_condition, columns = load_condition(self.experiment, name, run)
            self.columns["load-condition"] = columns

    def add_linearization(self, summary: LinearPassivity, columns: dict[str, Vector]) -> None:
        self.linearization = summary
        if columns:
            self.columns["frequency-response"] = columns

    def tables(self) -> Tables:
        return {name: frame(columns) for name, columns in self.columns.items()}

    def summary(self) -> Passivity:
        foreign = self.experiment.plant.foreign
        passive, reason = self._of_linearization() if foreign else self._of_model()
        strictly_passive = None
        if not foreign:
            strictly_passive = self._strict() if passive else passive
        return Passivity(
            passive=passive,
            strictly_passive=strictly_passive,
            reason=reason,
            basis="linearization" if foreign else "storage function",
            warnings=self._warnings(),
            samples=sample_count(self.experiment.clock),
            samples_checked=len(self.samples) if self.runs else 0,
            runs=self.runs,
            left_out=self.left_out,
            load_condition=self.load_condition,
            linearization=self.linearization,
        )

    def _of_linearization(self) -> tuple[bool | None, str]:
        if self.linearization is None:
            return None, "The plant was not linearized."
        passive = self.linearization.passive
        points = self.linearization.points
        port = f"from u to {self.linearization.output}"
        simulated = [point for point in points if point.method == "simulation"]
        subject = "simulated response" if simulated else "linearization"
        if passive:
            how = f": {simulated[0].reason}" if simulated else ""
            found = f"Its {subject} is passive {port}{how}."
            return True, f"{found} That holds near the equilibrium only."
        point = next(point for point in points if point.passive is passive)
        alike = all(other.reason == point.reason for other in points)
        loads = "" if alike else f" under the loads at {point.time:g} s"
        if passive is None:
            return None, f"It cannot be linearized{loads}: {point.reason}."
        return False, f"Its {subject}{loads} is not passive {port}: {point.reason}."

    def _of_model(self) -> tuple[bool | None, str]:
        condition = self.load_condition
        linear = self.linearization.passive if self.linearization else None
        if condition and _least(condition).least < 0:
            return False, _failure(condition, linear)
        if linear is False:
            return self._of_linearization()
        if not applies(self.experiment):
            return True, "Its dissipation W is never negative, whatever the state and the input."
        if condition is None:
            return None, "No run got far enough to try G − P/V² > 0."
        least = _least(condition)
        return True, (
            f"G − P/V² is never negative: at its least, {least.least:.4g} S at node {least.node}."
        )

    def _strict(self) -> bool:
        """The paper's sense: z = Δy, and W = 0 only where Δσx = 0."""
        model = self.experiment.plant.nominal
        condition = self.load_condition
        loads_damp = bool(condition and condition.holds) or not applies(self.experiment)
        return bool(model and model.port.is_linear and model.is_damped and loads_damp)

    def _warnings(self) -> list[str]:
        points = self.linearization.points if self.linearization else []
        found = []
        if any(point.hidden_unstable_poles for point in points):
            found.append("The plant has an unstable mode that its passive output does not show.")
        if any(point.timed for point in points):
            found.append("The FMU also changes by its own clock. It is linearized as at time 0.")
        if self.runs and not has_storage(self.experiment):
            found.append(
                "The law states no storage function, so the plant's own stands for the loop's "
                "Lyapunov function, and may rise."
            )
        return found


def _least(condition: LoadCondition) -> LeastConductance:
    places = (condition.along_run, condition.at_equilibria)
    return min(filter(None, places), key=lambda place: place.least)


def _failure(condition: LoadCondition, linear: bool | None) -> str:
    at_rest = condition.at_equilibria
    resting = at_rest is not None and at_rest.least < 0
    place = at_rest if at_rest and resting else condition.along_run
    when = "at rest under the loads from" if resting else "at"
    text = (
        f"G − P/V² is {place.least:.4g} S at node {place.node}, {when} "
        f"{place.time:.6g} s, so the paper's storage function does not show passivity."
    )
    if at_rest is not None and not resting:
        return f"{text} At every equilibrium it does: the run leaves the region where it holds."
    if linear is None:
        return text
    if linear:
        return f"{text} The linearization is still passive, with another storage function."
    return f"{text} Nor can another: the linearization is not passive."
