"""What a run did between its rows: as a table of its envelope, and as a band around a curve."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kpcosim.analysis.figures.inputs import input_kinds
from kpcosim.base.signals import Indices, Matrix, Role, Vector, main_outputs, role_of, signal_of
from kpcosim.report.result import frame
from kpcosim.simulation.envelope import Envelope
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.peaks import Peaks
from kpcosim.simulation.simulation import Trajectory

if TYPE_CHECKING:
    from pandas import DataFrame

_VISIBLE = 0.003  # of a signal's range: about a pixel of its plot
_SOLVER_NOISE = 1e-7  # of its size
# The detector's bins are finer than a plot needs. They are joined to a width of at least:
_OF_ELAPSED = 0.03  # of the time since the last change,
_OF_RUN = 1 / 400  # but no more than this of the whole run,
_OF_PERIOD = 1 / 8  # and this of a period; under PWM, a whole one.
_INSTANT = 1e-6  # periods; a first bin so short holds the input from before the first sample
_PROBE_PERIODS = 61  # the detector looks into one period in so many, at least (peak_detector.h)
_ROUND_OFF = 1e-9  # of a value
_ALL_KEPT = 24  # elements of a signal; with more, the table would outgrow the rows
_RESOLVING_ROWS = 8  # in a period of the carrier, which draw the ripple's own shape
_IN_STEP = 1e-3  # of the carrier's period: far more than the rounding of the rows' times


class SignalRanges(NamedTuple):
    """A row for each stretch of time, and a column for each element. NaN where it is not kept."""

    edges: Vector
    """Of the stretches, in s: one more than there are of them."""

    lows: Matrix
    highs: Matrix

    def of(self, elements: slice | list[int]) -> "SignalRanges":
        """Over these elements together, as one column."""
        lows = np.fmin.reduce(self.lows[:, elements], axis=1, keepdims=True)
        highs = np.fmax.reduce(self.highs[:, elements], axis=1, keepdims=True)
        return SignalRanges(self.edges, lows, highs)

    def has(self, element: int) -> bool:
        return not np.isnan(self.lows[0, element])

    def with_rows(self, values: Matrix) -> Matrix:
        """Two rows: the lowest and the highest of each element, in these values too."""
        lowest = np.fmin(np.fmin.reduce(self.lows), values.min(axis=0))
        return np.array([lowest, np.fmax(np.fmax.reduce(self.highs), values.max(axis=0))])


def envelope_table(run: Trajectory, experiment: Experiment) -> "DataFrame | None":
    """Of the main outputs and u, where they go visibly beyond the rows. None if none does.

    Of many elements it has those that are the lowest or highest of their kind at some time. Where
    the rows alias the ripple, it has all, and also the middle of each output's samples.
    """
    peaks = run.peaks
    if peaks is None or peaks.envelope.bins < 2 or not len(run.rows):
        return None
    envelope = peaks.envelope
    period = experiment.clock.period
    firsts = _first_bins(peaks, period)
    edges = np.append(envelope.starts[firsts], envelope.ends[-1])
    names = ["start", "end"]
    columns = [edges[:-1], edges[1:]]
    for signal in (*main_outputs(envelope.signals), "u"):
        recorded = "u_mean" if signal == "u" and run.names("u_mean") else signal
        if not run.names(recorded):
            continue
        ranges = _joined(envelope, signal, firsts, edges)
        sides = {}
        if peaks.detection.pwm and peaks.at_samples and role_of(signal) is not Role.INPUT:
            at_samples = _joined(peaks.at_samples, signal, firsts, edges)
            ranges = _with_ripple(ranges, at_samples, _PROBE_PERIODS * period)
            if _rows_alias_ripple(run.times, experiment):
                sides["sampled"] = (at_samples.lows + at_samples.highs) / 2
        labels = np.array(run.names(signal))
        kept = np.arange(len(labels))
        if not sides and len(kept) > _ALL_KEPT:
            kinds = input_kinds(experiment) if signal == "u" else {}
            kept = _outermost(ranges, [kind.elements for kind in kinds.values()] or [kept.tolist()])
        if sides or _goes_beyond(ranges, run.times, run.signal(recorded)):
            sides |= {"lowest": ranges.lows, "highest": ranges.highs}
        for side, values in sides.items():
            names += [_side_column(column, side) for column in labels[kept].tolist()]
            columns.append(values[:, kept])
    return frame(np.column_stack(columns), names) if len(names) > 2 else None


def signal_ranges(envelope: "DataFrame | None", columns: list[str]) -> SignalRanges | None:
    """Of these columns of a run, if an `envelope_table` has them."""
    if envelope is None:
        return None
    lows = envelope.reindex(columns=[_side_column(column, "lowest") for column in columns])
    highs = envelope.reindex(columns=[_side_column(column, "highest") for column in columns])
    if not lows.columns.isin(envelope.columns).any():
        return None
    edges = np.append(envelope["start"], envelope["end"].iloc[-1])
    return SignalRanges(edges, lows.to_numpy(dtype=float), highs.to_numpy(dtype=float))


def unaliased(envelope: "DataFrame | None", columns: list[str], times: Vector) -> Matrix | None:
    """What to draw at these times in place of rows that alias the ripple. None if they do not."""
    if envelope is None or not columns or _side_column(columns[0], "sampled") not in envelope:
        return None
    centres = (envelope["start"] + envelope["end"]) / 2
    courses = (envelope[_side_column(column, "sampled")] for column in columns)
    return np.column_stack([np.interp(times, centres, course) for course in courses])


def envelope_caption(envelopes: Iterable["DataFrame | None"], signal: str) -> str:
    """For a chart of one signal in the runs that have these tables."""
    tables = [table for table in envelopes if table is not None]
    held = {signal_of(column) for table in tables for column in table.columns}
    caption = ""
    if f"{signal}_lowest" in held:
        caption = "A band reaches the lowest and highest values between the rows, with any ripple."
    if f"{signal}_sampled" in held:
        caption += (
            " The rows catch the ripple at changing phases, and would draw a wave that is not "
            "there. So the line is the middle of the samples in each short stretch."
        )
    return caption


def widened(
    times: Vector, low: Vector, high: Vector, ranges: SignalRanges
) -> tuple[Vector, Vector, Vector]:
    """Times, and two curves moved apart in each stretch until they reach the one column's range.

    A box for each stretch would draw a smooth course as stairs.
    """
    edges = ranges.edges
    stretches = np.arange(len(edges) - 1)
    of_rows = np.searchsorted(edges[1:-1], times, side="right")
    x = np.concatenate([edges[:-1], times, edges[1:]])
    stretch = np.concatenate([stretches, of_rows, stretches])
    order = np.lexsort((x, stretch))
    x = x[order]
    stretch = stretch[order]
    firsts = np.searchsorted(stretch, stretches)

    low = np.interp(x, times, low)
    high = np.interp(x, times, high)
    below = np.fmax(np.fmin.reduceat(low, firsts) - ranges.lows[:, 0], 0)
    above = np.fmax(ranges.highs[:, 0] - np.fmax.reduceat(high, firsts), 0)
    return x, low - below[stretch], high + above[stretch]


def _side_column(column: str, side: str) -> str:
    """`V_lowest[2]` of `V[2]`."""
    signal = signal_of(column)
    return f"{signal}_{side}{column.removeprefix(signal)}"


def _outermost(ranges: SignalRanges, groups: list[list[int]]) -> Indices:
    """The elements that are the lowest or the highest of their group in some stretch."""
    found = []
    for group in map(np.array, groups):
        for heights in (-ranges.lows[:, group], ranges.highs[:, group]):
            highest = heights.max(axis=1, keepdims=True)
            # The first that is as high, or round-off would choose among nodes that are alike.
            found.append(group[(heights >= highest - _ROUND_OFF * abs(highest)).argmax(axis=1)])
    return np.unique(found)


def _rows_alias_ripple(times: Vector, experiment: Experiment) -> bool:
    """Whether they are too few to draw it, and not a whole number of carrier periods apart."""
    in_a_period = max(modulator.carrier_periods for modulator in experiment.hardware.modulators)
    carriers = np.diff(times).max(initial=0) * in_a_period / experiment.clock.period
    is_in_step = abs(carriers - round(carriers)) < _IN_STEP
    return len(times) > 2 and carriers > 1 / _RESOLVING_ROWS and not is_in_step


def _first_bins(peaks: Peaks, period: float) -> Indices:
    """Of each stretch of the table."""
    starts = peaks.envelope.starts
    elapsed = abs(starts - peaks.detection.last_change)
    widths = np.minimum(_OF_ELAPSED * elapsed, _OF_RUN * peaks.envelope.ends[-1])
    widths = np.maximum(widths, period if peaks.detection.pwm else _OF_PERIOD * period)
    following = np.searchsorted(starts, starts + widths).tolist()
    firsts = []
    first = int(starts[1] < _INSTANT * period)
    while first < len(starts):
        firsts.append(first)
        first = max(following[first], first + 1)
    return np.array(firsts)


def _joined(envelope: Envelope, signal: str, firsts: Indices, edges: Vector) -> SignalRanges:
    firsts = np.minimum(firsts, max(envelope.bins - 1, 0))  # that of the samples ends sooner
    table = envelope.table[: max(envelope.bins, 1), :, envelope.signals[signal]]
    lows = np.fmin.reduceat(table[:, 0], firsts)
    return SignalRanges(edges, lows, np.fmax.reduceat(table[:, 1], firsts))


def _with_ripple(seen: SignalRanges, at_samples: SignalRanges, reach: float) -> SignalRanges:
    """The ripple of the periods that the detector has looked into, carried to those that follow.

    No value goes beyond the extremes that were seen within `reach` seconds.
    """
    edges = seen.edges
    firsts = np.searchsorted(edges[1:], edges[:-1] - reach)
    ends = np.searchsorted(edges[:-1], edges[1:] + reach)
    is_long = np.diff(edges) > reach  # and so has been looked into

    def upwards(highs: Matrix, sampled: Matrix) -> Matrix:
        ripple = highs - sampled
        found = highs.copy()
        for i in np.flatnonzero(~is_long):
            latest = ripple[firsts[i] : i + 1].max(axis=0)
            found[i] = np.fmin(sampled[i] + latest, highs[firsts[i] : ends[i]].max(axis=0))
        return found

    lows = -upwards(-seen.lows, -at_samples.lows)
    return SignalRanges(edges, lows, upwards(seen.highs, at_samples.highs))


def _goes_beyond(ranges: SignalRanges, times: Vector, values: Matrix) -> bool:
    """Whether some stretch visibly leaves the range of the rows in it and on both sides of it."""
    firsts = np.maximum(np.searchsorted(times, ranges.edges[:-1]) - 1, 0)
    afters = np.minimum(np.searchsorted(times, ranges.edges[1:]), len(times) - 1)
    lows = np.fmin.reduceat(values, firsts)
    highs = np.fmax.reduceat(values, firsts)
    for rows in (np.maximum(afters - 1, 0), afters):
        lows = np.fmin(lows, values[rows])
        highs = np.fmax(highs, values[rows])
    with np.errstate(invalid="ignore", over="ignore"):
        beyond = np.fmax(lows - ranges.lows, ranges.highs - highs).max(axis=0)
        span = highs.max(axis=0) - lows.min(axis=0)
        return bool((beyond > _VISIBLE * span + _SOLVER_NOISE * abs(highs).max(axis=0)).any())
