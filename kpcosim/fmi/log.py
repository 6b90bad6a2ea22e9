"""What an instance says while it runs: its last messages for a failure, and its warnings."""

import re
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from kpcosim.fmi.description import Description

WARNING = 1
DISCARD = 2
ERROR = 3
FATAL = 4

_LINES = 6
_WIDTH = 400
_WARNINGS_SHOWN = 3
_REFERENCE = re.compile(r"##|#([ribs]?)(\d+)#")
_REFERRED_TYPES = {"r": "Real", "i": "Integer", "b": "Boolean", "s": "String"}


@dataclass
class WarningCollector:
    clock: Callable[[], float]
    warnings: list[str] = field(default_factory=list)
    """One for each instance that has warned and has been closed."""

    closing: ExitStack = field(default_factory=ExitStack)


_collector: ContextVar[WarningCollector | None] = ContextVar("collector", default=None)


@contextmanager
def collecting_warnings(clock: Callable[[], float]) -> Iterator[list[str]]:
    """The warnings of all instances that are made in here. `clock` gives the run's time."""
    collector = WarningCollector(clock)
    token = _collector.set(collector)
    try:
        with collector.closing:
            yield collector.warnings
    finally:
        _collector.reset(token)


def warn(text: str) -> None:
    """Adds to the warnings of the run that is under way, if one is."""
    if collector := _collector.get():
        collector.warnings.append(text)


def close_with_collector(close: Callable[[], None]) -> None:
    """For an instance that is opened at its first use, and would else warn too late."""
    if collector := _collector.get():
        collector.closing.callback(close)


class Log:
    """Some FMUs log every call, so a message is put in words only when it is shown."""

    def __init__(self, description: Description) -> None:
        self._description = description
        self._collector = _collector.get()
        self._remarks: deque[bytes] = deque(maxlen=_LINES)
        self._complaints: deque[bytes] = deque(maxlen=_LINES)
        self._warnings: list[bytes] = []
        self._warning_count = 0
        self._first_time = 0.0

    def add(self, status: int, message: bytes | None) -> None:
        lines = self._complaints if status else self._remarks
        message = message or b""
        if message not in lines:
            lines.append(message)
        if status == WARNING:
            if not self._warning_count and self._collector:
                self._first_time = self._collector.clock()
            self._warning_count += 1
            if message not in self._warnings and len(self._warnings) < _WARNINGS_SHOWN:
                self._warnings.append(message)

    @property
    def lines(self) -> tuple[str, ...]:
        """The last complaints. Some FMUs give their reason for failing with the status OK."""
        return tuple(filter(None, map(self._words, self._complaints or self._remarks)))

    def report_warnings(self, warned_calls: int) -> None:
        """An FMU may log a warning, return that status from a call, or do both."""
        count = max(self._warning_count, warned_calls)
        if not count or self._collector is None:
            return
        noun = "warning" if count == 1 else "warnings"
        start = f"The FMU {self._description.model_name} gave {count:,} {noun}"
        if self._warning_count:
            start += f", from t = {self._first_time:.6g} s on"
        texts = [f'"{self._words(each)}"' for each in self._warnings or self._remarks]
        said = f"It said: {'; '.join(texts[:_WARNINGS_SHOWN])}" if texts else "It gave no reason."
        self._collector.warnings.append(f"{start}, so its results may be wrong. {said}")

    def _words(self, message: bytes) -> str:
        """With names in place of references such as #r12#."""

        def name(found: re.Match[str]) -> str:
            if found[2] is None:
                return "#"
            kind = _REFERRED_TYPES.get(found[1])
            reference = int(found[2])
            variables = (v for v in self._description.variables if v.reference == reference)
            return next((v.name for v in variables if kind in (None, v.key[0])), found[0])

        return _REFERENCE.sub(name, " ".join(message.decode(errors="replace").split()))[:_WIDTH]
