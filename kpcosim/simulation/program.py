"""What is built once, and then serves a system under any values."""

from contextlib import ExitStack
from pathlib import Path
from types import TracebackType
from typing import Self

from kpcosim.fmi.loading import kept_loaded
from kpcosim.plants.fmu import FmuPlant


class Program:
    """Keeps a plant's FMU unpacked and loaded for every experiment that is opened with it.

    Gains, periods, circuit values and loads are arguments of compiled code, and no part of it. So
    a variant with other such values traces, compiles and unpacks nothing. One with another FMU
    takes the place of the last.
    """

    def __init__(self, *, keep_loaded: bool = False) -> None:
        """`keep_loaded` is for a process that does nothing else, such as a sweep's worker."""
        self._keep_loaded = keep_loaded
        self._stack = ExitStack()
        self._digest: str | None = None
        self._folder = Path()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self._release()

    def folder_of(self, fmu: FmuPlant) -> Path:
        if fmu.description.sha256 != self._digest:
            self._release()
            self._folder = self._stack.enter_context(fmu.unpacked())
            self._digest = fmu.description.sha256
            if self._keep_loaded and fmu.backend == "embedded":  # which has no global variables
                self._stack.enter_context(kept_loaded(self._folder))
        return self._folder

    def _release(self) -> None:
        self._digest = None
        self._stack.close()
