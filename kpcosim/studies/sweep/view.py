"""A sweep's result, as its tables and figures read them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kpcosim.analysis.figures.merits import FIGURES
from kpcosim.base.signals import Matrix, Role, Vector, main_outputs, signals_with
from kpcosim.report.charts import PURPLE, RED
from kpcosim.report.content import duration
from kpcosim.report.result import Tables
from kpcosim.studies.key_values import PERIOD
from kpcosim.studies.sweep.jobs import LOST_LOAD
from kpcosim.studies.sweep.summary import PeriodCurve, SweepSummary
from kpcosim.studies.sweep.table import as_text
from kpcosim.studies.wording import MERITS, by_kind, unit_of

CONDITION_COLOURS = {
    "stable": "#bfe3d0",
    "stability unknown": "#bbbbbb",
    "requirements not met": "#f0e442",  # an orange would pass for the colour of "unstable"
    "load lost": PURPLE,
    "diverged": "#8c2d04",
    "unstable": RED,
    "failed": "#444444",
}
"""What can become of a case, from the best to the worst. A case has the worst that holds."""

_LONGEST_LABEL = 24
_LOG_RATIO = 20  # of the greatest value to the least, beyond which an axis is logarithmic


@dataclass(frozen=True)
class Measure:
    """A figure of merit or a gap."""

    label: str
    unit: str
    values: Vector
    """For each row. NaN where its run has not completed."""

    larger_is_better: bool = False

    @property
    def title(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label


class SweepView:
    def __init__(self, summary: SweepSummary, tables: Tables) -> None:
        self.summary = summary
        self.table = tables["sweep"]
        self.lists: dict[str, list[Any]] = summary.lists
        self.numbers: NDArray[np.int64] = self.table["case"].to_numpy(dtype=int)
        self.status = self._column("status", "")
        self.stability = self._column("stability", "unknown")
        self.lost_loads = self._column(LOST_LOAD, "")
        self.conditions = self._conditions()
        shape = [*map(len, self.lists.values()), summary.draws or 1]
        places = np.unravel_index(self.numbers - 1, shape)
        self.places = dict(zip(self.lists, places, strict=False))
        """For each listed key, which of its values each row has."""

        self.varied = [key for key, values in self.lists.items() if len(values) > 1]
        self.runs = [run for run in summary.runs if f"{run}.status" in self.table]
        currents = signals_with(Role.CURRENT, summary.units)
        others = [name for name in main_outputs(summary.units) if name not in currents]
        self.signals = currents + others
        self.curves = [curve for curve in summary.curves if curve.orders and len(curve.cases) > 1]

    def _column(self, name: str, default: Any) -> NDArray[Any]:
        """A result may lack it, as an older one does."""
        if name not in self.table:
            return np.full(len(self.table), default)
        return np.array(self.table[name].tolist(), dtype=type(default))

    def _conditions(self) -> NDArray[np.str_]:
        holds = {
            "failed": self.status == "failed",
            "unstable": self.stability == "unstable",
            "diverged": self.status == "diverged",
            "load lost": self.lost_loads != "",
            "requirements not met": ~self._column("requirements_met", True),
            "stability unknown": self.stability != "stable",
        }
        return np.select(list(holds.values()), list(holds), default="stable")

    def run_label(self, run: str) -> str:
        return f"{run} (approximate)" if f"{run}.approximate" in self.table else run

    def figure(self, name: str) -> list[Measure]:
        """One for each kind of converter, in the first run: the sampled one, if that was made."""
        if not self.runs:
            return []
        run = self.runs[0]
        completed = self.table[f"{run}.status"].to_numpy() == "completed"
        figure = FIGURES[name]
        found = []
        for column, ending in by_kind(f"{run}.{name}", self.table.columns).items():
            key = column.partition(".")[2]
            label = (name.replace("_", " ") if figure.in_range else figure.label) + ending
            if meaning := self.summary.meanings.get(key):
                label += f" ({meaning})"
            values = np.where(completed, self.table[column].to_numpy(dtype=float), np.nan)
            if np.isfinite(values).any():
                unit = unit_of(key, self.summary.units)
                found.append(Measure(label, unit, values, figure.larger_is_better))
        return found

    def merits(self) -> list[Measure]:
        return [measure for name in MERITS for measure in self.figure(name)]

    def gap(self, run: str, signal: str) -> Measure | None:
        column = f"gap.{run}.{signal}"
        if column not in self.table:
            return None
        values = self.table[column].to_numpy(dtype=float)
        unit = self.summary.units.get(signal, "")
        label = f"gap in {signal} to {self.run_label(run)}"
        return Measure(label, unit, values) if np.isfinite(values).any() else None

    def gaps(self) -> list[Measure]:
        gaps = (self.gap(run, signal) for run in self.runs for signal in self.signals)
        return list(filter(None, gaps))

    def main_measures(self) -> list[Measure]:
        """The figures of merit, and the gaps in the first signal."""
        gaps = (self.gap(run, signal) for run in self.runs for signal in self.signals[:1])
        return [*self.merits(), *filter(None, gaps)]

    def value_labels(self, row: int) -> list[str]:
        """Those of the varied keys."""
        return [value_label(key, self.lists[key][self.places[key][row]]) for key in self.varied]

    def case_label(self, row: int) -> str:
        label = f"case {self.numbers[row]}"
        return f"{label} ({', '.join(self.value_labels(row))})" if self.varied else label


def is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= 1e100


def wants_log(values: Vector | Matrix) -> bool:
    known = values[np.isfinite(values)]
    return bool(len(known) and known.min() > 0 and known.max() > _LOG_RATIO * known.min())


def value_label(key: str, value: Any) -> str:
    if is_number(value):
        if key == PERIOD and value > 0:
            return duration(value)
        return f"{float(f'{value:.4g}'):g}"  # four digits, and no exponent below a million
    text = as_text(value)
    half = _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"


def curve_label(curve: PeriodCurve) -> str:
    """The other keys' values along a curve over δ."""
    return ", ".join(f"{key} = {value_label(key, value)}" for key, value in curve.values.items())
