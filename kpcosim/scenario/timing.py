"""Each controller's own sampling: its table laid over `[sampling]`, and its clocks."""

from dataclasses import replace
from typing import Any

from kpcosim.base.keys import vector
from kpcosim.errors import KeyProblem
from kpcosim.laws.sampling_keys import SamplingTable
from kpcosim.sampling.clocks import Jitter, SampleClock
from kpcosim.scenario.extending import merged
from kpcosim.scenario.placing import Placement
from kpcosim.scenario.schema import ScenarioFile

_OF_THE_PLANTS_INPUT = ("actuator", "pwm")

Streams = dict[tuple[SampleClock, Jitter], int]
"""The number of each clock with jitter that has been met so far, in any controller."""


def sampling_of(
    tables: ScenarioFile, place: Placement, size: int, has_links: bool
) -> SamplingTable:
    """Its lists have an entry for each of the controller's nodes, or for each sensed output."""
    stated = place.table.sampling.stated() if place.table.sampling else {}
    if not (stated or place.name or place.table.nodes):
        return tables.sampling
    if place.table.sampling and place.table.sampling.period is not None:
        key = f"{place.key}.{_period_key(place.table.sampling)}"
        vector(key, place.table.sampling.period, len(place.nodes), "of its nodes")
    if tables.sampling.period is not None:
        vector(_period_key(tables.sampling), tables.sampling.period, size, "converter")
    shared = tables.sampling.stated()
    if place.drives != "u":
        for key in _OF_THE_PLANTS_INPUT:
            shared.pop(key, None)
            if stated.get(key, False) is not False:
                raise KeyProblem(
                    f"{place.key}.sampling.{key}",
                    f"is for a controller that drives u, and this one drives {place.drives}. "
                    "Remove it. input_limits bound its output.",
                )
    if not has_links and place.name:
        shared.pop("links", None)
    return SamplingTable.model_validate(merged(_on_nodes(shared, place.nodes, size), stated))


def clocks_of(table: SamplingTable, size: int, streams: Streams) -> tuple[SampleClock, ...]:
    """That of each of so many nodes. Those with equal values are one clock, with one jitter."""
    assert table.period is not None
    periods = vector(_period_key(table), table.period, size, "converter").tolist()
    offsets = vector("sampling.offset", table.offset or 0.0, size, "converter").tolist()
    drifts = vector("sampling.drift", table.drift or 0.0, size, "converter").tolist()
    bounds = vector("sampling.jitter", table.jitter or 0.0, size, "converter").tolist()
    clocks = []
    for clock, bound in zip(map(SampleClock, periods, offsets, drifts), bounds, strict=True):
        if bound:
            _check_jitter(bound, clock)
            jitter = Jitter(bound, table.seed)
            stream = streams.setdefault((clock, jitter), len(streams))
            clock = replace(clock, jitter=replace(jitter, stream=stream))
        clocks.append(clock)
    return tuple(clocks)


def shortest_period_key(tables: ScenarioFile) -> str:
    """The key that sets the shortest period of all controllers."""
    controllers = tables.controller_tables
    name = min(controllers, key=lambda each: min(tables.periods_of(controllers[each])))
    own = controllers[name].sampling
    if own is None or own.period is None:
        return _period_key(tables.sampling)
    table = f"controllers.{name}" if name else "controller"
    return f"{table}.{_period_key(own)}"


def _check_jitter(bound: float, clock: SampleClock) -> None:
    half = clock.true_period / 2
    if bound >= half:
        raise KeyProblem(
            "sampling.jitter",
            f"is {bound:g} s at a period of {clock.true_period:g} s, so a sample could overtake "
            f'the next. Write less than half the period, {half:g} s. A unit may follow: "2 us".',
        )


def _period_key(table: SamplingTable) -> str:
    """As the user wrote it. A merged table no longer tells."""
    return "sampling.period" if table.frequency is None else "sampling.frequency"


def _on_nodes(keys: dict[str, Any], nodes: tuple[int, ...], size: int) -> dict[str, Any]:
    """`[sampling]` with its lists over all converters cut down to these."""

    def cut(key: str, value: Any) -> Any:
        if not isinstance(value, list):
            return value
        return vector(f"sampling.{key}", value, size, "converter")[list(nodes)].tolist()

    for name in keys.keys() & {"period", "offset", "drift", "jitter"}:
        keys[name] = cut(name, keys[name])
    actuator = keys.get("actuator", {})
    if "resolution" in actuator:
        actuator["resolution"] = cut("actuator.resolution", actuator["resolution"])
    if "limits" in actuator:
        actuator["limits"] = [cut("actuator.limits", end) for end in actuator["limits"]]
    pwm = keys.get("pwm") or {}
    if pwm.get("phase") == "interleaved":
        pwm["phase"] = [node / size for node in range(size)]
    for name in pwm.keys() & {"supply_voltage", "phase"}:
        pwm[name] = cut(f"pwm.{name}", pwm[name])
    return keys
