"""Files as spreadsheets and loggers save them give what the clean file gives, or a clear error."""

import numpy as np
import pytest

from kpcosim.base.signals import Layout
from kpcosim.errors import InputError
from kpcosim.scenario.profiles.table import ProfileTable
from kpcosim.scenario.profiles.tracks import read_profile

DRIVABLE = Layout({"load_current": 2, "load_power": 2, "load_conductance": 2, "wind": 1})
HEADER = "time,load_current[1],load_power[2]\n"
ROWS = "0,12.5,1000\n0.25,-3.75,2500.5\n1,18.75,12000\n"
CLEAN = HEADER + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = {
    ("load_current", 0): ([0, 0.25, 1], [12.5, -3.75, 18.75]),
    ("load_power", 1): ([0, 0.25, 1], [1000, 2500.5, 12000]),
}


@pytest.fixture
def tracks(tmp_path):
    def tracks(content, **keys):
        path = tmp_path / "loads.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_profile("profiles[1]", ProfileTable(file="", **keys), path, DRIVABLE)

    return tracks


@pytest.fixture
def read(tracks):
    return lambda content, **keys: {
        channel: (track.times.tolist(), track.values.tolist())
        for channel, track in tracks(content, **keys).items()
    }


def with_times(*times):
    rows = (row.partition(",")[2] for row in ROWS.splitlines())
    return "".join(f"{time},{row}\n" for time, row in zip(times, rows, strict=True))


def each_cell(text, change):
    return "\n".join(",".join(map(change, line.split(","))) for line in text.splitlines())


SAME = {
    "clean": CLEAN,
    "units twice": "time (s),load_current[1] (A),load_power[2]\ns,A,W\n" + ROWS,
    "wide brackets": "time （s）,load_current[1] （A）,load_power[2]\n" + ROWS,
    "no last line feed": CLEAN.rstrip(),
    "UTF-8 mark": CLEAN.encode("utf-8-sig"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "cp1252": ("Prüfstand 3 – Süd;;\n" + GERMAN).encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "semicolons with points": CLEAN.replace(",", ";"),
    "tabs with decimal commas": GERMAN.replace(";", "\t"),
    "quoted decimal commas": '"' + GERMAN.rstrip().replace(";", '","').replace("\n", '"\n"') + '"',
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": each_cell(CLEAN, "{:>18}".format).replace(",", ""),
    "NumPy's header": "# " + CLEAN.replace(",", " "),
    "title": "Time series of load_current, bench 2\nDate,2024-01-31\nTime,10:00\n\n" + CLEAN,
    "upper case": CLEAN.upper(),
    "other spelling": "Time,Load Current 1,LoadPower(2)\n" + ROWS,
    "empty rows": "\n,,\n" + CLEAN.replace("\n", "\n\n , ,\n"),
    "comments": CLEAN.replace("\n", "\n# checked, 3 times\n"),
    "quotes": each_cell(CLEAN, '"{}"'.format),
    "padding": each_cell(CLEAN, " {}\xa0".format),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters in rows only": HEADER + ROWS.replace("\n", ",,\n"),
    "sep line": "sep=;\n" + GERMAN,
    "units": "time (s),load_current[1] [A],load_power[2] / W\n" + ROWS,
    "scaled units": "t_ms,load_current_1_mA,load_power[2] in kW\n"
    "0,12500,1\n250,-3750,2.5005\n1000,18750,12\n",
    "microseconds": HEADER.replace("time", "time [µs]") + with_times(0, 250000, "1E+06"),
    "row of units": HEADER + "ms,A,[W]\n" + with_times(0, 250, 1000),
    "thousands": GERMAN.replace("1000", "1.000")
    .replace("2500", "2.500")
    .replace("12000", "12.000"),
    "thousands by spaces": GERMAN.replace("2500", "2\u202f500").replace("12000", "12 000"),
    "typeset minus": CLEAN.replace("-", "−"),
    "pandas' index": "," + HEADER + "".join(f"{i},{r}\n" for i, r in enumerate(ROWS.split())),
    "remarks": HEADER.replace("\n", ",note\n") + ROWS.replace("\n", ',"ok, fine"\n'),
    "a remark of two lines": HEADER.replace("\n", ",note\n") + ROWS.replace("\n", ',"a,\nb"\n'),
    "a wrapped header": '"time\n(s)",load_current[1],"load_power[2]\n(W)"\n' + ROWS,
    "units in cells": HEADER + "0 s,12.5A,1 kW\n250 ms,-3750 mA,2500.5 W\n1 s,18.75 A,12kW\n",
    "full-width digits": CLEAN.replace("12.5", "１２．５"),
    "header again": CLEAN.replace("\n1,", f"\n{HEADER}1,"),
    "dates": HEADER
    + with_times("2024-01-31 23:59:59.5", "2024-01-31T23:59:59.75", "2024-02-01 00:00:00.5"),
    "date and time apart": "Date,"
    + HEADER
    + with_times("2024-01-31,23:59:59.5", "2024-01-31,23:59:59.75", "2024-02-01,0:00:00.5"),
    "one date in doubt, and times": "Date,"
    + HEADER
    + with_times("1/2/24,9:59:59.5", "1/2/24,9:59:59.75", "1/2/24,10:00:00.5"),
    "a date beside seconds": "Date,"
    + HEADER
    + with_times("2024-01-31,0", "2024-01-31,0.25", "2024-01-31,1"),
    "German dates": HEADER
    + with_times("31.01.2024 23:59:59.5", "31.01.2024 23:59:59.75", "01.02.2024 00:00:00.5"),
    "American dates": HEADER
    + with_times("1/31/2024 11:59:59.5 PM", "1/31/2024 11:59:59.75 PM", "2/1/2024 12:00:00.5 AM"),
    "mega and upper case": "TIME (MS),load_current[1] (MA),load_power[2] (KW)\n"
    "0,12.5e-6,1\n250,-3.75e-6,2.5005\n1000,18.75e-6,12\n",
    "clock times": HEADER + with_times("9:59:59.5", "09:59:59.750", "10:00:00.5"),
}


@pytest.mark.parametrize("name", SAME)
def test_same_as_the_clean_file(read, name):
    assert read(SAME[name]) == EXPECTED


P = "time,load_power[1]\n"
BROKEN = {
    "backwards": (P + "0,1\n\n2,2\n1,3\n", r"line 5: .*'1', so time goes backwards after line 4"),
    "empty cell": (CLEAN.replace("-3.75", ""), r"line 3: .*'load_current\[1\]' is empty"),
    "empty time": (CLEAN.replace("0.25", ""), r"line 3: .*'time' is empty"),
    "empty first time": (CLEAN.replace("\n0,", "\n,"), r"line 2: .*'time' is empty"),
    "empty first time under units": ("time (s),load_power (W)\n,1\n", r"line 2: .* is empty"),
    "two units": ("time (s),load_power\nms,W\n0,1\n", r"line 2: .*another unit, 'ms'"),
    "short row": (CLEAN.replace("-3.75,", ""), r"line 3: has 2 cells, and the header has 3"),
    "unquoted decimal comma": (P + "0,1\n1,2,5\n", r"line 3: has 3 cells.*decimal commas"),
    "text": (P + "0,1\n1,high\n", r"line 3: .*'high', which is no number"),
    "unit in one cell": (P + "0,1\n1,1 kW\n", r"line 3: .*'1 kW', which is no number"),
    "no unit in one cell": (P + "0,1 kW\n1,5\n", r"line 3: .*'5', which is no number with a unit"),
    "cells in another unit": ("t,load_power (kW)\n0,1 W\n", r"line 2: .*not the header's"),
    "cells of another kind": (P + "0,1 A\n", r"line 1: .*unit 'A'"),
    "two stray quotes": ('t,wind,note\n0,1,"a\n1,2,b"\n2,3,c\n', r"line 2: has a quote"),
    "two numbers": (P + "0,1 2\n", r"line 2: .*'1 2', which is no number"),
    "not finite": (P + "0,1\n1,nan\n", r"line 3: .*'nan'"),
    "overflow": (P + "0,1e999\n", r"line 2: .*too large"),
    "Python's underscores": (P + "0,1_0\n", r"line 2: .*'1_0'"),
    "spreadsheet error": (P + "0,1\n#N/A,2\n#REF!,3\n", r"line 3: .*'#N/A'"),
    "narrow column": (P + "0,1\n####,2\n", r"line 3: .*'####'"),
    "footer": (P + "0,1\nTotal,1\n", r"line 3: .*'Total'"),
    "stray quote": (P + '0,1\n1,"2\n2,3\n3,4"\n', r"line 3: has a quote"),
    "comma in doubt": ("time;load_power\n0;1,500\n", r"line 2: .*'1,500'.*decimal = \",\""),
    "point in doubt": ("time;load_power\n0;1.500\n", r"line 2: .*'1.500'.*decimal = \"\.\""),
    "two marks": ("time;load_power\n0,5;1\n1;1.500\n", r"line 3: .*decimal mark is a comma"),
    "date in doubt": (P + "01/02/2024,1\n01/03/2024,2\n", r"line 2: .*more than one way"),
    "days since 1900": (P + "45322.95,1\n45322.96,2\n", r"line 2: .*a spreadsheet's date"),
    "minutes or hours": (P + "10:00,1\n", r"line 2: .*more than one way"),
    "another day": (P + "17:00:00,1\n08:00:00,2\n", r"line 3: .*backwards.*column .date."),
    "two values at once": (P + "0,1\n1,2\n1,3\n", r"line 4: .*line 3 sets another value"),
    "three rows at once": (P + "1,2\n1,2\n1,3\n", r"line 4: .*third row"),
    "misspelt": ("time,load_curent[1]\n0,1\n", r"line 1: .*Did you mean 'load_current\[1\]'"),
    "no such node": ("time,load_power[3]\n0,1\n", r"line 1: .*load_power\[1\] to \[2\]"),
    "unnamed values": ("time,,wind\n0,5,1\n", r"line 1: column 2"),
    "twice": ("time,load_power,LOAD_POWER[2]\n0,1,2\n", r"line 1: columns 2 and 3 both drive"),
    "two times": ("time,wind,Time (ms),TIME\n0,1,2,3\n", r"line 1: column 3"),
    "wrong unit": ("time,load_power (A)\n0,1\n", r"line 1: .*unit 'A'. Write one of W"),
    "milli or mega": ("time,load_power (mw)\n0,1\n", r"line 1: .*unit 'mw'"),
    "unit of unknown use": ("time,wind (kW)\n0,1\n", r"line 1: .*is in kW"),
    "not physical": ("time,load_conductance\n0,1\n1,-1\n", r"line 3: .*not physical"),
    "values above": ("0,1\n" + P + "1,2\n", r"line 1: holds values above the header"),
    "no header": ("\n0,1\n1,2\n", r"line 2: .*no header"),
    "no rows": (P, r"line 1: no row of values"),
    "empty": ("", r"line 1: the file is empty"),
    "workbook": (
        b"PK\x03\x04\x14\x00\x06\x00\x08\x08!\x10\xb5U0#",
        r"cannot be read as a workbook",
    ),
    "picture": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", r"not a text file"),
}


@pytest.mark.parametrize("name", BROKEN)
def test_refused_with_file_line_and_cause(read, name):
    content, cause = BROKEN[name]
    with pytest.raises(InputError, match=rf"(?s)^profiles\[1\].*loads\.csv.*{cause}"):
        read(content)


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.5), (".", 1500)])
def test_stated_decimal_mark_settles_a_doubt(read, decimal, value):
    assert read("time;wind\n0;1,500\n", decimal=decimal) == {("wind", 0): ([0], [value])}


def test_columns_choose_from_a_loggers_file(read):
    log = "Nr;Zeit [ms];T [°C];P1 [kW];P2 [kW];Wind (%)\n1;0;n/a;1,5;2;40\n2;500;21;3;4;50\n"
    columns = {"load_power": ["p1", "P2 [kW]"], "load_current[2]": "Nr", "wind": "Wind (%)"}
    assert read(log, time_column="Zeit", columns=columns) == {
        ("load_power", 0): ([0, 0.5], [1500, 3000]),
        ("load_power", 1): ([0, 0.5], [2000, 4000]),
        ("load_current", 1): ([0, 0.5], [1, 2]),
        ("wind", 0): ([0, 0.5], [40, 50]),
    }


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({}, "is empty"),
        ({"load_powr": "P"}, "Did you mean"),
        ({"load_power": ["P"]}, "a list of 2"),
        ({"load_power": "Q"}, "line 1: there is no column 'Q'"),
        ({"load_power": "P", "load_power[1]": "P"}, "again"),
        ({"load_power": "note"}, "line 2: .* is empty"),
        ({"load_power": "P"}, "line 3: has 4 cells"),
    ],
)
def test_wrong_columns(read, columns, cause):
    with pytest.raises(InputError, match=cause):
        read("time,P,note\n0,1,\n1,2,5,\n", columns=columns)


def test_a_bare_name_drives_every_element(read):
    assert read("t,load_power\n0,7\n") == {("load_power", i): ([0], [7]) for i in range(2)}


@pytest.mark.parametrize(
    ("interpolation", "expected"),
    [("hold", [9, 0, 0, 5, 5, 5, 5, 1, 1]), ("linear", [9, 0, 0, 5, 5, 5, 3, 1, 1])],
)
def test_course_between_rows_and_at_a_jump(tracks, interpolation, expected):
    (track,) = tracks(
        "t,wind\n1,0\n2,0\n2,5\n3,5\n4,5\n6,1\n", interpolation=interpolation
    ).values()
    assert track.at(np.array([0, 1, 1.9, 2, 3.5, 4, 5, 6, 7]), before=9).tolist() == expected


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"profiles\[1\]\.file: .*none\.csv: cannot be read"):
        read_profile("profiles[1]", ProfileTable(file=""), tmp_path / "none.csv", DRIVABLE)


def test_a_long_file_keeps_every_row_and_its_line(read):
    text = P + "".join(f"{k},{k / 4}\n" for k in range(5000)).replace("\n2000,", '\n\n"2000",')
    assert read(text) == {("load_power", 0): ([*range(5000)], [k / 4 for k in range(5000)])}
    with pytest.raises(InputError, match=r"line 4003: .*'x'"):
        read(text.replace("\n4000,1000.0", "\n4000,x"))
