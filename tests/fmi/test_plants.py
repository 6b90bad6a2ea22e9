"""Both interfaces, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kpcosim.errors import SimulationError
from tests.fmi import third_party
from tests.fmi.faulty import X0, A, B, faulty_fmu
from tests.fmi.plants import UNITS, hold, interfaces, linear_solution, open_plant, versions

PLAIN = {"u": "u", "load": "load", "I": "I", "V": "V"}


@interfaces
@versions
def test_scaled_units_are_converted_both_ways(tmp_path, version, interface):
    signals = {"load": "load", "u": "u_kV", "I": "I_mA", "V": "V_kV"}
    path = faulty_fmu(tmp_path, version=version)
    with open_plant(path, interface, signals, units=UNITS) as plant:
        assert_allclose(plant.read(), X0)
        found = hold(plant, [3, 0.5], 1e-3, 3)
    assert_allclose(found, linear_solution(A, B, X0, [3, 0.5], 3e-3), atol=1e-6)


@pytest.mark.parametrize(("version", "interface"), [(2, "cs"), (2, "me"), (3, "me")])
def test_a_ramp_is_followed_and_then_left(tmp_path, version, interface):
    start, slopes = np.array([3.0, 0.5]), np.array([2e3, -1e3])
    path = faulty_fmu(tmp_path, version=version)
    with open_plant(path, interface, PLAIN, substeps=2) as plant:
        plant.advance(0, 1e-3, start, slopes)
        plant.advance(1e-3, 1e-3, start, slopes)  # the same values, which must be set again
        found = hold(plant, start, 1e-3, 1, first=2)
    x = X0
    for each in (slopes, slopes, None):
        x = linear_solution(A, B, x, start, 1e-3, each)
    assert_allclose(found, x, atol=1e-6)


def test_without_input_derivatives_each_substep_gets_its_mean(tmp_path):
    start, slopes = np.array([3.0, 0.5]), np.array([2e3, -1e3])
    with open_plant(faulty_fmu(tmp_path, version=3), "cs", PLAIN, substeps=2) as plant:
        plant.advance(0, 1e-3, start, slopes)
        found = plant.read()
    x = linear_solution(A, B, X0, start + slopes * 0.25e-3, 0.5e-3)
    assert_allclose(found, linear_solution(A, B, x, start + slopes * 0.75e-3, 0.5e-3), atol=1e-6)


@interfaces
@versions
def test_switches_counts_and_tunable_parameters_are_driven(tmp_path, version, interface):
    signals = {"u": "tunable", "closed": "closed", "banks": "banks", "I": "I", "V": "V"}
    path = faulty_fmu(tmp_path, version=version)
    with open_plant(path, interface, signals, {"load": 0.25}) as plant:
        hold(plant, [1, 1, 3], 1e-3, 1)
        found = hold(plant, [2, 0, 3], 1e-3, 1, first=1)
        with pytest.raises(SimulationError, match=r"t = 0.002 s.*'banks' takes whole numbers"):
            hold(plant, [2, 0, 2.5], 1e-3, 1, first=2)
    x = linear_solution(A, B, X0, [1, 0.75], 1e-3)
    assert_allclose(found, linear_solution(A, B, x, [2, 0], 1e-3), atol=1e-6)


NUMBERS = {
    2: {"Float64_continuous": 0.1, "Float64_discrete": -2.5, "Int32": -(2**31), "Boolean": True},
    3: {
        **{"Float32_continuous": 0.5, "Float32_discrete": -3.0, "Float64_discrete": 0.1},
        **{"Int8": -128, "UInt8": 255, "Int16": -(2**15), "UInt16": 2**16 - 1, "Boolean": True},
        **{"Int32": -(2**31), "UInt32": 2**32 - 1, "Int64": -(2**53), "UInt64": 2**63},
    },
}


@interfaces
@versions
def test_every_plain_type_goes_in_and_comes_out(version, interface):
    path, values = third_party.reference("Feedthrough", version), NUMBERS[version]
    names = [*values, "Enumeration"]
    outputs = {"out": [f"{name}_output" for name in names]}
    constants = {f"{name}_input": value for name, value in values.items()}
    constants |= {"Enumeration_input": "Option 2", "String_input": "Grüße"}
    constants |= {"Float64_fixed_parameter": 3, "Float64_tunable_parameter": 4.5}
    constants |= {"Binary_input": "00ff10"} if version == 3 else {}
    wanted = [*map(float, values.values()), 2.0]
    with open_plant(path, interface, outputs, constants) as plant:
        assert hold(plant, [], 0.1, 1).tolist() == wanted
    driven = {"in": [f"{name}_input" for name in names]}
    with open_plant(path, interface, driven | outputs) as plant:
        assert hold(plant, wanted, 0.1, 1).tolist() == wanted


@interfaces
def test_arrays_are_sized_and_may_be_mapped_in_part(interface):
    """The FMU's own solver takes Euler steps of 1 ms, which are exact for integrators."""
    gain = np.arange(16.0).reshape(4, 4)
    parameters = {"m": 4, "n": 4, "r": 4, "A": 0, "B": gain.tolist(), "D": 0, "u[2]": 5, "u[4]": 0}
    signals = {"u": ["u[3]"], "other": "u[1]", "y": "y", "last": ["x[4]", "x[1]"]}
    path = third_party.reference("StateSpace", 3)
    with open_plant(path, interface, signals, parameters) as plant:
        found = hold(plant, [7, -1], 0.5, 2)
    x = gain @ [-1, 5, 7, 0]
    assert_allclose(found, [*x, x[3], x[0]], rtol=1e-9)


def test_an_early_return_is_finished_with_the_input_held(tmp_path):
    with open_plant(faulty_fmu(tmp_path, "early", version=3), "cs", PLAIN) as plant:
        found = hold(plant, [3, 0.5], 1e-4, 30)
    assert_allclose(found, linear_solution(A, B, X0, [3, 0.5], 3e-3), atol=1e-6)


def test_an_fmu_of_one_step_length_gets_no_other(tmp_path):
    with open_plant(faulty_fmu(tmp_path, "one_step"), "cs", PLAIN) as plant:
        for k in range(9):
            plant.advance(k * 1e-4, (k + 1) * 1e-4 - k * 1e-4, np.zeros(2), None)
        with pytest.raises(SimulationError, match=r"t = 0.0009 s.*steps of one length only"):
            plant.advance(9e-4, 5e-5, np.zeros(2), None)


@versions
def test_the_bouncing_ball_follows_its_closed_form(version):
    g, e, times = 9.81, 0.7, 0.25 * np.arange(1, 9)
    wanted = []
    for t in times:
        speed = np.sqrt(2 * g)
        t += speed / g  # as if thrown up from the ground
        while t > 2 * speed / g:
            t, speed = t - 2 * speed / g, e * speed
        wanted.append([speed * t - g * t**2 / 2, speed - g * t])
    path = third_party.reference("BouncingBall", version)
    with open_plant(path, "me", {"y": ["h", "v"]}) as plant:
        found = [hold(plant, [], 0.25, 1, first=k) for k in range(len(times))]
        at_rest = hold(plant, [], 0.25, 8, first=len(times))
    assert_allclose(found, wanted, atol=1e-6)
    assert_allclose(at_rest, 0, atol=1e-12)


@interfaces
@versions
def test_the_stair_climbs_each_second_and_then_ends_the_run(version, interface):
    path = third_party.reference("Stair", version)
    with open_plant(path, interface, {"y": "counter"}) as plant:
        found = [hold(plant, [], 0.8, 1, first=k)[0] for k in range(11)]
        with pytest.raises(SimulationError, match=r"asked to end the simulation"):
            hold(plant, [], 0.8, 1, first=11)
    times = 0.8 * np.arange(1, 12)
    between = times % 1 > 1e-9
    assert np.array_equal(np.array(found)[between], 1 + np.floor(times[between]))


@versions
def test_time_events_within_round_off_of_a_sample_are_counted_once(tmp_path, version):
    path = faulty_fmu(tmp_path, version=version)
    with open_plant(path, "me", {"n": "ticks"}, {"tick": 3e-4}) as plant:
        found = np.array([hold(plant, [], 1e-4, 1, first=k)[0] for k in range(90)])
    # A sample is read before the events of its instant, on whichever side round-off puts them.
    assert np.array_equal(found, np.arange(90) // 3)


@versions
def test_a_step_event_is_handled(tmp_path, version):
    path = faulty_fmu(tmp_path, "step_event", version=version)
    with open_plant(path, "me", {"u": "u", "V": "V", "n": "ticks"}) as plant:
        found = np.array([hold(plant, [2], 2e-4, 1, first=k) for k in range(8)])
    assert np.array_equal(found[:, 1], found[:, 0] > 1)
    assert 0 < found[:, 1].sum() < 8


@interfaces
@versions
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("discard", r"returned Discard\..*log:\n  no convergence at 0.00"),
        ("error", r"returned Error\..*log:\n  the fuse blew at 0.00"),
        ("fatal", r"returned Fatal\..*log:\n  memory is corrupt"),
        ("terminate", "asked to end the simulation"),
    ],
)
def test_a_refusal_names_the_time_and_the_log(tmp_path, version, interface, fault, words):
    """The FMU aborts the process if it is called again after an error."""
    with open_plant(faulty_fmu(tmp_path, fault, version=version), interface, PLAIN) as p:
        hold(p, [3, 0], 1e-3, 5)
        with pytest.raises(SimulationError, match=rf"(?s)^At t = 0\.00[56]\d* s, .*{words}"):
            hold(p, [3, 0], 1e-3, 1, first=5)


@pytest.mark.parametrize(
    ("fault", "version", "interface", "words"),
    [
        ("stuck", 3, "cs", "returns early from its step again and again"),
        ("restless", 2, "me", "event iteration does not settle"),
        ("restless", 3, "me", "event iteration does not settle"),
        ("chatter", 2, "me", "chatters"),
    ],
)
def test_no_fmu_keeps_a_step_from_ending(tmp_path, fault, version, interface, words):
    path = faulty_fmu(tmp_path, fault, version=version)
    with (
        open_plant(path, interface, PLAIN) as plant,
        pytest.raises(SimulationError, match=words),
    ):
        for k in range(8):
            hold(plant, [k, 0], 1e-3, 1, first=k)


def test_a_closed_plant_fails_and_does_not_crash(tmp_path):
    with open_plant(faulty_fmu(tmp_path), "cs", PLAIN) as plant:
        pass
    with pytest.raises(SimulationError, match=r"closed instance"):
        plant.read()


@versions
def test_sources_are_built_where_there_is_no_binary(tmp_path, version):
    path = faulty_fmu(tmp_path, version=version, binary="sources")
    with open_plant(path, "cs", PLAIN) as plant:
        found = hold(plant, [3, 0.5], 1e-3, 3)
    assert_allclose(found, linear_solution(A, B, X0, [3, 0.5], 3e-3), atol=1e-6)
