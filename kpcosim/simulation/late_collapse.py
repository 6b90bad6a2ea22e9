"""A collapse at a node that has come up from 0 V, which the loop's bounds cannot watch."""

from dataclasses import replace

import numpy as np

from kpcosim.base.signals import Role, signal_of, signal_with
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.outcome import DivergenceError
from kpcosim.simulation.simulation import Trajectory
from kpcosim.simulation.supply import supply, supply_at

_LASTING = 0.05  # of the run: a dip that is shorter may be a transient


def with_late_collapse(experiment: Experiment, run: Trajectory) -> Trajectory:
    """The run up to such a collapse, if there is one. A node that is not up gets a warning.

    A node that comes up from 0 V has no floor, and may ring through any voltage on its way. It has
    collapsed if it has been up, and then stays below its loads' least voltage until the run ends.
    """
    grid = experiment.plant.grid
    times = run.times
    if not grid or grid.minimum_load_voltage is None or run.outcome.status != "completed":
        return run
    voltage = signal_with(Role.VOLTAGE, map(signal_of, run.columns))
    if voltage is None:
        return run
    V = run.signal(voltage)
    stages = supply(experiment)
    stop = experiment.clock.stop_time
    unwatched = ~np.all([stage.supplied for stage in stages], axis=0)
    unwatched |= experiment.plant.starts_from_zero or voltage in experiment.timeline.initial.plant
    if not unwatched.any() or experiment.is_starting_up(stop):
        return run
    supplied, _ = supply_at(experiment, times)
    low = supplied & (grid.minimum_load_voltage > V)
    too_low = grid.undervoltages(experiment.timeline.at(stop), V[-1])
    unserved = [int(node) for node in too_low if unwatched[node]]
    falls = []
    for node in unserved:
        has_fallen = low[-1, node] and not low[:, node].all()
        if not has_fallen:
            continue
        last_up = np.flatnonzero(~low[:, node])[-1]
        if supplied[last_up, node] and times[last_up + 1] <= (1 - _LASTING) * stop:
            falls.append((int(last_up) + 1, node))
    if not falls:
        return _with_warning(run, voltage, unserved[0]) if unserved else run
    row, node = min(falls)
    least = grid.minimum_load_voltage[node]
    finding = f"collapsed for good, below the {least:g} V of grid.minimum_load_voltage,"
    outcome = DivergenceError(float(times[row]), f"{voltage}[{node + 1}]", finding).outcome
    return replace(run, rows=run.rows[: row + 1], outcome=outcome)


def _with_warning(run: Trajectory, voltage: str, node: int) -> Trajectory:
    last = run.signal(voltage)[-1, node]
    warning = (
        f"{voltage}[{node + 1}] ends at {last:.6g} V, below grid.minimum_load_voltage, "
        "so its load is not served. Write a later stop time, or see whether a limit holds it there."
    )
    return replace(run, outcome=replace(run.outcome, warnings=(*run.outcome.warnings, warning)))
