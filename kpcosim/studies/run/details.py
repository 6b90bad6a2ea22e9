"""The tables that show what lies between a run's rows: its envelope, and the PWM's ripple."""

from dataclasses import replace
from functools import partial

import numpy as np

from kpcosim.base.protocols import Progress
from kpcosim.base.signals import main_outputs, signal_of
from kpcosim.report.envelope import envelope_table
from kpcosim.report.result import Tables, frame
from kpcosim.simulation.simulation import Simulation
from kpcosim.studies.run.charts import RIPPLE_CARRIERS
from kpcosim.studies.run.comparison import Comparison

_ROWS_OF_CARRIER = 200  # the ripple's height is then right to about 1%
_MOST_SAMPLES = 50_000  # that are made again; a longer run shows its ripple there, not at its end


def detail_tables(comparison: Comparison, progress: Progress) -> Tables:
    """Of the first run, where there is something to show."""
    if not comparison.runs:
        return {}
    name, run = next(iter(comparison.runs.items()))
    tables = {}
    envelope = envelope_table(run.trajectory, comparison.experiment)
    if envelope is not None:
        tables["envelope"] = envelope
    may_repeat = comparison.analyses and not comparison.interrupted
    if name == "sampled" and may_repeat and run.trajectory.outcome.status == "completed":
        with comparison.noting_ctrl_c():
            tables |= _ripple(run.simulation, progress)
    return tables


def _ripple(simulation: Simulation, progress: Progress) -> Tables:
    """From a repeat of the run. More rows in the run itself would change its last digits."""
    carriers = [
        task.clock.period / task.actuator.modulator.carrier_periods
        for task in simulation.loop.tasks
        if task.actuator and task.actuator.modulator
    ]
    if not carriers:
        return {}
    clock = simulation.loop.clock
    end = min(clock.stop_time, _MOST_SAMPLES * clock.period)
    start = end - RIPPLE_CARRIERS * max(carriers)
    times = np.linspace(start, end, RIPPLE_CARRIERS * _ROWS_OF_CARRIER + 1)
    times = times[times > clock.slack]
    rows_only = replace(simulation, loop=replace(simulation.loop, detection=None))
    repeat = rows_only.recording(np.append(0.0, times)).trial(partial(progress, "the ripple"))
    if repeat.outcome.status != "completed":
        return {}
    table = frame(repeat.rows[1:], repeat.columns)
    shown = ["time", *main_outputs(simulation.loop.outputs), "u"]
    return {"ripple": table[[column for column in repeat.columns if signal_of(column) in shown]]}
