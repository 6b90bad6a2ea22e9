"""Whether an FMU's linearization is Krasovskii passive, under each set of loads.

Linearized, the map from u̇ to z = ẏ has the transfer matrix of the map from u to y. So the question
is whether that matrix is positive real.
"""

import math
from collections.abc import Sequence

import numpy as np

from kpcosim.analysis.confirmation import plant_doubt
from kpcosim.analysis.linearization import OperatingPoint
from kpcosim.analysis.load_sets import load_sets
from kpcosim.errors import SimulationError
from kpcosim.numerics.equilibrium import NoEquilibrium
from kpcosim.plants.ports import Port
from kpcosim.protocols import Progress
from kpcosim.signals import Matrix, Vector
from kpcosim.simulation.experiment import Experiment
from kpcosim.studies.passivity.frequency import LinearPlant, Response, response
from kpcosim.studies.passivity.frequency_poles import has_active_marginal_pole, unstable_poles
from kpcosim.studies.passivity.simulated import simulated_passivity
from kpcosim.studies.passivity.summary import (
    LinearPassivity,
    PointPassivity,
)

_EXACT_ACCURACY, _DIFFERENCE_ACCURACY = 1e-11, 1e-6
_MOST_LISTED = 20
_COLUMNS = ("time", "frequency", "gain", "real_part")


def linear_passivity(
    experiment: Experiment,
    times: Sequence[float],
    progress: Progress,
    most_states: float = math.inf,
) -> tuple[LinearPassivity, dict[str, Vector]]:
    """The summary, and the frequency responses as columns."""
    port, points, rows = experiment.plant.port, [], []
    for done, loads in enumerate(load_sets(experiment, times)):
        time = loads.time

        def advance(fraction: float, done: int = done) -> None:
            progress("linearizing the plant", (done + fraction) / len(times))

        advance(0.0)
        try:
            point = loads.loop().point
            if point.plant.order > most_states:
                raise NoEquilibrium("it has too many states to try here; run 'kpcosim check'")
            if doubt := plant_doubt(loads):
                judged, simulated = simulated_passivity(loads, doubt)
                judged.time, judged.method = time, "simulation"
                points.append(judged)
                rows += [(time, *each) for each in simulated]
                continue
        except SimulationError as error:
            points.append(PointPassivity(time=time, passive=None, reason=str(error).rstrip(".")))
            continue
        plant = _passive_port(point, port)
        found = response(plant, advance)
        judged = judge(plant, found)
        judged.time, judged.method, judged.timed = time, point.method, point.timed
        points.append(judged)
        rows += [(time, p.frequency / math.tau, p.gain, p.real_part) for p in found.probes]

    verdicts = {point.passive for point in points}
    summary = LinearPassivity(
        passive=False if False in verdicts else None if None in verdicts else True,
        output=port.passive_output,
        points=points,
    )
    return summary, dict(zip(_COLUMNS, np.array(rows).T, strict=True)) if rows else {}


def judge(plant: LinearPlant, found: Response) -> PointPassivity:
    shown, hidden = unstable_poles(plant)
    bands = [
        [low / math.tau, high / math.tau if high < math.inf else None] for low, high in found.bands
    ]
    faults = []
    if shown.size:
        faults.append(f"it is unstable, with a mode that grows at {shown.real.max():.4g} 1/s")
    if bands:
        more = f" and in {len(bands) - 3} more bands" * (len(bands) > 3)
        where = " and ".join(_band(*band) for band in bands[:3]) + more
        faults.append(f"its response has a negative real part {where}")
    if not faults and has_active_marginal_pole(plant, found):
        faults.append("it has a pole on the imaginary axis that is repeated or of the wrong sign")
    return PointPassivity(
        passive=not faults,
        reason=", and ".join(faults),
        states=len(plant.A),
        bands=bands[:_MOST_LISTED],
        exact_bands=found.exact,
        unstable_poles=[[p.real, p.imag] for p in shown[:_MOST_LISTED].tolist()],
        hidden_unstable_poles=[[p.real, p.imag] for p in hidden[:_MOST_LISTED].tolist()],
    )


def _band(low: float | None, high: float | None) -> str:
    if high is None:
        return f"above {low:.4g} Hz" if low else "at every frequency"
    return f"from {low:.4g} to {high:.4g} Hz" if low else f"below {high:.4g} Hz"


def _passive_port(point: OperatingPoint, port: Port) -> LinearPlant:
    def rows(matrix: Matrix) -> Matrix:
        """At rest z is, to first order, the rate of a fixed sum of the outputs."""
        rest = point.outputs.split(point.y[:, None])
        return np.asarray(port.z(rest, point.outputs.split(matrix)))

    A, B, C, D = point.plant.dense().matrices
    accuracy = _EXACT_ACCURACY if point.exact else _DIFFERENCE_ACCURACY
    return LinearPlant(A, B, rows(C), rows(D), accuracy).balanced()
