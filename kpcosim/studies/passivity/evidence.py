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
from kpcosim.errors import SimulationError
from kpcosim.plants.metric import WrittenMetric, written
from kpcosim.report.result import Tables, frame
from kpcosim.scenario.metric import MISFIT, MOST_STATES
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.simulation import Simulation, Trajectory
from kpcosim.studies.passivity.audit import audited_balance, is_audited
from kpcosim.studies.passivity.loads import applies, load_condition
from kpcosim.studies.passivity.summary import (
    BalancedRun,
    LeastConductance,
    LinearPassivity,
    LoadCondition,
    MetricSearch,
    Passivity,
)

_WITHOUT_METRIC = {
    "none exists": "No metric exists",
    "none found": "No metric was found, though one may exist",
    "not searched": "No metric was sought",
}


@dataclass
class Evidence:
    experiment: Experiment
    samples: SampleNumbers
    """Those that the runs record."""

    runs: dict[str, BalancedRun] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    load_condition: LoadCondition | None = None
    linearization: LinearPassivity | None = None
    metric_search: MetricSearch | None = None
    columns: dict[str, dict[str, Vector]] = field(default_factory=dict)
    sampled: Trajectory | None = None

    @property
    def row_times(self) -> Vector:
        return self.samples.astype(np.float64) * self.experiment.clock.period

    def add_run(
        self, name: str, simulation: Callable[[], Simulation], progress: Progress = no_progress
    ) -> tuple[str, ...]:
        """Make it, unless it would show nothing. Returns its FMUs' warnings.

        On Ctrl-C the rows so far count, and KeyboardInterrupt is raised.
        """
        if reason := self.why_no_balance(name):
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
        if reason := self.why_no_balance(name):
            self.left_out[name] = reason
        else:
            self._note(name, run, method)

    def why_no_balance(self, name: str) -> str | None:
        experiment = self.experiment
        model = experiment.plant.nominal or experiment.plant.state_model
        if model is None:
            return "The storage function needs controller.metric, [grid] or [port_hamiltonian]."
        if len(self.samples) < 3:
            return "The identity needs three samples, and the run has fewer."
        if not experiment.controller.keeps_step:
            return "The identity needs inputs that are held over one common period."
        if name == "exact" and (reason := experiment.controller.why_no_implicit_loop):
            return reason
        needed = Terms(model, experiment.clock.period).signals
        missing = [signal for signal in needed if signal not in experiment.plant.outputs]
        if name == "sampled" and missing:
            return f"The storage function needs {missing[0]}. Map it in [plant.signals]."
        return None

    def _note(self, name: str, run: Trajectory, method: str) -> None:
        """The first run that is added also serves the load condition."""
        if name == "sampled":
            self.sampled = run
        balanced = audited_balance if is_audited(self.experiment) else balance
        try:
            found = balanced(self.experiment, run)
        except SimulationError as error:
            self.left_out[name] = f"The FMU does not give its rates along it: {error}"
            return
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
        if foreign:
            passive, reason, basis = self._of_own_plant()
            strictly_passive = None
            metric = self.metric_search.metric if self.metric_search else None
        else:
            passive, reason = self._of_model()
            basis = "storage function"
            strictly_passive = self._strict() if passive else passive
            metric = self._model_metric() if passive else None
        return Passivity(
            passive=passive,
            strictly_passive=strictly_passive,
            reason=reason,
            basis=basis,
            warnings=self._warnings(),
            samples=sample_count(self.experiment.clock),
            samples_checked=len(self.samples) if self.runs else 0,
            runs=self.runs,
            left_out=self.left_out,
            load_condition=self.load_condition,
            linearization=self.linearization,
            metric=metric,
            metric_search=self.metric_search,
        )

    def _of_own_plant(self) -> tuple[bool | None, str, str]:
        """One output that fails shows nothing of the others. Only a proof makes the answer no."""
        search = self.metric_search
        linear, of_linear = self._of_linearization()
        if search is None:
            return linear or None, of_linear, "linearization"
        if search.metric:
            is_diagonal = np.ndim(search.metric) == 1
            which = "A diagonal metric" if is_diagonal else "A metric that is not diagonal"
            if search.outcome == "stated":
                which = "The scenario's metric"
            reason = (
                f"{which} fits at {search.evidence}. That is evidence at those points, and no "
                "proof between them."
            )
            return True, reason, "metric"
        of_search = f"{_WITHOUT_METRIC[search.outcome]}: {search.reason}."
        if linear and not search.misfit:
            return True, f"{of_linear} {of_search}", "linearization"
        if search.outcome == "none exists":
            return False, of_search, "metric"
        points = self.linearization.points if self.linearization else []
        if any(point.unstable_poles for point in points):
            return False, f"{of_linear} No metric fits an unstable equilibrium.", "metric"
        if self.linearization is None or (linear is None and search.reason in of_linear):
            return None, of_search, "metric"
        return None, f"{of_linear} {of_search}", "linearization"

    def _model_metric(self) -> WrittenMetric | None:
        """That of the nominal model's energy."""
        model = self.experiment.plant.nominal
        if model is None or model.states.size > MOST_STATES:
            return None
        states = model.states
        units = np.eye(states.size)
        left = {name: units[:, None, states[name]] for name in states}
        right = {name: units[None, :, states[name]] for name in states}
        return written(model.product(left, right))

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
        output = self.linearization.output
        return False, f"By its {subject}{loads}, {output} is no passive output: {point.reason}."

    def _of_model(self) -> tuple[bool | None, str]:
        condition = self.load_condition
        linear = self.linearization.passive if self.linearization else None
        if condition and _least(condition).least < 0:
            return False, _failure(condition, linear)
        if linear is False:
            return self._of_linearization()
        if not applies(self.experiment):
            return True, "Its dissipation W is never negative, whatever the state and the input."
        if condition is None and self.left_out and not self.runs:
            cause = next(iter(self.left_out.values()))
            return None, f"No run was made in which to try G − P/V² > 0. {cause}"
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
        search = self.metric_search
        if search and search.misfit and not any(MISFIT in w for w in self.experiment.warnings):
            found.append(f"controller.metric {MISFIT}: {search.misfit}.")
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
    return f"{text} Nor can another, for this output: the linearization fails too."
