"""Runs a scenario once for each line of input. It uses only the public API, so any checkout serves.

The first answer is the run's I and V. Each later one is the processor time of a sample, between the
first and the last report of progress from inside the sampled run.
"""

import contextlib
import json
import sys
import time

import kpcosim


class _Timed(BaseException):
    """Spares the analysis that follows the run."""


def main(scenario: str, changes: dict[str, float]) -> None:
    sys.stdin.readline()
    result = kpcosim.run(scenario, changes, runs="sampled")
    samples = result.sampled["time"].iloc[-1] / result.summary["scenario"]["sampling"]["period"]
    print(json.dumps(result.sampled.filter(regex=r"^[IV]\[").to_numpy().tolist()), flush=True)
    marks: list[tuple[float, float]] = []

    def mark(stage: str, fraction: float) -> None:
        if stage == "sampled" and fraction > 0:
            marks.append((fraction, time.process_time()))
            if fraction >= 1:
                raise _Timed

    for _ in sys.stdin:
        marks.clear()
        with contextlib.suppress(_Timed):
            kpcosim.run(scenario, changes, runs="sampled", progress=mark)
        first, began = marks[0]
        last, ended = marks[-1]
        print((ended - began) / ((last - first) * samples), flush=True)


main(sys.argv[1], json.loads(sys.argv[2]))
