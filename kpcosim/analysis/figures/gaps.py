"""The largest difference between two runs, wherever it falls between their rows.

No run keeps all its samples. So the two envelopes tell where the gap may be larger than the rows
show, and both runs are made again with rows there: first at the samples, then between some of them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from kpcosim.analysis.figures.inputs import input_kinds, mean_input
from kpcosim.base.signals import Flags, Matrix, Vector
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.simulation import Simulation, Trajectory
from kpcosim.simulation.supply import supply_at

Indices = NDArray[np.intp]

_ACCURACY = 0.005
_NOISE = 1e-9  # of a signal's size
_VALUES, _LEAST_ROWS = 1 << 21, 10_000  # that one repeated run may record
_ROUNDS = 4
_WEIGHTS = (-4, -1.5, -0.5, 0.5, 1.5, 4)
_BEST = 4  # samples of each signal, and elements of it, that are looked into
_CHANGES, _SPREAD = 16, 12  # further ones: at changes, and spread over the run
_ROWS_BETWEEN = 1000  # with so few, every period can be looked into


def row_gaps(first: Trajectory, second: Trajectory, signals: list[str]) -> dict[str, float]:
    """The largest difference in each signal that both runs have, over the rows that both have."""
    return {name: float(gap.max()) for name, gap in _differences(first, second, signals).items()}


@dataclass
class GapSearch:
    """Between the sampled run and another. Each comes with the simulation that repeats it."""

    experiment: Experiment
    runs: tuple[Trajectory, Trajectory]
    simulations: tuple[Simulation, Simulation]
    only_samples: bool
    """True if one of the two has no values between the samples."""

    found: dict[str, float] = field(default_factory=dict)
    """By signal, and by each of `input_kinds`. Until `search` is done, it is that of the rows."""

    complete: bool = False
    """False if a larger gap may lie where the search has not been."""

    def __post_init__(self) -> None:
        clock = self.experiment.clock
        self._kinds = input_kinds(self.experiment)
        times = min((run.times for run in self.runs), key=len)
        self._row_samples = np.round(times / clock.period).astype(np.intp)
        self._row_samples[abs(times - self._row_samples * clock.period) > clock.slack] = -1
        # Between its samples, the rows of a discrete map lie on a straight line.
        is_map = self.runs[1].peaks and not self.runs[1].peaks.detection.may_split
        counted = self._row_samples >= 0 if is_map and self.only_samples else slice(None)
        gaps = self._gaps(self.runs[0], self.runs[1])
        self._note({name: gap[counted] for name, gap in gaps.items()})
        self._end = min(self._reached(run) for run in self.runs) if self.found else 0.0

    def search(self, progress: Callable[[float], None]) -> None:
        """Raises KeyboardInterrupt on Ctrl-C."""
        if not self.found or any(run.outcome.status == "failed" for run in self.runs):
            return
        first, counts, bounds = self._bins()
        most = max(_VALUES // len(self.runs[0].columns), _LEAST_ROWS)
        unseen = counts > 0
        promising = list[Indices]()
        for done in range(_ROUNDS + 1):
            excess = np.max([bound / self._enough(name) for name, bound in bounds.items()], axis=0)
            bins = np.flatnonzero(unseen & (excess > 1))
            if not len(bins) or done == _ROUNDS:
                break
            bins = bins[np.argsort(-excess[bins], kind="stable")]
            taken = bins[: max(1, np.searchsorted(np.cumsum(counts[bins]), most))]
            unseen[taken] = False
            samples = _ranges(first[taken], np.minimum(counts[taken], most))
            if (pair := self._at_samples(samples, progress)) is None:
                return
            promising.append(self._promising(samples, pair))
        self.complete = not len(bins) and bool(counts[~unseen].max(initial=0) <= most)
        if promising and not self.only_samples:
            times = self._between(np.unique(np.concatenate(promising)))
            self.complete &= self._repeat(times, progress) is not None

    def _reached(self, run: Trajectory) -> float:
        """A run that ends early may do so a little sooner with other rows."""
        early = run.outcome.status != "completed"
        return max(run.times[-1], run.outcome.time - early * self.experiment.clock.period)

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
        signal, elements = self._part(name)
        size = abs(_values(self.runs[0], signal)[[0, -1]][:, elements]).max()
        return float((1 + _ACCURACY) * self.found[name] + _NOISE * size + 1e-300)

    def _bins(self) -> tuple[Indices, Indices, dict[str, Vector]]:
        """The first sample and the count of samples around each bin, and a bound on its gaps."""
        own, other = (run.peaks for run in self.runs)
        assert own is not None and other is not None
        a = own.envelope
        b = other.envelope
        period = self.experiment.clock.period
        count = min(a.bins, b.bins)
        last = math.floor(self._end / period + 1e-9)
        first = np.floor(a.starts[:count] / period).astype(np.intp)
        counts = np.minimum(np.ceil(a.ends[:count] / period), last).astype(np.intp) + 1 - first
        events = np.searchsorted(a.starts, self.experiment.timeline.event_times, side="right")
        uneventful = ~np.isin(np.arange(count), [events - 1, events])
        bounds = {}
        for name in self.found:
            signal, elements = self._part(name)
            sides = (a.lowest, a.highest, b.lowest, b.highest)
            low_a, high_a, low_b, high_b = (side(signal)[:count, elements].T for side in sides)
            # A bin that moves may bulge between its points, by less than it moves.
            bound = np.maximum(high_a - low_b, high_b - low_a) + (high_a - low_a)
            steady = _steady(low_a, high_a) & _steady(low_b, high_b) & uneventful
            at_edges = np.maximum(abs(high_a - high_b), abs(low_a - low_b))
            lag = (high_b - low_b) / np.maximum(counts - 2, 1)  # what a held u may fall behind
            lag *= signal == "u" and not self.only_samples
            bound = np.where(steady, np.minimum(bound, 2 * at_edges + lag), bound)
            if signal == "u":
                bound *= own.detection.running[:count, elements].T
            bounds[name] = np.nan_to_num(bound.max(axis=0), nan=np.inf)
            if own.detection.pwm and not self.only_samples:  # the ripple shows in few bins
                bounds[name] += bounds[name].max()
        return first, counts.clip(0), bounds

    def _at_samples(
        self, samples: Indices, progress: Callable[[float], None]
    ) -> tuple[Trajectory, Trajectory] | None:
        rows = np.flatnonzero(np.isin(self._row_samples, samples))
        if len(rows) != len(samples):
            return self._repeat(samples.astype(float) * self.experiment.clock.period, progress)
        a, b = (Trajectory(r.columns, r.rows[rows], r.outcome, r.compiled) for r in self.runs)
        return a, b

    def _repeat(
        self, times: Vector, progress: Callable[[float], None]
    ) -> tuple[Trajectory, Trajectory] | None:
        """None if one of them fails."""
        # A run has a row at time 0, and a length.
        first = 1 if times[0] else 0
        all_times = np.concatenate([[0.0] * first, times, [self._end] * (not times[-1])])
        if not all_times[-1]:
            return None
        a, b = (each.recording(all_times).trial(progress) for each in self.simulations)
        if "failed" in (a.outcome.status, b.outcome.status):
            return None
        rows = slice(first, min(len(a.rows), len(b.rows), first + len(times)))
        a, b = (Trajectory(r.columns, r.rows[rows], r.outcome, r.compiled) for r in (a, b))
        self._note(self._gaps(a, b))
        return a, b

    def _promising(self, samples: Indices, pair: tuple[Trajectory, Trajectory]) -> Indices:
        """The periods in which the gap may be largest."""
        if len(samples) * self._pieces() <= _ROWS_BETWEEN or len(pair[0].rows) < 3:
            return samples
        chosen = [np.linspace(0, len(pair[0].rows) - 1, _SPREAD).astype(np.intp)]
        follows = (np.diff(samples[: len(pair[0].rows)]) == 1)[:, None]
        pushes = np.diff(_values(pair[1], "u"), axis=0) * follows
        for name, elements in map(self._part, self.found):
            own, other = (_values(run, name)[:, elements] for run in pair)
            gap = own - other
            moves = np.diff(other, axis=0) * follows
            push_of = pushes[:, elements]
            # A held u falls behind by all that the other moves. An output bulges by its bend.
            more = -moves if name == "u" else np.diff(moves, axis=0, prepend=0) / 8
            score = np.maximum(abs(gap[:-1] + more), abs(gap[1:]) * (name != "u"))
            if name == "u":
                score *= self._acts(pair[0].times[:-1])[:, elements]
            chosen.append(np.argsort(score.max(axis=1))[-_BEST:])
            for i in np.argsort(score.max(axis=0))[-_BEST:]:
                # It also bulges by some multiple of how far u falls behind.
                mean = gap[:-1, i] + gap[1:, i]
                push = push_of[:, min(i, push_of.shape[1] - 1)]
                push = push * abs(mean).max() / max(abs(push).max(), 1e-300)
                mixes = [abs(mean + weight * push).argmax() for weight in _WEIGHTS]
                chosen.append(np.array([score[:, i].argmax(), *mixes]))
        u = mean_input(pair[0])  # which sets the size of the ripple
        chosen.append(np.array([u.max(axis=1).argmax(), u.min(axis=1).argmin()]))
        return samples[np.concatenate(chosen)]

    def _pieces(self) -> int:
        """Into which a period is cut."""
        peaks = self.runs[0].peaks
        actuator = self.experiment.hardware.actuator
        modulator = actuator and actuator.modulator
        ripple = min(256 * modulator.carrier_periods + 1, 4099) if modulator else 16
        return max(ripple, min(peaks.most_looks if peaks else 0, 1024))

    def _between(self, samples: Indices) -> Vector:
        clock = self.experiment.clock
        pieces = self._pieces()
        changes = np.array([0.0, *self.experiment.timeline.event_times[:_CHANGES]])
        after = np.floor(changes / clock.period + 1e-9)[:, None] + np.arange(3)
        shares = np.append(np.arange(pieces) / pieces, 0.999)
        even = (np.union1d(samples, after)[:, None] + shares) * clock.period
        soon = changes[:, None] + clock.period * np.append(0, np.geomspace(1e-4, 1, 40))
        times = np.unique(np.append(even, soon))
        apart = np.diff(times, prepend=-np.inf) > max(1e-5 * clock.period, 16 * clock.slack)
        return np.asarray(times[apart & (times <= self._end)])


def _values(run: Trajectory, name: str) -> Matrix:
    return mean_input(run) if name == "u" else run.signal(name)


def _differences(first: Trajectory, second: Trajectory, signals: list[str]) -> dict[str, Matrix]:
    rows = min(len(first.rows), len(second.rows))
    pairs = {name: (_values(first, name), _values(second, name)) for name in signals if rows}
    return {
        name: abs(a[:rows] - b[:rows])
        for name, (a, b) in pairs.items()
        if a.size and a.shape[1] == b.shape[1]
    }


def _steady(low: Matrix, high: Matrix) -> NDArray[np.bool_]:
    """The bins that a signal crosses from edge to edge, at about the pace of those beside them."""
    rises = high[:, :-1] == low[:, 1:]
    falls = low[:, :-1] == high[:, 1:]
    through = (rises[:, :-1] & rises[:, 1:]) | (falls[:, :-1] & falls[:, 1:])
    moves = high - low
    steady = np.zeros(low.shape, dtype=bool)
    steady[:, 1:-1] = through & (moves[:, 1:-1] <= 2 * np.maximum(moves[:, :-2], moves[:, 2:]))
    return steady


def _ranges(first: Indices, counts: Indices) -> Indices:
    """The whole numbers in any of these ranges, in order."""
    offsets = np.repeat(first - (np.cumsum(counts) - counts), counts)
    return np.unique(offsets + np.arange(counts.sum()))
