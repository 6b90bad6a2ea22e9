"""The outputs of outer controllers that rest on their limits, where their loops are open."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from kpcosim.analysis.linear.load_sets import LoadSet
from kpcosim.base.signals import Matrix
from kpcosim.sampling.joined import memory_name
from kpcosim.sampling.placed import PlacedController
from kpcosim.sampling.system import ControlSystem
from kpcosim.simulation.simulation import Trajectory

_ON_LIMIT = 1e-9  # of an output's size: a rest is not found more exactly than that


@dataclass(frozen=True)
class LimitedOutput:
    signal: str
    node: int
    """Counted from 0."""

    limit: float
    held: bool = True
    """False where it just touches the limit, and the linear loop lets it move."""


def limited_at_rest(loads: LoadSet) -> tuple[LimitedOutput, ...]:
    """At the point of its linear loop."""
    point = loads.loop().point
    found = []
    for number, each in _outer_controllers(loads.experiment.controller):
        cycle = loads.cycle()
        rows = cycle.controller.memory.indices([memory_name(number)])
        on_limits = list(_on_limits(each, point.rest.memory[None, rows]))
        if not on_limits:
            continue
        slopes = cycle.slopes(point.rest.memory, point.measured(cycle))[-1]
        moves = abs(slopes[rows]).sum(axis=1) > 0
        for output in on_limits:
            found.append(replace(output, held=not moves[each.nodes.index(output.node)]))
    return tuple(found)


def limited_in_run(control: ControlSystem, run: Trajectory) -> tuple[LimitedOutput, ...]:
    """Those that stay on a limit through the last tenth of the run."""
    found: list[LimitedOutput] = []
    for _, each in _outer_controllers(control):
        end = np.array_split(run.signal(each.signal), 10)[-1]
        found += _on_limits(each, end[:, list(each.nodes)])
    return tuple(found)


def limit_remarks(by_time: Mapping[float, tuple[LimitedOutput, ...]]) -> Iterator[str]:
    """Sentences for the verdict, from the outputs under each set of loads."""
    first_times: dict[LimitedOutput, float] = {}
    for time in sorted(by_time):
        for output in by_time[time]:
            first_times.setdefault(output, time)
    held = {output: time for output, time in first_times.items() if output.held}
    touching = {output: time for output, time in first_times.items() if not output.held}
    if held:
        yield (
            f"A controller's output rests on its limit: {_listed(held)}. The figures under such "
            "loads are those of the loop with the output held there."
        )
    if touching:
        yield (
            f"A controller's output just touches its limit: {_listed(touching)}. The figures are "
            "those of the loop without that limit."
        )


def _listed(first_times: Mapping[LimitedOutput, float]) -> str:
    by_time: dict[float, dict[tuple[str, float], list[str]]] = {}
    for output, time in first_times.items():
        nodes = by_time.setdefault(time, {}).setdefault((output.signal, output.limit), [])
        nodes.append(str(output.node + 1))
    parts = []
    for time, groups in by_time.items():
        named = [
            f"{name}[{', '.join(each)}] at {limit:g}" for (name, limit), each in groups.items()
        ]
        parts.append(f"{', '.join(named)}, under the loads from {time:g} s")
    return "; ".join(parts)


def _outer_controllers(control: ControlSystem) -> Iterator[tuple[int, PlacedController]]:
    """Those with limits that act through others. With u on its limit there is no verdict."""
    for number, each in enumerate(control.controllers):
        if each.drives != "u" and each.design.limits and each.name in control.acting:
            yield number, each


def _on_limits(controller: PlacedController, outputs: Matrix) -> Iterator[LimitedOutput]:
    """Those that are on one limit in every row."""
    limits = controller.design.limits
    assert limits is not None
    for limit in (limits.lower, limits.upper):
        is_on_limit = (abs(outputs - limit) <= _ON_LIMIT * (1 + abs(outputs))).all(axis=0)
        for i in np.flatnonzero(is_on_limit):
            yield LimitedOutput(controller.signal, controller.nodes[i], float(limit[i]))
