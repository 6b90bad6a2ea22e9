"""The two ways to an impedance, computed and measured, with one form of answer."""

import math
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from kpcosim.analysis.linear.chance import listed
from kpcosim.analysis.linear.forced_response import Phasors
from kpcosim.analysis.linear.impedance import (
    Impedance,
    ImpedanceCurve,
    NoImpedance,
    decays,
    input_port,
    load_conductance,
)
from kpcosim.analysis.linear.load_sets import LoadSet, fmu_warnings
from kpcosim.analysis.measured.impedance_point import CurrentInjection
from kpcosim.analysis.measured.impedance_scan import (
    ACCURATE,
    USABLE,
    MeasuredImpedance,
    Points,
    add_point,
    is_resolved,
    measure_range,
    usable,
)
from kpcosim.analysis.verdict.stability import simulated_finding
from kpcosim.analysis.verdict.trials import Trials
from kpcosim.base.protocols import Progress
from kpcosim.base.signals import Vector
from kpcosim.errors import InputError
from kpcosim.report.result import frame

if TYPE_CHECKING:
    from pandas import DataFrame

_UNKNOWN = complex(math.nan, math.nan)


@dataclass(frozen=True, kw_only=True)
class NodeImpedance:
    """The summary says what its figures mean."""

    whole: ImpedanceCurve | None
    """None unless the loop is stable."""

    source: ImpedanceCurve | None
    conductance: float
    voltage: float
    scan: "DataFrame"
    asked: "DataFrame | None"
    remarks: list[str]
    warnings: list[str]
    decay_rate: float | None = None
    source_stable: bool | None = None
    error: float | None = None


def computed(loads: LoadSet, node: int, asked: Vector | None) -> NodeImpedance:
    """`node` counts from 0. Raises NoDerivatives if the loop is too large."""
    loop = loads.loop()
    whole = Impedance.at_node(loop, input_port(loads, "load_current"), node)
    voltage = float(loop.point.y[loop.point.outputs["V"]][node])
    conductance = load_conductance(loads.signals, node, voltage)
    source = whole.without(conductance) if conductance else whole
    stable = decays(loop)
    source_stable = decays(source.loop)
    # Around a source's side that is unstable alone, a stable loop still shows its response.
    has_source = stable or source_stable

    scan = source.frequencies
    if stable:
        scan = np.union1d(whole.frequencies, whole.peak[0])
    if has_source:
        scan = np.union1d(scan, source.peak[0])

    def table(frequencies: Vector) -> "DataFrame":
        missing = np.full(len(frequencies), _UNKNOWN)
        Z = whole(frequencies) if stable else missing
        return _table(frequencies, Z, source(frequencies) if has_source else missing, conductance)

    return NodeImpedance(
        whole=whole if stable else None,
        source=source if has_source else None,
        conductance=conductance,
        voltage=voltage,
        scan=table(scan),
        asked=None if asked is None else table(asked),
        remarks=_left_out(loads),
        warnings=fmu_warnings([loads]),
        decay_rate=loop.decay_rate,
        source_stable=source_stable,
    )


def measured(
    loads: LoadSet, node: int, asked: Vector | None, why: str | None, progress: Progress
) -> NodeImpedance:
    """`why` is why no linear loop serves. Without it, the loop is known to be stable."""
    experiment = loads.experiment
    grid = experiment.plant.grid
    if grid and not experiment.plant.foreign and not grid.supplied_nodes(loads.signals)[node]:
        raise NoImpedance(f"node {node + 1} has no supply")
    trials = Trials(experiment, loads.time)
    remarks = []
    if why:
        _check_by_simulation(trials)
        remarks.append(f"It is measured because {why}.")
    if effects := experiment.controller.random_effects:
        remarks.append(f"It is measured without the {listed(effects)}.")
    injection = CurrentInjection(trials.bench, node)
    lowest = injection.lowest_frequency
    highest = injection.highest_frequency
    if asked is not None and not lowest <= asked.min() <= asked.max() <= highest:
        raise InputError(
            f"frequencies: this loop can be measured from {lowest:.3g} Hz to {highest:.3g} Hz."
        )
    scanned = measure_range(injection, partial(progress, "measuring the impedance"))
    whole = MeasuredImpedance(scanned)
    points = dict(scanned)
    for frequency in () if asked is None else asked.tolist():
        progress("measuring the frequencies of the table", 1 - len(scanned) / len(points))
        add_point(injection, points, frequency)
    conductance = load_conductance(loads.signals, node, injection.voltage)

    def table(frequencies: Vector) -> "DataFrame":
        rows = [points[frequency] for frequency in frequencies.tolist()]
        Z = np.array([row.impedance if row.error <= USABLE else _UNKNOWN for row in rows])
        with np.errstate(invalid="ignore"):
            found = _table(frequencies, Z, Z / (1 - conductance * Z), conductance)
        found["error"] = [row.error for row in rows]
        return found

    warnings = _inaccuracies(points)
    if not is_resolved(scanned):
        warnings.append("The impedance changes too fast to be followed, so a peak may be higher.")
    return NodeImpedance(
        whole=whole,
        source=MeasuredImpedance(scanned, conductance),
        conductance=conductance,
        voltage=injection.voltage,
        scan=table(np.array(sorted(scanned))),
        asked=None if asked is None else table(asked),
        remarks=remarks,
        warnings=warnings,
        error=max(point.error for point in usable(points).values()),
    )


def _check_by_simulation(trials: Trials) -> None:
    """Raises NoImpedance unless the loop is stable."""
    finding = simulated_finding(trials)
    if finding.verdict == "unstable":
        raise NoImpedance(f"the loop is unstable, so it has no impedance: {finding.reason}")
    if finding.verdict == "unknown":
        raise NoImpedance(
            f"only a stable loop has an impedance, and its stability is unknown: {finding.reason}"
        )


def _inaccuracies(points: Points) -> list[str]:
    poor = [frequency for frequency, point in points.items() if point.error > ACCURATE]
    if not poor:
        return []
    return [
        f"At {len(poor)} of {len(points)} frequencies, from {min(poor):.4g} Hz to "
        f"{max(poor):.4g} Hz, repeats differ by more than {ACCURATE:.0%}: see the column error. "
        f"{len(points) - len(usable(points))} differ by more than {USABLE:.0%}, and have no value."
    ]


def _table(frequencies: Vector, Z: Phasors, source: Phasors, conductance: float) -> "DataFrame":
    load = np.full(len(frequencies), 1 / conductance if conductance else _UNKNOWN)
    columns = {"frequency": frequencies}
    for prefix, values in {"": Z, "source_": source, "load_": load}.items():
        columns[f"{prefix}real"] = values.real
        columns[f"{prefix}imaginary"] = values.imag
    return frame(columns)


def _left_out(loads: LoadSet) -> list[str]:
    """What the linear loop does not show."""
    loop = loads.loop()
    remarks = []
    if loop.random_effects:
        remarks.append(f"The impedance leaves out the {listed(loop.random_effects)}.")
    if loop.drifts:
        remarks.append("The clocks drift. They are taken at the offsets that are least stable.")
    if loop.point.timed:
        remarks.append("The FMU changes by its own clock, and is linearized as it starts.")
    if "load_current" in loads.cycle().controller.references:
        remarks.append("The controller reads load_current, and does not see the test current.")
    return remarks
