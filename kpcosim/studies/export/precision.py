"""Whether single precision is enough: the exported code in the loop, over the whole run."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from kpcosim.analysis.figures.gaps import row_gaps
from kpcosim.base.protocols import Progress
from kpcosim.base.signals import Matrix
from kpcosim.exporter.c_source import controller_sources
from kpcosim.exporter.definition import vector_signals
from kpcosim.exporter.linked import linked_controller
from kpcosim.host.isolation import SharedArray
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.simulation import Trajectory
from kpcosim.studies.export.definition import define
from kpcosim.studies.export.plan import ExportPlan
from kpcosim.studies.export.recorder import recorded
from kpcosim.studies.export.result import SinglePrecisionLoop
from kpcosim.studies.export.tasks import ExportedTask
from kpcosim.studies.export.vectors import run_with, spread_times
from kpcosim.studies.provenance import signal_units
from kpcosim.tracing.controller import TracedController

_SHARE_OF_SWING = 0.01  # less does not show in a plot
_ROUND_OFF = {"double": 1e-9, "single": 1e-6}  # of a signal's size; less is never asked


def swing(signal: Matrix) -> float:
    """The widest range that an element covers."""
    return float(np.ptp(signal, axis=0).max())


def tolerance(signal: Matrix, precision: str) -> float:
    """How far the exported code may take a signal from these values, in their unit."""
    least = _ROUND_OFF[precision] * float(abs(signal).max())
    if precision == "double":
        return least
    return max(least, _SHARE_OF_SWING * swing(signal))


def close_the_loop(
    experiment: Experiment, plan: ExportPlan, vector_run: Trajectory, progress: Progress
) -> SinglePrecisionLoop:
    """What the rounding of all modules together does to the plant.

    A replay cannot show that, since it has no feedback, and it may end too soon.
    """
    double = vector_run
    times = spread_times(experiment, plan)
    if times[-1] > double.times[-1]:
        in_double = {task: _started_as_exported(task.controller) for task in plan.tasks}
        double = run_with(
            experiment, times, in_double, partial(progress, "the whole run, in double")
        )
    in_single = {task: _started_as_exported(_in_single(experiment, task)) for task in plan.tasks}
    single = run_with(
        experiment, double.times, in_single, partial(progress, "the whole run, in single")
    )
    gaps = row_gaps(double, single, list(experiment.plant.outputs))

    # The vectors' run has every sample, and so the peaks that fall between the spread rows.
    tolerances = {}
    for name in gaps:
        tolerances[name] = max(
            tolerance(run.signal(name), "single") for run in (vector_run, double)
        )
    return SinglePrecisionLoop(
        status=single.outcome.status,
        message=single.outcome.message,
        gaps=gaps,
        tolerances=_shared_by_unit(tolerances, signal_units(experiment)),
        end_time=float(double.times[-1]),
    )


def _in_single(experiment: Experiment, task: ExportedTask) -> TracedController:
    """The task's whole law as exported C. Its modules do the same arithmetic."""
    signals = vector_signals(task.controller)
    never_used = signals.split(np.zeros(signals.size))  # the loop gives each reference itself
    definition = define(experiment, task, task.controller, "law", "single", never_used)
    return linked_controller(definition, controller_sources(definition))


def _started_as_exported(controller: TracedController) -> TracedController:
    """From its own first sample. It records nothing."""
    return recorded(controller, np.zeros(0, dtype=np.intp), SharedArray((0, 0)))


def _shared_by_unit(tolerances: Mapping[str, float], units: Mapping[str, str]) -> dict[str, float]:
    """Signals of one unit get the widest, or a line that carries next to nothing would decide."""
    widest: dict[str, float] = {}
    for name, limit in tolerances.items():
        unit = units.get(name) or name
        widest[unit] = max(limit, widest.get(unit, limit))
    return {name: widest[units.get(name) or name] for name in tolerances}
