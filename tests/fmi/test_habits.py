"""FMUs that enforce their ranges, fail what they offer, forget start values, or keep a history."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import kpcosim
from kpcosim.fmi.binding import bind
from kpcosim.fmi.description import describe
from kpcosim.fmi.log import collecting_warnings
from tests.fmi.faulty import faulty_fmu
from tests.fmi.loops import columns, run
from tests.fmi.plants import hold, open_plant, open_system, versions
from tests.fmi.tank import tank_fmu

engines = pytest.mark.parametrize("engine", ["compiled", "python"])
# ẏ = u - y under u̇ = u* - u - ẏ has the poles (-3 ± √5)/2. Sampling moves them by 0.2%.
SLOWEST_POLE = pytest.approx((3 - 5**0.5) / 2, rel=5e-3)


def lag(path, first=1.0, then=1.5, stop_time=2.0, **parameters):
    return {
        "plant": {"fmu": str(path), "signals": {"u": "u", "y": "y"}, "parameters": parameters},
        "controller": {"kind": "stabilizing", "K1": 1, "K2": 1, "input_reference": first},
        "sampling": {"period": 0.01},
        "simulation": {"stop_time": stop_time, "record_interval": 0.1},
        "events": [{"time": 1.0, "input_reference": then}],
    }


def warned(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("habit", "version", "parameters"),
    [
        ("enforces", 2, {}),
        ("enforces", 3, {"level": 1, "drain": 1e6}),  # from its maximum, stiffly to its minimum
        ("discards", 2, {"level": 0.5}),
        ("asserts", 3, {}),
    ],
)
def test_a_state_on_its_limit_has_all_runs_and_a_verdict(tmp_path, habit, version, parameters):
    source = lag(tank_fmu(tmp_path, habit, version), **parameters)
    result = kpcosim.run(source, runs=["sampled", "continuous"])
    assert result.summary["stability"]["decay_rate"] == SLOWEST_POLE
    y = (expm(np.array([[-1, 1, 0], [1, -2, 1.5], [0, 0, 0]])) @ np.ones(3))[0]
    assert columns(result.continuous, "y")[-1, 0] == pytest.approx(y, abs=1e-7)


def test_the_surrogate_steps_along_a_limit(tmp_path, runs_only):
    result = kpcosim.run(lag(tank_fmu(tmp_path, "enforces")), runs=["sampled", "surrogate"])
    assert_allclose(result.surrogate, result.sampled, atol=1e-5)


@pytest.mark.parametrize("limit", [0.0, 2.0])
def test_an_input_may_rest_on_its_limit(tmp_path, limit):
    source = lag(tank_fmu(tmp_path, "enforces"), limit, limit, x=limit)
    assert kpcosim.run(source, runs="sampled").summary["stability"]["decay_rate"] == SLOWEST_POLE


@pytest.mark.parametrize(("habit", "status"), [("enforces", "failed"), ("plain", "completed")])
def test_only_a_limit_that_the_fmu_enforces_ends_a_run(tmp_path, runs_only, habit, status):
    result = run(lag(tank_fmu(tmp_path, habit), then=9.0), runs="sampled")
    assert result.status == status
    assert ("'u' leaves its declared maximum of 2" in result.message) == (status == "failed")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("habit", "version"),
    [("fails_derivatives", 2), ("fails_derivatives", 3), ("crashes_in_derivatives", 2)],
)
def test_differences_stand_in_for_derivatives_that_fail(tmp_path, habit, version):
    result = kpcosim.run(lag(tank_fmu(tmp_path, habit, version)))
    assert (result.status, len(result.summary["runs"])) == ("completed", 3)
    assert result.summary["stability"]["decay_rate"] == SLOWEST_POLE
    assert warned(result, "Finite differences are used")


@pytest.mark.slow
@versions
def test_an_input_gets_its_declared_start_and_a_parameter_a_warning(tmp_path, runs_only, version):
    path = tank_fmu(tmp_path, "forgets", version)
    result = kpcosim.run(lag(path, stop_time=40), runs="sampled")
    assert columns(result.sampled, "y")[-1, 0] == pytest.approx(1.5, abs=1e-5)
    assert warned(result, "'drain' is 0, not 1") and not warned(result, "'gain'")
    assert not warned(kpcosim.run(lag(path, drain=1), runs="sampled"), "'drain'")


@versions
@pytest.mark.parametrize(
    ("declared", "typed", "value"),
    [
        ('unit="degC" relativeQuantity="true"', "10 K", 10),
        ('unit="K" relativeQuantity="true"', "10 degC", 10),
        ('declaredType="Rise"', "10 K", 10),
        ('declaredType="Rise" relativeQuantity="false"', "10 K", -263.15),
        ('unit="K"', "10 degC", 283.15),
    ],
)
def test_a_difference_of_temperatures_has_no_offset(tmp_path, version, declared, typed, value):
    description = describe(tank_fmu(tmp_path, version=version, offset=declared))
    (setting,) = bind(description, {"y": "y"}, {"offset": typed}, {}).settings.values()
    assert setting.values == pytest.approx((value,))


@versions
def test_the_solver_takes_the_nominals_that_an_event_gives(tmp_path, version):
    path = tank_fmu(tmp_path, "rescales", version)
    with open_plant(path, "me", {"y": "level"}, {"drain": 3}) as plant:
        assert hold(plant, [], 2.0, 1)[0] * 1e9 == pytest.approx(np.exp(-3), rel=1e-6)


def test_so_does_the_continuous_run(tmp_path, runs_only):
    source = lag(tank_fmu(tmp_path, "rescales"), then=1.0, drain=30)
    source["plant"]["signals"]["level"] = "level"
    level = columns(kpcosim.run(source, runs="continuous").continuous, "level")[11, 0]
    assert level * 1e9 == pytest.approx(np.exp(-3), rel=1e-6)


def under_controller(folder, habit, version, **parameters):
    controller = {
        "kind": "fmu",
        "fmu": str(tank_fmu(folder, habit, version)),
        "signals": {"y": "u", "input_reference": "reference", "u": "y"},
        "parameters": parameters,
        "input_reference": 1.0,
    }
    return lag(tank_fmu(folder), stop_time=4.0) | {"controller": controller}


@pytest.mark.slow
@engines
@versions
def test_a_controller_keeps_the_history_of_its_delay(tmp_path, runs_only, version, engine):
    """u̇ = r - y(t - 0.2) and ẏ = u - y, here by Euler's rule in short steps."""
    h, u, y = 1e-4, 1.0, [1.0] * 2001
    for _ in range(30_000):
        y.append(y[-1] + h * (u - y[-1]))
        u += h * (1.5 - y[-2002])
    source = under_controller(tmp_path, "delays", version)
    result = kpcosim.run(source, {"simulation.engine": engine}, runs="sampled")
    # Sampling adds half a period of 10 ms here and there. No delay at all would give 0.08 less.
    assert columns(result.sampled, "y")[-1, 0] == pytest.approx(y[-1], abs=5e-3)


@engines
@pytest.mark.parametrize("name", ["sampled", "continuous"])
def test_a_discretized_controller_hears_of_each_step(tmp_path, runs_only, name, engine):
    result = run(under_controller(tmp_path, "quits", 2), {"simulation.engine": engine}, runs=name)
    assert "controller's FMU failed" in result.message and "asked to end" in result.message
    assert result.summary["runs"][name]["end_time"] == pytest.approx(0.5, abs=0.03)


@pytest.mark.slow
def test_a_controller_with_a_state_on_its_limit_has_a_verdict(tmp_path):
    """u̇ = (y - u)/2 and ẏ = u - y have the poles 0 and -1.5. The plant's tank has -1."""
    source = under_controller(tmp_path, "enforces", 3, gain=0.5, drain=0.25)
    stability = kpcosim.run(source, runs="sampled").summary["stability"]
    assert (stability["verdict"], stability["decay_rate"]) == ("stable", pytest.approx(1))


@pytest.mark.slow
def test_a_controller_that_forgets_a_start_is_warned_of(tmp_path, runs_only):
    result = kpcosim.run(under_controller(tmp_path, "forgets", 2), runs="sampled")
    assert warned(result, "'drain' is 0, not 1")


@pytest.mark.slow
def test_a_controller_runs_on_a_plant_whose_output_follows_u(tmp_path, runs_only):
    """u̇ = y - u with y = I + u/4, where I comes to rest at u/2.1."""
    source = under_controller(tmp_path, "plain", 2)
    source["plant"] = {
        "fmu": str(faulty_fmu(tmp_path)),
        "signals": {"u": "u", "y": "y"},
        "parameters": {"D": 0.25},
    }
    u = columns(kpcosim.run(source, runs="continuous").continuous, "u")[:, 0]
    assert u[-1] / u[-11] == pytest.approx(np.exp(1 / 2.1 + 0.25 - 1), rel=2e-3)


def test_a_parameter_outlasts_defaults_that_are_taken_late(tmp_path):
    path = faulty_fmu(tmp_path, "late_defaults")
    with open_system(path, {"u": "u", "y": "y"}, {"D": 2.0}) as system:
        assert system.observe(0.0, system.start_state, np.array([3.0])) == [1 + 2.0 * 3.0]


@pytest.mark.parametrize(("tool", "count"), [("Dymola Version 2024x", 0), ("another", 1)])
def test_dymola_gets_no_tolerance_to_warn_of(tmp_path, tool, count):
    path = faulty_fmu(tmp_path, "no_tolerance", edit=lambda xml: xml.replace("kpcosim tests", tool))
    with collecting_warnings(lambda: 0.0) as warnings, open_system(path, {"u": "u", "y": "y"}):
        pass
    assert len(warnings) == count
