"""Passivity from an FMU's simulated step responses, where its derivatives do not tell them."""

import math

import numpy as np

from kpcosim.analysis.confirmation import horizon, small_step, step_response
from kpcosim.analysis.load_sets import LoadSet
from kpcosim.studies.passivity.summary import PointPassivity

_MOST_INPUTS, _LEAST_ROWS = 16, 1000
_NOISE = 0.03  # of the largest gain, or of the largest response


def simulated_passivity(
    loads: LoadSet, doubt: str
) -> tuple[PointPassivity, list[tuple[float, float, float]]]:
    """With the frequency, the gain and the least real part of each point of the response."""
    point, experiment = loads.loop().point, loads.experiment
    steps, end = small_step(point.rest.u), horizon(loads)
    because = f"This goes by simulation, because {doubt}"
    if len(steps) > _MOST_INPUTS:
        reason = f"{doubt}, and it has too many inputs to simulate a step of each"
        return PointPassivity(passive=None, reason=reason), []
    times = np.linspace(0, end, max(round(end / experiment.clock.period), _LEAST_ROWS) + 1)
    rest, columns = point.outputs.split(point.y[:, None]), []
    for step in np.diag(steps):
        outputs = point.outputs.split(step_response(loads, step, times[1:]).T / step.sum())
        columns.append(experiment.plant.port.z(rest, outputs))
    responses = np.transpose(columns)  # by time, output and input
    last, size = np.array_split(responses, 10)[-2:], abs(responses).max()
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
    active = real < -_NOISE * gains.max()
    edges = np.flatnonzero(np.diff(active, prepend=False, append=False))
    bands = np.column_stack([frequencies[edges[::2]], frequencies[edges[1::2] - 1]])
    if len(bands):
        found = (
            f"its response has a negative real part from {bands[0, 0]:.3g} to {bands[0, 1]:.3g} Hz"
        )
    else:
        found = f"its response has no negative real part up to {frequencies[-1]:.3g} Hz"
    judged = PointPassivity(
        passive=not len(bands), reason=f"{found}. {because}", bands=bands[:20].tolist()
    )
    shown = np.unique(np.geomspace(1, len(real), 400).astype(int)) - 1
    return judged, list(zip(frequencies[shown], gains[shown], real[shown], strict=True))
