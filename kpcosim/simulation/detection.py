"""What the peak detector follows in the runs of an experiment."""

import numpy as np

from kpcosim.base.signals import Layout, Vector
from kpcosim.simulation.envelope import DEVIATION, bin_edges
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.peak_detector import Detection
from kpcosim.simulation.supply import supply
from kpcosim.simulation.timeline import Timeline


def detection(experiment: Experiment, outputs: Layout) -> Detection:
    """For a plant with these outputs, which include u where the law is part of the plant."""
    port = experiment.plant.port
    stages = supply(experiment)
    stop = experiment.clock.stop_time
    signals = outputs if "u" in outputs else outputs + Layout({"u": port.size})
    regulated = "voltage_reference" in experiment.references
    if regulated and outputs.sizes.get("V", 0) >= port.size:
        signals += Layout({DEVIATION: port.size})

    watched = list[int]()
    groups = list[int]()
    sources = list[int]()
    for name in dict.fromkeys((*port.watched, "I", "u", *experiment.bounds)):
        if name not in outputs:
            continue
        columns = outputs.indices([name])
        apart = np.zeros(outputs.sizes[name], dtype=bool)
        sources += columns.tolist()
        if name == "V" and DEVIATION in signals:
            columns[: port.size] = signals.indices([DEVIATION])
            # The fall of an island to 0 V must not coarsen the looks at the other nodes.
            apart = ~np.all([stage.supplied for stage in stages], axis=0)
        elif name == "u" and experiment.plant.grid:  # nor must volts those at a duty ratio
            apart = np.array([kind.input_unit for kind in experiment.plant.grid.converters.kinds])
        labels = apart.tolist()
        groups += [len(watched) + labels.index(label) for label in labels]
        watched += columns.tolist()

    since = last_change(experiment)
    cuts = [stage.time for stage in stages]
    for node in range(signals.sizes.get(DEVIATION, 0)):
        cuts += reference_turns(experiment.timeline, node)[0].tolist()
    pwm = bool(experiment.hardware.actuator and experiment.hardware.actuator.modulator)
    edges = bin_edges(stop, since, tuple(cuts))
    stage_of_bin = np.searchsorted([stage.time for stage in stages], edges[:-1], side="right") - 1
    return Detection(
        signals=signals,
        edges=edges,
        supplied=np.array([stage.supplied for stage in stages]).take(stage_of_bin, axis=0),
        running=np.array([stage.running for stage in stages]).take(stage_of_bin, axis=0),
        watched=np.array(watched, dtype=np.intc),
        groups=np.array(groups, dtype=np.intc),
        sources=np.array(sources, dtype=np.intc),
        last_change=since,
        every_period="u" in outputs,
        pwm=pwm and "u" not in outputs,
        may_ripple=(pwm or experiment.plant.foreign) and "u" not in outputs,
    )


def last_change(experiment: Experiment) -> float:
    """Of a load, a reference or a switch. It is the stop time if one still ramps then."""
    stop = experiment.clock.stop_time
    slack = experiment.clock.slack
    last = 0.0
    for track in experiment.timeline.tracks.values():
        if count := int(np.searchsorted(track.times, stop + slack)):
            ended = not track.slopes[count - 1] and track.times[count - 1] < stop - slack
            last = max(last, float(track.times[count - 1]) if ended else stop)
    return last


def reference_turns(timeline: Timeline, node: int) -> tuple[Vector, Vector]:
    """The times from which a node's V may overshoot downwards (-1) or upwards (1), and which.

    It is downwards from a fall of V* until V* rises or the next event comes.
    """
    track = timeline.tracks.get(("voltage_reference", node))
    if track is None:
        return np.zeros(0), np.zeros(0)
    before = track.values[:-1] + track.slopes[:-1] * np.diff(track.times)
    jumps = track.values - np.append(timeline.start["voltage_reference"][node], before)
    jumps[abs(jumps) <= 1e-9 * abs(track.values)] = 0.0
    moves = np.sign(np.where(jumps, jumps, track.slopes))
    events = np.array(timeline.event_times)
    # An event in the middle of a falling ramp changes nothing.
    index = np.searchsorted(track.times, events, side="right") - 1
    events = events[(index < 0) | (track.slopes[index] >= 0)]
    # Of two at one time, the first in this list counts.
    times, first = np.unique(np.append(track.times[moves != 0], events), return_index=True)
    directions = np.append(moves[moves != 0], np.ones(len(events)))[first]
    turns = np.diff(directions, prepend=1.0) != 0
    return times[turns].clip(0), directions[turns]
