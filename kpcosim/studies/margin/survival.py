"""Whether the scenario's own run survives its events, which no margin can tell."""

from functools import partial

from kpcosim.analysis.figures.settling import unrest
from kpcosim.base.protocols import Progress
from kpcosim.simulation import runs
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.late_collapse import with_late_collapse
from kpcosim.simulation.supply import lost_loads
from kpcosim.studies.margin.summary import ScenarioRun

# Each takes some seconds. A margin must not wait for the run of a whole day's profile.
_MOST_COMPILED_VALUES = 100_000_000  # samples times outputs
_MOST_PYTHON_SAMPLES = 200_000


def scenario_run(experiment: Experiment, progress: Progress) -> ScenarioRun:
    """Make the sampled run of an opened experiment, and say how it ended."""
    lost = lost_loads(experiment)
    simulation = runs.sampled(experiment)
    samples = experiment.clock.stop_time / experiment.clock.period
    most = _MOST_PYTHON_SAMPLES
    if simulation.compiled:
        most = _MOST_COMPILED_VALUES // experiment.plant.outputs.size
    if samples > most:
        reason = f"It has {samples:,.0f} samples, and margin runs at most {most:,}."
        return ScenarioRun(status=None, message=reason, lost_loads=lost)

    run = simulation.trial(partial(progress, "the scenario's own run"))
    run = with_late_collapse(experiment, run)
    return ScenarioRun(
        status=run.outcome.status,
        message=run.outcome.message,
        end_time=run.outcome.time,
        unrest=unrest(experiment, run),
        lost_loads=lost,
    )
