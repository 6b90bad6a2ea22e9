"""The two loops, each with a way to look at the instant before its next period."""

import ctypes
from functools import cache
from pathlib import Path

from kpcosim.base.signals import Vector
from kpcosim.host.abi import NativePlant
from kpcosim.host.compiler import load_library, read_sources
from kpcosim.simulation.compiled_loop import CompiledLoop
from kpcosim.simulation.outcome import escaped_output
from kpcosim.simulation.peak_detector import loop_library
from kpcosim.simulation.python_loop import PythonLoop
from kpcosim.simulation.recording import TIME

_PLANT_FAILED = 1
_OUTPUT_ESCAPED = 2

_DRAWN_AHEAD = 200  # periods


@cache
def stepping_library() -> ctypes.CDLL:
    """Raises BuildError if it cannot be built."""
    here = Path(__file__).parent
    sources = read_sources(here / "engines.c", here.parent / "loop.c", *here.parent.glob("*.h"))
    # As a file of its own, loop.c would be compiled a second time.
    loop = sources.pop("loop.c")
    sources["engines.c"] = sources["engines.c"].replace('#include "../loop.c"', loop)
    library = load_library(sources)
    library.kp_loop_look.argtypes = (ctypes.c_void_p,)
    return library


class PythonEngine(PythonLoop):
    @property
    def last_outputs(self) -> Vector:
        """An array that each reading of the plant overwrites."""
        return self.between

    def look(self) -> None:
        """Begin the next period: read, apply this instant's events, and sense.

        The period then does the same again, to the same effect, with the same random numbers.
        """
        time = self.marks[TIME] = self.k * self.period
        outputs = self._read(time)
        self._move_to(time, outputs)
        if not self.has_sensors:
            return
        for task in self.tasks:
            if self.k == 0:  # each starts from a measurement, whenever its first sample is
                task.draw_for(self.period)
                task.sense(outputs)
            elif task.next_sample <= time + self.slack:
                task.sense(outputs)


class CompiledEngine(CompiledLoop):
    def __init__(self, begun: PythonEngine, plant: NativePlant) -> None:
        super().__init__(begun, plant)
        self.last_outputs = self._outputs
        self.last_outputs[:] = begun.last_outputs
        self._run = loop_library().kp_loop_run
        self._look = stepping_library().kp_loop_look
        self._address = ctypes.addressof(self._struct)
        self._periods_drawn_for = 0

    def run(self, periods: int) -> None:
        """It draws ahead, since to draw for one period would cost several times as much as that."""
        if periods >= self._periods_drawn_for:
            self._periods_drawn_for = max(periods, _DRAWN_AHEAD)
            for task in self._tasks:
                task.draw_for(self._periods_drawn_for * self._begun.period)
        self._periods_drawn_for -= periods
        if status := self._run(self._address, periods):
            raise self._error(status)

    def look(self) -> None:
        if status := self._look(self._address):
            raise self._error(status)

    def _error(self, status: int) -> Exception:
        if status == _PLANT_FAILED:
            return self._plant.failure()
        if status == _OUTPUT_ESCAPED:
            return escaped_output(self._begun.loop, self._struct.failed_time, self._outputs)
        failed_task: int = self._struct.failed_task
        return self._tasks[failed_task].escaped()
