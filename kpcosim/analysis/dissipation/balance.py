"""The dissipation identity along one run: a row for each window, and what the rows come to."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kpcosim.analysis.dissipation.samples import Indices, breaking, first_sample, steady
from kpcosim.analysis.dissipation.terms import Terms
from kpcosim.analysis.figures.inputs import mean_input
from kpcosim.base.records import Record
from kpcosim.base.signals import Matrix, Vector
from kpcosim.plants.grid import LOADS
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.simulation import Trajectory

COLUMNS = (
    *("storage", "storage_rate", "supply", "dissipation", "residual"),
    *("lyapunov", "lyapunov_rate"),
)

_CHUNK_VALUES = 1 << 17
_NOTICEABLE = 1e-9  # of a term's largest value in the run
_LAST_DIGITS = 64  # that an implicit step may leave wrong
_AT_REST = 1e-9  # of a signal's size
_TABLE_ROWS = 5000
_TABLE_BINS = 900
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
        broken, rising = (found & (not self.at_rest) for found in (broken, rising))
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
        kept = [*(starts[:, None] + np.arange(_TABLE_AFTER_A_START)).ravel(), len(times) - 1]
        edges = np.unique(np.searchsorted(times, np.linspace(times[0], times[-1], _TABLE_BINS)))
        bins = np.searchsorted(edges, np.arange(len(times)), side="right") - 1
        for name in ("residual", "dissipation", "lyapunov"):
            size = np.nan_to_num(abs(self.columns[name]))
            peaks = np.flatnonzero(size == np.maximum.reduceat(size, edges)[bins])
            kept += list(peaks[np.unique(bins[peaks], return_index=True)[1]])
        chosen = np.unique(np.minimum(kept, len(times) - 1))
        return {name: values[chosen] for name, values in self.columns.items()}


def has_storage(experiment: Experiment) -> bool:
    """Without one of the law's, the Lyapunov function is the plant's storage alone."""
    return experiment.controller.defines("storage")


def balance(experiment: Experiment, run: Trajectory) -> Balance:
    """A run's rows must lie on samples. Each three consecutive ones are a window."""
    assert experiment.plant.nominal is not None
    clock = experiment.clock
    terms = Terms(experiment.plant.nominal, experiment.clock.period)
    signals = {name: run.signal(name) for name in terms.signals}
    u = mean_input(run)
    samples = first_sample(clock, run.times)
    whole = np.flatnonzero(samples[2:] - samples[:-2] == 2)
    rows = whole[steady(experiment.timeline, run.times[whole], 2 * clock.period, clock.slack)]
    grid = experiment.plant.grid
    timeline = experiment.timeline
    if grid and grid.switches:
        rows = rows[~breaking(timeline, run.times[rows], grid.breaker_time, clock)]
        sources = {n: timeline.course(n, run.times, clock.slack).T for n in grid.switches}
        if "source_voltage" in timeline.moved:
            u = grid.acting_input({**sources, "u": u.T}).T

    design = experiment.controller
    stored = np.zeros(len(samples))
    if len(rows) and has_storage(experiment):
        names = design.wiring.references
        references = {n: timeline.course(n, run.times, clock.slack) for n in names}
        stored = design.storage({**signals, **references, "u": mean_input(run), "time": run.times})

    def evaluate(k: Indices) -> Matrix:
        a, b, c = ({name: x[k + age] for name, x in signals.items()} for age in range(3))
        driven = {n: timeline.course(n, run.times[k], clock.slack) for n in LOADS if grid}
        S = terms.storage(a, b)
        rate = terms.storage_rate(a, b, c)
        W = terms.dissipation(a, c, driven)
        z = terms.z(a, b, c)
        round_off = terms.round_off(a, b, c)
        supply = ((u[k + 1] - u[k]) * z).sum(axis=1) / clock.period
        if run.names("u_mean"):  # a switching is timed to the clock's last digit, which moves it
            jitter = 2 * np.spacing(run.times[k + 2]) / clock.period
            round_off += jitter * (np.maximum(abs(u[k]), 1) * abs(z)).sum(axis=1) / clock.period
        lyapunov = (S + stored[k], rate + (stored[k + 1] - stored[k]) / clock.period)
        return np.stack([S, rate, supply, W, rate + W - supply, *lyapunov, round_off])

    values = np.empty((len(COLUMNS) + 1, len(rows)))
    step = max(1, _CHUNK_VALUES // len(run.columns))
    for first in range(0, len(rows), step):
        values[:, first : first + step] = evaluate(rows[first : first + step])
    return Balance(
        rows=rows,
        columns={"time": run.times[rows], **dict(zip(COLUMNS, values[:-1], strict=True))},
        round_off=values[-1],
        left_out=len(whole) - len(rows),
        at_rest=len(samples) > 1 and _at_rest(signals),
        period=clock.period,
    )


def _at_rest(signals: Mapping[str, Matrix]) -> bool:
    size = max(max(-x.min(), x.max()) for x in signals.values())
    return all(np.ptp(x, axis=0).max() <= _AT_REST * size for x in signals.values())
