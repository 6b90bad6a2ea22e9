"""The part of `kpcosim check` that is cheap enough for every report of `kpcosim run`."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from kpcosim.analysis.dissipation.samples import first_change, sample_count
from kpcosim.analysis.linear.load_sets import load_sets
from kpcosim.base.protocols import no_progress
from kpcosim.report.result import Tables
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.simulation import Simulation
from kpcosim.studies.passivity import loads as passivity_loads
from kpcosim.studies.passivity.evidence import Evidence
from kpcosim.studies.passivity.linear import linear_passivity
from kpcosim.studies.passivity.summary import PassivityInRun

_WATCHED = 2000  # samples after the plant begins to move
_MOST_VALUES = 600_000  # recorded, by the compiled loop around our own FMU
_SLOWER = 20  # how much dearer a sample is in Python, or of a foreign FMU
_MOST_STATES = 40
_MOST_LOAD_SETS = 3


def for_run(
    experiment: Experiment, simulations: Mapping[str, Simulation]
) -> tuple[PassivityInRun | None, Tables]:
    """The simulations are run again over their first samples. None where nothing cheap applies."""
    evidence = Evidence(experiment, np.arange(_samples(experiment, simulations)))
    if experiment.plant.foreign and experiment.plant.fmu.has_model_exchange:
        sets = load_sets(experiment)
        if len(sets) <= _MOST_LOAD_SETS:
            evidence.add_linearization(*linear_passivity(sets, no_progress, _MOST_STATES))
    for name in (name for name in ("sampled", "surrogate") if name in simulations):
        evidence.add_run(name, partial(simulations.__getitem__, name))
    if not evidence.columns:
        return None, {}
    evidence.columns.pop("load-condition", None)  # no figure of this report draws it
    until = float(evidence.row_times[-1]) if evidence.runs else None
    return PassivityInRun(until=until, **dict(evidence.summary())), evidence.tables()


def _samples(experiment: Experiment, simulations: Mapping[str, Simulation]) -> int:
    """From time 0 until some way past the first motion, if that is within reach."""
    clock = experiment.clock
    slow = experiment.plant.foreign or not all(each.compiled for each in simulations.values())
    columns = max((len(simulation.loop.columns) for simulation in simulations.values()), default=1)
    affordable = _MOST_VALUES // max(columns, 16) // (_SLOWER if slow else 1)
    change = first_change(experiment.timeline)
    resting = experiment.plant.grid and not experiment.plant.foreign and experiment.hardware.ideal
    resting = resting and not experiment.plant.starts_from_zero
    still = round(change / clock.period) if change < clock.stop_time else 0
    if not resting and still + _WATCHED // 10 > affordable:
        still = 0  # the event is out of reach, but the start has motion too
    wanted = min(still + _WATCHED, sample_count(clock))
    if min(wanted, still + _WATCHED // 10) <= affordable:
        return min(wanted, affordable)
    return 3 if passivity_loads.applies(experiment) else 0  # the equilibria can still be tried
