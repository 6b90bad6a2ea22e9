"""A step of `kpcosim.start`, against that of a hand-written FMPy loop around the same FMU."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import fmpy
import numpy as np

import kpcosim
from benchmarks import baselines
from benchmarks.measuring import ALLOWED_ERROR, Row, best_of
from benchmarks.ring import Array, Ring

_SECONDS = 2.0  # of the run
_ROUNDS = 7
_SIGNALS = ("u", "I", "V", "I_line", "load_current")


def stepping(scratch: Path) -> Iterator[Row]:
    """Both sides read all outputs at each step. The time of a reset counts on both sides."""
    ring = Ring("boost", _SECONDS)
    fmu = next(path for path in kpcosim.build(out=scratch) if "boost" in path.name.lower())
    folder = Path(fmpy.extract(fmu, scratch / "stepping"))
    ours = {"simulation.record_detail": 0, "simulation.stop_time": _SECONDS}
    users = ours | {"plant.fmu": fmu, "plant.interface": "cs"}
    users["plant.signals"] = {name: name for name in _SIGNALS}
    plants = {
        "a grid": (ours, True),
        "a user's FMU, isolate=False": (users, False),
        "a user's FMU in its child process": (users, True),
    }
    for plant, (overrides, isolate) in plants.items():
        with kpcosim.start("boost", overrides, isolate=isolate) as loop:
            commands = np.tile(loop["u"], (ring.samples, 1))
            commands += 0.001 * np.sin(np.arange(ring.samples) / 50)[:, None]
            pairs = {
                "under the law": (
                    partial(_stepped_under_law, loop),
                    lambda: baselines.fmpy_co_simulation(ring, folder)[-1, 1:13],
                ),
                "with u set": (
                    partial(_stepped_with_inputs, loop, commands),
                    partial(_by_hand_with_inputs, ring, folder, commands),
                ),
            }
            for work, pair in pairs.items():
                (stepped, our_end), (by_hand, their_end) = best_of(list(pair), _ROUNDS)
                gap = abs(our_end - their_end).max()
                each = 1e6 / ring.samples
                yield Row(
                    f"a step {work}: {plant}, FMPy loop",
                    f"{by_hand / stepped:.3g}× ({stepped * each:.3g} against {by_hand * each:.3g} "
                    f"µs a step; {gap:.0e} apart)",
                    "at least 1×",
                    by_hand >= stepped and gap <= ALLOWED_ERROR,
                )


def _stepped_under_law(loop: kpcosim.SteppedLoop) -> Array:
    loop.reset()
    while not loop.finished:
        loop.step()
        outputs = loop.outputs
    return np.concatenate(list(outputs.values()))


def _stepped_with_inputs(loop: kpcosim.SteppedLoop, commands: Array) -> Array:
    loop.reset()
    for u in commands:
        loop.step(u=u)
        outputs = loop.outputs
    return np.concatenate(list(outputs.values()))


def _by_hand_with_inputs(ring: Ring, folder: Path, commands: Array) -> Array:
    """The least that a loop can do: it has no law, no checks and no rows."""
    with baselines._instance(folder, "CoSimulation") as (fmu, references):
        measured = references("I", "V", "I_line")
        inputs = references("u")
        for k, u in enumerate(commands):
            if k == ring.event_sample:
                fmu.setReal(references(ring.event_load), ring.event_values)
            fmu.setReal(inputs, u.tolist())
            fmu.doStep(k * ring.period, ring.period)
            outputs = np.array(fmu.getReal(measured))
    return outputs


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="kpcosim-benchmarks-") as name:
        for row in stepping(Path(name)):
            print(
                f"| {row.work} | {row.measured} | {row.target} | {'yes' if row.met else '**no**'} |"
            )
