"""Whether an FMU's linearization is Krasovskii passive, under each set of loads.

Linearized, the map from u̇ to z = ẏ has the transfer matrix of the map from u to y. So the question
is whether that matrix is positive real.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from kpcosim.analysis.linear.linearization import OperatingPoint
from kpcosim.analysis.linear.load_sets import LoadSet
from kpcosim.analysis.verdict.confirmation import horizon, plant_doubt, small_step, step_response
from kpcosim.base.protocols import Progress
from kpcosim.base.signals import Matrix, Vector, stretches
from kpcosim.errors import SimulationError
from kpcosim.numerics.equilibrium import NoEquilibrium
from kpcosim.plants.ports import Port
from kpcosim.studies.passivity.frequency import (
    LinearPlant,
    Response,
    has_active_marginal_pole,
    response,
    unstable_poles,
)
from kpcosim.studies.passivity.summary import LinearPassivity, PointPassivity

_EXACT_ACCURACY = 1e-11
_DIFFERENCE_ACCURACY = 1e-6
_MOST_LISTED = 20
_COLUMNS = ("time", "frequency", "gain", "real_part")
_MOST_INPUTS = 16
_LEAST_ROWS = 1000
_NOISE = 0.03  # of the largest gain, or of the largest response

_Rows = list[tuple[float, float, float]]
"""The frequency in Hz, the gain and the least real part at each point of a response."""


def linear_passivity(
    sets: Sequence[LoadSet], progress: Progress, most_states: float = math.inf
) -> tuple[LinearPassivity, dict[str, Vector]]:
    """The summary, and the frequency responses as columns."""
    points = []
    rows = []
    for done, loads in enumerate(sets):

        def advance(fraction: float, done: int = done) -> None:
            progress("linearizing the plant", (done + fraction) / len(sets))

        advance(0.0)
        try:
            judged, found = _under(loads, advance, most_states)
        except SimulationError as error:
            judged = PointPassivity(passive=None, reason=str(error).rstrip("."))
            found = []
        judged.time = loads.time
        points.append(judged)
        rows += [(loads.time, *row) for row in found]

    verdicts = {point.passive for point in points}
    summary = LinearPassivity(
        passive=False if False in verdicts else None if None in verdicts else True,
        output=sets[0].experiment.plant.port.passive_output,
        points=points,
    )
    return summary, dict(zip(_COLUMNS, np.array(rows).T, strict=True)) if rows else {}


def _under(
    loads: LoadSet, progress: Callable[[float], None], most_states: float
) -> tuple[PointPassivity, _Rows]:
    point = loads.loop().point
    if point.plant.order > most_states:
        raise NoEquilibrium("it has too many states to try here; run 'kpcosim check'")
    if doubt := plant_doubt(loads):
        judged, rows = _simulated(loads, doubt)
        judged.method = "simulation"
        return judged, rows
    plant = _passive_port(point, loads.experiment.plant.port)
    judged = judge(plant, found := response(plant, progress))
    judged.method = point.method
    judged.timed = point.timed
    return judged, [(p.frequency / math.tau, p.gain, p.real_part) for p in found.probes]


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


def _simulated(loads: LoadSet, doubt: str) -> tuple[PointPassivity, _Rows]:
    """From step responses, where the FMU's derivatives do not tell them."""
    point = loads.loop().point
    experiment = loads.experiment
    steps = small_step(point.rest.u)
    end = horizon(loads)
    if len(steps) > _MOST_INPUTS:
        reason = f"{doubt}, and it has too many inputs to simulate a step of each"
        return PointPassivity(passive=None, reason=reason), []
    times = np.linspace(0, end, max(round(end / experiment.clock.period), _LEAST_ROWS) + 1)
    rest = point.outputs.split(point.y[:, None])
    columns = []
    for step in np.diag(steps):
        outputs = point.outputs.split(step_response(loads, step, times[1:]).T / step.sum())
        columns.append(experiment.plant.port.z(rest, outputs))
    responses = np.transpose(columns)  # by time, output and input
    last = np.array_split(responses, 10)[-2:]
    size = abs(responses).max()
    if not size or abs(last[1].mean(axis=0) - last[0].mean(axis=0)).max() > _NOISE * size / 10:
        reason = f"{doubt}, and its simulated response to a step does not come to rest"
        return PointPassivity(passive=None, reason=reason), []

    # The taper keeps ripple at the end of the record from spreading over all frequencies.
    taper = np.sin(np.pi / 2 * np.minimum(5 * (1 - times[1:] / end), 1)) ** 2
    pulses = np.diff(responses, axis=0, prepend=0.0) * taper[:, None, None]
    frequencies = np.fft.rfftfreq(2 * len(pulses), times[1])[1 : len(pulses) // 5]
    G = np.fft.rfft(pulses, 2 * len(pulses), axis=0)[1 : len(pulses) // 5]
    lag = math.pi * frequencies * times[1]  # each difference stands for the middle of its interval
    G *= (np.cos(lag) - 1j * np.sin(lag))[:, None, None]
    gains = np.linalg.norm(G, 2, axis=(1, 2))
    real = np.linalg.eigvalsh((G + G.conj().swapaxes(1, 2)) / 2)[:, 0]
    first, after = stretches(real < -_NOISE * gains.max()).T
    bands = np.column_stack([frequencies[first], frequencies[after - 1]])
    if len(bands):
        found = f"a negative real part from {bands[0, 0]:.3g} to {bands[0, 1]:.3g} Hz"
    else:
        found = f"no negative real part up to {frequencies[-1]:.3g} Hz"
    reason = f"its response has {found}. This goes by simulation, because {doubt}"
    judged = PointPassivity(
        passive=not len(bands), reason=reason, bands=bands[:_MOST_LISTED].tolist()
    )
    shown = np.unique(np.geomspace(1, len(real), 400).astype(int)) - 1
    return judged, list(zip(frequencies[shown], gains[shown], real[shown], strict=True))
