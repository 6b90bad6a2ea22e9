"""Whether single precision is enough: the exported code in the loop, over the whole run."""

from functools import partial

import numpy as np

from kpcosim.analysis.figures.gaps import row_gaps
from kpcosim.base.protocols import Progress
from kpcosim.base.signals import Matrix
from kpcosim.simulation.experiment import Experiment
from kpcosim.studies.export.result import SinglePrecisionLoop
from kpcosim.studies.export.vectors import Vectors, run_at, spread_times
from kpcosim.studies.provenance import signal_units
from kpcosim.tracing.controller import TracedController

_SHARE_OF_SWING = 0.01
_ROUND_OFF = {"double": 1e-9, "single": 1e-6}  # of a signal's size; less is never asked


def swing(signal: Matrix) -> float:
    """The widest range that an element covers."""
    return float(np.ptp(signal, axis=0).max())


def tolerance(signal: Matrix, precision: str) -> float:
    """How far the exported code may take a signal from these values."""
    least = _ROUND_OFF[precision] * float(abs(signal).max())
    return max(least, _SHARE_OF_SWING * swing(signal)) if precision == "single" else least


def close_the_loop(
    experiment: Experiment, linked: TracedController, vectors: Vectors, progress: Progress
) -> SinglePrecisionLoop:
    """What rounding does to the plant. A replay cannot show that, and may end too soon."""
    traced = experiment.controller.only.design.traced
    double = vectors.run
    times = spread_times(experiment, traced)
    if times[-1] > double.times[-1]:
        double = run_at(experiment, times, traced, partial(progress, "the whole run, in double"))
    single = run_at(experiment, double.times, linked, partial(progress, "the whole run, in single"))
    found = row_gaps(double, single, list(experiment.plant.outputs))
    # The test vectors have every sample, and so the peaks that fall between the spread rows.
    own = {
        name: max(tolerance(run.signal(name), "single") for run in (vectors.run, double))
        for name in found
    }
    # Signals of one unit share a scale, or a line that carries next to nothing would decide.
    units = signal_units(experiment)
    scale = {name: units.get(name) or name for name in found}
    allowed = {name: max(own[n] for n in found if scale[n] == scale[name]) for name in found}
    return SinglePrecisionLoop(
        status=single.outcome.status,
        message=single.outcome.message,
        gaps=found,
        tolerances=allowed,
        end_time=float(double.times[-1]),
    )
