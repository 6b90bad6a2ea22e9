"""The charts of an impedance: its Bode plot, and the Nyquist plot of the minor loop gain."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from kpcosim.analysis.linear.forced_response import Phasors
from kpcosim.report.charts import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    Axis,
    Chart,
    Dash,
    Mark,
    Markers,
    Panel,
    ReferenceLine,
    Shade,
    Trace,
)
from kpcosim.studies.impedance.summary import ImpedanceSummary

if TYPE_CHECKING:
    from pandas import DataFrame

_SIDES: dict[str, tuple[str, str, Dash]] = {
    "": ("at the node", BLUE, "solid"),
    "source_": ("source's side", GREEN, "dashed"),
    "load_": ("load's side", ORANGE, "solid"),
}
_FARTHEST = 4.0  # from the origin that the Nyquist plot shows, so that −1 stays apart from it


def impedance_charts(summary: ImpedanceSummary, table: "DataFrame") -> Iterator[Chart]:
    if summary.stable or summary.source_stable:
        yield _bode(summary, table)
    if summary.minor_loop:
        yield _nyquist(summary.load_conductance * _side(table, "source_"))


def _side(table: "DataFrame", prefix: str) -> Phasors:
    real = table[f"{prefix}real"].to_numpy(dtype=float)
    return np.asarray(real + 1j * table[f"{prefix}imaginary"].to_numpy(dtype=float))


def _bode(summary: ImpedanceSummary, table: "DataFrame") -> Chart:
    frequencies = table["frequency"].to_numpy(dtype=float)
    shades = [
        Shade("x", band.low, band.high, label="not passive", colour=RED)
        for band in summary.not_passive or ()
    ]
    magnitudes: list[Mark] = [*shades]
    phases: list[Mark] = [*shades]
    phases += [ReferenceLine("y", angle, "dotted", colour=GREY) for angle in (-90, 90)]
    for prefix, (label, colour, dash) in _SIDES.items():
        Z = _side(table, prefix)
        if np.isfinite(Z).any() and (summary.load_conductance or not prefix):
            phase = np.angle(Z, deg=True)
            magnitudes.append(Trace(frequencies, abs(Z), dash, label=label, colour=colour))
            phases.append(Trace(frequencies, phase, dash, label=label, colour=colour))
    if summary.peak is not None and summary.peak_frequency is not None:
        label = f"peak: {summary.peak:.4g} Ω"
        peak = Markers([summary.peak_frequency], [summary.peak], "ring", label=label, colour=BLACK)
        magnitudes.append(peak)
    for each in summary.requirements:
        magnitudes.append(ReferenceLine("y", each.limit, label="required", colour=GREY))
    x = Axis("frequency (Hz)", log=True, link="frequency")
    panels = [
        Panel(magnitudes, x, Axis("magnitude (Ω)", log=True)),
        Panel(phases, x, Axis("phase (deg)", limits=(-190, 190))),
    ]
    caption = "The node is passive where its phase is within ±90°."
    return Chart("impedance", f"Impedance at node {summary.node}", caption, panels, height=2.8)


def _nyquist(gain: Phasors) -> Chart:
    angles = np.linspace(0, 2 * np.pi, 181)
    marks = [
        Trace(np.cos(angles), np.sin(angles), "dotted", label="magnitude 1", colour=GREY),
        Trace(gain.real, gain.imag, label="minor loop gain"),
        Markers([-1.0], [0.0], "cross", label="−1", colour=RED),
    ]
    reach = 1.1 * float(np.clip(abs(gain).max(), 1, _FARTHEST))
    limits = (-reach, reach)
    panel = Panel(marks, Axis("real", limits=limits), Axis("imaginary", limits=limits), square=True)
    caption = "The source's impedance over the load's, at positive frequencies."
    return Chart("minor-loop", "Minor loop gain", caption, [panel], height=4.0)
