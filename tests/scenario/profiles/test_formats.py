"""Workbooks, pandas tables, and the files of oscilloscopes, SPICE and Modelica."""

import zipfile
from datetime import date, datetime, time, timedelta

import pandas as pd
import pytest
from openpyxl import Workbook
from openpyxl.chart import BarChart
from openpyxl.utils.datetime import MAC_EPOCH

from kpcosim.base.signals import Layout
from kpcosim.errors import InputError
from kpcosim.scenario.overrides import plain
from kpcosim.scenario.profiles import workbooks
from kpcosim.scenario.profiles.table import ProfileTable
from kpcosim.scenario.profiles.tracks import read_profile

DRIVABLE = Layout({"load_current": 1, "load_power": 1})
SECONDS, WATTS = [0, 900, 86400], [1500, 1234, 2250.5]
DAY = {"load_power": (SECONDS, WATTS)}
STEPS = [timedelta(seconds=each) for each in SECONDS]
STAMPS = [datetime(2024, 1, 31) + step for step in STEPS]


def read(source, **keys):
    table = ProfileTable.model_validate(plain({"file": source, **keys}))
    tracks = read_profile("profiles[1]", table, source if table.file else None, DRIVABLE)
    return {name: (t.times.tolist(), t.values.tolist()) for (name, _), t in tracks.items()}


@pytest.fixture
def workbook(tmp_path):
    def save(change=lambda book: None, **sheets):
        book = Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        change(book)
        book.save(tmp_path / "day.xlsx")
        return tmp_path / "day.xlsx"

    return save


@pytest.fixture
def text(tmp_path):
    def save(content):
        (tmp_path / "loads.txt").write_text(content, encoding="utf-8")
        return tmp_path / "loads.txt"

    return save


def day(header="time", times=SECONDS):
    return [[header, "load_power (kW)"], *zip(times, [1.5, 1.234, 2.2505], strict=True)]


@pytest.mark.parametrize(
    "rows",
    [
        day(),
        day("Time (h)", [0, 0.25, 24]),
        day("Date/Time", STAMPS),
        day("Date", STAMPS),
        day("Time", STEPS),
        [["Site 4, January"], [], *([None, *row, None, "note"] for row in day())][:3]
        + [[None, *row] for row in day()[1:]],
        [
            ["Date", "Time", "load_power"],
            [date(2024, 1, 31), time(0), 1500],
            [date(2024, 1, 31), time(0, 15), 1234],
            [date(2024, 2, 1), time(0), "2250.5"],
        ],
    ],
)
def test_a_day_in_a_workbook(workbook, rows):
    assert read(workbook(Load=rows, Notes=[["measured by", "meter 7"]])) == DAY


@pytest.mark.parametrize("mac", [False, True])
def test_a_time_of_day_that_reaches_midnight(workbook, mac):
    def as_clock(book):
        book.epoch = MAC_EPOCH if mac else book.epoch
        for cell in book["Load"]["A"]:
            cell.number_format = "hh:mm"

    assert read(workbook(as_clock, Load=day("Time", [0, 1 / 96, 1]))) == DAY


def test_a_stated_decimal_comma_leaves_a_workbooks_numbers_alone(workbook):
    assert read(workbook(Load=[*day()[:3], [86400, "2,2505"]]), decimal=",") == DAY


def test_the_choice_of_a_sheet(workbook):
    path = workbook(Monday=day()[:2], Tuesday=day())
    assert read(path, sheet="tuesday") == read(path, sheet=2) == DAY
    with pytest.raises(InputError, match=r"sheet: is missing.*'Monday', 'Tuesday'"):
        read(path)
    with pytest.raises(InputError, match="Did you mean 'Tuesday'"):
        read(path, sheet="Tusday")


def test_a_formula_with_no_saved_value_is_no_empty_row(workbook):
    with pytest.raises(InputError, match=r"sheet 'Load', line 3: .*'=A2\+1'"):
        read(workbook(Load=[*day()[:2], ["=A2+1", "=B2"]]))


def test_a_strict_workbook(workbook, tmp_path):
    usual = b"http://schemas.openxmlformats.org/%s/2006/"
    with (
        zipfile.ZipFile(workbook(Load=day("Date", STAMPS))) as archive,
        zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as strict,
    ):
        for name in archive.namelist():
            content = archive.read(name)
            for part in (b"spreadsheetml", b"officeDocument"):
                content = content.replace(usual % part, b"http://purl.oclc.org/ooxml/%s/" % part)
            strict.writestr(name, content)
    assert read(tmp_path / "strict.xlsx") == DAY


def test_a_workbook_of_charts(workbook):
    def with_a_chart(book):
        book.create_chartsheet("Plot", 0).add_chart(BarChart())

    assert read(workbook(with_a_chart, Load=day())) == DAY
    with pytest.raises(InputError, match="has only charts"):
        read(workbook(with_a_chart))


def test_a_workbook_is_refused_by_its_unpacked_size(workbook, monkeypatch):
    path = workbook(Load=day())
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(2 << 20))
    monkeypatch.setattr(workbooks, "UNPACKED_BYTES", 1 << 20)
    with pytest.raises(InputError, match="unpacks to 2 MiB, over the limit of 1 MiB"):
        read(path)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"time": SECONDS, "load_power": WATTS}, index=[3, 7, 8]),
        pd.DataFrame({"Time": STEPS, "load_power": WATTS}),
        pd.DataFrame({"load_power": WATTS}, index=pd.to_timedelta(STEPS)),
        pd.DataFrame({"load_power": WATTS}, index=pd.DatetimeIndex(STAMPS, tz="UTC", name="when")),
        pd.DataFrame({"load_power": WATTS}, index=pd.Index([0, 15, 1440], name="t (min)")),
    ],
)
def test_a_pandas_table(frame):
    assert read(frame) == DAY


def test_a_pandas_table_with_a_gap():
    with pytest.raises(InputError, match=r"the table, line 3: .*'nan'"):
        read(pd.DataFrame({"time": [0, 1], "load_power": [1, None]}))


VOLTS = "Time(s),CH1(V)\n-1.0E-01,+1.0E+00\n+0.0E+00,+2.0E+00\n+1.0E-01,+3.5E+00\n"
SEQUENCE = "X,CH1,Start,Increment,\nSequence,Volt,-1.0e-01,1.0e-01\n0,1.0,\n1,2.0,\n2,3.5,\n"
MODELICA = "#1\ndouble other(1,2)\n0 0\ndouble amps(3,2) # t, I\n-0.1 10\n0, 20; # on\n0.1\t35\n"
CH1, SECOND = {"columns": {"load_current": "CH1"}}, {"columns": {"load_current": 2}}
EVENLY = {"time_step": "100 ms", "start_time": -0.1}


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (VOLTS, CH1 | {"scale": 10}),
        (VOLTS, CH1 | {"scale": "100 mV/A"}),
        (VOLTS, SECOND | {"scale": {"load_current[1]": "10 A/V"}}),
        (VOLTS.replace("(V)", "(mV)"), CH1 | {"scale": "10 kA/V"}),
        (SEQUENCE, CH1 | {"scale": 10}),
        (SEQUENCE.replace(",", ";").replace(".", ","), CH1 | {"scale": 10, "time_column": "X"}),
        ("time\tI(Rload)\n-0.1\t10\n0\t20\n0.1\t35\n", {"columns": {"load_current": "I(Rload)"}}),
        (MODELICA, SECOND | {"sheet": "amps"}),
        ("-0,1;10\n0;20\n0,1;35\n", SECOND),
        ("load_current\nkA\n0.01\n0.02\n0.035\n", EVENLY),
        ("10\n20\n35\n", EVENLY | {"columns": {"load_current": 1}}),
        ("n,CH1\n7,10\n8,20\n9,35\n", CH1 | EVENLY | {"time_column": "n"}),
    ],
)
def test_the_files_of_other_tools(text, content, keys):
    times, values = read(text(content), **keys)["load_current"]
    assert (times, values) == (pytest.approx([-0.1, 0, 0.1]), pytest.approx([10, 20, 35]))


def test_a_day_played_in_24_seconds(text):
    path = text("time (d),load_power\n45322,1\n45322.5,2\n45323,3\n")
    times, _ = read(path, start_time="1 s", time_scale=1 / 3600)["load_power"]
    assert times == pytest.approx([1, 13, 25])


def test_a_stated_time_format(text):
    path = text("time,load_power\n01/02/2024 0:00,1500\n01/02/2024 0:15,1234\n02/02/2024,2250.5\n")
    assert read(path, time_format="%d/%m/%Y %H:%M") == DAY
    with pytest.raises(InputError, match=r"more than one way.*time_format"):
        read(path)


@pytest.mark.parametrize(
    ("content", "keys", "cause"),
    [
        (VOLTS, CH1, "has the unit 'V'.*scale"),
        (VOLTS, CH1 | {"scale": "10 W/V"}, "give no value in A"),
        (VOLTS, CH1 | {"scale": {"load_power": 2}}, "no signal that this profile drives"),
        (VOLTS, CH1 | {"scale": 10, "time_step": 1}, "Remove time_step"),
        ("time\tV(out)\n0\t1\n", {"columns": {"load_current": "V(out)"}}, "has the unit 'V'"),
        ("load_current\n1\n\n3\n", EVENLY, "line 3: holds no values"),
        (MODELICA, SECOND, "Write which to read"),
        (MODELICA.replace("(3,", "(4,"), SECOND, "line 4: declares 4 rows"),
    ],
)
def test_what_is_refused(text, content, keys, cause):
    with pytest.raises(InputError, match=cause):
        read(text(content), **keys)
