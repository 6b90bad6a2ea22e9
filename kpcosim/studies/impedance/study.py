"""`kpcosim.impedance`."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from kpcosim.analysis.linear.impedance import (
    Impedance,
    decays,
    load_conductance,
    load_port,
    minor_loop,
    why_no_port,
)
from kpcosim.analysis.linear.load_sets import LoadSet, fmu_warnings, load_sets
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
from kpcosim.report.result import PathLike, frame
from kpcosim.scenario.reading import ScenarioSource
from kpcosim.simulation.experiment import Experiment
from kpcosim.studies.impedance.result import ImpedanceResult
from kpcosim.studies.impedance.summary import FrequencyBand, ImpedanceSummary
from kpcosim.studies.procedure import deliver, prepare
from kpcosim.studies.provenance import stated_scenario
from kpcosim.studies.sweep.values import Tolerance, parse_values

if TYPE_CHECKING:
    from pandas import DataFrame


def impedance(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    node: int | None = None,
    frequencies: str | Sequence[float | str] | Vector | None = None,
    time: float | str | None = None,
    controller: Law | Controller | None = None,
    out: PathLike | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> ImpedanceResult:
    """Compute the impedance at a node of the closed, sampled loop.

    Args:
        scenario: A file, the name of a shipped scenario, or a file's content as a mapping.
        overrides: Values by key, such as `{"sampling.period": 1e-3}`.
        node: Its number, from 1. It may be left out if the plant has only one.
        frequencies: Those of the table, in Hz: a list, or a text such as `"log:1:5kHz:200"`. The
            peak and the margins do not depend on them.
        time: The loads and references are those that hold from this time on, in seconds. By
            default they are the first, after any start-up.
        controller: A `Law`, or an object with `init` and `step`, in place of the scenario's.
        out: A folder to save the result in. Nothing is written without one.
        force: Also replace files there that kpcosim did not write, or that were edited since.
        progress: Is called with what is being done, and the fraction of it that is done.

    Returns:
        The impedance with its `peak`, the source's and the load's side, and the margins of their
        ratio. An unstable loop has no impedance, and its `status` is `failed`.

    Raises:
        InputError: The scenario or an argument is wrong, or the loop has no linear model.
        SimulationError: There is no equilibrium under these loads, or the node has no supply.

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
            loads = _linear_loads(experiment, seconds)
            progress("computing the impedance", 0.0)
            result = _result(loads, index, asked)
        except NoDerivatives as error:
            raise InputError(
                f"{experiment.origin}: the impedance is computed from a linear model of the loop. "
                f"There is none, because {error}."
            ) from error
        except SimulationError as error:
            cause = str(error).rstrip(".")
            raise SimulationError(f"Under the loads from {seconds:g} s on, {cause}.") from error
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


def _linear_loads(experiment: Experiment, time: float) -> LoadSet:
    """Raises NoDerivatives if its linear loop is not to be believed, or what else it lacks."""
    earlier_times = [each for each in load_times(experiment) if each < time]
    *earlier, loads = load_sets(experiment, [*earlier_times, time])
    for each in earlier:  # by way of these, as the run goes
        each.find()
    loads.loop()
    if mismatch := linearization_mismatch([loads]):
        raise NoDerivatives(mismatch)
    return loads


def _result(loads: LoadSet, node: int, asked: Vector | None) -> ImpedanceResult:
    experiment = loads.experiment
    loop = loads.loop()
    whole = Impedance.at_node(loop, load_port(loads), node)
    conductance = load_conductance(loads, node)
    source = whole.without(conductance) if conductance else whole
    stable = decays(loop)
    source_stable = decays(source.loop) if conductance else stable
    # Around a source's side that is unstable alone, a stable loop still shows its response.
    has_source = stable or source_stable

    peak_frequency = None
    peak = None
    not_passive = None
    scan = source.frequencies
    if stable:
        peak_frequency, peak = whole.peak
        not_passive = [FrequencyBand(low=low, high=high) for low, high in whole.active_bands()]
        scan = np.union1d(whole.frequencies, [peak_frequency])
    minor = None
    if conductance and has_source:
        minor = minor_loop(source, conductance, stable=stable)
        scan = np.union1d(scan, [minor.peak_frequency])

    def table(frequencies: Vector) -> "DataFrame":
        missing = np.full(len(frequencies), complex(math.nan, math.nan))
        sides = {
            "": whole(frequencies) if stable else missing,
            "source_": source(frequencies) if has_source else missing,
            "load_": np.full(len(frequencies), 1 / conductance) if conductance else missing,
        }
        columns = {"frequency": frequencies}
        for prefix, values in sides.items():
            columns[f"{prefix}real"] = values.real
            columns[f"{prefix}imaginary"] = values.imag
        return frame(columns)

    tables = {"impedance": table(scan)}
    if asked is not None:
        tables = {"impedance": table(asked), "scan": tables["impedance"]}
    limits = stated_limits(experiment)
    of_impedance = {name: limits[name] for name in limits.keys() & {"peak_impedance"}}
    summary = ImpedanceSummary(
        name=experiment.name,
        title=experiment.title,
        status="completed" if stable else "failed",
        message="" if stable else "The loop is not stable, so it has no impedance.",
        warnings=[*experiment.warnings, *fmu_warnings([loads])],
        node=node + 1,
        time=loads.time,
        voltage=loop.point.y[loop.point.outputs["V"]][node],
        stable=stable,
        decay_rate=loop.decay_rate,
        scanned=FrequencyBand(low=scan[0], high=scan[-1]),
        peak=peak,
        peak_frequency=peak_frequency,
        not_passive=not_passive,
        load_conductance=conductance,
        source_stable=source_stable,
        minor_loop=minor,
        remarks=_remarks(loads),
        requirements=judge(experiment, None, of_impedance),
        scenario=stated_scenario(experiment),
    )
    return ImpedanceResult(summary, tables)


def _remarks(loads: LoadSet) -> list[str]:
    loop = loads.loop()
    remarks = []
    if loop.losses or loop.why_lossless:
        remarks.append("The impedance is that of the loop in which nothing is lost.")
    if loop.drifts:
        remarks.append("The clocks drift. They are taken at the offsets that are least stable.")
    if loop.point.timed:
        remarks.append("The FMU changes by its own clock, and is linearized as it starts.")
    if loads.experiment.plant.foreign:
        remarks.append(
            "The load's side has only the inputs load_conductance and load_power. A load inside "
            "the model counts to the source's side."
        )
    if "load_current" in loads.cycle().controller.references:
        remarks.append("The controller reads load_current, and does not see the test current.")
    return remarks
