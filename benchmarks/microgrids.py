"""Grids of 4, 40 and 400 converters with half as many buses, through a line fault and a stop.

Links are the consensus law's, and that law takes no boost converter. So there are two families.
"""

import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from benchmarks.measuring import Row, growth, growth_of_runs, opened
from kpcosim.simulation import runs

_SIZES = (4, 40, 400)
_STOP_TIME = 1.0
_PERIOD = 1e-4


def _microgrid(nodes: int, kinds: list[str], controller: dict[str, Any]) -> dict[str, Any]:
    """Each bus is fed by two converters, and the buses form a chain."""
    buses = nodes // 2
    lines = [[i + 1, nodes + 1 + i // 2] for i in range(nodes)]
    lines += [[nodes + i, nodes + i + 1] for i in range(1, buses)]
    sources = [{"boost": 240.0, "buck": 600.0}[kind] for kind in kinds]
    return {
        "grid": {
            "converter": kinds * buses,
            "nodes": nodes,
            "buses": buses,
            "source_voltage": sources * buses,
            "inductance": 1.8e-3,
            "capacitance": 2.2e-3,
            "resistance": 0.1,
            "bus_capacitance": 1e-3,
            "load_conductance": [0.01] * nodes + [0.08] * buses,
            "load_power": [0.0] * nodes + [2000.0] * buses,
            "lines": lines,
            "line_resistance": 0.08,
            "line_inductance": 4e-5,
        },
        "controller": {"voltage_reference": 380.0, **controller},
        "sampling": {"period": _PERIOD},
        "simulation": {"stop_time": _STOP_TIME, "record_interval": 1e-2},
        "events": [
            {"time": 0.1, "load_power": [0.0] * nodes + [5000.0, 3000.0] * (buses // 2)},
            {"time": 0.4, "converter_on": [1, 0, 1, 1] * (nodes // 4)},
            {"time": 0.7, "line_closed": [1] * (len(lines) - 1) + [0]},
        ],
    }


def mixed(nodes: int) -> dict[str, Any]:
    gains = {"voltage_kp": 1.0, "voltage_ki": 120.0, "current_kp": 5.0, "current_ki": 1500.0}
    return _microgrid(nodes, ["boost", "buck"], {"kind": "droop", "droop": 0.4, **gains})


def linked(nodes: int) -> dict[str, Any]:
    links = [[i, i + 1] for i in range(1, nodes)]
    law = {"kind": "consensus", "links": links, "M": 4.0, "K": 1.5, "washout_time": 0.05}
    scenario = _microgrid(nodes, ["buck", "buck"], law)
    scenario["sampling"]["links"] = {"every": 20, "delay_periods": 10, "loss_probability": 0.1}
    return scenario


def microgrids(scratch: Path) -> Iterator[Row]:
    for title, family in (("boost, buck and buses", mixed), ("buses and lossy links", linked)):
        with ExitStack() as stack:
            experiments = [stack.enter_context(opened(family(nodes), {})) for nodes in _SIZES]
            work = f"4, 40, 400 nodes, {title}"
            yield from growth_of_runs(work, experiments, _STOP_TIME / _PERIOD)
        memory = [_peak_megabytes(family, nodes) for nodes in _SIZES]
        yield growth(f"4, 40, 400 nodes, {title}: memory", memory, "MB of Python's and NumPy's")


def _peak_megabytes(family: Callable[[int], dict[str, Any]], nodes: int) -> float:
    """From the scenario to the end of its sampled run, with all builds in the cache."""
    tracemalloc.start()
    with opened(family(nodes), {}) as experiment:
        runs.sampled(experiment).run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6
