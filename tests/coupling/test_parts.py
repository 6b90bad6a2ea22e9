"""Loops, events, starts, units and faults of coupled parts, against closed forms."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

import kpcosim
from kpcosim.errors import InputError
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from tests.coupling.plants import Constant, bit, run, scenario
from tests.fmi.faulty import X0, A, B, faulty_fmu

pytestmark = pytest.mark.usefixtures("runs_only")


def rows(tables):
    return run(tables).tables["sampled"]


def test_one_model_is_two_parts():
    parts = {"a": bit("Lag"), "b": bit("Lag", T=0.2)}
    found = rows(scenario(parts, [["a.y", "b.u"]], {"u": "a.u", "y": "b.y"}))
    t = found["time"]
    assert abs(found["y[1]"] - (1 + np.exp(-10 * t) - 2 * np.exp(-5 * t))).max() < 1e-7


def looped(**parameters):
    """y = gain·y + square·y² + bias + x, where x rises from 0 to 1."""
    parts = {"lag": bit("Lag"), "map": bit("Map", **parameters), "back": bit("Map")}
    connections = [["lag.y", "map.b"], ["map.y", "back.a"], ["back.y", "map.a"]]
    return scenario(parts, connections, {"u": "lag.u", "y": "map.y", "x": "lag.y"})


def test_a_nonlinear_loop_of_high_gain_stays_on_its_branch():
    result = run(looped(gain=-50.0, square=-10.0))
    found = result.tables["sampled"]
    assert abs(found["y[1]"] - (np.sqrt(51**2 + 40 * found["x"]) - 51) / 20).max() < 1e-10
    assert any("no source" in text and "back.b = 0" in text for text in result.warnings)


def test_a_loop_of_high_gain_is_solved_by_co_simulation_too():
    result = run(looped(gain=-50.0, square=-10.0), {"plant.interface": "cs"})
    found = result.tables["sampled"]
    wanted = (np.sqrt(51**2 + 40 * (1 - np.exp(-10 * found["time"]))) - 51) / 20
    assert abs(found["y[1]"] - wanted).max() < 1e-3 * wanted.max()


@pytest.mark.parametrize(
    ("parameters", "words"),
    [({"gain": 0.0, "square": -10.0}, "diverges.*no effect"), ({"gain": 1.0}, "has a gain of 1")],
)
def test_a_loop_that_co_simulation_cannot_solve_is_named(parameters, words):
    """The first one's gain goes from 0 at the start to -5.4."""
    with pytest.warns(RuntimeWarning, match=rf"loop through map\.y, back\.y {words}"):
        run(looped(**parameters), {"plant.interface": "cs"})


def test_a_loop_that_loses_its_solution_is_named():
    with pytest.warns(RuntimeWarning, match=r"algebraic loop through map\.y, back\.y"):
        found = rows(looped(gain=0.0, square=1.0))
    assert found["time"].iloc[-1] == pytest.approx(0.02)  # x passes 1/4 at 29 ms


@pytest.mark.parametrize("parameters", [{"square": 1.0, "gain": 0.0}, {"gain": 1.0}])
def test_a_loop_with_no_solution_at_the_start_is_named(parameters):
    with pytest.warns(RuntimeWarning, match=r"algebraic loop through map\.y, back\.y"):
        run(looped(bias=1.0, **parameters))


def test_a_part_starts_at_rest_under_what_the_others_give():
    """The rest of y = 8 − 3y, which initializing again and again does not find."""
    parts = {"lag": bit("Resting"), "map": bit("Map", gain=-3.0, bias=7.0, b=1.0)}
    connections = [["lag.y", "map.a"], ["map.y", "lag.u"]]
    found = rows(scenario(parts, connections, {"u": "map.b", "y": "lag.y"}))
    assert abs(found["y[1]"] - 2).max() < 1e-8


def test_a_switch_in_one_part_acts_on_another_at_once():
    parts = {"tank": bit("Tank"), "relay": bit("Relay")}
    connections = [["tank.level", "relay.x"], ["relay.on", "tank.on"]]
    found = rows(scenario(parts, connections, {"u": "tank.u", "y": "tank.level"}, stop=1.3))
    wanted = np.interp(found["time"], [0, 0.5, 0.75, 1, 1.25, 1.5], [0, 0.5, 0.25, 0.5, 0.25, 0.5])
    assert abs(found["y[1]"] - wanted).max() < 1e-9


def test_parts_that_tick_together_read_each_others_new_values():
    parts = {"late": bit("Counter"), "early": bit("Counter"), "lag": bit("Lag")}
    signals = {"u": "lag.u", "y": "lag.y", "count": "late.next"}
    assert rows(scenario(parts, [["early.ticks", "late.n"]], signals))["count"].iloc[-1] == 11


def cascade(tmp_path, fault="none", interfaces=("me",), **more):
    """Two filters. The first one's voltage reaches the second in kV."""
    parts = {
        "first": {"fmu": str(faulty_fmu(tmp_path, version=3, interfaces=("me",)))},
        "second": {"fmu": str(faulty_fmu(tmp_path, fault, interfaces=interfaces, **more))},
    }
    signals = {"u": "first.u", "y": "second.V"}
    return scenario(parts, [["first.V", "second.u_kV"]], signals, stop=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("interface", "allowed"), [("me", 1e-6), ("cs", 1e-3)])
def test_fmi_2_and_3_in_other_units(tmp_path, interface, allowed):
    both = np.zeros((5, 5))
    both[:2, :2] = A
    both[2:4, 2:4] = A
    both[:2, 4] = B[:, 0]
    both[2:4, 1] = B[:, 0]
    found = rows(cascade(tmp_path, interfaces=(interface,)))
    wanted = [(expm(both * t) @ [*X0, *X0, 1])[3] for t in found["time"]]
    assert abs(found["y[1]"] - wanted).max() < allowed * np.ptp(wanted)


@pytest.mark.parametrize("interface", ["me", "cs"])
def test_the_parts_go_on_past_the_scenario_in_a_longer_trial(tmp_path, interface):
    """These FMUs refuse a time after the stop time that they were given."""
    tables = cascade(tmp_path, interfaces=(interface,))
    law = {"kind": "linear", "numerator": [1], "denominator": [1], "measures": "y", "reference": 0}
    read = read_scenario(tables | {"controller": law}, {"plant.check_steps": False})
    with assemble(read).opened() as experiment:
        longer = replace(experiment.plant.fmu, stop_time=0.1)
        with longer.open_co_simulation(100) as plant:
            plant.advance(0.0, 0.1, np.ones(1), None)
            gain = -np.linalg.solve(A, B)[1, 0]
            assert plant.read() == pytest.approx([gain**2], rel=1e-4)


def test_a_direct_response_that_is_not_declared_is_found(tmp_path):
    def hidden(xml):
        return xml.replace('dependencies="2 6 9"', 'dependencies="2"')

    def response(edit):
        fmu = {"fmu": str(faulty_fmu(tmp_path, edit=edit)), "parameters": {"D": 2.0}}
        parts = {"filter": fmu, "map": bit("Map", gain=-1.0)}
        connections = [["filter.y", "map.a"], ["map.y", "filter.u"]]
        return rows(scenario(parts, connections, {"u": "map.b", "y": "filter.V"}, 0.01))["y[1]"]

    assert abs(response(hidden) - response(str)).max() < 1e-9


@pytest.mark.parametrize(
    ("fault", "interface", "words"),
    [
        ("crash", "me", "crashed"),
        ("error", "me", "returned Error"),
        ("crash", "cs", "crashed"),
        ("error", "cs", "returned Error"),
        pytest.param("hang", "me", "no progress", marks=pytest.mark.slow),
    ],
)
def test_a_part_that_fails_is_named_and_the_rows_are_kept(tmp_path, fault, interface, words):
    changes = {"plant.timeout": 3.0} if fault == "hang" else {}
    with pytest.warns(RuntimeWarning, match=f"(?s){words}.*the part 'second'"):
        result = run(cascade(tmp_path, fault, (interface,)), changes)
    assert len(result.tables["sampled"]) in (50, 51)


def test_a_part_that_crashes_at_the_start_is_named(tmp_path):
    with pytest.warns(RuntimeWarning, match=r"crashed.*the part 'second'"):
        run(cascade(tmp_path, "crash_at_start"))


def test_a_part_that_warns_is_named(tmp_path):
    result = kpcosim.run(cascade(tmp_path, "warns"), controller=Constant(), analyses=False)
    assert any("(part second) gave" in text for text in result.warnings)


def test_an_fmu_with_global_variables_is_two_parts(tmp_path):
    tables = cascade(tmp_path)
    wanted = rows(tables)
    once = {"fmu": str(faulty_fmu(tmp_path, "remembers", interfaces=("me",)))}
    tables["plant"]["parts"] = {"first": once, "second": once}
    assert abs(rows(tables) - wanted).max().max() < 1e-9


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("connections", [["tnak.level", "f.u"]], "no part 'tnak'. Did you mean 'tank'"),
        ("connections", [["tank.levl", "f.u"]], "'tank.levl'"),
        ("connections", [["f.V", "f.u"], ["f.y", "f.u"]], "'f.u' has two sources, 'f.V' and 'f.y'"),
        (
            "connections",
            [["f.y", "tank.u"]],
            "'tank.u' has two sources, 'f.y' and 'plant.signals.u'",
        ),
        ("connections", [["tank.level", "f.u"]], "'tank.level' is in m, and 'f.u' in V"),
        ("connections", [["tank.pair", "f.u"]], "'tank.pair' has 2 values, and 'f.u' has 1"),
        (
            "connections",
            [["f.y", "tank.on"]],
            "'f.y' is of type Real, and 'tank.on' of type Boolean",
        ),
        ("connections", [["f.u", "f.y"]], "'f.u' is no output"),
        ("connections", [["f.y"]], "plant.connections: entry 1"),
        ("parts.f.parameters.Q", 1.0, "plant.parts.f.parameters.Q: the FMU has no variable 'Q'"),
        ("parts.f.fmux", "x", "plant.parts.f.fmux: is an unknown key"),
        ("parts.g", {}, "plant.parts.g.fmu: is missing"),
        ("signals.y", "level", "'level' names no part"),
        ("fmu", "x.fmu", "plant.fmu: cannot stand beside parts"),
    ],
)
def test_what_is_refused_before_anything_runs(tmp_path, key, value, words):
    parts = {"tank": bit("Tank"), "f": {"fmu": str(faulty_fmu(tmp_path, "crash_at_start"))}}
    with pytest.raises(InputError, match=re.escape(words)):
        run(scenario(parts, [], {"u": "tank.u", "y": "tank.level"}), {f"plant.{key}": value})
