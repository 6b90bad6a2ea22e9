"""A first law, period and gains for an unknown plant, tried before they are handed out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kpcosim.base.protocols import no_progress
from kpcosim.base.signals import Vector
from kpcosim.errors import KpcosimError
from kpcosim.laws.table import IdentifiedPlant
from kpcosim.plants.converters import Converter
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.kinds import KINDS
from kpcosim.scenario.reading import read_scenario
from kpcosim.studies.margin.search import margin_warnings
from kpcosim.studies.models.identification import StepTest, converter_of, rise, step_tests
from kpcosim.studies.run.study import run_study
from kpcosim.studies.run.summary import RunSummary

_SAMPLES_TO_RISE = 10
_MOST_SAMPLES = 100_000
_ROWS = 3000
_TRIES = ((1.0, 1.0), (0.3, 0.5), (0.03, 0.5), (0.003, 0.5), (4.0, 0.2), (16.0, 0.05))
"""Factors on the gain and on the period. Stronger gains come last, for an unstable plant."""


@dataclass
class FirstDesign:
    scenario: dict[str, Any]
    findings: list[str] = field(default_factory=list)
    problem: str | None = None
    """Why it is not known to work."""

    near_limit: bool = False
    """Whether `run` would warn that the period is near the first unstable one."""


@dataclass(frozen=True)
class _StepResponse:
    """Of the passive output to all inputs at once."""

    gain: float
    rise_time: float
    span: float


def first_design(
    plant: dict[str, Any], start: Mapping[str, Vector], duty: bool, fixed_step: float | None
) -> FirstDesign:
    """`start` has the FMU's own inputs. `duty` says that u looks like a duty ratio."""
    signals = plant["signals"]
    u = start["u"]
    watched = [name for name in ("y", "I", "V") if name in signals]
    if not u.any() and (duty or "V" in signals):  # a converter does not work there
        u = u + (0.4 if duty else 1.0)
    step = np.full(len(u), 0.04 * min(1 - u.mean(), 1) if duty else 0.02 * abs(u).mean() or 1.0)
    try:
        tests = step_tests(plant, watched, u, step, fixed_step)
    except KpcosimError as error:
        return _untried(plant, u, f"The plant could not be run: {error}")
    tests = [test for test in tests if any(test.change(name).any() for name in watched)]
    if not tests:
        return _untried(
            plant, u, "The plant fails under a constant input, or does not respond to u."
        )

    settled = tests[-1].settled(watched)
    # A plant that runs away is best seen before it has gone far.
    test = tests[-1] if settled else tests[max(len(tests) - 2, 0)]
    converter = converter_of(test) if settled and "V" in signals else None
    findings = [_rest(test, watched) if settled else "It does not come to rest under a constant u."]
    if converter is None and "y" not in signals:
        y = max(watched, key=lambda name: _response(test, test.change(name)).gain > 0)
        plant = _with_y(plant, y)
        changes = test.change(y)
        findings.append(
            f"It responds as neither a boost converter nor one whose u is a voltage, so {y} is y."
        )
    elif converter:
        findings.append(f"It responds as a {converter.name} converter.")
        I = test.level("I", 0)
        V = test.level("V", 0)
        changes = converter.z(I, V, test.change("I"), test.change("V"))
    else:
        changes = test.change("y")
    response = _response(test, changes)
    if response.gain < 0:
        findings.append(
            "y first falls as u rises, so this law can only be weak. Map an output that rises, or "
            "write a law of your own."
        )

    designs = []
    for strength, pace in _TRIES:
        strength *= 0.1 if response.gain < 0 else 1.0
        scenario = {"plant": plant, **_tables(test, converter, response, strength, pace, start)}
        if duty and converter is None:
            scenario["controller"]["input_limits"] = [0.0, 1.0]
        designs.append(_tried(scenario, findings))
        if designs[-1].problem is None and not designs[-1].near_limit:
            return designs[-1]
    if working := [design for design in designs if design.problem is None]:
        return working[0]
    designs[0].problem = f"No gains that were tried work. Under these, {designs[0].problem}"
    return designs[0]


def _response(test: StepTest, changes: Any) -> _StepResponse:
    strongest = changes[:, abs(changes).max(axis=0).argmax()]
    return _StepResponse(*rise(test.times, strongest), test.span)


def _rest(test: StepTest, signals: list[str]) -> str:
    levels = ", ".join(f"{name} = {test.level(name, 0).mean():.4g}" for name in signals)
    return f"Under u = {test.u.mean():.4g} it rests at {levels}{' on average' * (len(test.u) > 1)}."


def _tables(
    test: StepTest,
    converter: Converter | None,
    response: _StepResponse,
    strength: float,
    pace: float,
    start: Mapping[str, Vector],
) -> dict[str, Any]:
    """The loop gain is about 1 at the peak of the response, as good damping needs."""
    period = _round_down(pace * response.rise_time / _SAMPLES_TO_RISE)
    if test.fixed_step:
        period = float(f"{max(round(period / test.fixed_step), 1) * test.fixed_step:.12g}")
    damping = strength / abs(response.gain)
    washout = 8 * response.rise_time
    rest = {name: test.level(name, 0) for name in ("I", "V") if converter}
    controller = _controller(IdentifiedPlant(test.u, damping, washout, converter, rest))
    moved = {"input_reference": test.u + test.step}
    if "voltage_reference" in controller:
        moved = {"voltage_reference": 1.02 * controller["voltage_reference"]}
    loads = (name for name in ("load_current", "load_power", "load_conductance") if name in start)
    moved = next(({name: 1.2 * start[name]} for name in loads if start[name].any()), moved)
    wait = _round_down(min(max(response.span, 50 * washout), _MOST_SAMPLES * period / 2))
    wait = float(f"{math.ceil(wait / period - 1e-9) * period:.12g}")
    return {
        "controller": controller,
        "sampling": {"period": period},
        "simulation": {
            "stop_time": 2 * wait,
            "record_interval": float(f"{max(int(2 * wait / _ROWS / period), 1) * period:.12g}"),
            "record_detail": float(f"{500 * period:.12g}"),
        },
        "events": [{"time": wait, **moved}],
    }


def _controller(plant: IdentifiedPlant) -> dict[str, Any]:
    """The last law that offers first gains. The first offers them for any plant."""
    offers = {kind: keys for kind, table in KINDS.items() if (keys := table.first_keys(plant))}
    kind, keys = offers.popitem()
    return {"kind": kind} | ({"converter": plant.converter.name} if plant.converter else {}) | keys


def _tried(scenario: dict[str, Any], findings: list[str]) -> FirstDesign:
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
        "controller": _controller(IdentifiedPlant(u)),
        "sampling": {"period": 0.01},
        "simulation": {"stop_time": 20.0},
        "events": [{"time": 1.0, "input_reference": u + np.maximum(0.1 * abs(u), 0.1)}],
    }
    return FirstDesign(scenario, problem=f"{problem} The period and the gains are placeholders.")


def _round_down(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(value * (1 + 1e-9)))
    return max(x for m in (1, 2, 5) if (x := float(f"{m}e{power}")) <= value * (1 + 1e-9))
