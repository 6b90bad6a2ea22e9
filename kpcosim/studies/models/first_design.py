"""A first law, period and gains for an unknown plant, tried before they are handed out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kpcosim.base.protocols import no_progress
from kpcosim.base.signals import Role, Vector, signal_with
from kpcosim.errors import KpcosimError
from kpcosim.laws.table import IdentifiedPlant
from kpcosim.plants.converters import Converter
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.kinds import KINDS
from kpcosim.scenario.reading import read_scenario
from kpcosim.studies.margin.search import margin_warnings
from kpcosim.studies.models.identification import (
    Excitation,
    StepResponse,
    StepTest,
    converter_of,
    departures,
    is_stall,
    settled_test,
)
from kpcosim.studies.run.study import run_study
from kpcosim.studies.run.summary import RunSummary

_SAMPLES_TO_RISE = 10
_WASHOUT_IN_RISE_TIMES = 8  # so that the washout leaves the damping alone
_WAIT_IN_WASHOUTS = 50  # before and after the event
_MOST_SAMPLES = 100_000
_ROWS = 3000
_DETAIL_SAMPLES = 500
_WRONG_SENSE_GAIN = 0.1  # on an output that first falls, only a weak law is safe
_TRIES = ((1.0, 1.0), (0.3, 0.5), (0.03, 0.5), (0.003, 0.5), (4.0, 0.2), (16.0, 0.05))
"""Factors on the gain and on the period. Stronger gains come last, for an unstable plant."""

_LOADS = ("load_current", "load_power", "load_conductance")


@dataclass
class FirstDesign:
    scenario: dict[str, Any]
    """It has a period only if that one was tried."""

    findings: list[str] = field(default_factory=list)
    problem: str | None = None
    """Why it is not known to work."""

    near_limit: bool = False
    """Whether `run` would warn that the period is near the first unstable one."""

    is_weak: bool = False
    """Whether its output moves against u, so that the law can do little."""


@dataclass(frozen=True)
class _Identified:
    response: StepResponse
    """Of the passive output."""

    findings: list[str]
    y: str | None = None
    """The signal to take as y, if the plant has none and is no converter."""

    converter: Converter | None = None
    rest: dict[str, Vector] = field(default_factory=dict)


def first_design(
    plant: dict[str, Any], start: Mapping[str, Vector], duty: bool, fixed_step: float | None
) -> FirstDesign:
    """`start` has the FMU's own inputs. `duty` says that u looks like a duty ratio."""
    excitation = _excitation(plant, start["u"], duty, fixed_step)
    try:
        found = _identify(excitation)
    except KpcosimError as error:
        return _untried(plant, excitation.u, f"The plant could not be run: {error}")
    if found is None:
        problem = "The plant fails under a constant input, or shows no dynamics in response to u."
        return _untried(plant, excitation.u, problem)

    findings = found.findings
    if found.y:
        plant = _with_y(plant, found.y)
        findings.append(
            "It responds as neither a boost converter nor one whose u is a voltage, so "
            f"{found.y} is y."
        )
    caution = 1.0
    if found.response.gain < 0:
        caution = _WRONG_SENSE_GAIN
        findings.append(
            "y first falls as u rises, so this law can only be weak. Map an output that rises, or "
            "write a law of your own."
        )

    designs = []
    for strength, pace in _TRIES:
        scenario = {"plant": plant, **_tables(excitation, found, caution * strength, pace, start)}
        if duty and found.converter is None:
            scenario["controller"]["input_limits"] = [0.0, 1.0]
        design = tried_design(scenario, findings)
        design.is_weak = found.response.gain < 0
        if design.problem is None and not design.near_limit:
            return design
        if design.problem and is_stall(design.problem):  # a quicker machine might have taken it
            return _untried(plant, excitation.u, f"In a trial, {design.problem}")
        designs.append(design)
    if working := [design for design in designs if design.problem is None]:
        return working[0]
    designs[0].problem = f"No gains that were tried work. Under these, {designs[0].problem}"
    return designs[0]


def _excitation(
    plant: dict[str, Any], u: Vector, duty: bool, fixed_step: float | None
) -> Excitation:
    signals = plant["signals"]
    u, step = usual_step(u, duty, is_converter=duty or bool(signal_with(Role.VOLTAGE, signals)))
    watched = [name for name in ("y", "I", "V") if name in signals]
    return Excitation(plant, watched, u, step, fixed_step)


def usual_step(u: Vector, duty: bool, *, is_converter: bool) -> tuple[Vector, Vector]:
    """The u to work at, and a step: 2% of that, or 4% of a duty ratio's room below 1."""
    if is_converter and not u.any():  # it does not work there
        u = u + (0.4 if duty else 1.0)
    if duty:
        step = 0.04 * min(1 - u.mean(), 1)
    elif u.any():
        step = 0.02 * abs(u).mean()
    else:
        step = 1.0
    return u, np.full(len(u), step)


def _identify(excitation: Excitation) -> _Identified | None:
    test, longest_span = settled_test(excitation)
    if test:
        return _at_rest(test, excitation.signals)
    responses, has_time_constant = departures(excitation, longest_span)
    if not responses:
        return None
    name = _rising(responses)
    time_scale = f"{responses[name].time_scale:.2g} s"
    findings = ["It does not come to rest under a constant u."]
    if has_time_constant:
        findings.append(f"From its start values, it shows a time scale of {time_scale}.")
    else:
        findings.append(
            f"It shows no time constant. A step of {excitation.step.mean():.3g} in u changes "
            f"{name} notably in {time_scale}, which is taken as its time scale."
        )
    return _Identified(responses[name], findings, None if name == "y" else name)


def _at_rest(test: StepTest, signals: list[str]) -> _Identified:
    levels = ", ".join(f"{name} = {test.level(name, 0).mean():.4g}" for name in signals)
    if len(test.u) > 1:
        levels += " on average"
    findings = [f"Under u = {test.u.mean():.4g} it rests at {levels}."]
    converter = converter_of(test) if "V" in signals else None
    if converter is None:
        moving = [name for name in signals if test.size(name)]
        responses = {name: test.response(test.change(name), test.motion(name)) for name in moving}
        name = _rising(responses)
        return _Identified(responses[name], findings, None if name == "y" else name)
    findings.append(f"It responds as a {converter.name} converter.")
    I = test.level("I", 0)
    V = test.level("V", 0)
    change = converter.z(I, V, test.change("I"), test.change("V"))
    motion = converter.z(I, V, test.motion("I"), test.motion("V"))
    return _Identified(test.response(change, motion), findings, None, converter, {"I": I, "V": V})


def _rising(responses: Mapping[str, StepResponse]) -> str:
    """The first signal that rises with u, else the first."""
    return max(responses, key=lambda name: responses[name].gain > 0)


def _tables(
    excitation: Excitation,
    found: _Identified,
    strength: float,
    pace: float,
    start: Mapping[str, Vector],
) -> dict[str, Any]:
    """The loop gain is about 1 at the peak of the response, as good damping needs."""
    response = found.response
    period = round_down(pace * response.time_scale / _SAMPLES_TO_RISE)
    if excitation.fixed_step:
        period = _multiple(max(round(period / excitation.fixed_step), 1), excitation.fixed_step)
    damping = strength / abs(response.gain)
    washout = _WASHOUT_IN_RISE_TIMES * response.time_scale
    identified = IdentifiedPlant(excitation.u, damping, washout, found.converter, found.rest)
    controller = first_controller(identified)
    wait = max(response.span, _WAIT_IN_WASHOUTS * washout)
    event = first_event({**start, "u": excitation.u}, excitation.step, controller)
    return timed_tables(controller, period, wait, event)


def timed_tables(
    controller: dict[str, Any], period: float, wait: float, event: Mapping[str, Any]
) -> dict[str, Any]:
    """With about `wait` seconds before the event, and as many after it."""
    wait = round_down(min(wait, _MOST_SAMPLES * period / 2))
    wait = _multiple(math.ceil(wait / period - 1e-9), period)
    return {
        "controller": controller,
        "sampling": {"period": period},
        "simulation": {
            "stop_time": 2 * wait,
            "record_interval": _multiple(max(int(2 * wait / _ROWS / period), 1), period),
            "record_detail": _multiple(_DETAIL_SAMPLES, period),
        },
        "events": [{"time": wait, **event}],
    }


def first_event(
    start: Mapping[str, Vector], step: Vector, controller: Mapping[str, Any]
) -> dict[str, Any]:
    """20% more load if there is a load, and else a small step of the reference."""
    for name in _LOADS:
        if name in start and start[name].any():
            return {name: 1.2 * start[name]}
    if "voltage_reference" in controller:
        return {"voltage_reference": 1.02 * controller["voltage_reference"]}
    return {"input_reference": start["u"] + step}


def _multiple(count: int, length: float) -> float:
    """Without the round-off of the product."""
    return float(f"{count * length:.12g}")


def first_controller(plant: IdentifiedPlant) -> dict[str, Any]:
    """The last law that offers first gains. The first offers them for any plant."""
    offers = {}
    for kind, table in KINDS.items():
        is_able = table.takes_metric or plant.metric is None
        if is_able and (offered := table.first_keys(plant)):
            offers[kind] = offered
    kind, keys = offers.popitem()
    if plant.converter:
        return {"kind": kind, "converter": plant.converter.name, **keys}
    return {"kind": kind, **keys}


def tried_design(scenario: dict[str, Any], findings: list[str]) -> FirstDesign:
    try:
        run = run_study(assemble(read_scenario(scenario)), ("sampled",), no_progress).record
    except KpcosimError as error:
        return FirstDesign(scenario, findings, str(error))
    if run.interrupted:
        raise KeyboardInterrupt
    near_limit = bool(run.margin and margin_warnings(run.margin))
    return FirstDesign(scenario, findings, _objection(run), near_limit)


def _objection(run: RunSummary) -> str | None:
    if run.status != "completed":
        return run.message[0].lower() + run.message[1:]
    verdict = run.stability.verdict if run.stability else "unknown"
    if verdict == "unstable":
        return "the loop is unstable."
    settles = run.runs["sampled"].merits["settling_time"] is not None
    return None if verdict == "stable" or settles else "the run does not settle."


def _with_y(plant: dict[str, Any], name: str) -> dict[str, Any]:
    """With that signal as y, next after u."""
    signals = dict(plant["signals"])
    return {**plant, "signals": {"u": signals.pop("u"), "y": signals.pop(name), **signals}}


def _untried(plant: dict[str, Any], u: Vector, problem: str) -> FirstDesign:
    scenario = {
        "plant": plant if "y" in plant["signals"] else _with_y(plant, "I"),
        "controller": first_controller(IdentifiedPlant(u)),
        "sampling": {},
        "simulation": {"stop_time": 20.0},
        "events": [{"time": 1.0, "input_reference": u + np.maximum(0.1 * abs(u), 0.1)}],
    }
    advice = "No period was found, so write one. The gains and the times are placeholders."
    return FirstDesign(scenario, problem=f"{problem} {advice}")


def round_down(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(value * (1 + 1e-9)))
    choices = [float(f"{digit}e{power}") for digit in (1, 2, 5)]
    return max(choice for choice in choices if choice <= value * (1 + 1e-9))
