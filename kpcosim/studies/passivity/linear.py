"""Whether an FMU's linearization is Krasovskii passive, under each set of loads.

Linearized, the map from u̇ to z = ẏ has the transfer matrix of the map from u to y. So the question
is whether that matrix is positive real.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from kpcosim.analysis.linear.linearization import OperatingPoint
from kpcosim.analysis.linear.load_sets import LoadSet
from kpcosim.analysis.metric.survey import has_memory
from kpcosim.analysis.verdict.confirmation import horizon, plant_mismatch, small_step, step_response
from kpcosim.base.protocols import Progress
from kpcosim.base.signals import Matrix, Vector, stretches
from kpcosim.errors import SimulationError
from kpcosim.numerics.equilibrium import NoEquilibrium
from kpcosim.plants.metric import TOLERANCE
from kpcosim.plants.ports import Port
from kpcosim.plants.state_model import StatePort
from kpcosim.studies.passivity.frequency import (
    LinearPlant,
    Response,
    has_active_marginal_pole,
    response,
    unstable_poles,
)
from kpcosim.studies.passivity.summary import LinearPassivity, PointPassivity

# The relative error of a Jacobian's entry: from the FMU's derivatives, and from finite differences.
_EXACT_ACCURACY = 1e-11
_DIFFERENCE_ACCURACY = 1e-6
_MOST_LISTED = 20
_MOST_BANDS_NAMED = 3
_COLUMNS = ("time", "frequency", "gain", "real_part")

# For a response that is simulated.
_MOST_INPUTS = 16  # each needs a run
_LEAST_ROWS = 1000
_NOISE = (
    0.03  # of the largest gain, or of the largest response: what a switched plant's ripple adds
)
_TAPERED_PARTS = 5  # the last of so many parts of the record fades out
_TRUSTED_PARTS = 5  # the first of so many parts of the spectrum has ten rows or more to a cycle
_PLOTTED_FREQUENCIES = 400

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
    passive: bool | None = False not in verdicts
    if passive and None in verdicts:
        passive = None
    summary = LinearPassivity(
        passive=passive,
        output=sets[0].experiment.plant.port.passive_output,
        points=points,
    )
    if not rows:
        return summary, {}
    return summary, dict(zip(_COLUMNS, np.array(rows).T, strict=True))


def derivative_mismatch(sets: Sequence[LoadSet], found: LinearPassivity | None) -> str | None:
    """How the FMU departs from its own derivatives, if it does. Then no metric can be trusted.

    A change by its own clock is no such fault, since the metric's points follow that.
    """
    suspects = list(sets[:1])
    if found:
        pairs = zip(sets, found.points, strict=True)
        suspects = [loads for loads, point in pairs if point.method == "simulation"]
    for loads in suspects:
        mismatch = plant_mismatch(loads) if loads.has_loop else None
        if mismatch:
            is_by_clock = loads.loop().point.timed and not has_memory(loads.experiment)
            return None if is_by_clock else mismatch
    return None


def _under(
    loads: LoadSet, progress: Callable[[float], None], most_states: float
) -> tuple[PointPassivity, _Rows]:
    point = loads.loop().point
    if point.plant.order > most_states:
        raise NoEquilibrium("it has too many states to try here; run 'kpcosim check'")
    if why_simulated := plant_mismatch(loads):
        judged, rows = _simulated(loads, why_simulated)
        judged.method = "simulation"
        judged.timed = point.timed
        return judged, rows
    plant = _passive_port(point, loads.experiment.plant.port)
    found = response(plant, progress)
    judged = judge(plant, found)
    judged.method = point.method
    judged.timed = point.timed
    return judged, [(p.frequency / math.tau, p.gain, p.real_part) for p in found.probes]


def judge(plant: LinearPlant, found: Response) -> PointPassivity:
    """Positive real: no unstable pole, no negative real part, and no active pole on the axis."""
    shown, hidden = unstable_poles(plant)
    bands = [
        [low / math.tau, high / math.tau if high < math.inf else None] for low, high in found.bands
    ]
    faults = []
    if shown.size:
        faults.append(f"it is unstable, with a mode that grows at {shown.real.max():.4g} 1/s")
    if bands:
        where = " and ".join(_band(*band) for band in bands[:_MOST_BANDS_NAMED])
        if len(bands) > _MOST_BANDS_NAMED:
            where += f" and in {len(bands) - _MOST_BANDS_NAMED} more bands"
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
    if isinstance(port, StatePort):  # a metric that fits may be that far from the exact one
        accuracy = max(accuracy, TOLERANCE)
    return LinearPlant(A, B, rows(C), rows(D), accuracy).balanced()


def _simulated(loads: LoadSet, why_simulated: str) -> tuple[PointPassivity, _Rows]:
    """From step responses, where the FMU's derivatives do not tell them."""
    if len(loads.loop().point.rest.u) > _MOST_INPUTS:
        reason = f"{why_simulated}, and it has too many inputs to simulate a step of each"
        return PointPassivity(passive=None, reason=reason), []
    end = horizon(loads)
    row_count = max(round(end / loads.experiment.clock.period), _LEAST_ROWS)
    times = np.linspace(0, end, row_count + 1)
    responses = _step_responses(loads, times[1:])
    if not _comes_to_rest(responses):
        reason = f"{why_simulated}, and its simulated response to a step does not come to rest"
        return PointPassivity(passive=None, reason=reason), []

    frequencies, G = _spectrum(times, responses)
    gains = np.linalg.norm(G, 2, axis=(1, 2))
    real = np.linalg.eigvalsh((G + G.conj().swapaxes(1, 2)) / 2)[:, 0]
    first, after = stretches(real < -_NOISE * gains.max()).T
    bands = np.column_stack([frequencies[first], frequencies[after - 1]])
    if len(bands):
        found = f"a negative real part from {bands[0, 0]:.3g} to {bands[0, 1]:.3g} Hz"
    else:
        found = f"no negative real part up to {frequencies[-1]:.3g} Hz"
    reason = f"its response has {found}. This goes by simulation, because {why_simulated}"
    judged = PointPassivity(
        passive=not len(bands), reason=reason, bands=bands[:_MOST_LISTED].tolist()
    )
    shown = np.unique(np.geomspace(1, len(real), _PLOTTED_FREQUENCIES).astype(int)) - 1
    return judged, list(zip(frequencies[shown], gains[shown], real[shown], strict=True))


def _step_responses(loads: LoadSet, times: Vector) -> Matrix:
    """Of the passive output to a small step of each input, per unit: by time, output and input."""
    point = loads.loop().point
    rest = point.outputs.split(point.y[:, None])
    columns = []
    for step in np.diag(small_step(point.rest.u)):
        outputs = point.outputs.split(step_response(loads, step, times).T / step.sum())
        columns.append(loads.experiment.plant.port.z(rest, outputs))
    return np.transpose(columns)


def _comes_to_rest(responses: Matrix) -> bool:
    """Whether the means of the last two tenths agree, to a tenth of the noise."""
    before, last = np.array_split(responses, 10)[-2:]
    drift = abs(last.mean(axis=0) - before.mean(axis=0)).max()
    size = abs(responses).max()
    return bool(size and drift <= _NOISE * size / 10)


def _spectrum(times: Vector, responses: Matrix) -> tuple[Vector, NDArray[np.complex128]]:
    """Frequencies in Hz, and G there: the Fourier transform of the step responses' differences.

    `times` are even, and have a 0 before those of the responses.
    """
    interval = times[1]
    # The taper keeps ripple at the end of the record from spreading over all frequencies.
    remaining = np.minimum(_TAPERED_PARTS * (1 - times[1:] / times[-1]), 1)
    taper = np.sin(np.pi / 2 * remaining) ** 2
    pulses = np.diff(responses, axis=0, prepend=0.0) * taper[:, None, None]
    trusted = slice(1, len(pulses) // _TRUSTED_PARTS)
    frequencies = np.fft.rfftfreq(2 * len(pulses), interval)[trusted]
    G = np.fft.rfft(pulses, 2 * len(pulses), axis=0)[trusted]
    lag = math.pi * frequencies * interval  # each difference stands for the middle of its interval
    G *= (np.cos(lag) - 1j * np.sin(lag))[:, None, None]
    return np.asarray(frequencies, dtype=float), G
