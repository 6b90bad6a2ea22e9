"""Test vectors: what the controller measured and commanded at each sample of the sampled run."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kpcosim.base.signals import Layout, Matrix, Vector
from kpcosim.errors import SimulationError
from kpcosim.laws.links import LINK_LOST
from kpcosim.simulation import runs
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.simulation import Trajectory
from kpcosim.simulation.timeline import Track
from kpcosim.tracing.controller import TracedController

# A law has memory, so its vectors run from the first sample without a gap. A long run is cut.
_USUAL_VALUES = 2_000_000
_MOST_VALUES = 20_000_000
_SAMPLES_AFTER_EVENT = 20_000


@dataclass(frozen=True)
class Vectors:
    run: Trajectory
    rows: Matrix
    """Time, the measured signals, the reference, and u as the law gave it."""


def sample_times(experiment: Experiment, controller: TracedController) -> Vector:
    """The whole run if it is short, else far enough to cover its events, within a limit."""
    clock = experiment.clock
    width = _width(controller)
    whole = _sample_count(experiment)
    last_event = max(experiment.timeline.event_times, default=0.0)
    covering = math.ceil(last_event / clock.period) + _SAMPLES_AFTER_EVENT
    count = min(whole, max(_USUAL_VALUES // width, covering), _MOST_VALUES // width)
    return np.arange(max(count, 2), dtype=np.float64) * clock.period


def spread_times(experiment: Experiment, controller: TracedController) -> Vector:
    """Samples from the run's first to its last, and no more of them however long it is."""
    whole = _sample_count(experiment)
    count = min(whole, max(_USUAL_VALUES // _width(controller), 2))
    return np.round(np.linspace(0, whole - 1, count)) * experiment.clock.period


def _sample_count(experiment: Experiment) -> int:
    clock = experiment.clock
    return math.floor((clock.stop_time + clock.slack) / clock.period) + 1


def _width(controller: TracedController) -> int:
    return 1 + controller.measured.size + controller.references.size + controller.size


def run_at(
    experiment: Experiment,
    times: Vector,
    controller: TracedController,
    progress: Callable[[float], None],
) -> Trajectory:
    simulation = runs.sampled(experiment).recording(times)
    # The exported code starts from its first sample, and knows of no reference before that.
    (task,) = simulation.loop.tasks
    loop = replace(
        simulation.loop, tasks=(replace(task, controller=controller),), first_references=None
    )
    return replace(simulation, loop=loop).trial(progress)


def with_listed_losses(experiment: Experiment, controller: TracedController) -> Experiment:
    """With the links' losses in its timeline, where exported code can be told of them.

    They are those that a run draws. After the last test vector there are none.
    """
    links = experiment.controller.only.design.links
    timeline = experiment.timeline
    if not (links and links.loss_probability):
        return experiment
    samples = np.arange(0, len(sample_times(experiment, controller)), links.every)
    times = np.append(samples, samples[-1] + links.every) * experiment.clock.period
    tracks = {
        (LINK_LOST, link): Track.held(times, np.append(lost, 0.0))
        for link, lost in enumerate(links.lost(samples).T)
    }
    return replace(experiment, timeline=replace(timeline, tracks={**timeline.tracks, **tracks}))


def record_vectors(
    experiment: Experiment,
    controller: TracedController,
    signals: Layout,
    progress: Callable[[float], None],
) -> Vectors:
    """`signals` are those to record after the time, with `u` last."""
    run = run_at(experiment, sample_times(experiment, controller), controller, progress)
    if not len(run.rows):
        raise SimulationError(f"The run gave no test vectors: {run.outcome.message}")

    # With hardware in the loop, the law sees neither the true outputs nor the applied input.
    def seen(name: str) -> Matrix:
        if name in experiment.plant.outputs:
            return run.signal(f"{name}_measured" if "lost" in run.columns else name)
        return experiment.timeline.course(name, run.times, experiment.clock.slack)

    command = run.signal("u_command" if experiment.controller.only.hardware.actuator else "u")
    return Vectors(run, np.column_stack([run.times, *map(seen, signals.without("u")), command]))
