"""A sweep's result, as its tables and figures read them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kpcosim.base.signals import Vector
from kpcosim.report.content import duration
from kpcosim.report.result import Tables
from kpcosim.studies.sweep.summary import PeriodCurve, SweepSummary
from kpcosim.studies.sweep.table import as_text
from kpcosim.studies.sweep.values import PERIOD
from kpcosim.studies.wording import MERITS, by_kind, unit_of

_LONGEST_LABEL = 24


@dataclass(frozen=True)
class Measure:
    """A figure of merit or a gap."""

    label: str
    unit: str
    values: Vector
    """For each row. NaN where its run has not completed."""

    @property
    def title(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label


class SweepView:
    def __init__(self, summary: SweepSummary, tables: Tables) -> None:
        self.summary = summary
        self.table = tables["sweep"]
        self.lists: dict[str, list[Any]] = self.summary.lists
        self.numbers: NDArray[np.int64] = self.table["case"].to_numpy(dtype=int)
        self.status = self.table["status"].to_numpy(dtype=str)
        shape = [*map(len, self.lists.values()), self.summary.draws or 1]
        places = np.unravel_index(self.numbers - 1, shape)
        self.places = dict(zip(self.lists, places, strict=False))
        """For each listed key, which of its values each row has."""

        self.varied = [key for key, values in self.lists.items() if len(values) > 1]
        self.runs = [run for run in self.summary.runs if f"{run}.status" in self.table]
        self.signals = [s for s in ("I", "V", "y") if s in self.summary.units]
        self.curves = [c for c in self.summary.curves if c.orders and len(c.cases) > 1]

    def run_label(self, run: str) -> str:
        return f"{run} (approximate)" if f"{run}.approximate" in self.table else run

    def merits(self) -> list[Measure]:
        """Those of the first run, which is the sampled one unless that was left out."""
        found = []
        for run in self.runs[:1]:
            completed = self.table[f"{run}.status"].to_numpy() == "completed"
            for name, label in (MERITS | {"settling_time": "settling time"}).items():
                for column, end in by_kind(f"{run}.{name}", self.table.columns).items():
                    values = np.where(completed, self.table[column].to_numpy(dtype=float), np.nan)
                    unit = unit_of(column.partition(".")[2], self.summary.units)
                    found.append(Measure(label + end, unit, values))
        return [measure for measure in found if np.isfinite(measure.values).any()]

    def gap(self, run: str, signal: str) -> Measure | None:
        if (column := f"gap.{run}.{signal}") not in self.table:
            return None
        values = self.table[column].to_numpy(dtype=float)
        unit = self.summary.units.get(signal, "")
        label = f"gap in {signal} to {self.run_label(run)}"
        return Measure(label, unit, values) if np.isfinite(values).any() else None

    def gaps(self) -> list[Measure]:
        return [m for run in self.runs for s in self.signals if (m := self.gap(run, s))]

    def main_measures(self) -> list[Measure]:
        """The figures of merit, and the gaps in the first signal."""
        gaps = (self.gap(run, signal) for run in self.runs for signal in self.signals[:1])
        return [*self.merits(), *filter(None, gaps)]

    def case_label(self, row: int) -> str:
        values = [value_label(key, self.lists[key][self.places[key][row]]) for key in self.varied]
        return f"case {self.numbers[row]}" + (f" ({', '.join(values)})" if values else "")


def is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= 1e100


def value_label(key: str, value: Any) -> str:
    if is_number(value):
        return duration(value) if key == PERIOD and value > 0 else f"{value:.4g}"
    text = as_text(value)
    half = _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"


def curve_label(curve: PeriodCurve) -> str:
    """The other keys' values along a curve over δ."""
    return ", ".join(f"{key} = {value_label(key, v)}" for key, v in curve.values.items())
