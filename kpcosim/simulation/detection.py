"""What the peak detector follows in the runs of an experiment."""

import numpy as np

from kpcosim.base.signals import Layout, Role, role_of, signals_with
from kpcosim.simulation.envelope import DEVIATION, bin_edges
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.peaks import Detection
from kpcosim.simulation.regulation import Regulation, regulation
from kpcosim.simulation.supply import Supply, supply

_INSTANT = 32  # times the clock's slack: the detector takes times within 8 of them as one


def detection(experiment: Experiment, outputs: Layout) -> Detection:
    """For a plant with these outputs, which include u where the law is part of the plant."""
    is_continuous = "u" in outputs
    signals = outputs if is_continuous else outputs + Layout({"u": experiment.plant.port.size})
    stages = supply(experiment)
    stage_times = [stage.time for stage in stages]

    cuts = [*stage_times, first_instant(experiment)]
    regulated = regulation(experiment, outputs)
    regulated_outputs = np.zeros(0, dtype=np.intp)
    if regulated and regulated.tracks:
        for element in regulated.tracks:
            cuts += regulated.turns(element)[0].tolist()
        signals += Layout({DEVIATION: len(regulated.elements)})
        regulated_outputs = outputs.indices([regulated.signal])[regulated.elements]
    since = last_change(experiment)
    edges = bin_edges(experiment.clock.stop_time, since, tuple(cuts))
    stage_of_bin = np.searchsorted(stage_times, edges[:-1], side="right") - 1

    watched = list[int]()
    groups = list[int]()
    sources = list[int]()
    for name in _watched_signals(experiment, outputs, regulated):
        columns = outputs.indices([name])
        sources += columns.tolist()
        if regulated and name == regulated.signal and DEVIATION in signals:
            columns[regulated.elements] = signals.indices([DEVIATION])
        labels = _range_labels(experiment, name, len(columns), stages)
        groups += [len(watched) + labels.index(label) for label in labels]
        watched += columns.tolist()

    has_pwm = bool(experiment.hardware.modulators)
    return Detection(
        signals=signals,
        edges=edges,
        supplied=np.array([stage.supplied for stage in stages]).take(stage_of_bin, axis=0),
        running=np.array([stage.running for stage in stages]).take(stage_of_bin, axis=0),
        watched=np.array(watched, dtype=np.intc),
        groups=np.array(groups, dtype=np.intc),
        sources=np.array(sources, dtype=np.intc),
        regulated=regulated_outputs.astype(np.intc),
        last_change=since,
        every_period=is_continuous,
        pwm=has_pwm and not is_continuous,
        may_ripple=(has_pwm or experiment.plant.foreign) and not is_continuous,
    )


def first_instant(experiment: Experiment) -> float:
    """The end of a first bin that holds time 0 alone, or 0 if none is needed.

    At a change at time 0 the detector sees the u from before the first sample, which never acts.
    """
    slack = experiment.clock.slack
    changes_at_start = any(track.times[0] <= slack for track in experiment.timeline.tracks.values())
    return _INSTANT * slack if changes_at_start else 0.0


def last_change(experiment: Experiment) -> float:
    """Of a load, a reference or a switch. It is the stop time if one still ramps then."""
    stop = experiment.clock.stop_time
    slack = experiment.clock.slack
    last = 0.0
    for track in experiment.timeline.tracks.values():
        point = int(np.searchsorted(track.times, stop + slack)) - 1
        if point < 0:
            continue
        has_ended = not track.slopes[point] and track.times[point] < stop - slack
        last = max(last, float(track.times[point]) if has_ended else stop)
    return last


def _watched_signals(
    experiment: Experiment, outputs: Layout, regulated: Regulation | None
) -> list[str]:
    """The outputs of which a figure or a bound needs the peaks."""
    names = list(experiment.plant.port.watched)
    if regulated:
        names.append(regulated.signal)
    for role in (Role.VOLTAGE, Role.CURRENT, Role.INPUT):
        names += signals_with(role, outputs)
    names += experiment.bounds
    return [name for name in dict.fromkeys(names) if name in outputs]


def _range_labels(
    experiment: Experiment, signal: str, size: int, stages: list[Supply]
) -> list[object]:
    """The elements with the same label share one range, by which the detector sets its steps."""
    grid = experiment.plant.grid
    role = role_of(signal)
    if grid and role is Role.VOLTAGE and len(stages[0].supplied):
        # The fall of an island to 0 V must not coarsen the looks at the other nodes.
        return list(np.all([stage.supplied for stage in stages], axis=0))
    if grid and role is Role.INPUT:
        # Nor must an input in volts coarsen those at a duty ratio.
        return [kind.input_unit for kind in grid.converters.kinds]
    return [None] * size
