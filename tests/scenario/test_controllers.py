"""`[controllers.NAME]`: what is refused, and controllers of each kind on some of the nodes."""

import numpy as np
import pytest

import kpcosim
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from tests.simulation.agreement import shipped

pytestmark = pytest.mark.usefixtures("runs_only")

SHORT = {"simulation.stop_time": 0.03}
ECHO = {"kind": "linear", "nodes": [3], "numerator": [0.1], "denominator": [1.0]}
CIRCLE = {
    "controllers.echo": {**ECHO, "measures": "current_reference", "reference": 7.5},
    "controllers.echo.drives": "echoed",
    "controllers.echo.sampling.delay_periods": 0,
    "controllers.voltage.measures": "echoed",
}
NO_MEASURES = {
    "controllers.current.measures": None,
    "controllers.voltage.input_limits": [0.0, 50.0],
}


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"controllers.current": None}, "node 3 has no controller that drives its u"),
        ({"controllers.current.nodes": [2, 3]}, "node 2 has two controllers for u: primary and"),
        ({"controllers.current.nodes": [4]}, "controllers.current.nodes: node 4 is a bus"),
        ({"controllers.current.nodes": [3, 3]}, "has node 3 twice"),
        ({"controllers.current.nodes": []}, "controllers.current.nodes: is empty"),
        ({"controllers.current.nodes": "3"}, "Write the numbers of its nodes"),
        ({"controllers.voltage": None}, "current.reference: nobody writes the signal 'current_ref"),
        ({"controllers.voltage.nodes": [2]}, r"reads current_reference\[3\], which nobody writes"),
        (CIRCLE, "in a circle with no delay: (echo drives voltage|voltage drives echo) drives"),
        ({"controllers.voltage.drives": "load_power"}, "'load_power' is a signal of the plant"),
        ({"controllers.voltage.drives": "x[3]"}, "is no name for a signal"),
        ({"controllers.voltage.sampling.pwm": True}, "voltage.sampling.pwm: is for a controller"),
        ({"controllers.primary.droop": [1.0] * 3}, "controllers.primary.droop: has 3 values"),
        ({"controllers.primary.drop": 1.0}, "controllers.primary.drop: is an unknown key. Did"),
        ({"controllers.primary.sampling.perod": 1.0}, "sampling.perod: is an unknown key. Did"),
        ({"controllers.primary.sampling.offset": [0.0] * 3}, "primary.sampling.offset: has 3"),
        ({"controllers.secondary.voltage_reference": 385.0}, "A node has one voltage_reference"),
        ({"controllers.voltage.reference": 700.0}, "voltage.reference: is 700 V at node 3"),
        ({"controllers.voltage.input_limits": [0.0, 5.0]}, r"need current_reference\[3\] = 7.5"),
        ({"sampling.period": None}, r"sampling.period: is missing.*\[controllers.primary.sampling"),
        ({"sampling.period": [1e-4] * 2}, "sampling.period: has 2 values"),
        ({"sampling.frequency": [1e4] * 2}, "sampling.frequency: has 2 values"),
        ({"controllers.current.sampling.frequency": [1e4] * 3}, "current.sampling.frequency: has"),
        ({"controllers.current.reference": None}, "current.reference: is missing, so the current"),
        (NO_MEASURES, "current.measures: is missing, so V is made to follow current_reference"),
        (
            {"controllers.secondary.drives": "voltage_ref"},
            "secondary.drives: is 'voltage_ref', which no controller reads.*'voltage_reference'",
        ),
        ({"controllers.current.numerator": [[1.0], [2.0]]}, "one transfer function for all"),
        ({"controllers.voltage.input_limits": ["0 A", "9 A"]}, "unit of current_reference is not"),
        ({"controllers.secondary.input_limits": ["0 A", "9 A"]}, 'such as "2.5 V"'),
        ({"controllers.current.frequency": 1e4}, r"belongs in \[controllers.current.sampling\]"),
        ({"sampling.drift": 50}, "sampling.drift: holds 50"),
        ({"sampling.offset": -1e-5}, "sampling.offset: is -1e-05"),
        ({"sampling.links.every": 2}, "sampling.links: is for a law with links"),
        ({"controller": {"kind": "python"}}, r"controller: cannot stand beside \[controllers\]"),
    ],
)
def test_bad_input(overrides, cause):
    with pytest.raises(kpcosim.InputError, match=cause):
        assemble(read_scenario("hierarchy", overrides))


def test_the_command_exits_2(shell):
    code, _, errors = shell("run", "hierarchy", "--set", "controllers.current.nodes=[2]")
    assert (code, "two controllers" in errors) == (2, True)


def test_a_delay_breaks_a_circle():
    circle = {**CIRCLE, "controllers.echo.sampling.delay_periods": 1}
    circle["controllers.voltage.reference"] = -0.25
    rows = kpcosim.run("hierarchy", {**circle, **SHORT}, runs="sampled").sampled
    # At rest 0.1 (7.5 − I*) is the voltage controller's reference.
    np.testing.assert_allclose(rows["current_reference[3]"], 10.0)


def test_a_signal_that_nobody_reads_is_recorded_with_a_warning():
    watcher = {**ECHO, "measures": "I", "reference": 0.0, "drives": "seen"}
    result = kpcosim.run("hierarchy", {"controllers.echo": watcher, **SHORT}, runs="sampled")
    assert any("no controller reads" in warning for warning in result.warnings)
    assert result.sampled["seen[3]"].iloc[0] == pytest.approx(-0.75)
    assert result.summary["stability"]["decay_rate"] == pytest.approx(19.729, rel=1e-4)


def test_a_cascade_is_judged_where_it_rests_after_an_event():
    cut = {"events": [{"time": 0.005, "line_closed": [1, 1, 0]}], **SHORT}
    stability = kpcosim.run("hierarchy", cut, runs="sampled").summary["stability"]
    assert stability["verdict"] == "stable"


def test_a_controller_takes_its_own_entries_of_the_shared_lists():
    lists = {"sampling.frequency": ["10 kHz", "5 kHz", "1 kHz"], "sampling.offset[2]": "3 us"}
    control = assemble(read_scenario("hierarchy", lists)).controller
    clocks = {
        each.name: [(c.period, c.offset) for c in each.clocks] for each in control.controllers
    }
    assert clocks["primary"] == [(1e-4, 0.0), (2e-4, 3e-6)]
    assert clocks["secondary"] == [(5e-3, 2.5e-4)] * 2
    assert clocks["current"] == [(5e-5, 0.0)]


def test_a_results_scenario_runs_the_same_again():
    overrides = {"sampling.pwm": True, "controllers.current.sampling.pwm": False, **SHORT}
    first = kpcosim.run("hierarchy", overrides, runs="sampled")
    assert kpcosim.run(first.summary["scenario"], runs="sampled").sampled.equals(first.sampled)
    assert first.sampled["u[3]"].equals(first.sampled["u_mean[3]"])
    assert set(first.sampled["u[1]"]) <= {0.0, 1.0}


def split(scenario, groups):
    """The one controller of a scenario as several, each on a group of nodes."""
    table = scenario.pop("controller")
    scenario["controllers"] = {}
    for nodes in groups:
        own = {k: [v[n - 1] for n in nodes] if type(v) is list else v for k, v in table.items()}
        scenario["controllers"][f"from{nodes[0]}"] = {**own, "nodes": nodes}
    return scenario


@pytest.mark.parametrize(
    ("name", "groups", "overrides"),
    [
        ("mixed", [[3, 1], [2]], {}),
        pytest.param("boost", [[2], [4, 1, 3]], {"grid.resistance": 0.05}, marks=pytest.mark.slow),
    ],
)
def test_a_decentralized_law_cut_into_controllers_is_the_same(name, groups, overrides):
    """Through breakers that open, too. Its sharing error alone is of the nodes of one law."""
    whole = kpcosim.run(name, overrides)
    parts = kpcosim.run(split(shipped(name), groups), overrides)
    for run in ("sampled", "continuous", "surrogate"):
        np.testing.assert_allclose(parts.tables[run], whole.tables[run], rtol=1e-6, atol=2e-5)
    rates = [result.summary["stability"]["decay_rate"] for result in (parts, whole)]
    assert rates[0] == pytest.approx(rates[1], rel=1e-7)


class Restoring(kpcosim.Law):
    """The secondary controller of `hierarchy`."""

    kp = 0.2
    ki = 30.0

    def error(self, samples):
        return 380.0 - samples["all_V"][3]

    def init(self, samples):
        return samples["u"][:1]

    def rates(self, x, samples):
        return self.ki * self.error(samples)

    def output(self, x, samples):
        return (x + self.kp * self.error(samples)) * np.ones(2)

    def rest(self, samples):
        return np.array([self.error(samples), samples["u"][0] - samples["u"][1]])


class CurrentLoop:
    """That of `hierarchy`, as code that cannot be traced."""

    def init(self, samples):
        return {"sum": float(samples["u"][0]), "error": 0.0}

    def step(self, memory, samples):
        error = float(samples["current_reference"][0] - samples["I"][0])
        total = memory["sum"] + 8000 * samples["period"] * (error + memory["error"]) / 2
        return {"sum": total, "error": error}, [total + 12 * error]


@pytest.mark.parametrize("given", [{"secondary": Restoring()}, {"current": CurrentLoop()}])
def test_a_users_controller_in_the_place_of_one(given):
    wanted = kpcosim.run("hierarchy", SHORT, runs="sampled")
    result = kpcosim.run("hierarchy", SHORT, controller=given, runs="sampled")
    np.testing.assert_allclose(result.sampled, wanted.sampled, atol=1e-5)
    assert result.summary["stability"]["decay_rate"] == pytest.approx(19.729, rel=1e-4)


def test_an_inner_loop_with_no_rest_gets_a_warning():
    inner = {"kind": "python", "nodes": [3], "sampling": {"period": 5e-5}}
    scenario = read_scenario(
        "hierarchy", {"controllers.current": inner}, {"current": CurrentLoop()}
    )
    experiment = assemble(scenario)
    assert "controllers.current does not say where it rests" in experiment.warnings[-1]
    assert experiment.plant.state["V"][2:] == pytest.approx([383.0, 380.0])


def test_one_object_cannot_replace_several():
    with pytest.raises(kpcosim.InputError, match="say which this one replaces"):
        kpcosim.run("hierarchy", controller=Restoring())


@pytest.mark.slow
def test_a_modelica_controller_among_others(tmp_path):
    (tmp_path / "Voltage.mo").write_text(
        """model Voltage
          input Real V[2]; input Real voltage_reference; output Real u;
          Real x(start = 7.5, fixed = true);
        equation
          der(x) = 100 * (voltage_reference - V[1]);
          u = x + voltage_reference - V[1];
        end Voltage;"""
    )
    table = {"kind": "fmu", "modelica": tmp_path / "Voltage.mo", "model": "Voltage", "nodes": [3]}
    table |= {"voltage_reference": 383.0, "drives": "current_reference"}
    table["sampling"] = {"period": 5e-4, "delay_periods": 0}
    overrides = {"controllers.voltage": table, **SHORT}
    runs = ["sampled", "continuous"]
    wanted = kpcosim.run("hierarchy", SHORT, runs=runs)
    result = kpcosim.run("hierarchy", overrides, runs=runs)
    for run in runs:
        states = wanted.tables[run].filter(regex=r"^(V|I)\[")
        np.testing.assert_allclose(result.tables[run][states.columns], states, atol=1e-4)
    assert result.summary["stability"]["decay_rate"] == pytest.approx(19.729, rel=1e-3)
