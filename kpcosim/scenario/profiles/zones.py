"""From the time on a wall clock to the time that has passed: zones, and daylight saving time."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray

from kpcosim.scenario.profiles.sheet import Cells

Seconds = NDArray[np.int64]
"""Whole seconds on a wall clock, since day 0 of the calendar."""

HOUR = 3600
DAY = 24 * HOUR
ZONE_ADVICE = 'Write the zone of the clock, as in time_zone = "{}"'

# Hours east of Greenwich. A name that is not here serves while it is the same in all rows.
_NAMED = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1},
    **{"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
# One zone for each of the common rules that say when clocks are changed.
_COMMON_RULES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Athens",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
)
_OFFSET = re.compile(r"([-+])(\d\d?):?(\d\d)?(?!\d)")


def known_zone(name: str) -> ZoneInfo | None:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


def written_offsets(zones: Sequence[str], cells: Cells) -> Seconds:
    """Seconds east of Greenwich, from each row's `Z`, `+02:00` or `CEST`. 0 if all are alike."""
    distinct = dict.fromkeys(zones, 0)
    if len(distinct) > 1:
        for zone in distinct:
            if found := _OFFSET.search(zone):
                east = HOUR * int(found[2]) + 60 * int(found[3] or 0)
                distinct[zone] = east if found[1] == "+" else -east
            elif zone in _NAMED:
                distinct[zone] = HOUR * _NAMED[zone]
            else:
                cause = "whose zone is missing or not known. Write one in each row, as +02:00."
                raise cells.problem(zones.index(zone), cause)
    return np.array([distinct[zone] for zone in zones], dtype=np.int64)


def offsets_in_zone(wall: Seconds, steps: NDArray[np.float64], name: str, cells: Cells) -> Seconds:
    """Seconds east of Greenwich. `steps` are those of the wall clock from row to row.

    When a clock is put back, an hour comes twice. Its second pass begins where the time goes
    backwards, or else, in a log with one row an hour, where it stands still.
    """
    zone = ZoneInfo(name)
    minutes, of_row = np.unique(wall // 60, return_inverse=True)
    passes = np.array([_both_offsets(60 * int(minute), zone) for minute in minutes])[of_row]
    offsets, second_offsets = passes.T.copy()
    skipped = offsets < second_offsets
    if skipped.any():
        cause = f"which clocks in {name} have skipped. Write the time_zone of the logger's clock."
        raise cells.problem(int(skipped.argmax()), cause)

    twice = np.flatnonzero(offsets > second_offsets)
    for rows in np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1):
        inner_steps = steps[rows[:-1]]
        if (inner_steps <= 0).any():
            rows = rows[inner_steps.argmin() + 1 :]
        elif 0 not in rows:  # a log that begins in that hour and leaves it was in the second pass
            continue
        offsets[rows] = second_offsets[rows]
    return np.asarray(offsets)


def check_no_change_of_clock(wall: Seconds, cells: Cells) -> None:
    """Refuses an hour that is missing, or is there twice, just when clocks were changed."""
    steps = np.diff(wall)
    if len(steps) < 2:
        return
    before = np.append(steps[1], steps[:-1])  # for the first step, the one after it
    is_odd = (abs(steps - before) == HOUR) & (steps >= 0) & (steps <= 2 * HOUR) & (before > 0)
    for row in np.flatnonzero(is_odd):
        for name in _COMMON_RULES:
            zone = known_zone(name)
            if zone is None:
                continue
            change = _both_offsets(wall[row + 1], zone)[1] - _both_offsets(wall[row], zone)[0]
            if change == steps[row] - before[row]:
                raise cells.problem(
                    int(row) + 1,
                    f"where the clock seems to have been put {'forward' if change > 0 else 'back'} "
                    f"for daylight saving time. {ZONE_ADVICE.format(name)}. If it was not, write "
                    'time_zone = "UTC".',
                )


def _both_offsets(wall: int, zone: ZoneInfo) -> list[int]:
    """By the rule before a change of the clock and by that after it. They differ in that hour."""
    moment = datetime.min + timedelta(seconds=int(wall) - DAY)
    offsets = [zone.utcoffset(moment.replace(fold=fold)) for fold in (0, 1)]
    return [int(offset.total_seconds()) if offset else 0 for offset in offsets]
