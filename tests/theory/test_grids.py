import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kpcosim import InputError, SimulationError, theory
from tests.theory import plants
from tests.theory.plants import delta, periods, seeds, sigma, signal, square

families = st.sampled_from(
    [("boost", "stabilizing"), ("buck", "consensus"), ("buck", "stabilizing")]
)


@pytest.mark.slow
@given(seeds, families, periods(1e-5, 10))
def test_the_lyapunov_function_never_rises_at_any_period(seed, family, period):
    converter, kind = family
    run = theory.exact_run(plants.grid(seed, converter, period, kind=kind))
    assert run["lyapunov"].isna().tolist() == [True] + [False] * 40  # the event's window
    V = run["lyapunov"].to_numpy()[1:]
    assert np.diff(V).max() <= 1e-10 * V[0]
    assert V[-1] < V[0]
    assert run["dissipation"].min() >= 0


@given(seeds, periods(1e-4, 1))
def test_the_boost_grid_runs_under_the_papers_law(seed, period):
    scenario = plants.grid(seed, "boost", period, samples=10)
    law, run = scenario["controller"], theory.exact_run(scenario)
    I, V, u = sigma(signal(run, "I")), sigma(signal(run, "V")), signal(run, "u")[:-1]
    z = delta(I, period) * V[:-1] - I[:-1] * delta(V, period)
    u_star = 1 - scenario["grid"]["source_voltage"] / 380
    wanted = (u_star - sigma(u)) @ law["K2"] - z
    np.testing.assert_allclose(delta(u, period) @ law["K1"], wanted, atol=1e-7 * abs(z).max())
    rate = -run["dissipation"][1:-2] - square(delta(u, period), law["K1"])[1:]
    np.testing.assert_allclose(run["lyapunov_rate"][1:-2], rate, atol=1e-7 * abs(rate).max())


@given(seeds, st.sampled_from(["boost", "buck"]), periods(1e-5, 1))
def test_the_dissipation_identity_holds_for_any_input(seed, converter, period):
    scenario, rng = plants.grid(seed, converter, period), np.random.default_rng(seed)
    table, plant = scenario["grid"], theory.surrogate(scenario)
    u = plant.start_input * rng.uniform(0.9, 1.1, (2, table["nodes"]))
    x = [plant.start_state + rng.uniform(-5, 5, len(plant.start_state))]
    x += [plant.step(x[0], u[0])]
    x += [plant.step(x[1], u[1])]
    I, V, I_line = np.split(np.array(x), [table["nodes"], 2 * table["nodes"]], axis=1)
    (dI,), (dV,), (dI_line,) = (delta(sigma(values), period) for values in (I, V, I_line))
    net = table["load_conductance"] - table.get("load_power", 0) / (V[0] * V[2])
    W = (table.get("resistance", 0) * dI) @ dI + net @ dV**2 + table["line_resistance"] @ dI_line**2
    z = dI * sigma(V)[0] - sigma(I)[0] * dV if converter == "boost" else dI
    supply = delta(u, period)[0] @ z
    change = (plant.storage(x[1], u[1]) - plant.storage(x[0], u[0])) / period
    assert change == pytest.approx(supply - W, abs=1e-10 * (W + abs(supply)))


@settings(max_examples=10)
@given(seeds, families, periods(1e-4, 1e-1))
def test_the_equilibrium_is_stable_where_the_shifted_law_need_not_be(seed, family, period):
    converter, kind = family
    assert abs(theory.exact_poles(plants.grid(seed, converter, period, kind=kind))[0]) < 1


@pytest.mark.parametrize(
    ("name", "V", "I"),
    [
        ("boost", [380] * 4, [66.704, 35.896, 20.494, 71.792]),
        ("buck", [379.417, 380.491, 380.750, 379.334], [42.074] * 4),
    ],
)
def test_the_papers_grids_reach_their_goal_at_a_period_too_long_for_the_shifted_law(name, V, I):
    run = theory.exact_run(name, {"sampling.period": 1e-2})
    np.testing.assert_allclose(signal(run, "V")[-1], V, atol=1e-3)
    np.testing.assert_allclose(signal(run, "I")[-1], I, atol=1e-3)


@settings(max_examples=10)
@given(st.floats(0.02, 0.2), st.floats(300, 450), periods(2e-3, 1e-2))
def test_the_single_boost_converter_settles_at_its_reference(G, reference, period):
    changes = {
        "events": [{"time": 0.0, "load_conductance": G}],
        "controller.voltage_reference": reference,
        "sampling.period": period,
        "simulation.stop_time": 300 * period + 2,
    }
    run = theory.exact_run("single-boost", changes)
    assert list(run.columns[:4]) == ["time", "I[1]", "V[1]", "u[1]"]
    expected = [G * reference**2 / 280, reference, 1 - 280 / reference]
    np.testing.assert_allclose(run.iloc[-1, 1:4], expected, rtol=1e-4)
    assert run["lyapunov"].diff().max() <= 1e-10 * run["lyapunov"][0] + 1e-15


def test_the_lyapunov_function_rises_where_the_load_condition_fails():
    heavy = {"grid.load_power": 30e3, "sampling.period": 1e-3, "simulation.stop_time": 0.1}
    run = theory.exact_run("buck", heavy | {"events": [{"time": 0.0, "load_power": 31e3}]})
    assert run["dissipation"].min() < 0
    assert run["lyapunov"].diff().max() > 1e-4 * run["lyapunov"].max()


def test_the_compiled_run_is_the_python_run():
    short = {"sampling.period": 5e-3, "simulation.stop_time": 1.5}
    python, compiled = (
        theory.exact_run("buck", short | {"simulation.engine": engine}).loc[:, :"u[4]"]
        for engine in ("python", "compiled")
    )
    np.testing.assert_allclose(compiled, python, atol=1e-8)


@pytest.mark.slow
def test_a_long_run_needs_no_compiler(no_compiler, empty_cache):
    assert len(theory.exact_run("single-boost", {"simulation.stop_time": 0.31})) == 3101


def test_a_collapse_is_raised():
    with pytest.raises(SimulationError, match="collapsed"):
        theory.exact_run("buck", {"events": [{"time": 0.0, "load_power": 2e6}]})


def test_a_run_too_long_to_keep_is_refused():
    with pytest.raises(InputError, match="stop_time"):
        theory.exact_run("boost", {"simulation.stop_time": 1e3})


def test_a_scenario_without_a_nominal_model_is_refused():
    scenario = plants.grid(1, "boost", 1e-3) | {"plant": {"fmu": "mine.fmu"}}
    del scenario["grid"]
    with pytest.raises(InputError, match="no nominal model"):
        theory.surrogate(scenario)
