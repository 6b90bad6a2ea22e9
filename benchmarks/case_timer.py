"""Runs a tolerance sweep once for each line of input, by the public API, so any checkout serves.

Each answer is the processor time of a case, in this process and its worker together, and then the
cases' peak deviations. The first cases pay for the worker's start, and are not counted.
"""

import json
import sys
import time

import psutil

import kpcosim

_TOLERANCES = {"grid.inductance": "tol:10%", "grid.capacitance": "tol:20%"}
_CASES = 45
_WARM_UP = 5


def main(scenario: str) -> None:
    marks: dict[int, float] = {}
    workers: list[psutil.Process] = []

    def mark(stage: str, fraction: float) -> None:
        if stage == "running the cases" and round(fraction * _CASES) >= _WARM_UP:
            if not marks:  # once, or a sweep that reports less often would seem quicker
                workers[:] = psutil.Process().children(recursive=True)
            times = (worker.cpu_times() for worker in workers)
            used = time.process_time() + sum(each.user + each.system for each in times)
            marks.setdefault(round(fraction * _CASES), used)

    for _ in sys.stdin:
        marks.clear()
        result = kpcosim.sweep(
            scenario, _TOLERANCES, runs="sampled", draws=_CASES, workers=1, progress=mark
        )
        first = min(marks)
        last = max(marks)
        each = (marks[last] - marks[first]) / (last - first)
        print(json.dumps([each, *result.cases["sampled.peak_deviation"]]), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
