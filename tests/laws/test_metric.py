"""The stabilizing law on any plant, from `signals.x` and `controller.metric`."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import kpcosim
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from tests.fmi.faulty import faulty_fmu
from tests.fmi.foreign_ring import ring_scenario
from tests.studies.passivity.converters import ZETA, scenario


def _assembled(source, overrides=None):
    return assemble(read_scenario(source, overrides))


def _z(source, x, dx, overrides=None):
    port = _assembled(source, overrides).plant.state_model.port
    return port.z({"x": np.array(x)}, {"x": np.array(dx)})


def test_the_zeta_converter_matches_its_table_and_figures():
    result = kpcosim.run(ZETA)
    table = pd.read_csv(ZETA.with_name("zeta-sampled.csv"))
    for column in table:
        allowed = 2e-4 if column.startswith("x") else 1e-6
        np.testing.assert_allclose(result.sampled[column], table[column], atol=allowed, rtol=0)
    summary = result.summary
    assert [*summary["runs"]] == ["sampled", "continuous", "surrogate"]
    assert summary["stability"]["decay_rate"] == pytest.approx(93.165, rel=1e-5)
    assert summary["margin"]["first_unstable_period"] == pytest.approx(2.1713e-3, rel=1e-4)
    assert summary["warnings"] == []
    assert summary["passivity"]["runs"]["surrogate"]["relative_residual"] < 1e-10


def test_z_is_that_of_the_equations_in_any_order_of_the_states():
    (I1, I2, V1, V2), (dI1, dI2, dV1, dV2) = (2.0, -3.0, 11.0, 17.0), (5.0, 7.0, -13.0, 19.0)
    wanted = (24 + V1) * (dI1 + dI2) - (I1 + I2) * dV1
    assert _z(ZETA, [I1, I2, V1, V2], [dI1, dI2, dV1, dV2]) == pytest.approx([wanted], rel=1e-9)
    reordered = {
        "plant.signals.x": ["V2", "I2", "V1", "I1"],
        "controller.metric": [330e-6, 1.5e-3, 470e-6, 1e-3],
    }
    found = _z(ZETA, [V2, I2, V1, I1], [dV2, dI2, dV1, dI1], reordered)
    assert found == pytest.approx([wanted], rel=1e-9)


def test_z_of_two_inputs_and_of_currents_where_the_states_are_fluxes():
    a, b, c, _ = x = (2.0, 3.0, 11.0, 17.0)
    da, db, dc, _ = dx = (5.0, 7.0, -13.0, 19.0)
    assert _z(scenario("TwoStage"), x, dx) == pytest.approx([b * da - a * db, b * dc - c * db])
    assert _z(scenario("Cuk"), x, dx) == pytest.approx([c * (da + db) - (a + b) * dc])


def test_the_continuous_run_is_the_law_integrated_by_scipy():
    source = scenario("Filtered", samples=400)
    source["events"][0]["time"] = 0.0

    def rates(_, state):
        i, v, iF, vF, u = state
        di = (u * vF - (1 - u) * v) / 20e-3
        dv = ((1 - u) * i - 0.1 * v - 3e4 / v) / 8e-3
        dvF = (iF - u * i) / 2e-3
        z = (vF + v) * di - i * (dv + dvF)
        return [di, dv, (800 - vF) / 5e-3, dvF, (-5e7 * (u - 0.5) - z) / 5e5]

    wanted = solve_ivp(rates, (0, 0.08), [185, 800, 92.5, 800, 0.5], rtol=1e-10, atol=1e-10)
    last = kpcosim.run(source, runs="continuous").continuous.iloc[-1]
    found = last[["x[1]", "x[2]", "x[3]", "x[4]", "u[1]"]]
    np.testing.assert_allclose(found, wanted.y[:, -1], rtol=1e-6)


def _energy_of_the_ring():
    grid = _assembled("boost").plant.grid
    return [*grid.inductance, *grid.capacitance, *grid.line_inductance]


BRIEF = {"events": [{"time": 0.002, "load_current": 20.0}], "simulation.stop_time": 0.02}


def _same_rows(source, overrides, other):
    papers, general = (
        kpcosim.run(source, BRIEF | each, runs="sampled") for each in (other, overrides)
    )
    assert not [text for text in general.summary["warnings"] if "metric" in text]
    assert np.ptp(papers.sampled["u[1]"]) > 1e-5
    columns = papers.sampled.columns
    np.testing.assert_allclose(general.sampled[columns], papers.sampled, rtol=1e-8, atol=1e-8)


def test_on_the_boost_grid_it_is_the_papers_law():
    _same_rows("boost", {"controller.metric": _energy_of_the_ring()}, {})


@pytest.mark.slow
def test_on_another_tools_boost_grid_too():
    _same_rows(ring_scenario(), {"controller.metric": _energy_of_the_ring()}, {})


@pytest.mark.slow
def test_the_predictive_realization_holds_where_the_shifted_one_fails():
    slow = {"sampling.period": 2.5e-3, "simulation.stop_time": 0.5}
    shifted = kpcosim.margin(ZETA, slow).summary
    predictive = kpcosim.run(ZETA, slow | {"controller.realization": "predictive"}, runs="sampled")
    assert shifted["first_unstable_period"] < 2.5e-3
    assert predictive.summary["stability"]["verdict"] == "stable"
    last = predictive.sampled.iloc[-1]
    assert [last["x[2]"], last["x[4]"]] == pytest.approx([16 * 0.3, 16], rel=1e-3)


def test_a_metric_that_does_not_fit_is_warned_of_with_the_point():
    (warning,) = _assembled(ZETA, {"controller.metric": [1e-3, 1.5e-3, 400e-6, 330e-6]}).warnings
    assert "controller.metric does not fit" in warning
    assert "x = [1.0667, 1.6, 16, 16] and u = 0.4" in warning


def test_slow_growth_in_a_bank_of_farads_shows_beside_microhenries():
    assert _assembled(scenario("TwoStage")).warnings == ()
    (warning,) = _assembled(scenario("TwoStage", P=0.5)).warnings
    assert f"at {2 * 0.5 / 5**2 / 10:g} 1/s" in warning  # 2 P / (V² C)


def test_a_supply_that_moves_the_passive_output_is_warned_of():
    (warning,) = _assembled(scenario("Buck")).warnings
    assert "from 0.005 s on, the effect of u[1] on the rate of x[1] differs" in warning


def test_a_declared_duty_ratio_stays_between_0_and_1():
    limits = _assembled(ZETA).controller.limits
    assert (limits.lower, limits.upper) == (0, 1)


@pytest.mark.parametrize(
    ("source", "overrides", "said"),
    [
        (scenario("Unfit", saturation=0.01), {}, "affine in x.*rate of x\\[1\\]"),
        (scenario("Unfit", loss=0.1), {}, "linear in u"),
        (scenario("Unfit", with_metric=False), {}, "controller.metric: is missing.*check"),
        (ZETA, {"controller.metric": [1.0, 2.0]}, "list of 4: one for each state in x"),
        (ZETA, {"controller.metric": [1.0, 2.0, 0.0, 1.0]}, "not positive definite"),
        (scenario("Unfit"), {"controller.metric": [[1, 0.5], [0, 1]]}, "its transpose"),
        (ZETA, {"controller.voltage_reference": 16.0}, "write input_reference"),
        (ZETA, {"plant.signals.x": ["I1", "I2", "V1", "V1"]}, "not independent.*are I1, I2"),
        (ZETA, {"plant.signals.x": ["I1", "I2", "V2"], "controller.metric": 1.0}, "out 'V1'"),
        (
            scenario("Filtered"),
            {"plant.signals.x": ["power", "v", "iF", "vF"]},
            "x\\[1\\] is no state",
        ),
        (ZETA, {"controller.input_reference": 1.5}, "1.5, which is outside \\[0, 1\\]"),
    ],
)
def test_what_the_law_cannot_serve_is_refused_with_the_cause(source, overrides, said):
    with pytest.raises(kpcosim.InputError, match=said):
        _assembled(source, overrides)


@pytest.mark.parametrize("version", [2, 3])
def test_a_third_party_fmu_needs_model_exchange(tmp_path, version):
    source = scenario("Unfit")
    signals = {"u": "u", "x": ["I", "V"]}
    source["plant"] = {"fmu": str(faulty_fmu(tmp_path, version=version)), "signals": signals}
    assert _z(source, [1.0, 2.0], [3.0, 5.0]) == pytest.approx([3.0])  # L İ = u − ...
    (tmp_path / "cs").mkdir()
    source["plant"]["fmu"] = str(faulty_fmu(tmp_path / "cs", version=version, interfaces=("cs",)))
    with pytest.raises(kpcosim.InputError, match="co-simulation alone"):
        _assembled(source)


def test_a_metric_of_parameters_keeps_z_when_those_change():
    x, dx = [2.0, -3.0, 11.0, 17.0], [5.0, 7.0, -13.0, 19.0]
    other = {"controller.metric": ["L1", "L2", "C1", 330e-6], "plant.parameters.L1": 1.3e-3}
    assert _z(ZETA, x, dx, other) == pytest.approx(_z(ZETA, x, dx), rel=1e-9)
    assert _assembled(ZETA, other).warnings == ()
    for wrong, said in (("L3", "L3.*name of a parameter"), ("I1", "no parameter")):
        with pytest.raises(kpcosim.InputError, match=f"controller.metric.*{said}"):
            _assembled(ZETA, {"controller.metric": ["L1", wrong, "C1", "C2"]})
