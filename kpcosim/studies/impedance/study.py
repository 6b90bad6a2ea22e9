"""`kpcosim.impedance`."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from kpcosim.analysis.linear.impedance import (
    decays,
    minor_loop,
    why_no_port,
)
from kpcosim.analysis.linear.load_sets import LoadSet, load_sets
from kpcosim.analysis.linear.load_times import load_times
from kpcosim.analysis.linear.rest import NoDerivatives
from kpcosim.analysis.requirements import judge, stated_limits
from kpcosim.analysis.verdict.confirmation import linearization_mismatch
from kpcosim.base.keys import shown
from kpcosim.base.protocols import Controller, Progress, no_progress
from kpcosim.base.quantities import convert
from kpcosim.base.signals import Vector
from kpcosim.base.units import parse_unit
from kpcosim.errors import InputError, SimulationError
from kpcosim.laws.law import Law
from kpcosim.report.result import PathLike
from kpcosim.scenario.reading import ScenarioSource
from kpcosim.simulation.experiment import Experiment
from kpcosim.studies.impedance.methods import NodeImpedance, computed, measured
from kpcosim.studies.impedance.result import ImpedanceResult
from kpcosim.studies.impedance.summary import FrequencyBand, ImpedanceSummary
from kpcosim.studies.procedure import deliver, prepare
from kpcosim.studies.provenance import stated_scenario
from kpcosim.studies.sweep.values import Tolerance, parse_values


def impedance(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    node: int | None = None,
    frequencies: str | Sequence[float | str] | Vector | None = None,
    time: float | str | None = None,
    measure: bool = False,
    controller: Law | Controller | None = None,
    out: PathLike | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> ImpedanceResult:
    """Find the impedance at a node of the closed, sampled loop.

    It is computed from the linear loop. Where there is none, it is measured by injection.

    Args:
        scenario: A file, the name of a shipped scenario, or a file's content as a mapping.
        overrides: Values by key, such as `{"sampling.period": 1e-3}`.
        node: Its number, from 1. It may be left out if the plant has only one.
        frequencies: Those of the table, in Hz: a list, or a text such as `"log:1:5kHz:200"`. The
            peak and the margins do not depend on them.
        time: The loads and references are those that hold from this time on, in seconds. By
            default they are the first, after any start-up.
        measure: Measure it by injection even if the loop has a linear model.
        controller: A `Law`, or an object with `init` and `step`, in place of the scenario's.
        out: A folder to save the result in. Nothing is written without one.
        force: Also replace files there that kpcosim did not write, or that were edited since.
        progress: Is called with what is being done, and the fraction of it that is done.

    Returns:
        The impedance with its `peak`, the source's and the load's side, and the margins of their
        ratio. An unstable loop has no impedance, and its `status` is `failed`.

    Raises:
        InputError: The scenario or an argument is wrong, or a file of yours is in the way.
        SimulationError: The loop has no rest under these loads, or the node has no supply.

    Example:
        >>> kpcosim.impedance("mixed", node=5).peak
    """
    progress = progress or no_progress
    asked = None if frequencies is None else _frequencies(frequencies)
    seconds = None if time is None else _number("time", time, "s")
    if seconds is not None and not 0 <= seconds < math.inf:
        raise InputError(f"time is {shown(time)}. Write a number of seconds, from 0 on.")
    prepared = prepare(scenario, overrides, progress, controller)
    index = _node_index(prepared, node)
    ImpedanceResult.check_folder(out, force)
    with prepared.opened() as experiment:
        if seconds is None:
            seconds = load_times(experiment)[0]
        try:
            progress("finding the equilibrium", 0.0)
            found = _found(_loads_at(experiment, seconds), index, asked, measure, progress)
        except SimulationError as error:
            cause = str(error).rstrip(".")
            raise SimulationError(f"Under the loads from {seconds:g} s on, {cause}.") from error
        result = _result(experiment, seconds, index, found)
    return deliver(result, out, force, progress)


def _number(name: str, value: Any, unit: str) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    wanted = parse_unit(unit)
    assert wanted is not None
    try:
        return convert(str(value), wanted, unit)
    except ValueError as error:
        raise InputError(f"{name}: {shown(value)} cannot be read. {error}") from None


def _frequencies(given: object) -> Vector:
    values = parse_values("frequencies", given, lambda value: _number("frequencies", value, "Hz"))
    if isinstance(values, Tolerance) or not all(0 < value < math.inf for value in values):
        raise InputError(
            "frequencies: each must be finite and above 0 Hz. Write a list such as 10,100,1000, "
            "or a range such as log:1:5000:200."
        )
    return np.array(values, dtype=float)


def _node_index(experiment: Experiment, node: object) -> int:
    if reason := why_no_port(experiment):
        raise InputError(
            f"{experiment.origin}: {reason}. An impedance needs the voltage V and the drawn "
            "load_current of each node. Name them in [plant.signals]."
        )
    count = experiment.plant.outputs.sizes["V"]
    if node is None and count == 1:
        return 0
    if isinstance(node, bool) or not isinstance(node, Integral) or not 1 <= int(node) <= count:
        problem = "No node is given" if node is None else f"There is no node {shown(node)}"
        raise InputError(f"{problem}. Give --node, or node=, a number from 1 to {count}.")
    return int(node) - 1


def _loads_at(experiment: Experiment, time: float) -> LoadSet:
    earlier_times = [each for each in load_times(experiment) if each < time]
    *earlier, loads = load_sets(experiment, [*earlier_times, time])
    for each in earlier:  # by way of these, as the run goes
        each.find()
    return loads


def _found(
    loads: LoadSet, node: int, asked: Vector | None, measure: bool, progress: Progress
) -> NodeImpedance:
    """Computed where a linear loop is to be believed, and else measured."""
    try:
        loop = loads.loop()
        if mismatch := linearization_mismatch([loads]):
            raise NoDerivatives(mismatch)
        if measure and decays(loop):
            return measured(loads, node, asked, None, progress)
        progress("computing the impedance", 0.0)
        return computed(loads, node, asked)
    except NoDerivatives as error:
        why_measured = str(error)
    return measured(loads, node, asked, why_measured, progress)


def _result(
    experiment: Experiment, time: float, node: int, found: NodeImpedance
) -> ImpedanceResult:
    whole = found.whole
    peak_frequency = None
    peak = None
    not_passive = None
    if whole:
        peak_frequency, peak = whole.peak
        not_passive = [FrequencyBand(low=low, high=high) for low, high in whole.active_bands()]
    minor = None
    if found.conductance and found.source:
        minor = minor_loop(found.source, found.conductance, stable=whole is not None)
    tables = {"impedance": found.scan}
    if found.asked is not None:
        tables = {"impedance": found.asked, "scan": found.scan}
    scanned = found.scan["frequency"].to_numpy()
    if whole:
        scanned = whole.frequencies
    remarks = list(found.remarks)
    if experiment.plant.foreign:
        remarks.append(
            "The load's side has only the inputs load_conductance and load_power. A load inside "
            "the model counts to the source's side."
        )
    limits = stated_limits(experiment)
    of_impedance = {name: limits[name] for name in limits.keys() & {"peak_impedance"}}
    summary = ImpedanceSummary(
        name=experiment.name,
        title=experiment.title,
        status="completed" if whole else "failed",
        message="" if whole else "The loop is not stable, so it has no impedance.",
        warnings=[*experiment.warnings, *found.warnings],
        node=node + 1,
        time=time,
        voltage=found.voltage,
        method="computed" if found.error is None else "measured",
        error=found.error,
        stable=whole is not None,
        decay_rate=found.decay_rate,
        scanned=FrequencyBand(low=scanned[0], high=scanned[-1]),
        peak=peak,
        peak_frequency=peak_frequency,
        not_passive=not_passive,
        load_conductance=found.conductance,
        source_stable=found.source_stable,
        minor_loop=minor,
        remarks=remarks,
        requirements=judge(experiment, None, of_impedance),
        scenario=stated_scenario(experiment),
    )
    return ImpedanceResult(summary, tables)
