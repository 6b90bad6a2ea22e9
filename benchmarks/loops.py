"""The time of a sample, against hand-written loops at the same accuracy."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import fmpy

import kpcosim
from benchmarks import baselines
from benchmarks.container import build_container, fmpy_container
from benchmarks.measuring import ALLOWED_ERROR, Row, best_of, opened
from benchmarks.ring import Array, Ring
from kpcosim.simulation import runs
from kpcosim.simulation.simulation import Simulation

_ALLOWED = {"sampled": ALLOWED_ERROR, "surrogate": 1e-6}
_SHORT = 2.0  # seconds of the run, where a turn would else outlast a busy spell of the machine


def loops(scratch: Path) -> Iterator[Row]:
    for name, fmu in zip(("boost", "buck"), kpcosim.build(out=scratch), strict=True):
        ring = Ring(name)
        folder = Path(fmpy.extract(fmu, scratch / name))
        by_hand = partial(baselines.fmpy_co_simulation, ring, folder)
        with opened(name, {"simulation.record_detail": 0}) as experiment:
            sampled = runs.sampled(experiment)
            surrogate = runs.surrogate(experiment)
            compare = partial(_compared, ring)
            yield compare("co-simulation, FMPy loop", sampled, by_hand, 20)
            yield compare(
                "co-simulation, bare C", sampled, partial(baselines.bare_c, ring, folder), 0.5
            )
            newton = partial(baselines.numpy_newton, ring)
            yield compare("surrogate, NumPy Newton", surrogate, newton, 20, "surrogate")
        yield _beside_container(ring, fmu, scratch / f"{name}-container")

        ring = Ring(name, _SHORT)
        changes = {"simulation.record_detail": 0, "simulation.stop_time": _SHORT}
        with opened(name, changes, ring) as experiment:
            by_hand = partial(baselines.fmpy_co_simulation, ring, folder)
            yield _compared(ring, "NumPy law, FMPy loop", runs.sampled(experiment), by_hand, 1)
        with opened(name, changes | {"plant.interface": "me"}) as experiment:
            cvode = partial(baselines.fmpy_cvode, ring, folder)
            yield _compared(
                ring, "model exchange, FMPy's CVODE", runs.sampled(experiment), cvode, 10
            )


def _beside_container(ring: Ring, plant: Path, folder: Path) -> Row:
    """The container steps both FMUs side by side, which is a delay of one period."""
    kpcosim.export(ring.name, to="fmu", out=folder / "export")
    container = build_container(ring, plant, next(folder.glob("export/*.fmu")), folder)
    with opened(ring.name, {"simulation.record_detail": 0, "sampling.delay_periods": 1}) as delayed:
        simulation = runs.sampled(delayed)
        jobs = [lambda: simulation.run().rows, partial(fmpy_container, ring, container)]
        (ours, our_rows), (theirs, their_rows) = best_of(jobs, 15)
    gap = abs(our_rows[:, 1:9] - their_rows[:, 1:9]).max()
    each = 1e6 / ring.samples
    return Row(
        f"{ring.name}: a period of delay, FMPy's container",
        f"{theirs / ours:.3g}× ({ours * each:.3g} against {theirs * each:.3g} µs a sample; "
        f"{gap:.0e} apart)",
        "at least 1×",
        theirs >= ours and gap <= _ALLOWED["sampled"],
    )


def _compared(
    ring: Ring,
    work: str,
    simulation: Simulation,
    baseline: Callable[[], Array],
    least: float,
    run: str = "sampled",
) -> Row:
    jobs: list[Callable[[], Any]] = [lambda: simulation.run().rows, baseline]
    # Two loops of nearly one speed need more turns to tell apart.
    (ours, our_rows), (theirs, their_rows) = best_of(jobs, 15 if least <= 1 else 3)
    errors = [ring.error(rows, run) for rows in (our_rows, their_rows)]
    each = 1e6 / ring.samples
    ratio = theirs / ours
    return Row(
        f"{ring.name}: {work}",
        f"{ratio:.3g}× ({ours * each:.3g} against {theirs * each:.3g} µs a sample; "
        f"errors {errors[0]:.0e} and {errors[1]:.0e})",
        f"at least {least:g}×",
        ratio >= least and max(errors) <= _ALLOWED[run],
    )
