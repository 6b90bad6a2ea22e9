"""When a run samples, and when it records."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from kpcosim.base.signals import Vector, read_only

_SLACK = 1e-9  # of the period: far below any delay that matters, and far above its round-off
_ROUND_OFF = 16  # units in the last place of the stop time, for a run of very many periods


@dataclass(frozen=True)
class Clock:
    """Sample k is at k * period. The run ends with the last of `row_times`."""

    period: float
    row_times: Vector

    @cached_property
    def stop_time(self) -> float:
        return float(self.row_times[-1])

    @cached_property
    def slack(self) -> float:
        """Two times that differ by less are the same instant."""
        return slack(self.period, self.stop_time)


def slack(period: float, stop_time: float) -> float:
    """In seconds, by how much two times may differ that are the same instant."""
    return max(_SLACK * min(period, stop_time), _ROUND_OFF * math.ulp(stop_time))


@lru_cache(maxsize=1)
def row_times(
    period: float, stop_time: float, interval: float, detail: float, events: tuple[float, ...]
) -> Vector:
    """Each `interval`, the end, and every sample for `detail` seconds from each event."""
    close = slack(period, stop_time)
    parts = [np.arange(math.ceil((stop_time - close) / interval)) * interval]
    if detail:
        for event in events:
            first = (event - close) / period
            last = (min(event + detail, stop_time) + close) / period
            parts.append(np.arange(math.ceil(first), math.floor(last) + 1) * period)
    times = np.sort(np.concatenate(parts))
    is_new = np.diff(times, prepend=-np.inf) > close
    times = times[is_new & (times < stop_time - close)]
    # 1001 * 0.001 is 1.0010000000000001. Rounding moves it by far less than the slack.
    digits = math.ceil(-math.log10(close / 4))
    return read_only(np.append(np.round(times, digits), stop_time))
