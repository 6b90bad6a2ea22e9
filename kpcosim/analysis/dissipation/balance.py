"""The dissipation identity along one run: a row for each window, and what the rows come to."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from kpcosim.analysis.dissipation.samples import breaking, first_sample, steady
from kpcosim.analysis.dissipation.terms import Terms
from kpcosim.analysis.figures.inputs import mean_input
from kpcosim.base.records import Record
from kpcosim.base.signals import Indices, Matrix, Vector
from kpcosim.plants.grid import LOADS
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.simulation import Trajectory

COLUMNS = (
    "storage",
    "storage_rate",
    "supply",
    "dissipation",
    "residual",
    "lyapunov",
    "lyapunov_rate",
)

_CHUNK_VALUES = 1 << 16  # that are worked on at once, so that they stay in the processor's cache
_NOTICEABLE = 1e-9  # of a term's largest value in the run: less is the solver's tolerance
_LAST_DIGITS = 64  # units in the last place, that an implicit step may leave wrong
_AT_REST = 1e-9  # of a signal's size

# A table of more windows than this is thinned to about as many.
_TABLE_ROWS = 5000
_TABLE_BINS = 900  # each gives up to three rows
_TABLE_STARTS = 5
_TABLE_AFTER_A_START = 400


class BalanceFigures(Record):
    """With no window, all but the first three are None."""

    windows: int
    windows_left_out: int
    at_rest: bool
    largest_storage: float | None = None
    largest_supply: float | None = None
    largest_dissipation: float | None = None
    largest_residual: float | None = None
    largest_lyapunov: float | None = None
    largest_residual_time: float | None = None
    round_off: float | None = None
    relative_residual: float | None = None
    violations: int | None = None
    lyapunov_rises: int | None = None
    relative_lyapunov_rise: float | None = None


@dataclass(frozen=True)
class Balance:
    rows: Indices
    """The run's row at which each window begins."""

    columns: Mapping[str, Vector]
    """`time` and COLUMNS, with a value for each window."""

    round_off: Vector
    left_out: int
    at_rest: bool
    period: float

    def figures(self) -> BalanceFigures:
        if not len(self.rows):
            return BalanceFigures(windows=0, windows_left_out=self.left_out, at_rest=self.at_rest)
        column = self.columns
        noise = _LAST_DIGITS * self.round_off
        peak = {name: float(abs(column[name]).max()) for name in COLUMNS}
        excess = column["storage_rate"] - column["supply"]
        rise = column["lyapunov_rate"] * self.period
        broken = excess > noise + _NOTICEABLE * max(peak["dissipation"], peak["supply"])
        rising = rise > noise * self.period + _NOTICEABLE * peak["lyapunov"]
        if self.at_rest:  # all terms are round-off
            broken[:] = False
            rising[:] = False
        comparable = peak["dissipation"] > 0 and not self.at_rest
        return BalanceFigures(
            windows=len(self.rows),
            windows_left_out=self.left_out,
            at_rest=self.at_rest,
            largest_storage=peak["storage"],
            largest_supply=peak["supply"],
            largest_dissipation=peak["dissipation"],
            largest_residual=peak["residual"],
            largest_lyapunov=peak["lyapunov"],
            largest_residual_time=column["time"][abs(column["residual"]).argmax()],
            round_off=self.round_off.max(),
            relative_residual=peak["residual"] / peak["dissipation"] if comparable else None,
            violations=int(broken.sum()),
            lyapunov_rises=int(rising.sum()),
            relative_lyapunov_rise=rise.max() / peak["lyapunov"] if rising.any() else 0.0,
        )

    def thinned(self, experiment: Experiment) -> dict[str, Vector]:
        """A bounded choice of the windows: those just after events, and each stretch's extremes."""
        times = self.columns["time"]
        if len(times) <= _TABLE_ROWS:
            return dict(self.columns)
        events = np.array([0.0, *experiment.timeline.event_times][:_TABLE_STARTS])
        starts = np.searchsorted(times, events - experiment.clock.slack)
        after_starts = starts[:, None] + np.arange(_TABLE_AFTER_A_START)
        kept = [after_starts.ravel(), np.array([len(times) - 1])]
        edges = np.unique(np.searchsorted(times, np.linspace(times[0], times[-1], _TABLE_BINS)))
        bins = np.searchsorted(edges, np.arange(len(times)), side="right") - 1
        for name in ("residual", "dissipation", "lyapunov"):
            size = np.nan_to_num(abs(self.columns[name]))
            peaks = np.flatnonzero(size == np.maximum.reduceat(size, edges)[bins])
            _, first_of_bin = np.unique(bins[peaks], return_index=True)
            kept.append(peaks[first_of_bin])
        chosen = np.unique(np.minimum(np.concatenate(kept), len(times) - 1))
        return {name: values[chosen] for name, values in self.columns.items()}


def has_storage(experiment: Experiment) -> bool:
    """Without one of the law's, the Lyapunov function is the plant's storage alone."""
    control = experiment.controller
    return control.is_one_task and control.only.design.defines("storage")


def balance(experiment: Experiment, run: Trajectory) -> Balance:
    """The terms of ΔS = −W + Δuᵀz. S is in W/s, and the others in W/s².

    A run's rows must lie on samples. Each three consecutive ones are a window, and it counts if
    no load, reference or breaker moves in it.
    """
    assert experiment.plant.nominal is not None
    clock = experiment.clock
    period = clock.period
    timeline = experiment.timeline
    grid = experiment.plant.grid
    terms = Terms(experiment.plant.nominal, period)
    # Stored by columns, since NumPy is many times faster along a long axis.
    signals = {name: np.asfortranarray(run.signal(name)) for name in terms.signals}
    u = np.asfortranarray(_acting_input(experiment, run))

    samples = first_sample(clock, run.times)
    whole = np.flatnonzero(samples[2:] - samples[:-2] == 2)
    rows = whole[steady(timeline, run.times[whole], 2 * period, clock.slack)]
    if grid and grid.switches:
        rows = rows[~breaking(timeline, run.times[rows], grid.breaker_time, clock)]

    law_storage = np.zeros(len(samples))
    if len(rows) and has_storage(experiment):
        law_storage = _law_storage(experiment, run, signals)

    def evaluate(first: int, end: int) -> Matrix:
        """A row for each of COLUMNS, and one of the round-off, for the windows from these rows."""
        k, next_k, last_k = (slice(first + ahead, end + ahead) for ahead in range(3))
        a = {name: x[k] for name, x in signals.items()}
        b = {name: x[next_k] for name, x in signals.items()}
        c = {name: x[last_k] for name, x in signals.items()}
        loads = {}
        if grid:
            loads = {name: timeline.course(name, run.times[k], clock.slack) for name in LOADS}

        S = terms.storage(a, b)
        rate = terms.storage_rate(a, b, c)
        W = terms.dissipation(a, c, loads)
        z = terms.z(a, b, c)
        supply = ((u[next_k] - u[k]) * z).sum(axis=1) / period
        residual = rate + W - supply
        lyapunov = S + law_storage[k]
        lyapunov_rate = rate + (law_storage[next_k] - law_storage[k]) / period

        round_off = terms.round_off(a, b, c)
        if run.names("u_mean"):  # a switching is timed to the clock's last digit, which moves it
            jitter = 2 * np.spacing(run.times[last_k]) / period
            round_off += jitter * (np.maximum(abs(u[k]), 1) * abs(z)).sum(axis=1) / period
        return np.stack([S, rate, supply, W, residual, lyapunov, lyapunov_rate, round_off])

    values = np.empty((len(COLUMNS) + 1, len(rows)))
    step = max(1, _CHUNK_VALUES // len(run.columns))
    ends = np.searchsorted(rows, np.arange(0, len(samples) + step, step))
    for first, end in pairwise(np.unique(ends)):
        # All windows between them are evaluated, which costs less than to gather those that count.
        chunk = rows[first:end]
        values[:, first:end] = evaluate(chunk[0], chunk[-1] + 1)[:, chunk - chunk[0]]
    return Balance(
        rows=rows,
        columns={"time": run.times[rows], **dict(zip(COLUMNS, values[:-1], strict=True))},
        round_off=values[-1],
        left_out=len(whole) - len(rows),
        at_rest=len(samples) > 1 and _at_rest(signals),
        period=clock.period,
    )


def _acting_input(experiment: Experiment, run: Trajectory) -> Matrix:
    """As much of u as a source that moves lets act."""
    u = mean_input(run)
    grid = experiment.plant.grid
    timeline = experiment.timeline
    if not (grid and grid.switches and "source_voltage" in timeline.moved):
        return u
    slack = experiment.clock.slack
    switches = {name: timeline.course(name, run.times, slack).T for name in grid.switches}
    return np.asarray(grid.acting_input({**switches, "u": u.T}).T)


def _law_storage(experiment: Experiment, run: Trajectory, signals: Mapping[str, Matrix]) -> Vector:
    """The law's part of the Lyapunov function, at each row."""
    design = experiment.controller.only.design
    references = {
        name: experiment.timeline.course(name, run.times, experiment.clock.slack)
        for name in design.wiring.references
    }
    return design.storage({**signals, **references, "u": mean_input(run), "time": run.times})


def _at_rest(signals: Mapping[str, Matrix]) -> bool:
    size = max(max(-x.min(), x.max()) for x in signals.values())
    return all(np.ptp(x, axis=0).max() <= _AT_REST * size for x in signals.values())
