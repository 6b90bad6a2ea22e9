"""The Python face of `peak_detector.h`, which follows a run between its samples for both loops."""

import ctypes
import math
from ctypes import c_double, c_int, c_longlong, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kpcosim.base.signals import Vector
from kpcosim.host.abi import fields
from kpcosim.host.compiler import load_library, read_sources
from kpcosim.simulation.clock import Clock
from kpcosim.simulation.peaks import Peaks
from kpcosim.simulation.timeline import Drive

KINK = 1
JUMP = 2

_ROUND_OFF = 1e-9  # of a channel's size: a smaller jump is the rounding at the end of a ramp
_OF_WATCHED = (
    "now scratch y slope sampled moved lowest highest bottom top fall rise tolerance examined"
)


class _DetectorStruct(ctypes.Structure):
    _fields_ = fields(
        (c_double, "period slack stop_time last_change still_until"),
        (c_double, "first_step longest_step next_step next_look span_end last_jump span_start"),
        (c_double, "time step recent_u_step"),
        (c_int, "looking look_again curved looks points may_split every_period pwm"),
        (c_int, "output_count size regulated_count column_count count"),
        (c_longlong, "samples"),
        (c_void_p, "edges anchor_values anchor_times slopes regulated watched groups sources"),
        (c_void_p, f"table tip sample_table sample_tip tallies values sampled_u {_OF_WATCHED}"),
    )


@cache
def loop_library() -> ctypes.CDLL:
    """The compiled loop, with its detector. Raises BuildError if it cannot be built."""
    here = Path(__file__).parent
    library = load_library(read_sources(here / "loop.c", here / "task.h", here / "peak_detector.h"))
    point = (c_void_p, c_double, c_void_p, c_void_p)
    library.kp_detector_see.argtypes = point
    library.kp_detector_sample.argtypes = point
    library.kp_detector_change.argtypes = (*point, c_int)
    library.kp_detector_plan.argtypes = (c_void_p, c_double, c_double)
    library.kp_detector_plan.restype = c_double
    library.kp_loop_run.argtypes = (c_void_p, c_longlong)
    return library


def noticed_changes(drive: Drive, channels: NDArray[np.intp]) -> NDArray[np.intc]:
    """For each change of a drive: `JUMP`, `KINK`, or 0 if it is of none of these channels."""
    kinds = np.zeros(len(drive.change_times), dtype=np.intc)
    for channel in set(channels.tolist()).intersection(drive.change_channels.tolist()):
        changes = np.flatnonzero(drive.change_channels == channel)
        times = drive.change_times[changes]
        values = drive.change_values[changes]
        reached = values[:-1] + drive.change_slopes[changes[:-1]] * np.diff(times)
        jumps = abs(values - np.append(drive.values[channel], reached))
        kinds[changes] = np.where(jumps > _ROUND_OFF * abs(values).max(), JUMP, KINK)
    return kinds


class PeakDetector:
    """The Python loop calls its methods, and the compiled loop takes its `address`."""

    def __init__(self, peaks: Peaks, clock: Clock, drive: Drive, reference: slice) -> None:
        """`reference` is where V* lies among the drive's channels."""
        detection = peaks.detection
        signals = detection.signals
        count = len(detection.watched)
        size = 0 if detection.every_period else signals.sizes["u"]
        self._outputs = np.zeros(signals.size - size - len(detection.regulated))
        self._u = np.zeros(size)
        self._arrays: dict[str, NDArray[Any]] = {
            **{name: np.zeros(count) for name in _OF_WATCHED.split()},
            "edges": detection.edges,
            "anchor_values": drive.anchor_values[reference],
            "anchor_times": drive.anchor_times[reference],
            "slopes": drive.slopes[reference],
            "regulated": detection.regulated,
            "watched": detection.watched,
            "groups": detection.groups,
            "sources": detection.sources,
            "table": peaks.envelope.table,
            "tip": peaks.envelope.tip,
            "tallies": peaks.tallies,
            "values": np.zeros(signals.size),
            "sampled_u": np.zeros(size),
        }
        if peaks.at_samples:
            self._arrays["sample_table"] = peaks.at_samples.table
            self._arrays["sample_tip"] = peaks.at_samples.tip
        self._struct = _DetectorStruct(
            period=clock.period,
            slack=clock.slack,
            stop_time=clock.stop_time,
            last_change=detection.last_change,
            may_split=detection.may_split,
            every_period=detection.every_period,
            pwm=detection.pwm,
            output_count=len(self._outputs),
            size=size,
            regulated_count=len(detection.regulated),
            column_count=signals.size,
            count=count,
            **dict.fromkeys(("first_step", "longest_step", "next_step"), clock.period),
            **dict.fromkeys(("next_look", "span_end", "last_jump"), -math.inf),
            **{name: array.ctypes.data for name, array in self._arrays.items()},
        )
        self.address = ctypes.addressof(self._struct)
        self._library = loop_library()
        self._outputs_at = self._outputs.ctypes.data
        self._u_at = self._u.ctypes.data

    @property
    def looking(self) -> bool:
        """Whether it wants to see the plant inside this period."""
        return bool(self._struct.looking)

    def see(self, time: float, outputs: Vector, u: Vector) -> None:
        """A point on the way, before this instant's changes."""
        self._outputs[...] = outputs
        self._u[...] = u
        self._library.kp_detector_see(self.address, time, self._outputs_at, self._u_at)

    def change(self, time: float, outputs: Vector, u: Vector, jumped: bool) -> None:
        """The same point after them. `jumped` is False if only slopes have changed."""
        self._outputs[...] = outputs
        self._u[...] = u
        self._library.kp_detector_change(self.address, time, self._outputs_at, self._u_at, jumped)

    def sample(self, time: float, outputs: Vector, u: Vector) -> None:
        """The point at a period's start, with the input from then on. Decides on `looking`."""
        self._outputs[...] = outputs
        self._u[...] = u
        self._library.kp_detector_sample(self.address, time, self._outputs_at, self._u_at)

    def plan(self, time: float, corner: float) -> float:
        """While `looking`, the time of the next look. The next kink is at `corner`."""
        return float(self._library.kp_detector_plan(self.address, time, corner))
