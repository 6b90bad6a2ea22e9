"""A first design under the stabilizing law, for a plant whose metric can be found."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from kpcosim.analysis.metric.search import find_metric
from kpcosim.analysis.metric.survey import Survey, survey_rests
from kpcosim.base.signals import Matrix, Vector
from kpcosim.errors import KeyProblem, KpcosimError
from kpcosim.laws.given_input import GivenInput
from kpcosim.laws.table import IdentifiedPlant, rounded
from kpcosim.plants.metric import listed, written
from kpcosim.plants.state_equations import STATE
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from kpcosim.simulation.plant_points import Visit
from kpcosim.studies.models.first_design import (
    FirstDesign,
    first_controller,
    first_event,
    round_down,
    timed_tables,
    tried_design,
    usual_step,
)

_MOST_STATES = 30  # a law that measures more is no first design
_ANY_PERIOD = 1e-4  # s: the survey runs nothing
_AT_REST = 1e-3  # of each state: a start so near is small beside the step of the first event
_RATES_TRIED = 16
_BEYOND_THE_MODES = 10  # the factor by which the tried rates pass the slowest and the fastest mode
_GOOD_ENOUGH = 0.7  # of the best decay rate: the last part of it costs far higher gains
_SAMPLES_TO_A_RADIAN = 10
_WAIT_IN_TIME_CONSTANTS = 12
_TRIES = ((1.0, 1.0), (0.3, 0.5), (0.03, 0.5))
"""Factors on the gain and on the period."""


@dataclass(frozen=True)
class MetricOffer:
    plant: dict[str, Any]
    """With x among its signals."""

    start: Mapping[str, Vector]
    """Its first inputs, u* among them."""

    step: Vector
    duty: bool
    metric: Matrix
    survey: Survey
    starts_at_rest: bool

    @property
    def note(self) -> str:
        """For a scenario under another law."""
        states = json.dumps(self.plant["signals"][STATE], ensure_ascii=False)
        return (
            f"The paper's law on the whole state would take x = {states} in [plant.signals], and "
            f"metric = {json.dumps(written(self.metric))} in [controller]."
        )


class _Rates(NamedTuple):
    """In 1/s."""

    crossover: float
    """Of the loop from u to z and back, at each input."""

    washout: float
    decay: float
    fastest: float


def metric_offer(
    plant: Mapping[str, Any], outputs: Sequence[str], states: Sequence[str], duty: bool
) -> MetricOffer | None:
    """x is the FMU's outputs if those are a state, since they are what can be measured."""
    if not 0 < len(states) <= _MOST_STATES:
        return None
    for names in (outputs, states):
        if 0 < len(names) <= len(states):
            with suppress(KpcosimError):
                return _offer(plant, names, duty, may_leave_out=names is states)
    return None


def _offer(
    plant: Mapping[str, Any], names: Sequence[str], duty: bool, may_leave_out: bool
) -> MetricOffer | None:
    def with_state(names: Sequence[str]) -> dict[str, Any]:
        signals = dict(plant["signals"])
        return {**plant, "signals": {"u": signals.pop("u"), STATE: list(names), **signals}}

    scenario = {
        "plant": with_state(names),
        "controller": {},
        "sampling": {"period": _ANY_PERIOD},
        "simulation": {"stop_time": _ANY_PERIOD},
    }
    with assemble(read_scenario(scenario, None, GivenInput())).opened() as experiment:
        inputs = experiment.plant.inputs
        start = {name: experiment.timeline.start[name] for name in inputs}
        start["u"], step = usual_step(start["u"], duty, is_converter=duty)
        after = start | first_event(start, step, {})
        after["u"] = after.get("input_reference", start["u"])
        rests = [Visit(0.0, inputs.join(start)), Visit(0.0, inputs.join(after))]
        states = None if may_leave_out else experiment.plant.outputs.only([STATE])
        survey = survey_rests(experiment, states, rests)
        first_state = dict(zip(names, experiment.plant.first_outputs[STATE], strict=True))
    if survey.obstacle or not survey.rests:
        raise KeyProblem(STATE, survey.obstacle or "has no equilibrium")
    metric = find_metric(survey).metric
    if metric is None:
        return None
    kept = survey.names if may_leave_out else names
    first = [first_state[name] for name in kept]
    starts_at_rest = np.allclose(first, survey.rests[0].x, rtol=_AT_REST)
    return MetricOffer(with_state(kept), start, step, duty, metric, survey, starts_at_rest)


def metric_design(offer: MetricOffer) -> FirstDesign | None:
    """None unless gains are found that work in a trial."""
    rest = offer.survey.rests[0]
    B = offer.survey.by_input
    sensitivities = np.diag(B.T @ offer.metric @ B)
    rates = _best_rates(rest.A, B, B.T @ offer.metric / sensitivities[:, None])
    if rates is None:
        return None
    findings = [
        f"Under u = {listed(rest.u)} it rests at x = {listed(rest.x)}.",
        "A metric fits it there, so it gets the paper's law on its whole state x.",
    ]
    working = None
    for strength, pace in _TRIES:
        identified = IdentifiedPlant(
            rest.u,
            damping=strength * rates.crossover,
            washout_time=1 / rates.washout,
            metric=offer.metric,
            sensitivity=sensitivities,
        )
        controller = first_controller(identified)
        if offer.duty:
            controller["input_limits"] = [0.0, 1.0]
        period = round_down(pace / (_SAMPLES_TO_A_RADIAN * rates.fastest))
        wait = _WAIT_IN_TIME_CONSTANTS / (strength * rates.decay)
        event = first_event(offer.start, offer.step, controller)
        tables = timed_tables(controller, period, rounded(wait), event)
        if not offer.starts_at_rest:  # or the figures of merit would be those of its start
            tables["initial"] = {STATE: rest.x}
        design = tried_design({"plant": offer.plant, **tables}, findings)
        if design.problem is None and not design.near_limit:
            return design
        if design.problem is None:
            working = working or design
    return working


def _best_rates(A: Matrix, B: Matrix, C: Matrix) -> _Rates | None:
    """The slowest law that damps ẋ = A x + B u nearly as well as any, on a grid of its two rates.

    The law is u̇ = −washout u − crossover C ẋ, and C B has ones on its diagonal.
    """
    speeds = abs(np.linalg.eigvals(A))
    speeds = speeds[speeds > 0]
    if not len(speeds):
        return None
    tried = np.geomspace(speeds.min() / _BEYOND_THE_MODES, speeds.max() * 2, _RATES_TRIED)
    plant = np.hstack([A, B])
    input_itself = np.eye(len(C), plant.shape[1], len(A))
    designs = []
    for crossover, washout in product(tried, tried):
        law = -washout * input_itself - crossover * C @ plant
        poles = np.linalg.eigvals(np.vstack([plant, law]))
        fastest = max(crossover, washout, abs(poles.imag).max())
        designs.append(_Rates(crossover, washout, -poles.real.max(), fastest))
    best = max(design.decay for design in designs)
    good = [design for design in designs if design.decay > _GOOD_ENOUGH * best > 0]
    return min(good, key=lambda design: design.crossover + design.washout, default=None)
