"""A run from a stated state, and a controller's memory in the rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import kpcosim
from kpcosim import theory
from tests.firmware.boards import board
from tests.fmi.faulty import faulty_fmu
from tests.paths import REFERENCE, ROOT
from tests.studies.passivity import converters

PERIOD = 1e-4
GAIN = 50.0
RUNS = ("sampled", "continuous", "surrogate")
RECORD = {"simulation.record_memory": True}
engines = pytest.mark.parametrize("engine", ["compiled", "python"])


class Integrator(kpcosim.Law):
    def init(self, samples):
        return {"x": samples["u"]}

    def rates(self, state, samples):
        return {"x": GAIN * (samples["voltage_reference"] - samples["V"])}

    def output(self, state, samples):
        return state["x"]


class Counting:
    def init(self, samples):
        return {"calls": 0, "seen": [samples["V"]]}

    def step(self, memory, samples):
        calls = [*range(memory["calls"] + 1)][-1] + 1  # which needs a whole number
        return {"calls": calls, "seen": [samples["V"]]}, [12.0 + 0.01 * calls]


def converter(stop=0.01, **initial):
    """From 24 V to 12 V."""
    grid = {"converter": "buck", "nodes": 1, "source_voltage": 24.0, "load_conductance": 0.5}
    law = {"kind": "linear", "numerator": [GAIN], "denominator": [1.0, 0.0]}
    return {
        "grid": grid | {"inductance": 1e-3, "capacitance": 1e-3, "resistance": 0.1},
        "controller": law | {"voltage_reference": 12.0},
        "sampling": {"period": PERIOD},
        "simulation": {"stop_time": stop},
        "initial": initial,
    }


def own_fmu(path, signals=None, **initial):
    """The same circuit."""
    scenario = converter(**initial)
    del scenario["grid"]
    scenario["controller"]["converter"] = "buck"
    signals = {"u": "u", "I": "I", "V": "V"} | (signals or {})
    return scenario | {"plant": {"fmu": str(path), "signals": signals}}


def exact(first, times):
    """I, V and x of that circuit under the continuous integrator."""
    A = [[-100, -1e3, 1e3, 0], [1e3, -500, 0, 0], [0, -GAIN, 0, 12 * GAIN], [0, 0, 0, 0]]
    return np.array([expm(np.array(A) * t) @ [*first, 1.0] for t in times])[:, :3]


def run(scenario, overrides=None, runs=RUNS, **arguments):
    return kpcosim.run(scenario, overrides, runs=runs, analyses=False, **arguments)


def check_three_runs(result, first, runs=RUNS):
    for name in runs:
        rows = getattr(result, name)
        found = rows[["I[1]", "V[1]", "controller.x[1]"]].to_numpy()
        assert found[0] == pytest.approx(first, abs=1e-9), name
        allowed = 1e-5 if name == "continuous" else 0.05  # the hold lags by half a period
        assert abs(found - exact(first, rows["time"])).max() < allowed, name
        assert [*rows["controller.x[1]"]] == [*rows["u[1]"]], name


@engines
def test_all_three_runs_of_a_grid_follow_the_closed_form(engine):
    scenario = converter(I="2000 mA", V=9.0, controller={"x": 11.0})
    result = run(scenario, RECORD | {"simulation.engine": engine}, controller=Integrator())
    check_three_runs(result, [2.0, 9.0, 11.0])


def test_what_is_not_stated_starts_as_it_would():
    check_three_runs(run(converter(V=9.0), RECORD, controller=Integrator()), [6.0, 9.0, 12.6])


@pytest.mark.parametrize(
    ("interfaces", "signals"),
    [
        (("cs", "me"), {}),
        (("me",), {"I": "I_mA", "V": "V_kV"}),
        pytest.param(("cs",), {}, marks=pytest.mark.slow),
    ],
    ids=["start values", "solved states", "co-simulation"],
)
def test_a_users_fmu_follows_the_closed_form(tmp_path, interfaces, signals):
    path = faulty_fmu(tmp_path, interfaces=interfaces)
    scenario = own_fmu(path, signals, I=2.0, V=9.0, x=11.0)
    runs = RUNS if "me" in interfaces else ["sampled"]
    result = run(scenario, RECORD, controller=Integrator(), runs=runs)
    check_three_runs(result, [2.0, 9.0, 11.0], runs)


@pytest.mark.parametrize(
    ("interfaces", "signals", "initial", "words"),
    [
        (("cs",), {"V": "V_kV"}, {"I": 1.0, "V": 9.0}, r"initial\.V: .* co-simulation cannot"),
        (("me",), {"count": "ticks"}, {"count": 2.0}, r"initial\.count: .* no continuous state"),
        (("me",), {"same": "I_mA"}, {"I": 1.0, "same": 5.0}, "no state of the FMU was found"),
    ],
)
def test_a_state_that_an_fmu_does_not_allow_is_refused(
    tmp_path, interfaces, signals, initial, words
):
    with pytest.raises(kpcosim.InputError, match=words):
        run(own_fmu(faulty_fmu(tmp_path, interfaces=interfaces), signals, **initial))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"initial.v": 1.0}, r"initial\.v: is no state.* Did you mean 'V'"),
        ({"initial.u": 1.0}, "follows from the controller's memory.* controller.x"),
        ({"initial.V": [1.0, 2.0]}, "has 2 values"),
        ({"initial.V": "3 A"}, "of another kind"),
        ({"initial": {"V[2]": 1.0}}, "is no element of V, which has 1"),
        ({"simulation.record_memory": ["xi"]}, "has 'xi', which is no entry.* controller.x"),
        ({"simulation.record_memory": 3}, "Write true, or names"),
    ],
)
def test_wrong_names_and_values(changes, words):
    with pytest.raises(kpcosim.InputError, match=words):
        run(converter(), changes)


@pytest.mark.parametrize("V", [12.3, 11.7, 20.0, 0.0])
def test_the_figures_count_the_start_as_a_step(V):
    scenario = converter(stop=0.3, V=V, I=V / 2, x=1.05 * V)
    result = run(scenario, controller=Integrator(), runs="continuous")
    times = np.linspace(0, 0.3, 3001)
    I, voltage, _ = exact([V / 2, V, 1.05 * V], times).T
    error = voltage - 12
    merits = result.merits["continuous"]
    assert merits["peak_deviation"] == pytest.approx(abs(V - 12), rel=1e-3)
    assert merits["overshoot"] == pytest.approx(
        max((-np.sign(error[0]) * error).max(), 0), abs=1e-4
    )
    outside = (abs(error) > 0.02 * abs(error).max()) | (abs(I - 6) > 0.02 * abs(I - 6).max())
    assert merits["settling_time"] == pytest.approx(times[outside][-1], rel=0.03)


def test_the_verdict_is_that_of_the_equilibrium_also_where_the_start_collapses():
    loaded = {"grid.load_power": 20.0}
    at_rest = kpcosim.run(converter(), loaded, runs="sampled").summary["stability"]
    with pytest.warns(RuntimeWarning, match="collapsed"):
        result = kpcosim.run(converter(V=3.0, I=-20.0), loaded, runs="sampled")
    assert result.summary["stability"] == at_rest
    assert at_rest["verdict"] == "stable"


def test_a_start_far_from_rest_may_return_where_no_reference_bounds_the_voltage():
    scenario = converter(stop=0.05, V=3.0)
    scenario["controller"] = {"kind": "stabilizing", "K1": 1.0, "K2": 1e4, "input_reference": 12.6}
    result = run(scenario, runs="sampled")
    assert result.sampled["V[1]"].iloc[-1] == pytest.approx(12.0, abs=1e-3)


def test_the_commands_under_way_are_those_of_the_stated_memory():
    changes = {"sampling.delay_periods": 2}
    rows = run(converter(x=11.0), changes, controller=Integrator(), runs="sampled").sampled
    assert [*rows["u[1]"][:3]] == [11.0] * 3


def test_a_plain_controllers_memory():
    result = run(converter(V=9.0, calls=10), RECORD, controller=Counting(), runs="sampled")
    rows = result.sampled
    assert [*rows["controller.calls[1]"][:2]] == [11, 12]
    assert [*rows["controller.seen_0[1]"]] == [*rows["V[1]"]]


@engines
def test_a_firmwares_variables(tmp_path, engine):
    changes = {
        "initial": {"slope": [2, 3], "block.gains[1]": 0.5},
        "simulation.record_memory": ["duty", "controller.block.gains[1]"],
        "simulation.engine": engine,
        "controller.parameters.fault_at": 99,
    }
    rows = run(board(tmp_path, nodes=2), changes, runs="sampled").sampled
    k = np.arange(len(rows))
    for copy, slope in ((1, 2), (2, 3)):
        assert [*rows[f"controller.duty[{copy}]"]] == pytest.approx(12.5 + 0.001 * slope * k)
        assert set(rows[f"controller.block.gains(1)[{copy}]"]) == {0.5}
    with pytest.raises(kpcosim.InputError, match=r"initial\.slope: is 0\.5, .* whole numbers"):
        run(board(tmp_path), {"initial.slope": 0.5})


def test_the_memory_is_in_the_csv_file_and_the_report(tmp_path):
    run(converter(V=9.0), RECORD, controller=Integrator(), out=tmp_path)
    assert "controller.x[1]" in pd.read_csv(tmp_path / "sampled.csv")
    assert "controller.x[1]" in (tmp_path / "report.html").read_text(encoding="utf-8")
    loaded = kpcosim.load_result(tmp_path)
    assert loaded.summary["scenario"]["initial"] == {"V": 9.0}


def test_a_reset_takes_a_state():
    expected = run(converter(V=9.0, I=2.0, x=11.0), RECORD, controller=Integrator(), runs="sampled")
    with kpcosim.start(converter(V=9.0, I=1.0), RECORD, controller=Integrator()) as loop:
        loop.reset(initial={"I": np.array([2.0]), "controller.x": 11})
        with pytest.raises(kpcosim.InputError, match=r"initial\.V: .*number"):
            loop.reset(initial={"V": np.nan})
        loop.step(until=1.0)
        pd.testing.assert_frame_equal(loop.rows, expected.sampled, check_exact=True)
        assert loop["controller.x[1]"] == loop["u[1]"]
        loop.reset()
        assert [loop["I[1]"], loop["V[1]"]] == [1.0, 9.0]


@pytest.mark.slow
def test_a_run_goes_on_from_the_last_row_of_another():
    """The continuous consensus law has no memory besides xi and rho."""
    event = {"time": 0.0, "load_current": [9.0, 0.0, 0.0, 3.0]}
    changes = RECORD | {"events": [event], "simulation.record_detail": 0}
    whole = run("buck", changes | {"simulation.stop_time": 0.02}, runs="continuous").continuous
    middle = whole.iloc[10].drop(["time", "u[1]", "u[2]", "u[3]", "u[4]"])
    later = changes | {"simulation.stop_time": 0.01, "initial": middle.to_dict()}
    rest = run("buck", later, runs="continuous").continuous
    np.testing.assert_allclose(rest.iloc[-1, 1:], whole.iloc[-1, 1:], atol=1e-5)


@pytest.mark.slow
@engines
def test_on_several_clocks_each_element_is_that_of_its_own_converter(engine):
    scenario = converter(V=[9.0, 10.0], x=[11.0, 12.0])
    changes = {"grid.nodes": 2, "sampling.period": [1e-4, 3e-4], "sampling.offset": [0.0, 2e-4]}
    changes |= RECORD | {"simulation.engine": engine}
    rows = run(scenario, changes, controller=Integrator(), runs="sampled").sampled
    for node in (1, 2):
        assert [*rows[f"controller.x[{node}]"]] == [*rows[f"u[{node}]"]]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["drifting-consensus", "hierarchy", "buck-predictive", "boost"])
def test_recording_changes_no_row_and_both_loops_agree(name):
    changes = {"simulation.stop_time": 0.03, "initial": {"V[1]": 375.0}}
    plain = run(name, changes, runs="sampled").sampled
    compiled, python = (
        run(name, changes | RECORD | {"simulation.engine": engine}, runs="sampled").sampled
        for engine in ("compiled", "python")
    )
    pd.testing.assert_frame_equal(compiled[plain.columns], plain, check_exact=True)
    assert len(compiled.columns) > len(plain.columns)
    np.testing.assert_allclose(compiled, python, rtol=1e-7, atol=1e-7)


@pytest.mark.slow
def test_a_modelica_plant_under_a_controller_fmu():
    """The controller's initial equation starts its u at the voltage."""
    scenario = ROOT / "examples/supply.toml"
    changes = RECORD | {"simulation.stop_time": 0.005, "initial.V": 20.0}
    for stated, u in (({}, 20.0), ({"initial.state": 22.0}, 0.3 * 4 + 22 - 0.5 * 4.2)):
        result = run(scenario, changes | stated)
        for name in RUNS:
            first = getattr(result, name).iloc[0]
            assert [first["V[1]"], first["u[1]"]] == pytest.approx([20.0, u])
            assert first["controller.state[1]"] == pytest.approx(u - 0.3 * 4 + 0.5 * 4.2)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "column"), [("chain", "I[1]"), ("grid-and-part", "V[1]")])
def test_coupled_parts(name, column):
    scenario = REFERENCE / f"coupled/{name}.toml"
    short = {"simulation.stop_time": 0.002}
    value = run(scenario, short, runs="sampled").sampled[column][0] - 1
    result = run(scenario, short | {"initial": {column: value}})
    for run_name in RUNS:
        assert getattr(result, run_name)[column][0] == pytest.approx(value, abs=1e-9)


@pytest.mark.slow
def test_an_output_of_several_states_does_not_determine_them():
    with pytest.raises(kpcosim.InputError, match=r"initial\.V: V\[1\] depends on 3 states"):
        run(REFERENCE / "coupled/chain.toml", {"initial.V": 10.0})


@pytest.mark.slow
def test_the_lyapunov_function_knows_a_stated_memory():
    changes = {"initial": {"V": 370.0, "xi": 0.0, "rho": 1.0}, "simulation.stop_time": 0.3}
    result = kpcosim.run("buck", changes | RECORD | {"events": None}, runs="surrogate")
    audit = result.tables["dissipation-surrogate"]
    assert (np.diff(audit["lyapunov"]) < 0).all()
    # Once the grid's own modes have died away, K |y - rho|² / 2τ is left, with K = 0.5 and τ = 1.
    rows = result.surrogate
    row = rows.iloc[abs(rows["time"] - audit["time"].iloc[-1]).argmin()]
    left = sum(0.5 * (row[f"I[{i}]"] - row[f"controller.rho[{i}]"]) ** 2 / 2 for i in (1, 2, 3, 4))
    assert audit["lyapunov"].iloc[-1] == pytest.approx(left, rel=0.005)


@pytest.mark.slow
def test_firmware_is_not_rehearsed_beside_a_law_with_links_on_several_clocks(tmp_path):
    scenario = board(tmp_path, nodes=3)
    scenario["grid"] |= {"lines": [[1, 2]], "line_resistance": 0.1, "line_inductance": 1e-5}
    firmware = scenario.pop("controller") | {"nodes": [3]}
    law = {"kind": "consensus", "nodes": [1, 2], "links": [[1, 2]], "M": 1.0, "K": 0.1}
    law |= {"voltage_reference": 12.0, "sampling": {"period": [1e-4, 2e-4]}}
    scenario["controllers"] = {"board": firmware, "sharing": law}
    changes = {"simulation.record_memory": ["board.duty", "sharing.xi"]}
    rows = run(scenario, changes, runs="sampled").sampled
    assert [*rows["board.duty[1]"]] == pytest.approx(12 + 0.001 * np.arange(len(rows)))


def test_the_exact_run_starts_at_the_stated_state_and_memory():
    short = {"simulation.stop_time": 0.002, "sampling.period": 1e-5}
    stated = short | {"initial": {"V": [370.0, 375.0, 380.0, 385.0]}}
    run = theory.exact_run("buck", stated)
    assert run.filter(regex=r"^V").iloc[0].tolist() == [370.0, 375.0, 380.0, 385.0]

    with_memory = short | {"initial": {"controller.xi": 0.0}}
    exact = theory.exact_run("buck", with_memory)["I[1]"]
    continuous = kpcosim.run("buck", with_memory, runs="continuous", analyses=False).continuous
    moved = continuous["I[1]"].iloc[-1] - continuous["I[1]"].iloc[0]
    assert abs(moved) > 0.01
    assert exact.iloc[-1] - exact.iloc[0] == pytest.approx(moved, rel=0.02)


def test_the_exact_run_of_a_nominal_model_beside_an_own_plant_starts_there_too():
    run = theory.exact_run("boost-lossy", {"simulation.stop_time": 0.002, "initial": {"V": 370.0}})
    assert run["V[1]"].iloc[0] == 370.0


@pytest.mark.slow
def test_the_exact_audit_of_an_own_plant_starts_at_the_stated_state():
    """The first storage is ½ ẋᵀ Q ẋ, which the stated 100 A make far larger than any later."""
    scenario = converters.scenario("Buck", samples=50) | {"initial": {"x[1]": 100.0}}
    runs = kpcosim.check(scenario).summary["runs"]
    storage = runs["surrogate"]["largest_storage"]
    assert storage > 0.4 * 90.0**2 / 1e-4
    assert runs["exact"]["largest_storage"] == pytest.approx(storage, rel=0.05)
