"""Test vectors: what each task read and wrote at each of its samples in the sampled run."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from kpcosim.base.signals import Layout, Matrix, Vector
from kpcosim.errors import SimulationError
from kpcosim.host.isolation import SharedArray
from kpcosim.laws.links import LINK_LOST
from kpcosim.simulation import runs
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.simulation import Trajectory
from kpcosim.simulation.timeline import Channel, Track
from kpcosim.studies.export.parts import ExportPart
from kpcosim.studies.export.plan import ExportPlan
from kpcosim.studies.export.recorder import recorded
from kpcosim.studies.export.tasks import ExportedTask, loop_signals
from kpcosim.tracing.controller import TracedController

# A law has memory, so its vectors run from the first sample without a gap. A long run is cut.
_USUAL_VALUES = 2_000_000  # some 30 MB of text
_MOST_VALUES = 20_000_000
_SAMPLES_AFTER_EVENT = 20_000  # of the shortest period: enough for most of a transient


@dataclass(frozen=True)
class Vectors:
    run: Trajectory
    """With a row at each multiple of the shortest period."""

    rows: Mapping[ExportPart, Matrix]
    """The time, and then the part's signals. There is no row if it has taken no sample."""


def vector_times(experiment: Experiment, plan: ExportPlan) -> Vector:
    """The whole run if it is short, else far enough to cover its events, within a limit."""
    period = experiment.clock.period
    width = _values_per_period(experiment, plan)
    last_event = max(experiment.timeline.event_times, default=0.0)
    covering = math.ceil(last_event / period) + _SAMPLES_AFTER_EVENT
    wanted = max(_USUAL_VALUES // width, covering)
    count = min(_period_count(experiment), wanted, _MOST_VALUES // width)
    return np.arange(max(count, 2), dtype=np.float64) * period


def spread_times(experiment: Experiment, plan: ExportPlan) -> Vector:
    """Samples from the run's first to its last, and no more of them however long it is."""
    whole = _period_count(experiment)
    affordable = max(_USUAL_VALUES // _values_per_period(experiment, plan), 2)
    count = min(whole, affordable)
    return np.round(np.linspace(0, whole - 1, count)) * experiment.clock.period


def _period_count(experiment: Experiment) -> int:
    """The multiples of the shortest period in the run, with 0."""
    clock = experiment.clock
    return math.floor((clock.stop_time + clock.slack) / clock.period) + 1


def _values_per_period(experiment: Experiment, plan: ExportPlan) -> int:
    """How many all test vectors gain in one shortest period."""
    count = 0.0
    for part in plan.parts:
        width = 1 + _recorded_signals(part).size
        count += width * (experiment.clock.period / part.task.clock.period)
    if plan.not_exported:  # the fastest may be among those, and the run has a row at its samples
        count += experiment.plant.outputs.size
    return math.ceil(count)


def _recorded_signals(part: ExportPart) -> Layout:
    return Layout({name: len(places) for name, places in part.places.items()})


def run_with(
    experiment: Experiment,
    times: Vector,
    controllers: Mapping[ExportedTask, TracedController],
    progress: Callable[[float], None],
) -> Trajectory:
    """The sampled run with rows at these times, and with these controllers in their tasks."""
    simulation = runs.sampled(experiment).recording(times)
    tasks = list(simulation.loop.tasks)
    for task, controller in controllers.items():
        tasks[task.number] = replace(tasks[task.number], controller=controller)
    loop = replace(simulation.loop, tasks=tuple(tasks))
    return replace(simulation, loop=loop).trial(progress)


def with_listed_losses(experiment: Experiment, plan: ExportPlan) -> Experiment:
    """With the links' losses in its timeline, where exported code can be told of them.

    They are those that a run draws. After the last test vector there are none.
    """
    end = vector_times(experiment, plan)[-1] + experiment.clock.slack
    tracks = dict(experiment.timeline.tracks)
    for task in plan.tasks:
        tracks |= _losses(task, loop_signals(experiment), end)
    return replace(experiment, timeline=replace(experiment.timeline, tracks=tracks))


def _losses(task: ExportedTask, loop: Layout, end: float) -> dict[Channel, Track]:
    """Of the links that go by the task's clock, which are those that begin at its nodes."""
    timing = task.design.links
    if not (timing and timing.loss_probability):
        return {}
    exchanges = np.arange(0, len(task.sample_times(end)), timing.every)
    lost = timing.lost(exchanges)
    samples = np.arange(len(exchanges) + 1) * timing.every
    times = task.clock.offset + samples * task.clock.true_period
    tracks = {}
    for link, (first, _) in enumerate(task.design.exchange.links):
        if first - 1 in task.outputs:
            ((channel,),) = task.sources(loop, LINK_LOST, [link])
            tracks[channel] = Track.held(times, np.append(lost[:, link], 0.0))
    return tracks


def record_vectors(
    experiment: Experiment, plan: ExportPlan, progress: Callable[[float], None]
) -> Vectors:
    times = vector_times(experiment, plan)
    slack = experiment.clock.slack
    parts_of = {task: [part for part in plan.parts if part.task is task] for task in plan.tasks}
    tables = {}
    recorders = {}
    for task, parts in parts_of.items():
        places = np.concatenate([each for part in parts for each in part.places.values()])
        tables[task] = SharedArray((len(task.sample_times(times[-1] + slack)), len(places)))
        recorders[task] = recorded(task.controller, places, tables[task])
    run = run_with(experiment, times, recorders, progress)
    if not len(run.rows):
        raise SimulationError(f"The run gave no test vectors: {run.outcome.message}")

    rows = {}
    for task, parts in parts_of.items():
        sample_times = task.sample_times(run.times[-1] + slack)
        remaining = tables[task].array[: len(sample_times)]
        for part in parts:
            values, remaining = np.hsplit(remaining, [_recorded_signals(part).size])
            rows[part] = _rows(experiment, part, sample_times, values)
    return Vectors(run, rows)


def _rows(experiment: Experiment, part: ExportPart, times: Vector, values: Matrix) -> Matrix:
    signals = {name: values[:, where] for name, where in _recorded_signals(part).items()}
    if part.nodes:
        signals |= part.nodes.link_states(experiment, times)
    return np.column_stack([times, *(signals[name] for name in part.signals)])
