"""One grid of 40 converters, whose processors share 1, 4 or 40 clocks that drift."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from benchmarks.measuring import Row, best_of, opened
from benchmarks.sizes import ring_file
from kpcosim.simulation import runs

_NODES = 40
_CLOCKS = (1, 4, 40)
_PERIOD = 1e-4
_STOP_TIME = 1.2


def _timing(clocks: int) -> dict[str, Any]:
    """The first clock has no offset and no drift, so there is no instant besides the samples."""
    places = [node % clocks for node in range(_NODES)]
    return {
        "sampling.period": _PERIOD,
        "sampling.offset": [_PERIOD * place / clocks for place in places],
        "sampling.drift": [5e-6 * place for place in places],
        "simulation.stop_time": _STOP_TIME,
    }


def clocks(scratch: Path) -> Iterator[Row]:
    file = ring_file(_NODES, scratch)
    with ExitStack() as stack:
        experiments = [stack.enter_context(opened(file, _timing(count))) for count in _CLOCKS]
        timed = best_of([runs.sampled(experiment).run for experiment in experiments])
    if not all(run.compiled and run.outcome.status == "completed" for _, run in timed):
        raise RuntimeError("a run did not complete in the compiled loop")
    instants = [count * _STOP_TIME / _PERIOD for count in _CLOCKS]
    each = [1e6 * seconds / count for (seconds, _), count in zip(timed, instants, strict=True)]
    values = ", ".join(f"{value:.3g}" for value in each)
    yield Row(
        "40 nodes under consensus on 1, 4, 40 drifting clocks: an instant",
        f"{each[1] / each[0]:.2f}× and {each[2] / each[0]:.2f}× that on one clock ({values} µs)",
        "at most 1× each",
        max(each[1:]) <= each[0],
    )
