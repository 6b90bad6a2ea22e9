"""The largest difference between two runs, wherever it falls between their rows.

The two envelopes tell where the gap may be larger than the rows show, and both runs are made again
with rows there: first at the samples, then between some of them. A run that is small enough keeps
all its samples, and so spares the first of those.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from kpcosim.analysis.dissipation.samples import sample_count
from kpcosim.analysis.figures.inputs import input_kinds, mean_input
from kpcosim.base.signals import Flags, Indices, Matrix, Vector
from kpcosim.simulation.envelope import Envelope
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.simulation import Simulation, Trajectory
from kpcosim.simulation.supply import supply_at

_ACCURACY = 0.005  # of a gap: a bin that cannot raise it by more is not searched
_SOLVER_NOISE = 1e-9  # of a signal's size
_TINY = 1e-300  # stands for zero in a divisor
_SAMPLE_SLACK = 1e-9  # of a period, for a time that is rounded to just before its sample

# Limits on the work.
_MOST_VALUES = 1 << 21  # that one run may record for this
_LEAST_ROWS = 10_000  # that it may record however wide it is
_ROUNDS = 4
_ELEMENTS_AT_ONCE = 16  # so that their bins stay in the processor's cache
_ROWS_BETWEEN = 1000  # with so few, every period can be looked into

# The periods to look into, where there are too many.
_BEST = 4  # samples of each signal, and elements of it
_CHANGES = 16  # events, each with the three periods after it
_SPREAD = 12  # evenly over the run
_LAG_WEIGHTS = (-4, -1.5, -0.5, 0.5, 1.5, 4)  # guesses at how far a held u bends an output

# The pieces into which a period is cut.
_PIECES = 16  # enough for a parabola's peak to 0.4%
_PIECES_OF_CARRIER = 256  # the ripple has corners
_MOST_RIPPLE_PIECES = 4099  # a prime, so that it keeps step with no carrier
_MOST_LOOK_PIECES = 1024
_JUST_BEFORE_SAMPLE = 0.999  # of a period, where a held u has fallen behind most

Pair = tuple[Trajectory, Trajectory]


def row_gaps(first: Trajectory, second: Trajectory, signals: list[str]) -> dict[str, float]:
    """The largest difference in each signal that both runs have, over the rows that both have."""
    return {name: float(gap.max()) for name, gap in _differences(first, second, signals).items()}


def samples_worth_keeping(simulation: Simulation) -> int:
    """So many of the first samples a run should keep beside its rows: all of them, or none."""
    clock = simulation.loop.clock
    count = sample_count(clock)
    has_them = len(clock.row_times) >= count
    return 0 if has_them or count * len(simulation.loop.columns) > _MOST_VALUES else count


@dataclass
class GapSearch:
    """Between the sampled run and another. Each comes with the simulation that repeats it."""

    experiment: Experiment
    runs: tuple[Trajectory, Trajectory]
    simulations: tuple[Simulation, Simulation]
    only_samples: bool
    """True if one of the two has no values between the samples."""

    kept: tuple[Trajectory | None, Trajectory | None] = (None, None)
    """Each run with a row at each of its first samples, if it has kept those."""

    found: dict[str, float] = field(default_factory=dict)
    """By signal, and by each of `input_kinds`. Until `search` is done, it is that of the rows."""

    complete: bool = False
    """False if a larger gap may lie where the search has not been."""

    def __post_init__(self) -> None:
        self._kinds = input_kinds(self.experiment)
        self._row_samples = self._sample_of_each_row()
        gaps = self._gaps(*self.runs)
        other = self.runs[1].peaks
        if self.only_samples and other and not other.detection.may_split:
            # Between its samples, the rows of a discrete map lie on a straight line.
            gaps = {name: gap[self._row_samples >= 0] for name, gap in gaps.items()}
        self._note(gaps)
        self._end = min(self._reached(run) for run in self.runs) if self.found else 0.0

    def search(self, progress: Callable[[float], None]) -> None:
        """Each round records the samples of the bins that may hold the largest gaps.

        Raises KeyboardInterrupt on Ctrl-C.
        """
        if not self.found or any(run.outcome.status == "failed" for run in self.runs):
            return
        first, counts, bounds = self._bins()
        most_rows = max(_MOST_VALUES // len(self.runs[0].columns), _LEAST_ROWS)
        unseen = counts > 0
        promising = list[Indices]()
        searched = list[Indices]()
        for _ in range(_ROUNDS):
            bins = self._open_bins(bounds, unseen)
            if not len(bins):
                break
            fitting = np.searchsorted(np.cumsum(counts[bins]), most_rows)
            taken = bins[: max(1, fitting)]
            unseen[taken] = False
            samples = _ranges(first[taken], np.minimum(counts[taken], most_rows))
            pair = self._at_samples(samples, progress)
            if pair is None:
                return
            if not self.only_samples:
                searched.append(samples)
                promising.append(self._promising(samples, pair))

        seen_whole = bool(counts[~unseen].max(initial=0) <= most_rows)
        self.complete = seen_whole and not len(self._open_bins(bounds, unseen))
        if promising:
            times = self._between(np.unique(np.concatenate(promising)), np.concatenate(searched))
            if self._between_samples(times, progress) is None:
                self.complete = False

    def _sample_of_each_row(self) -> Indices:
        """−1 for a row between two samples."""
        clock = self.experiment.clock
        times = min((run.times for run in self.runs), key=len)
        samples = np.round(times / clock.period).astype(np.intp)
        samples[abs(times - samples * clock.period) > clock.slack] = -1
        return samples

    def _open_bins(self, bounds: dict[str, Vector], unseen: Flags) -> Indices:
        """Those that may hold a larger gap than is found so far, the likeliest first."""
        excess = np.max([bound / self._enough(name) for name, bound in bounds.items()], axis=0)
        bins = np.flatnonzero(unseen & (excess > 1))
        return bins[np.argsort(-excess[bins], kind="stable")]

    def _reached(self, run: Trajectory) -> float:
        """A run that ends early may do so a little sooner with other rows."""
        end = run.outcome.time
        if run.outcome.status != "completed":
            end -= self.experiment.clock.period
        return max(run.times[-1], end)

    def _gaps(self, first: Trajectory, second: Trajectory) -> dict[str, Matrix]:
        gaps = _differences(first, second, [*self.experiment.plant.outputs, "u"])
        if "u" in gaps:
            gaps["u"] *= self._acts(first.times[: len(gaps["u"])])
        return gaps

    def _acts(self, times: Vector) -> Flags:
        """For each input. That of a stopped converter does not, and so has no gap."""
        return supply_at(self.experiment, times)[1]

    def _note(self, gaps: dict[str, Matrix]) -> None:
        if "u" in gaps:
            gaps = gaps | {name: gaps["u"][:, kind.elements] for name, kind in self._kinds.items()}
        for name, gap in gaps.items():
            self.found[name] = max(self.found.get(name, 0.0), float(gap.max(initial=0.0)))

    def _part(self, name: str) -> tuple[str, list[int] | slice]:
        """The signal of a gap, and its elements that count."""
        return ("u", self._kinds[name].elements) if name in self._kinds else (name, slice(None))

    def _enough(self, name: str) -> float:
        """The bound up to which a bin need not be searched."""
        signal, elements = self._part(name)
        size = abs(_values(self.runs[0], signal)[[0, -1]][:, elements]).max()
        return float((1 + _ACCURACY) * self.found[name] + _SOLVER_NOISE * size + _TINY)

    def _bins(self) -> tuple[Indices, Indices, dict[str, Vector]]:
        """The first sample and the count of samples around each bin, and a bound on its gaps."""
        sampled = self.runs[0].peaks
        other = self.runs[1].peaks
        assert sampled is not None and other is not None
        envelope = sampled.envelope
        period = self.experiment.clock.period
        count = min(envelope.bins, other.envelope.bins)
        last_sample = math.floor(self._end / period + _SAMPLE_SLACK)
        first = np.floor(envelope.starts[:count] / period).astype(np.intp)
        last = np.minimum(np.ceil(envelope.ends[:count] / period), last_sample).astype(np.intp)
        counts = last + 1 - first
        events = np.searchsorted(envelope.starts, self.experiment.timeline.event_times, "right")
        uneventful = ~np.isin(np.arange(count), [events - 1, events])

        def bound_of(signal: str, elements: Indices) -> Vector:
            low_a, high_a = _sides(envelope, signal, elements, count)
            low_b, high_b = _sides(other.envelope, signal, elements, count)
            # A bin that moves may bulge between its points, by less than it moves.
            bound = np.maximum(high_a - low_b, high_b - low_a) + (high_a - low_a)

            # Where both cross a bin steadily, the gap inside is like that at its edges.
            steady = _steady(low_a, high_a) & _steady(low_b, high_b) & uneventful
            steady_bound = 2 * np.maximum(abs(high_a - high_b), abs(low_a - low_b))
            if signal == "u" and not self.only_samples:  # a held u falls behind within a period
                steady_bound += (high_b - low_b) / np.maximum(counts - 2, 1)
            bound = np.where(steady, np.minimum(bound, steady_bound), bound)

            if signal == "u":
                bound *= sampled.detection.running[:count, elements].T
            return np.asarray(bound.max(axis=0))

        bounds = {}
        for name in self.found:
            signal, part = self._part(name)
            elements = np.arange(envelope.signals.sizes[signal])[part]
            groups = np.array_split(elements, math.ceil(len(elements) / _ELEMENTS_AT_ONCE))
            largest = np.max([bound_of(signal, group) for group in groups], axis=0)
            bounds[name] = np.nan_to_num(largest, nan=np.inf)
            if sampled.detection.pwm and not self.only_samples:  # the ripple shows in few bins
                bounds[name] += bounds[name].max()
        return first, counts.clip(0), bounds

    def _at_samples(self, samples: Indices, progress: Callable[[float], None]) -> Pair | None:
        """Both runs with a row at each of these samples. They are repeated only if need be."""
        rows = np.flatnonzero(np.isin(self._row_samples, samples))
        if len(rows) == len(samples):
            return _with_rows(self.runs[0], rows), _with_rows(self.runs[1], rows)
        times = samples.astype(float) * self.experiment.clock.period
        pair = []
        for simulation, kept in zip(self.simulations, self.kept, strict=True):
            if kept and samples[-1] < len(kept.rows):
                pair.append(_with_rows(kept, samples))
            elif repeated := self._repeated(simulation, times, progress):
                pair.append(repeated)
            else:
                return None
        return self._noted(*pair)

    def _between_samples(self, times: Vector, progress: Callable[[float], None]) -> Pair | None:
        """Both runs with a row at each of these times. None if one of them fails."""
        first, second = (self._repeated(each, times, progress) for each in self.simulations)
        return self._noted(first, second) if first and second else None

    def _noted(self, first: Trajectory, second: Trajectory) -> Pair:
        """The rows that both have, once their gaps are noted."""
        rows = slice(min(len(first.rows), len(second.rows)))
        pair = _with_rows(first, rows), _with_rows(second, rows)
        self._note(self._gaps(*pair))
        return pair

    def _repeated(
        self, simulation: Simulation, times: Vector, progress: Callable[[float], None]
    ) -> Trajectory | None:
        """With rows at these times alone. None if it fails."""
        # A run has a row at time 0, and a length.
        all_times = times
        first = 0
        if times[0] != 0:
            all_times = np.append(0.0, times)
            first = 1
        if times[-1] == 0:
            all_times = np.append(all_times, self._end)
        if all_times[-1] == 0:
            return None

        run = simulation.without_peaks().recording(all_times).trial(progress)
        if run.outcome.status == "failed":
            return None
        return _with_rows(run, slice(first, first + len(times)))

    def _promising(self, samples: Indices, pair: Pair) -> Indices:
        """The periods in which the gap may be largest."""
        row_count = len(pair[0].rows)
        if len(samples) * self._pieces() <= _ROWS_BETWEEN or row_count < 3:
            return samples
        chosen = [np.linspace(0, row_count - 1, _SPREAD).astype(np.intp)]
        consecutive = (np.diff(samples[:row_count]) == 1)[:, None]
        input_moves = np.diff(_values(pair[1], "u"), axis=0) * consecutive
        for signal, elements in map(self._part, self.found):
            other = _values(pair[1], signal)[:, elements]
            gap = _values(pair[0], signal)[:, elements] - other
            moves = np.diff(other, axis=0) * consecutive
            if signal == "u":  # a held u falls behind by all that the other moves
                score = abs(gap[:-1] - moves) * self._acts(pair[0].times[:-1])[:, elements]
            else:  # an output bulges by an eighth of its second difference
                bulge = np.diff(moves, axis=0, prepend=0) / 8
                score = np.maximum(abs(gap[:-1] + bulge), abs(gap[1:]))
            chosen.append(np.argsort(score.max(axis=1))[-_BEST:])

            lags = input_moves[:, elements]
            for i in np.argsort(score.max(axis=0))[-_BEST:]:
                lag = lags[:, min(i, lags.shape[1] - 1)]
                chosen.append(np.array([score[:, i].argmax(), *_peaks_with_lag(gap[:, i], lag)]))
        u = mean_input(pair[0])  # which sets the size of the ripple
        chosen.append(np.array([u.max(axis=1).argmax(), u.min(axis=1).argmin()]))
        return samples[np.concatenate(chosen)]

    def _pieces(self) -> int:
        """Into which a period is cut."""
        pieces = _PIECES
        if modulators := self.experiment.hardware.modulators:
            carriers = max(modulator.carrier_periods for modulator in modulators)
            pieces = min(_PIECES_OF_CARRIER * carriers + 1, _MOST_RIPPLE_PIECES)
        peaks = self.runs[0].peaks
        looks = peaks.most_looks if peaks else 0
        return max(pieces, min(looks, _MOST_LOOK_PIECES))

    def _between(self, samples: Indices, searched: Indices) -> Vector:
        """Times inside the periods of these samples, and just after each change that may matter.

        One does not if none of the samples after it had to be `searched`, as at a start at rest.
        """
        clock = self.experiment.clock
        pieces = self._pieces()
        changes = np.array([0.0, *self.experiment.timeline.event_times[:_CHANGES]])
        after_changes = np.floor(changes / clock.period + _SAMPLE_SLACK)[:, None] + np.arange(3)
        may_matter = np.isin(after_changes, searched).any(axis=1)
        changes = changes[may_matter]
        after_changes = after_changes[may_matter]
        shares = np.append(np.arange(pieces) / pieces, _JUST_BEFORE_SAMPLE)
        even = (np.union1d(samples, after_changes)[:, None] + shares) * clock.period
        # A mode far faster than the sampling shows only just after a change.
        soon = changes[:, None] + clock.period * np.append(0, np.geomspace(1e-4, 1, 40))
        times = np.unique(np.append(even, soon))
        shortest_step = max(1e-5 * clock.period, 16 * clock.slack)
        is_distinct = np.diff(times, prepend=-np.inf) > shortest_step
        return np.asarray(times[is_distinct & (times <= self._end)])


def _values(run: Trajectory, name: str) -> Matrix:
    return mean_input(run) if name == "u" else run.signal(name)


def _with_rows(run: Trajectory, rows: Indices | slice) -> Trajectory:
    """Stored by columns, since NumPy is many times faster along a long axis."""
    chosen = run.rows[rows] if isinstance(rows, slice) else run.rows.take(rows, axis=0)
    return Trajectory(run.columns, np.asfortranarray(chosen), run.outcome, run.compiled)


def _differences(first: Trajectory, second: Trajectory, signals: list[str]) -> dict[str, Matrix]:
    rows = min(len(first.rows), len(second.rows))
    differences = {}
    for name in signals:
        a = _values(first, name)[:rows]
        b = _values(second, name)[:rows]
        if a.size and a.shape == b.shape:
            differences[name] = abs(a - b)
    return differences


def _sides(envelope: Envelope, signal: str, elements: Indices, bins: int) -> tuple[Matrix, Matrix]:
    """The lowest and the highest values of the first bins, a row for each element."""
    return envelope.lowest(signal)[:bins, elements].T, envelope.highest(signal)[:bins, elements].T


def _steady(low: Matrix, high: Matrix) -> Flags:
    """The bins that a signal crosses from edge to edge, at about the pace of those beside them."""
    rises = high[:, :-1] == low[:, 1:]
    falls = low[:, :-1] == high[:, 1:]
    through = (rises[:, :-1] & rises[:, 1:]) | (falls[:, :-1] & falls[:, 1:])
    moves = high - low
    steady = np.zeros(low.shape, dtype=bool)
    steady[:, 1:-1] = through & (moves[:, 1:-1] <= 2 * np.maximum(moves[:, :-2], moves[:, 2:]))
    return steady


def _peaks_with_lag(gap: Vector, lag: Vector) -> list[np.intp]:
    """The periods with the largest gap, if that bulges by some multiple of how far u lags."""
    middle = gap[:-1] + gap[1:]
    scaled_lag = lag * abs(middle).max() / max(abs(lag).max(), _TINY)
    return [abs(middle + weight * scaled_lag).argmax() for weight in _LAG_WEIGHTS]


def _ranges(first: Indices, counts: Indices) -> Indices:
    """The whole numbers in any of these ranges, in order."""
    offsets = np.repeat(first - (np.cumsum(counts) - counts), counts)
    numbers = np.sort(offsets + np.arange(counts.sum()))
    return numbers[np.diff(numbers, prepend=-1) > 0]  # several times quicker than np.unique
