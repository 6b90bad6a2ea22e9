import math

import numpy as np
import pytest

import kpcosim
from tests.fmi import third_party
from tests.fmi.faulty import faulty_fmu
from tests.fmi.foreign_ring import ring_scenario


def _scenario(fmu, signals, parameters=None, u_star=1.0):
    return {
        "plant": {"fmu": str(fmu), "signals": signals, "parameters": parameters or {}},
        "controller": {"kind": "stabilizing", "input_reference": u_star, "K1": 1.0, "K2": 10.0},
        "sampling": {"period": 1e-4},
        "simulation": {"stop_time": 0.004},
    }


def _bands(result):
    return result.summary["linearization"]["points"][0]["bands"]


def _state_space(A, B, C, D):
    (n, m), signals = np.shape(B), {"u": "u", "y": "y"}
    parameters = {"m": m, "n": n, "r": m, "A": A, "B": B, "C": C, "D": D}
    return kpcosim.check(_scenario(third_party.reference("StateSpace", 3), signals, parameters))


@pytest.mark.parametrize("version", [2, 3])
def test_a_filter_is_passive_to_its_current_and_not_to_its_voltage(tmp_path, version):
    fmu = faulty_fmu(tmp_path, version=version)
    current, voltage = (kpcosim.check(_scenario(fmu, {"u": "u", "y": y})) for y in "IV")
    assert (current.passive, _bands(current)) == (True, [])
    assert (voltage.status, voltage.summary["linearization"]["passive"]) == ("completed", False)
    # One output that fails is no verdict on the plant.
    assert voltage.passive is True
    assert voltage.metric[0] == pytest.approx(voltage.metric[1])  # L = C
    assert "y is no passive output" in repr(voltage)
    corner = math.sqrt((1 + 0.1 * 0.5) / 1e-6) / math.tau  # ω² = (1 + R G) / (L C)
    assert _bands(voltage) == [[pytest.approx(corner, rel=1e-6), None]]
    assert f"above {corner:.4g} Hz" in " ".join(repr(voltage).split())
    table = voltage.tables["frequency-response"]
    s = 1j * math.tau * table["frequency"].to_numpy()
    response = 1 / ((1e-3 * s + 0.1) * (1e-3 * s + 0.5) + 1)
    np.testing.assert_allclose(table["gain"], abs(response), rtol=1e-5)
    np.testing.assert_allclose(table["real_part"], response.real, atol=1e-5)


def test_openmodelicas_mass_is_passive_to_its_velocity_and_not_to_its_position():
    fmu, parameters = third_party.mass_damper(), {"mass.m": 2.0, "spring.c": 50.0}
    velocity, position = (
        kpcosim.check(_scenario(fmu, {"u": "f", "y": y}, parameters)) for y in ("mass.v", "y")
    )
    assert [each.summary["linearization"]["passive"] for each in (velocity, position)] == [
        True,
        False,
    ]
    assert position.passive is True
    assert _bands(position) == [[pytest.approx(5 / math.tau, rel=1e-5), None]]


def test_an_unstable_plant_is_not_passive_though_its_real_part_is_positive():
    result = _state_space([[2.0]], [[1.0]], [[-1.0]], [[0.0]])
    assert (result.passive, _bands(result)) == (False, [])
    assert "grows at 2 1/s" in result.summary["reason"]


def test_a_lossless_plant_is_passive_and_its_negative_output_is_not():
    swing = [[0.0, 1.0], [-4.0, 0.0]], [[0.0], [1.0]]
    assert _state_space(*swing, [[0.0, 1.0]], [[0.0]]).passive is True
    negative = _state_space(*swing, [[0.0, -1.0]], [[0.0]])
    assert (negative.summary["linearization"]["passive"], negative.passive) == (False, True)
    assert negative.metric[0] == pytest.approx(4 * negative.metric[1])


def test_a_co_simulation_fmu_gets_no_verdict_and_the_reason(tmp_path):
    fmu = faulty_fmu(tmp_path, interfaces=("cs",))
    result = kpcosim.check(_scenario(fmu, {"u": "u", "y": "V"}), out=tmp_path / "out")
    assert (result.status, result.passive, result.tables) == ("completed", None, {})
    assert "co-simulation" in result.summary["reason"]
    assert "unknown" in repr(result)


def test_an_fmu_that_crashes_at_its_start_fails_the_check(tmp_path):
    with pytest.warns(RuntimeWarning, match="before its first step"):
        result = kpcosim.check(
            _scenario(faulty_fmu(tmp_path, "crash_at_start"), {"u": "u", "y": "I"})
        )
    assert (result.status, result.passive) == ("failed", None)


def test_another_tools_boost_ring_gets_the_answers_of_ours():
    step = {"events": [{"time": 0.002, "load_current": 20.0}], "simulation.stop_time": 0.02}
    theirs, ours = kpcosim.check(ring_scenario(), step), kpcosim.check("boost", step)
    assert theirs.passive is True
    for key in ("largest_storage", "largest_residual"):
        found, wanted = (result.summary["runs"]["sampled"][key] for result in (theirs, ours))
        assert found == pytest.approx(wanted, rel=1e-3)
    # At rest V = V_s/(1 − u), so V* I − I* V grows with u by G V⁴/V_s². The lines average G.
    slowest = theirs.tables["frequency-response"].iloc[0]
    assert slowest["real_part"] == pytest.approx(0.055 * 380**4 / 280**2, rel=0.02)


def test_without_the_line_currents_the_fmus_run_is_left_out_with_the_reason():
    scenario = ring_scenario()
    del scenario["plant"]["signals"]["I_line"]
    summary = kpcosim.check(scenario, {"simulation.stop_time": 0.002}).summary
    assert "I_line" in summary["left_out"]["sampled"]
    assert (summary["passive"], [*summary["runs"]]) == (True, ["surrogate", "exact"])


def test_the_report_of_run_says_that_an_output_is_not_passive(tmp_path):
    result = kpcosim.run(_scenario(faulty_fmu(tmp_path), {"u": "u", "y": "V"}), runs="sampled")
    assert result.summary["passivity"]["linearization"]["passive"] is False
    assert result.summary["passivity"]["passive"] is True
    assert "y is no passive output" in repr(result)
