"""Rings of 4, 40 and 400 buck converters: the shipped one, repeated."""

import json
import tomllib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from benchmarks.measuring import Row, best_of, opened, process
from benchmarks.ring import ROOT
from kpcosim.simulation import runs

_SIZES = (4, 40, 400)
_STOP_TIME = 4.0
_PERIOD = 1e-4
_RUNS = {
    "sampled": runs.sampled,
    "continuous": runs.continuous,
    "surrogate": runs.surrogate,
}


def ring_file(nodes: int, folder: Path) -> Path:
    scenario = tomllib.loads((ROOT / "scenarios" / "buck.toml").read_text(encoding="utf-8"))
    grid = scenario["grid"]
    law = scenario["controller"]
    (event,) = scenario["events"]
    for table in (grid, event):
        table |= {k: v * (nodes // 4) for k, v in table.items() if isinstance(v, list)}
    law["links"] = [[i, i + 1] for i in range(1, nodes)]
    grid |= {"nodes": nodes, "lines": [*law["links"], [1, nodes]]}
    tables = {
        "[grid]": grid,
        "[controller]": law,
        "[sampling]": {"period": _PERIOD},
        "[simulation]": {"stop_time": _STOP_TIME, "record_interval": 1e-2},
        "[[events]]": event,
    }
    lines = (
        line
        for head, table in tables.items()
        for line in (head, *(f"{key} = {json.dumps(value)}" for key, value in table.items()))
    )
    (path := folder / f"ring{nodes}.toml").write_text("\n".join(lines), encoding="utf-8")
    return path


def sizes(scratch: Path) -> Iterator[Row]:
    files = [ring_file(nodes, scratch) for nodes in _SIZES]
    command = ("run", files[-1], "--out", scratch / "out")
    (cold, cold_memory) = process(*command)
    (warm, memory) = process(*command)
    build = cold - warm
    memory = max(memory, cold_memory)
    measured = f"{build:.0f} s (the run takes {cold:.0f} s cold, {warm:.0f} s warm)"
    yield Row("400 nodes, all builds", measured, "under 60 s", build < 60)
    yield Row("400 nodes, peak memory", f"{memory:.0f} MB", "under 2 GB", memory < 2000)

    with ExitStack() as stack:
        experiments = [stack.enter_context(opened(file, {})) for file in files]
        for run, simulation in _RUNS.items():
            timed = best_of([simulation(experiment).run for experiment in experiments])
            if any(trajectory.outcome.status != "completed" for _, trajectory in timed):
                raise RuntimeError(f"a {run} run did not complete")
            each = [seconds / _STOP_TIME * _PERIOD * 1e6 for seconds, _ in timed]
            growth = each[1] / each[0], each[2] / each[1]
            measured = "{:.1f}× and {:.1f}× ({:.3g}, {:.3g}, {:.3g} µs a sample)".format(
                *growth, *each
            )
            yield Row(f"4, 40, 400 nodes: {run}", measured, "at most 12× each", max(growth) <= 12)
