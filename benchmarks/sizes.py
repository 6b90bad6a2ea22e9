"""Rings of 4, 40 and 400 buck converters: the shipped one, repeated."""

import json
import tomllib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from benchmarks.measuring import Row, growth_of_runs, opened, process
from benchmarks.ring import ROOT

_SIZES = (4, 40, 400)
_STOP_TIME = 4.0
_PERIOD = 1e-4


def _shipped(name: str) -> dict[str, Any]:
    return tomllib.loads((ROOT / "scenarios" / f"{name}.toml").read_text(encoding="utf-8"))


def ring_file(nodes: int, folder: Path, *, droop: bool = False) -> Path:
    """Under the consensus law for 40,000 samples, or under droop for 5,000."""
    scenario = _shipped("buck")
    grid = scenario["grid"]
    law = scenario["controller"]
    (event,) = scenario["events"]
    for table in (grid, event):
        table |= {k: (v * nodes)[:nodes] for k, v in table.items() if isinstance(v, list)}
    law["links"] = [[i, i + 1] for i in range(1, nodes)]
    grid |= {"nodes": nodes, "lines": [*law["links"], [1, nodes]]}
    simulation = {"stop_time": _STOP_TIME, "record_interval": 1e-2}
    if droop:
        law = _shipped("buck-droop")["controller"]
        simulation = {"stop_time": 0.5, "record_interval": 1e-3}
        event["time"] = 0.1
    tables = {
        "[grid]": grid,
        "[controller]": law,
        "[sampling]": {"period": _PERIOD},
        "[simulation]": simulation,
        "[[events]]": event,
    }
    lines = []
    for head, table in tables.items():
        lines.append(head)
        lines += [f"{key} = {json.dumps(value)}" for key, value in table.items()]
    path = folder / f"{law['kind']}{nodes}.toml"
    path.write_text("\n".join(lines), encoding="utf-8")
    return path


def sizes(scratch: Path) -> Iterator[Row]:
    files = [ring_file(nodes, scratch) for nodes in _SIZES]
    command = ("run", files[-1], "--out", scratch / "out")
    cold, cold_memory, _ = process(*command)
    warm, memory, _ = process(*command)
    build = cold - warm
    memory = max(memory, cold_memory)
    measured = f"{build:.0f} s (the run takes {cold:.0f} s cold, {warm:.0f} s warm)"
    yield Row("400 nodes, all builds", measured, "under 60 s", build < 60)
    yield Row("400 nodes, peak memory", f"{memory:.0f} MB", "under 2 GB", memory < 2000)

    with ExitStack() as stack:
        experiments = [stack.enter_context(opened(file, {})) for file in files]
        yield from growth_of_runs("4, 40, 400 nodes", experiments, _STOP_TIME / _PERIOD)
