"""The result of `kpcosim impedance`."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from kpcosim.analysis.requirements import all_met
from kpcosim.report.charts import Chart
from kpcosim.report.content import Statement, TextTable, quantity
from kpcosim.report.result import Result
from kpcosim.studies.impedance.charts import impedance_charts
from kpcosim.studies.impedance.summary import FrequencyBand, ImpedanceSummary
from kpcosim.studies.wording import requirement_statements, requirement_tables

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_BANDS = 4  # in the answer; the summary has all
_MOST_ROWS = 20  # of the frequencies that were asked for, which the terminal shows


class ImpedanceResult(Result):
    """If frequencies were given, `tables` also has the whole range as `scan`."""

    record_type = ImpedanceSummary
    record: ImpedanceSummary
    file_patterns = "impedance.csv scan.csv impedance.png minor-loop.png"

    @property
    def table(self) -> "DataFrame":
        """A row for each frequency: what `impedance.csv` holds."""
        return self.tables["impedance"]

    @property
    def peak(self) -> float | None:
        """The largest magnitude, in Ω. None unless the loop is stable."""
        return self.record.peak

    @property
    def peak_frequency(self) -> float | None:
        """In Hz."""
        return self.record.peak_frequency

    @property
    def requirements_met(self) -> bool | None:
        """Of `peak_impedance` alone."""
        return all_met(self.record.requirements)

    def answer(self) -> Iterator[Statement]:
        summary = self.record
        if summary.stable:
            yield _peak(summary)
            yield _passivity(summary)
            if summary.error is not None:
                text = f"It was measured by injection. Repeats agree within {summary.error:.2%}."
                yield Statement(text, "measured")
        else:
            yield from _instability(summary)
        if summary.stable and summary.source_stable is False:
            text = (
                "The source's side is not stable without this node's loads. It needs them, so the "
                "size of the minor loop gain is no test of stability."
            )
            yield Statement(text, "needs its load", "doubtful")
        yield from requirement_statements(summary.requirements)

    def text_tables(self) -> Iterator[TextTable]:
        summary = self.record
        yield _sides(summary)
        if summary.stable and "scan" in self.tables and len(self.table) <= _MOST_ROWS:
            rows = [
                [_hertz(f), *_polar(real, imaginary)]
                for f, real, imaginary in self.table[["frequency", "real", "imaginary"]].to_numpy()
            ]
            yield TextTable("Impedance", ["frequency", "magnitude", "phase"], rows)
        yield from requirement_tables(summary.requirements, {})

    def charts(self) -> Iterator[Chart]:
        return impedance_charts(self.record, self.tables.get("scan", self.table))


def _hertz(frequency: float | None) -> str:
    if frequency is not None and frequency >= 1000:
        return quantity(frequency / 1000, "kHz")
    return quantity(frequency, "Hz")


def _polar(real: float, imaginary: float) -> list[str]:
    if math.isnan(real):
        return [quantity(None), quantity(None)]
    phase = math.degrees(math.atan2(imaginary, real))
    return [quantity(math.hypot(real, imaginary), "Ω"), f"{phase:.1f} deg"]


def _band(band: FrequencyBand) -> str:
    return f"from {_hertz(band.low)} to {_hertz(band.high)}"


def _peak(summary: ImpedanceSummary) -> Statement:
    peak = quantity(summary.peak, "Ω")
    text = (
        f"Under the loads from {summary.time:g} s on, the impedance at node {summary.node} peaks "
        f"at {peak}, at {_hertz(summary.peak_frequency)}."
    )
    if summary.peak_frequency in (summary.scanned.low, summary.scanned.high):
        text += " That is an end of the range that was scanned."
    return Statement(text, f"peak {peak}")


def _passivity(summary: ImpedanceSummary) -> Statement:
    bands = summary.not_passive
    if not bands:
        text = f"It is passive: its real part is not negative {_band(summary.scanned)}."
        return Statement(text, "passive", "good")
    where = ", and ".join(_band(band) for band in bands[:_MOST_BANDS])
    if len(bands) > _MOST_BANDS:
        where += f", and in {len(bands) - _MOST_BANDS} more that summary.json lists"
    text = (
        f"It is not passive {where}. The loop is stable, but a further load that resonates there "
        "can make it unstable."
    )
    return Statement(text, "not passive", "doubtful")


def _instability(summary: ImpedanceSummary) -> Iterator[Statement]:
    cause = "a mode neither grows nor decays"
    if summary.decay_rate is not None and summary.decay_rate < 0:
        cause = f"a disturbance grows at {quantity(-summary.decay_rate, '1/s')}"
    text = (
        f"Under the loads from {summary.time:g} s on, the loop is not stable: {cause}. So node "
        f"{summary.node} has no impedance."
    )
    yield Statement(text, "not stable", "bad")
    if summary.minor_loop:
        yield Statement(
            "The source's side is stable alone, so this node's loads are the cause. Its impedance "
            f"reaches {summary.minor_loop.peak:.4g} times theirs, at "
            f"{_hertz(summary.minor_loop.peak_frequency)}."
        )
    elif summary.load_conductance:
        yield Statement("It is not stable without this node's loads either.")


def _sides(summary: ImpedanceSummary) -> TextTable:
    rows = [["voltage", quantity(summary.voltage, "V", 5), ""]]
    notes = list(summary.remarks)
    if summary.load_conductance:
        rows.append(["load's impedance", quantity(1 / summary.load_conductance, "Ω"), ""])
    else:
        notes.append("The node's loads have no conductance, so there is no minor loop.")
    minor = summary.minor_loop
    if minor:
        at = _hertz(minor.peak_frequency)
        source_peak = minor.peak / abs(summary.load_conductance)
        rows.append(["peak of the source's impedance", quantity(source_peak, "Ω"), at])
        rows.append(["peak of the minor loop gain", _with_decibels(minor.peak), at])
    if minor and summary.stable:
        gain = _with_decibels(minor.gain_margin) if minor.gain_margin else "no limit"
        phase = "no limit" if minor.phase_margin is None else quantity(minor.phase_margin, "deg")
        rows.append(["its gain margin", gain, _hertz(minor.gain_margin_frequency)])
        rows.append(["its phase margin", phase, _hertz(minor.phase_margin_frequency)])
    return TextTable(f"Source and load at node {summary.node}", ["", "value", "at"], rows, notes)


def _with_decibels(factor: float) -> str:
    return f"{factor:.4g} ({20 * math.log10(factor):.3g} dB)" if factor else "0"
