"""One current, in the layouts of oscilloscopes, recorders, loggers and simulators."""

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kpcosim.base.signals import Layout
from kpcosim.errors import InputError
from kpcosim.scenario.overrides import plain
from kpcosim.scenario.profiles.table import ProfileTable
from kpcosim.scenario.profiles.tracks import read_profile


def read(text, column, **keys):
    table = ProfileTable.model_validate(
        plain({"table": text, "columns": {"load_current": column}, **keys})
    )
    (track,) = read_profile("profiles[1]", table, None, Layout({"load_current": 1})).values()
    return track.times.tolist(), track.values.tolist()


def rows(form):
    """0.5 s apart: 4, 6 and 7.5 A, which a probe shows as 0.4, 0.6 and 0.75 V."""
    samples = enumerate([4.0, 6.0, 7.5])
    return "".join(
        form.format(n=n, t=n / 2, ms=500 * n, s=n // 2, part=n % 2 * 500, A=A, V=A / 10, mV=100 * A)
        + "\n"
        for n, A in samples
    )


def beside(notes, text):
    notes = iter(notes)
    return "".join(f"{next(notes, ',')},,{line}\n" for line in text.splitlines())


PROBE = {"scale": "100 mV/A"}
STEP = {"time_step": 0.5}
NOTES = ["Record Length,3", "Sample Interval,0.5"]
YOKOGAWA = (
    '"Header Size",9\n"TraceName","CH1   ","CH2   "\n"BlockSize",3,3\n"VUnit","V  ","mV "\n'
    '"HResolution",5.0E-01,5.0E-01\n"HOffset",0.0E+00,0.0E+00\n"HUnit","s","s"\n'
    '"Date","2024/06/01","2024/06/01"\n"Time","09:00:00.5","09:00:00.5"\n\n'
)
FILES = {
    "notes on the left": (beside(NOTES, rows("{t:12f},{V:9f},")), 5, PROBE | {"time_column": 4}),
    "notes beside each row": (
        beside([*NOTES, "Trigger Point,0"], rows("{t},{V},")),
        5,
        PROBE | {"time_column": 4},
    ),
    "notes, and a stated step": (beside(NOTES, rows("{t},{V},")), 5, PROBE | STEP),
    "notes with units": (
        '"Record Length",3,"Points",0,0.4\n"Sample Interval",0.5,s,0.5,0.6\n"",,,1,0.75\n',
        5,
        PROBE | {"time_column": 4},
    ),
    "notes beside a header": (
        beside(NOTES, "Source,CH1,CH2\nSecond,Volt,mV\n" + rows("{t},0,{mV}")),
        "CH2",
        PROBE,
    ),
    "notes beside a header, by place": (
        beside(NOTES, "Source,CH1,CH2\nms,Volt,mV\n" + rows("{ms},0,{mV}")),
        6,
        PROBE | {"time_column": 4},
    ),
    "notes on the right": ("0,4,,Model,X7\n0.5,6,,Points,3\n1,7.5\n", 2, {}),
    "notes right of a header": ("time,I,,Model,X7\n0,4,,Points,3\n0.5,6\n1,7.5\n", "I", {}),
    "Tektronix": (
        "Model,MSO\nHorizontal Units,s\nSample Interval,0.5\nRecord Length,3\nLabel,\nTIME,CH1\n"
        + rows("{t},{V}"),
        "CH1",
        PROBE,
    ),
    "Keysight": ("x-axis,1,2\nsecond,Volt,Volt\n" + rows("{t:+E},9,{V:+E}"), "2", PROBE),
    "Keysight, by place": (
        "x-axis,1,2\nsecond,Volt,mV\n" + rows("{t:+E},9,{mV:+E}"),
        3,
        PROBE | {"time_column": 1},
    ),
    "settings and no header": (
        "Points:,3\nXInc:,0.5\nDate:,1 JUN 2024\nTime:,09:00:00\nData:,\n" + rows("{t},{V}"),
        2,
        PROBE | {"time_column": 1},
    ),
    "Keysight logger": (
        "Name:,Bench\nScan,Time,101 (mVDC),Alarm 101\n"
        + rows("{n},6/1/2024 09:00:0{s}:{part:03},{mV},0"),
        "101",
        PROBE,
    ),
    "Rigol, two channels": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,0e+00,5e-01,\n" + rows("{n},{V},9,"),
        "CH1",
        PROBE,
    ),
    "Rigol, by place": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,mV,0e+00,5e-01,\n" + rows("{n},9,{mV},"),
        3,
        PROBE,
    ),
    "Rigol with times": ("X,CH1,CH2,\nSecond,Volt,Volt,\n" + rows("{t},{V},9,"), "CH1", PROBE),
    "Rigol's screen": ("Time(s),CH1V\n" + rows("{t},{V}"), "CH1", PROBE),
    "Rigol's memory": ("CH1V,CH2V,t0 =0e+00, tInc = 5e-01,\n" + rows("{V},9,,"), "CH1V", PROBE),
    "Siglent": ("Record Length,Analog:3\nSource,CH1\nSecond,Value\n" + rows("{t},{V}"), 2, PROBE),
    "LeCroy": (
        "LECROY,1,Waveform\nSegments,1,SegmentSize,3\nSegment,TrigTime,TimeSinceSegment1\n"
        "#1,01-Jun-2024 09:00:00,0\nTime,Ampl\n" + rows("{t},{V}"),
        "Ampl",
        PROBE,
    ),
    "PicoScope": (
        ("Zeit;Kanal A\n(ms);(mV)\n\n" + rows("{ms:.2f};{mV:.2f}")).replace(".", ","),
        "Kanal A",
        PROBE,
    ),
    "units alone": ("(ms),(mV)\n" + rows("{ms},{mV}"), 2, PROBE | {"time_column": 1}),
    "Yokogawa": (YOKOGAWA + rows(",9,{mV},"), "CH2", PROBE),
    "Yokogawa, by place": (YOKOGAWA + rows(",9,{mV},"), 3, PROBE),
    "Yokogawa with times": (YOKOGAWA + rows("{t},{V},9"), "CH1", PROBE),
    "Hioki": (
        '"File name","A.CSV","V 1.00"\n"Trigger Time","\'24-06-01 09:00:00"\n"Ch","CH1-1"\n'
        '"Time","CH1-1[mV]","Event",\n' + rows("{t:E},{mV: E},0,"),
        "CH1-1",
        PROBE,
    ),
    "Graphtec": (
        "Start time,2024-06-01,09:00:00\nData\nNumber,Date&Time,ms,CH1,Alarm1\n"
        "NO.,Time,ms,mV,A1234\n" + rows("{n},2024/06/01 09:00:0{s},{part},+ {mV},LLLL"),
        "CH1",
        PROBE,
    ),
    "Campbell": (
        '"TOA5","Site","CR1000"\n"TIMESTAMP","RECORD","I_Avg"\n"TS","RN","Amps"\n"","","Avg"\n'
        + rows('"2024-06-01 09:00:0{s}.{part}",{n},{A}'),
        "I_Avg",
        {},
    ),
    "HOBO": (
        '"Plot Title: 7"\n"#","Date Time, GMT-05:00","Curr, mA (LGR S/N: 7)"\n'
        + rows("{n},06/01/24 09:00:0{s}.{part} AM,{mV}"),
        "Curr",
        {"scale": 10},
    ),
    "LabVIEW": (
        "LabVIEW Measurement\t\nDate\t2024/06/01\nTime\t09:00:00.25\n***End_of_Header***\t\n\t\n"
        "Samples\t3\t\nDate\t2024/06/01\t\nTime\t09:00:00.25\t\nDelta_X\t0.5\t\n"
        "***End_of_Header***\t\t\nX_Value\tCurrent\tComment\n" + rows("{t}\t{A}"),
        "Current",
        {},
    ),
    "LTspice, one step": (
        "time\tI(R1)\nStep Information: R=1  (Run: 1/1)\n" + rows("{t}\t{A}"),
        "I(R1)",
        {},
    ),
    "ngspice": ("Index   time   i(v1)\n--------------\n" + rows("{n}  {t}  {A}"), "i(v1)", {}),
    "PLECS": ('"Time / s","Am1:Measured current"\n' + rows("{t},{A}"), 2, {}),
    "a unit, then a remark": ("Feeder [mA](Hourly)\n" + rows("{mV}"), 1, STEP | {"scale": 10}),
    "a unit, then a word": ("t,I (mA) avg\n" + rows("{t},{mV}"), "I (mA) avg", {"scale": 10}),
    "a series with no name": (",0\n" + rows("{n},{A}"), 2, STEP),
    "the same by its name": (",0\n" + rows("{n},{A}"), "0", STEP),
    "a table with no names": (pd.DataFrame([4, 6, 7.5]), 1, STEP),
    "a setting above counted rows": ("Rate,2\n" + rows("{n},{A}"), 2, STEP),
    "stamps and no header": (rows("2024-06-01 09:00:0{s}.{part},{A}"), 2, {}),
    "a header as a comment": ("# tau_ms I_A\n" + rows("{ms} {A}"), 2, {}),
    "a date above that": ("Date 2024-06-01\n# time (ms) I (A)\n" + rows("{ms} {A}"), 2, {}),
    "a comment that is no header": ("# time and current of bench 2\n" + rows("{t} {A}"), 2, {}),
    "a setting above the time": ("Rate,2\nn,t,I\n" + rows("{n},{t},{A}"), 3, {"time_column": 2}),
    "a date above samples": ("Date,2024-06-01\n" + rows("{A},ok"), 1, STEP),
    "started again": ("t,I\ns,A\n0,4\nt,I\ns,A\n0.5,6\n1,7.5\n", "I", {}),
}


@pytest.mark.parametrize("name", FILES)
def test_each_layout_gives_the_current(name):
    text, column, keys = FILES[name]
    times, values = read(text, column, **keys)
    assert (times, values) == ([0, 0.5, 1], pytest.approx([4, 6, 7.5]))


@pytest.mark.parametrize(
    ("text", "column", "keys", "cause"),
    [
        ("Model,X,,0,\n,,,1,5\n", 5, {"time_column": 4}, "line 1: .*is empty"),
        ("Model,X,,,4\n,,,1,5\n", 5, {"time_column": 4}, "line 1: .*is empty"),
        ("t,I\n#N/A,4\n1,5\n", 2, {"time_column": 1}, "line 2: .*'#N/A'"),
        ("0\n1,5\n", 2, {"time_column": 1}, "line 1: has 1 cell"),
        ("about 0,4\n1,5\n", 2, {"time_column": 1}, "line 1: .*'about 0'"),
        ("I (mA)\nERR\n5\n", 1, STEP, "line 2: .*'ERR'"),
        ("I\nabout 4.5\n5\n", 1, STEP, "line 2: .*'about 4.5'"),
        ("I\n\n5\n", "I", STEP, "line 2: holds no values"),
        ("I,V\n,\n5,6\n", 1, STEP, "line 2: holds no values"),
        ("run,I\na,4\nb,5\nTotal,9\n", "I", STEP, "line 4: is marked 'Total'"),
        ("NaN\n5\n", 1, STEP, "line 1: .*'NaN'"),
        ("I\nNaN\n5\n", "I", STEP, "line 2: .*'NaN'"),
        ("I\n-\n5\n", "I", STEP, "line 2: .*'-'"),
        ("0,4,ok\nt,I,note\n1,5,ok\n", "I", {}, "line 1: holds values above"),
        ("note,t,I\nok,0,4\n# on,1,5\n", "I", {}, "line 3: may be a comment or a row"),
        ("t,I\n0,4\n1,9.9E+37\n", "I", {}, "line 3: .*has no reading"),
        (
            "t\tI\nStep Information: 1\n0\t4\nStep Information: 2\n0\t5\n",
            2,
            {},
            "line 4: .*one run",
        ),
        (beside(NOTES, rows("{t},{V},")), 5, {}, "numbers in the columns 4, 5"),
    ],
)
def test_no_row_is_dropped(text, column, keys, cause):
    with pytest.raises(InputError, match=cause):
        read(text, column, **keys)


def test_one_column_with_decimal_commas_or_two_columns():
    with pytest.raises(InputError, match=r'decimal = "," for the first, or delimiter = ","'):
        read("1,5\n2,25\n", 1, **STEP)
    assert read("1,5\n2,25\n", 1, decimal=",", **STEP)[1] == [1.5, 2.25]
    assert read("1,5\n2,25\n", 1, delimiter=",", **STEP)[1] == [1, 2]


@pytest.mark.parametrize("name", ["remark", "Comments", "Status", "Event", "No."])
def test_a_column_of_remarks_may_hold_numbers(name):
    table = ProfileTable(table=f"time,wind,{name}\n0,4,ok\n1,6,17\n2,7,\n")
    (track,) = read_profile("profiles[1]", table, None, Layout({"wind": 1})).values()
    assert track.values.tolist() == [4, 6, 7]


CELLS = st.sampled_from(["", "7", "0.5", "Model", "Time", "s", "mV", "n/a", "# x", "12:00:00"])


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.lists(st.tuples(CELLS, CELLS), max_size=4), st.sampled_from(",;\t"), st.booleans())
def test_whatever_notes_stand_beside_them_all_rows_are_read_or_none(notes, mark, stepped):
    text = beside(map(",".join, notes), rows("{t},{A}")).replace(",", mark)
    try:
        found = read(text, 5, **(STEP if stepped else {"time_column": 4}))
    except InputError:
        assert any(first.startswith("#") for first, _ in notes)
    else:
        assert found == ([0, 0.5, 1], [4, 6, 7.5])
