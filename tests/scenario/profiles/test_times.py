"""Times as loggers write them, and that the advice in a refusal leads to the right ones."""

import re
import tomllib

import pandas as pd
import pytest

import kpcosim
from kpcosim.base.signals import Layout
from kpcosim.errors import InputError
from kpcosim.scenario.profiles.table import ProfileTable
from kpcosim.scenario.profiles.tracks import read_profile


def log(stamps, header="timestamp"):
    """`stamps` has a bar between the rows. The value counts them."""
    rows = (f"{stamp};{row}\n" for row, stamp in enumerate(stamps.split("|")))
    return f"{header};wind\n{''.join(rows)}"


def track(text, **keys):
    table = ProfileTable(table=text, **keys)
    return read_profile("profiles[1]", table, None, Layout({"wind": 1}))["wind", 0]


def times(stamps, header="timestamp", **keys):
    found = track(log(stamps, header), **keys)
    assert found.values.tolist() == list(range(stamps.count("|") + 1))
    return found.times.tolist()


def refusal(stamps, header="timestamp", **keys):
    with pytest.raises(InputError) as caught:
        times(stamps, header, **keys)
    return str(caught.value)


def advice(message):
    """Each `key = value` that a message offers."""
    return [tomllib.loads(each) for each in re.findall(r'\w+ = (?:"[^"]*"|\d+)', message)]


@pytest.mark.parametrize(
    "stamps",
    [
        "2023-12-31T23:59:30Z|2024-01-01T00:00:30Z",
        "2023-12-31 23:59:30 UTC|2024-01-01 00:00:30 UTC",
        "2023-12-31 23:59:30 +0000 UTC|2024-01-01 00:00:30 +0000 UTC",
        "2023-12-31T23:59:30-0500|2024-01-01T06:00:30+01:00",
        "2023-10-29 02:59:30 CEST|2023-10-29 02:00:30 CET",
        "2023-11-05 1:59:30 AM EDT|2023-11-05 1:00:30 AM EST",
        "2023-12-31 23:59:30 GMT+1|2023-12-31 23:00:30 GMT+0",
        "2023-12-31 23:59:30 XYZ|2024-01-01 00:00:30 XYZ",
        "2023-12-31 23:59|2023-12-31 24:00",
        "2023-12-31 23:59|2024-01-01",
        "2023-12-31_23-59-30|2024-01-01_00-00-30",
        "2023-12-31T2359|2024-01-01T0000",
        "2023/12/31 23:59:30|2024/1/1 0:0:30",
        "2023.12.31. 23:59:30|2024.01.01. 00:00:30",
        "2023年12月31日 23:59:30|2024年1月1日 00:00:30",
        "'23-12-31 23:59:30|'24-01-01 00:00:30",
        "31.12.2023 23:59:30,250|01.01.2024 00:00:30,25",
        "31.12.2023 23.59.30|1.1.2024 0.00.30",
        "31.12.23 23:59|01.01.24 00:00",
        "31.12.2023, 23:59:30|1.1.2024, 00:00:30",
        "31-12-2023 23:59:30|01-01-2024 00:00:30",
        "12/31/23 11:59:30 pm|01/01/24 12:00:30 am",
        "12/31/2023 11:59\u202fPM|1/1/2024 12:00\u202fAM",
        "12/31/2023 23:59:30:125|1/1/2024 00:00:30:125",
        "24/01/30 23:59:30|24/01/31 00:00:30",
        "01/02/2024 10:00|01/02/2024 10:01",
        " 01/31  23:59:00| 01/31  24:00:00",
        "31-Dec-2023 23:59:30|01-Jan-2024 00:00:30",
        "31-DEC-23 11:59:30 PM|01-JAN-24 12:00:30 AM",
        "31DEC2023 23:59:30|01JAN2024 00:00:30",
        "December 31st, 2023 23:59:30|January 1st, 2024 00:00:30",
        "Sun Dec 31 23:59:30 UTC 2023|Mon Jan  1 00:00:30 UTC 2024",
        "Sun, 31 Dec 2023 23:59:30 GMT|Mon, 01 Jan 2024 00:00:30 GMT",
        "31. März 2023 23:59:30|1. April 2023 00:00:30",
        "2023-Dec-31 23:59:30|2024-Jan-01 00:00:30",
        "Mar 31 23:59:30|Apr  1 00:00:30",
        "23:59:30 31.12.2023|00:00:30 01.01.2024",
        "20231231235930|20240101000030",
        "202312312359|202401010000",
        "20231231235930500|20240101000030500",
        "20231231235930.5|20240101000030.5",
        "20231231T235930Z|20240101T000030Z",
        "20231231_235930|20240101_000030",
        "20231231 23:59:30|20240101 00:00:30",
        "23:59:30|00:00:30",
        "11:59:30 PM|12:00:30 AM",
        "11:59 AM|12:00 PM",
        "59:30.5|00:30.5",
        "47:59:30|48:00:30",
        "-00:00:30|00:00:30",
        "0 days 23:59:30|1 days 00:00:30",
        "23:59:30|1 day, 0:00:30",
        "23:59:30|1.00:00:30",
        "1704067170|1704067230",
        "1704067170.123|1704067230.123",
        "1704067170000|1704067230000",
        "1704067170000000|1704067230000000",
        "1704067170000000001|1704067230000000001",
    ],
)
def test_two_rows_a_minute_apart(stamps):
    assert times(stamps) == [0, 60]


@pytest.mark.parametrize(
    ("header", "stamps"),
    [
        ("time (mm:ss)", "59:30|1:00:30"),
        ("time [hh:mm]", "23:59|24:00"),
        ("time (min:s)", "75:00|76:00"),
        ("Date (mm/dd/yyyy)", "01/02/2024 23:59|01/03/2024 00:00"),
        ("Date Time, GMT-05:00", "01/31/24 11:59:30 PM|02/01/24 12:00:30 AM"),
        ("Timestamp (UTC)", "1704067170000|1704067230000"),
        ("timestamp (ms)", "1704067170000|1704067230000"),
        ("Datum;Uhrzeit", "31.12.2023;23:59|31.12.2023;24:00"),
        ("Date;Time", "31 Dec 2023;11:59:30 PM|1 Jan 2024;12:00:30 AM"),
        ("Date;Time", "20231231;23:59:30|20240101;00:00:30"),
        ("Date;Time (s)", "2023-12-31;86370|2024-01-01;30"),
        ("Date;Time;ms", "2023-12-31;23:59:30;500|2024-01-01;00:00:30;500"),
        ("Elapsed Time (min)", "0|1"),
    ],
)
def test_what_the_header_tells(header, stamps):
    assert times(stamps, header) == [0, 60]


@pytest.mark.parametrize("name", ["millis", "ms", "timeMs", "uptime-msec"])
def test_a_name_that_is_a_unit(name):
    assert times("0|500", name, time_column=name) == [0, 0.5]
    assert times("0|500", name, time_column=name, time_scale=1e-3) == [0, 0.5]


@pytest.mark.parametrize(
    "stamps",
    [
        "2024-06-01T00:00:00.999999990Z|2024-06-01T00:00:01.000000015Z",
        "1717200000999999990|1717200001000000015",
        "1717200000.999999990|1717200001.000000015",
    ],
)
def test_nanoseconds_are_kept(stamps):
    assert times(stamps) == pytest.approx([0, 25e-9], rel=1e-12, abs=0)


def test_unix_time_with_a_time_scale():
    stamps = "1704067170000|1704067230000"
    assert times(stamps, time_scale=0.5) == times(stamps, time_scale=0.5, start_time=0) == [0, 30]
    assert times(stamps, time_scale=1e-3, start_time=0) == [0, 60]  # as it had to be written
    (unit,) = advice(refusal(stamps, time_scale=1e-4, start_time=0))
    assert times(stamps, time_scale=1e-4, start_time=0, **unit) == [0, 0.006]


def test_the_newest_row_may_be_first():
    found = track(log("2024-06-01 12:30|2024-06-01 12:15|2024-06-01 11:00"))
    assert (found.times.tolist(), found.values.tolist()) == ([0, 4500, 5400], [2, 1, 0])


AUTUMN = "2023-10-29 02:20|2023-10-29 02:40|2023-10-29 02:00|2023-10-29 03:00"
DAY = 86400


@pytest.mark.parametrize(
    ("stamps", "outcomes"),
    [
        ("10:00|10:30", [[0, 1800], [0, 30]]),
        ("01/02/2024 00:00|01/03/2024 00:00", [[0, 29 * DAY], [0, DAY]]),
        (
            "01-02-24 0:00:00,5|01-03-24 24:00:00",
            [[0, 30 * DAY - 0.5], [0, 2 * DAY - 0.5], [0, 29 * DAY - 0.5]],
        ),
        ("Thu 1/2/2024 1:00 PM|Fri 1/3/2024 1:00 PM", [[0, 29 * DAY], [0, DAY]]),
        ("10.01.05|10.01.06", [[0, 1], [0, 365 * DAY]]),
        ("20240131|20240201", [[0, DAY], [20240131, 20240201]]),
        ("2024013123|2024020100", [[0, 3600], [0, 6977]]),
        ("240131235959|240201000000", [[0, 1], [240131235959, 240201000000]]),
        ("95958|95959|100000", [[0, 1, 2], [95958, 95959, 100000]]),
        ("0030|0045|0100", [[0, 900, 1800], [30, 45, 100]]),
        (AUTUMN, [[0, 1200, 2400, 6000]]),
        (
            "2023-11-05 00:00|2023-11-05 01:00|2023-11-05 01:00|2023-11-05 02:00",
            [[0, 3600, 7200, 10800], None],
        ),
        ("2024-03-31 01:30|2024-03-31 01:45|2024-03-31 03:00", [[0, 900, 1800], [0, 900, 5400]]),
        ("2024-03-10 01:45|2024-03-10 03:00|2024-03-10 03:15", [[0, 900, 1800], [0, 4500, 5400]]),
    ],
)
def test_each_choice_that_a_refusal_offers(stamps, outcomes):
    """None for a choice under which the file is refused for another cause."""
    for keys, expected in zip(advice(refusal(stamps)), outcomes, strict=True):
        if expected is None:
            assert "another value at the same time" in refusal(stamps, **keys)
        else:
            assert times(stamps, **keys) == expected


def test_the_advice_on_numbers_in_doubt():
    days, seconds, start = advice(refusal("45322.5|45322.75"))
    assert times("45322.5|45322.75", **days, **start) == [0, DAY / 4]
    assert times("45322.5|45322.75", **seconds, **start) == [0, 0.25]
    ticks = "638396640000000001|638396640000000026"
    unit, start = advice(refusal(ticks))
    assert times(ticks, **unit, **start) == pytest.approx([0, 2.5e-6], rel=1e-12)
    (unit,) = advice(refusal("0|500", "time (ticks)"))
    assert times("0|500", "time (ticks)", **unit) == [0, 0.5]


@pytest.mark.parametrize(
    ("stamps", "cause", "mended", "expected"),
    [
        ("12:59:59|01:00:00", "hours up to 23", "12:59:59|13:00:00", [0, 1]),
        (
            "2024-06-01 12:30|2024-06-01 01:00",
            "add AM and PM",
            "2024-06-01 12:30 PM|2024-06-01 01:00 PM",
            [0, 1800],
        ),
        ("3|2|0", "reverse the order", "0|2|3", [0, 2, 3]),
        ("0|5|0|5", "another recording begins", "0|5", [0, 5]),
        ("0|5|3", "Sort the rows only if each time is right", "0|3|5", [0, 3, 5]),
    ],
)
def test_the_advice_where_time_goes_backwards(stamps, cause, mended, expected):
    assert cause in refusal(stamps)
    assert times(mended) == expected


def test_the_advice_to_add_a_date_or_the_rest_of_the_time():
    assert "add a column 'date'" in refusal("17:00:00|08:00:00")
    assert times("1.6.2024;17:00:00|2.6.2024;08:00:00", "date;time") == [0, 15 * 3600]
    stamps = "1.6.2024;8:00:00|1.6.2024;8:00:01|1.6.2024;8:00:02"
    keys = {"columns": {"wind": "wind"}}
    assert "list both in time_column" in refusal(stamps, "date;clock", **keys)
    assert times(stamps, "date;clock", time_column=["date", "clock"], **keys) == [0, 1, 2]


def test_the_advice_on_a_profile_that_begins_after_the_run():
    def run(**keys):
        profile = {"table": "time,load_power\n3600000,0\n3600002,50\n", **keys}
        changes = {"profiles": [profile], "events": [], "simulation.stop_time": 0.004}
        return kpcosim.run("single-boost", changes, runs="sampled").tables["driven"]

    with pytest.raises(InputError, match="ends 2 s later") as caught:
        run()
    start, unit = advice(str(caught.value))
    driven = run(**start, **unit)
    assert driven["time"][driven["load_power[1]"] == 50].min() == pytest.approx(0.002, abs=1e-3)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Chicago", "Australia/Sydney"])
@pytest.mark.parametrize("step", ["30min", "1h"])
def test_a_year_on_a_wall_clock_is_evenly_spaced(zone, step):
    """pandas is the other reading of the zone's rules."""
    year = pd.date_range("2023-03-01", "2023-11-30", freq=step, tz="UTC").tz_convert(zone)
    found = times("|".join(year.strftime("%d.%m.%Y %H:%M")), time_zone=zone)
    assert found == (year - year[0]).total_seconds().tolist()


@pytest.mark.parametrize(
    ("stamps", "header", "form"),
    [
        ("2024-031 23:59|2024-031 24:00", "t", "%Y-%j %H:%M"),
        ("235930|30", "t", "%H%M%S"),
        ("20231231;235930|20240101;30", "date;time", "%H%M%S"),
        ("31.12.2023;23:59|01.01.2024;00:00", "date;time", "%d.%m.%Y %H:%M"),
        ("12h59|13h00", "t", "%Hh%M"),
    ],
)
def test_a_stated_format(stamps, header, form):
    assert times(stamps, header, time_format=form) == [0, 60]


@pytest.mark.parametrize(
    ("stamps", "keys", "cause"),
    [
        ("2024-01-31 12:00|2024-02-31 12:00", {}, "line 3: .*no date"),
        ("2024-01-31 12:00|2024-01-31 25:00", {}, "line 3: .*no time of day"),
        ("2024-01-31 12:00|2024-01-31 12:61", {}, "line 3: .*no date"),
        ("2024-01-31 12:00Z|2024-01-31 12:30", {}, "line 3: .*zone is missing"),
        ("2024-01-31 12:00|Total", {}, "line 3: .*'Total'"),
        ("12:00:00|", {}, "line 3: .*is empty"),
        ("12:00:00|12:01", {}, "line 3: .*no time of day"),
        ("2024-03-31 01:30|2024-03-31 02:30", {"time_zone": "Europe/Paris"}, "have skipped"),
        ("12:00:00|12:00:01", {"time_zone": "Europe/Paris"}, "needs one"),
        ("12:00:00|12:00:01", {"time_step": 1}, "Remove time_step"),
    ],
)
def test_what_is_refused(stamps, keys, cause):
    assert re.search(cause, refusal(stamps, **keys))


def test_a_misspelt_zone():
    with pytest.raises(ValueError, match="Did you mean 'Europe/Berlin'"):
        ProfileTable(table="", time_zone="Europe/Berlim")
