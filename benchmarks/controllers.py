"""The time of a sample under a user's controller, against the same law built in."""

import resource
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

import kpcosim
from benchmarks.measuring import ALLOWED_ERROR, Row, opened
from benchmarks.ring import Ring
from kpcosim.simulation import runs
from kpcosim.simulation.simulation import Simulation

_TURNS = 15
_PLAIN = {"simulation.record_detail": 0}
_BOARD = """
#include "boost_controller.h"
boost_controller_state state;
boost_controller_samples samples;
double u[BOOST_CONTROLLER_SIZE];
void start(void) { boost_controller_init(&state, &samples, 0); }
void sample(void) { boost_controller_step(&state, &samples, u); }
"""


class UsersStabilizing(kpcosim.Law):
    """The shifted stabilizing law of `boost`, as a user would write it."""

    K1 = 1e6
    K2 = 4e7
    source_voltage = 280.0

    def rest_input(self, references: Any) -> Any:
        return 1 - self.source_voltage / references["voltage_reference"]

    def init(self, samples: Any) -> Any:
        now = samples["I"], samples["V"]
        return self.rest_input(samples), now, now

    def step(self, memory: Any, samples: Any) -> tuple[Any, Any]:
        w, (I_a, V_a), (I_b, V_b) = memory
        I_c = samples["I"]
        V_c = samples["V"]
        delta = self.period
        z = ((I_c - I_a) * (V_a + V_b) - (I_a + I_b) * (V_c - V_a)) / (4 * delta)
        pull = self.K2 * (w - self.rest_input(samples)) + z
        w = self.limited(w - 2 * delta * pull / (2 * self.K1 + delta * self.K2))
        return (w, (I_b, V_b), (I_c, V_c)), w


def controllers(scratch: Path) -> Iterator[Row]:
    ring = Ring("boost")
    kpcosim.export("boost", to="fmu", out=scratch / "controller")
    fmu = next((scratch / "controller").glob("*.fmu"))
    table = {"kind": "fmu", "fmu": fmu, "voltage_reference": 380.0}
    ways = (
        opened("boost", _PLAIN),
        opened("boost", _PLAIN, UsersStabilizing()),
        opened("boost", _PLAIN | {"controller": table}),
        opened("boost", _PLAIN | {"controller": _firmware(scratch / "firmware")}),
    )
    with ExitStack() as stack:
        simulations = [runs.sampled(stack.enter_context(way)) for way in ways]
        errors = [ring.error(each.run().rows, "sampled") for each in simulations]
        # Each again for one period, which leaves the time that it takes to start.
        simulations += [each.recording(np.array([0.0, ring.period])) for each in simulations]
        times = np.min([[_seconds(each) for each in simulations] for _ in range(_TURNS)], axis=0)
    whole, starting = times.reshape(2, -1)
    each = 1e6 * (whole - starting) / ring.samples
    goals = {"a user's traced law": 1.2, "our controller FMU": 2, "firmware in C": 2}
    for i, (work, most) in enumerate(goals.items(), 1):
        yield Row(
            f"boost: {work}, over the built-in law",
            f"{each[i] / each[0]:.3g}× ({each[i]:.3g} against {each[0]:.3g} µs a sample; "
            f"{whole[i] / whole[0]:.3g}× with the start; "
            f"errors {errors[i]:.0e} and {errors[0]:.0e})",
            f"at most {most:g}×",
            each[i] <= most * each[0] and errors[i] <= ALLOWED_ERROR,
        )


def _firmware(folder: Path) -> dict[str, Any]:
    """The table that runs the exported C of `boost`."""
    kpcosim.export("boost", to="c", out=folder)
    (folder / "board.c").write_text(_BOARD, encoding="utf-8")
    arrays = {"I": "samples.current", "V": "samples.voltage", "u": "u"}
    return {
        "kind": "c",
        "sources": [folder / "board.c", folder / "boost_controller.c"],
        "init": "start",
        "step": "sample",
        "voltage_reference": 380.0,
        "signals": {name: [f"{array}[{i}]" for i in range(4)] for name, array in arrays.items()},
    }


def _seconds(simulation: Simulation) -> float:
    """Of processor time, with that of the child process in which foreign code runs."""

    def used() -> float:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    before = used()
    simulation.run()
    return used() - before
