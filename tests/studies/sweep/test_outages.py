"""Outages of a small grid, against its resistive network and against single runs."""

import shlex

import pytest

import kpcosim
from kpcosim.scenario.reading import read_scenario
from kpcosim.studies.sweep.outages import outages_of
from tests.fmi.faulty import faulty_fmu
from tests.studies.sweep.support import filter_scenario

# Two converters feed bus 3, and bus 4 hangs on that by a single line.
GRID = """
[grid]
converter = "buck"
nodes = 2
buses = 2
inductance = 200e-6
capacitance = 2e-3
bus_capacitance = 1e-3
resistance = 0.01
load_current = [0, 0, 6, 2]
lines = [[1, 3], [2, 3], [3, 4]]
line_resistance = [0.05, 0.1, 0.02]
line_inductance = 1e-5
[controller]
kind = "droop"
voltage_reference = 48.0
droop = 0.2
voltage_kp = 4.0
voltage_ki = 2000.0
current_kp = 1.5
current_ki = 1000.0
[sampling]
period = 5e-5
[simulation]
stop_time = 0.1
[[events]]
time = 0.02
load_current = [0, 0, 8, 2]
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "grid.toml").write_text(GRID)
    return tmp_path / "grid.toml"


@pytest.mark.slow
def test_each_outage_in_turn_and_a_lost_load_fails(file, shell):
    code, output, _ = shell("sweep", file, "--outages", "--runs", "sampled", "--workers", 1)
    result = kpcosim.load_result("results/grid-sweep")
    rows = result.cases.set_index("outage")
    assert code == 3
    assert list(rows.index) == ["line 1", "line 2", "line 3", "converter 1", "converter 2"]
    assert rows["requirements_met"].tolist() == [True, True, False, True, True]
    assert rows["lost_power"]["line 3"] == 2 * 48
    # The converter that is left carries all 10 A, and droops by 0.2 Ω times that.
    assert rows["sampled.regulation_error"].drop("line 3").tolist() == pytest.approx([2.0] * 4)
    said = " ".join(output.split())
    assert "1 of 5 outage cases do not pass. The worst is the outage of line 3" in said
    assert "The load at node 4 (2 A) has lost its supply from 0.01 s on" in said
    assert repr(result) in output


@pytest.mark.slow
def test_with_a_varied_key_the_worst_case_has_its_values_and_can_be_repeated(file, shell):
    settings = {"requirements.allow_lost_supply": [4], "requirements.lowest_voltage": 44.0}
    vary = {"controller.droop": [0.1, 0.4]}
    result = kpcosim.sweep(file, vary, settings, outages=True, outage_time="50 ms", runs="sampled")
    passing = result.cases[result.cases["requirements_met"]]
    assert passing["case"].tolist() == [1, 2, 3, 4, 5, 8]
    worst = result.record.requirements.worst
    assert worst.values["controller.droop"] == 0.4
    assert worst.values["outage"] in ("line 1", "converter 1")  # which leave the longer line
    assert "controller.droop 0.4 outage" in " ".join(repr(result).split())
    code, *_ = shell(*shlex.split(worst.command)[1:], "--runs", "sampled", "--out", "again")
    assert code == 3
    assert kpcosim.load_result("again").record.requirements == worst.requirements


def test_the_scenarios_own_switching_stays_and_ends_no_outage(file):
    events = [
        {"time": "30 ms", "line_closed": True},
        {"time": 0.005, "line_closed": [1, 0, 1]},
        {"time": 0.01, "converter_on": [False, True]},
    ]
    outages = outages_of(read_scenario(file, {"events": events}), 0.01, ())
    assert outages.overrides({"outage": "line 3"})["events"] == [
        {"time": "30 ms", "line_closed": [1, 1, 0]},
        *events[1:],
        {"time": 0.01, "line_closed": [1, 0, 0]},
    ]
    assert outages.overrides({"outage": "converter 2"})["events"] == [
        *events[:2],
        {"time": 0.01, "converter_on": [0, 0]},
    ]
    with pytest.raises(kpcosim.InputError, match="does not come before the stop time"):
        outages.overrides({"outage": "line 1", "simulation.stop_time": 0.01})


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"outage_time": 0.1}, "does not come before the stop time"),
        ({"outage_time": "5 V"}, "Write a time"),
        ({"outage_time": -1}, "Write a time"),
        ({"outage_time": 0.01, "outages": False}, "needs --outages"),
        ({"vary": {"grid.lines": [[[1, 3], [2, 4]]]}}, "cannot vary with outages"),
        ({"outages": False}, "at least one key"),
    ],
)
def test_bad_input(file, options, complaint):
    with pytest.raises(kpcosim.InputError, match=complaint):
        kpcosim.sweep(file, **{"outages": True} | options)


def test_a_plant_without_breakers_is_refused(tmp_path):
    with pytest.raises(kpcosim.InputError, match="outages need breakers"):
        kpcosim.sweep(filter_scenario(faulty_fmu(tmp_path)), outages=True)


@pytest.mark.slow
def test_the_table_has_the_deepest_sag_first(file):
    overrides = {"grid.lines": [[1, 3], [2, 3], [3, 4], [2, 4]], "grid.line_resistance": 0.05}
    overrides |= {"controller.droop": [0.4, 0.1], "requirements.lowest_voltage": 47.9}
    result = kpcosim.sweep(file, overrides=overrides, outages=True, runs="sampled", workers=1)
    (table,) = (each for each in result.text_tables() if each.title == "Outage")
    by_sag = result.cases.sort_values("sampled.lowest_voltage")["outage"].tolist()
    assert by_sag[0] != "line 1"
    assert [row[0] for row in table.rows] == by_sag
