"""The highest impedance of a scenario, over its sets of loads and over several nodes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kpcosim.analysis.linear.impedance import Impedance, NoImpedance, input_port, why_no_port
from kpcosim.analysis.linear.load_sets import LoadSet
from kpcosim.analysis.measured.bench import Bench
from kpcosim.analysis.measured.impedance_point import CurrentInjection
from kpcosim.analysis.measured.impedance_scan import (
    ACCURATE,
    MeasuredImpedance,
    is_resolved,
    measure_range,
    usable,
)
from kpcosim.analysis.verdict.stability import Assessment
from kpcosim.errors import InputError, SimulationError
from kpcosim.simulation.experiment import Experiment

NODES_KEY = "impedance_nodes"
"""In `[requirements]`: the nodes that count. By default, all that have a supply."""

_MOST_SCANS = 12  # nodes times sets of loads that are measured: each takes some hundred runs
_RISE_IN_A_DECADE = 3.0  # between the 1 of a resistance and the 10 of a capacitance


class ImpedancePeak(NamedTuple):
    """In Ω, Hz and s. The node counts from 1."""

    value: float
    frequency: float
    node: int
    time: float
    error: float | None = None
    """Of one that is measured, as a share."""

    def __str__(self) -> str:
        text = (
            f"It is at node {self.node} and {self.frequency:.4g} Hz, under the loads from "
            f"{self.time:g} s on."
        )
        if self.error is not None:
            text += f" It is measured, to about {self.error:.0%}."
        return text


def peak_impedance(assessment: Assessment) -> ImpedancePeak:
    """Of a stable loop. Raises SimulationError with a sentence on why there is none."""
    experiment = assessment.experiment
    if reason := why_no_port(experiment):
        raise NoImpedance(f"There is no impedance, because {reason}.")
    count = experiment.plant.outputs.sizes["V"]
    nodes = experiment.scenario.get("requirements", {}).get(NODES_KEY) or range(1, count + 1)
    if max(nodes) > count:
        raise NoImpedance(f"{NODES_KEY} names node {max(nodes)}, and the plant has {count}.")
    scans = len(nodes) * sum(finding.simulated for finding in assessment.findings)
    if scans > _MOST_SCANS:
        raise NoImpedance(
            f"It would take {scans} measurements, over the limit of {_MOST_SCANS}. Name fewer "
            f"nodes in requirements.{NODES_KEY}."
        )

    sets = {loads.time: loads for loads in assessment.sets}
    peaks: list[ImpedancePeak] = []
    for finding in assessment.findings:
        supplied = _supplied(experiment, finding.time, nodes)
        try:
            if finding.simulated:
                bench = assessment.trials[finding.time].bench
                peaks += [_measured_peak(bench, node) for node in supplied]
            else:
                peaks += _computed_peaks(sets[finding.time], supplied)
        except (SimulationError, InputError) as error:
            cause = str(error).removeprefix(f"{experiment.origin}: ").rstrip(".")
            raise NoImpedance(f"Under the loads from {finding.time:g} s on, {cause}.") from None
    if not peaks:
        raise NoImpedance("None of the nodes has a supply.")
    return max(peaks, key=lambda peak: peak.value)


def _supplied(experiment: Experiment, time: float, nodes: Sequence[int]) -> list[int]:
    plant = experiment.plant
    if plant.grid is None or plant.foreign:
        return list(nodes)
    is_supplied = plant.grid.supplied_nodes(experiment.timeline.at(time))
    return [node for node in nodes if is_supplied[node - 1]]


def _computed_peaks(loads: LoadSet, nodes: Sequence[int]) -> Iterator[ImpedancePeak]:
    port = input_port(loads, "load_current")
    for node in nodes:
        frequency, value = _bounded_peak(Impedance.at_node(loads.loop(), port, node - 1))
        yield ImpedancePeak(value, frequency, node, loads.time)


def _measured_peak(bench: Bench, node: int) -> ImpedancePeak:
    points = measure_range(CurrentInjection(bench, node - 1), lambda fraction: None)
    impedance = MeasuredImpedance(points)
    if not is_resolved(points) or len(usable(points)) < len(points):
        raise NoImpedance("the impedance cannot be measured at all frequencies, so a peak may hide")
    lowest = impedance.frequencies[0]
    at_end, above = abs(impedance(np.array([lowest, 2 * lowest])))
    frequency, value = impedance.peak
    if at_end > (1 + ACCURATE) * above and at_end > (1 - ACCURATE) * value:
        raise NoImpedance(
            f"the impedance still rises at {lowest:.3g} Hz, the lowest that is measured"
        )
    error = float(impedance.uncertainty(np.array([frequency]))[0])
    return ImpedancePeak(value, frequency, node, bench.time, error)


def _bounded_peak(impedance: Impedance) -> tuple[float, float]:
    """The scan begins below every mode that decays, so only an integrator rises further down."""
    lowest = impedance.frequencies[0]
    at_end, below = abs(impedance(np.array([lowest, lowest / 10])))
    if below > _RISE_IN_A_DECADE * at_end:
        raise NoImpedance("the impedance grows without limit toward 0 Hz")
    return impedance.peak
