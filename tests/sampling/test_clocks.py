"""Several controllers and clocks, against the reference tables and a loop by events."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import kpcosim
from tests.paths import REFERENCE
from tests.sampling import by_events
from tests.sampling.by_events import GRID, STATES, VOLTS, Task, deviations
from tests.simulation.agreement import assert_agrees

FIGURES = {
    "three-clocks": ({}, 27.907, 2.173),
    "hierarchy": ({}, 19.729, 2.163),
    "type-three": ({}, 4009.9, 7.340),
    "drifting-consensus": ({"sampling.drift": 0.0}, 5.307, 10.72),
}
LOAD = [1.5, 0.0]
CURRENT = [0.25, 600.0], [1.0, 0.0]
VOLTAGE = [0.5, 400.0], [1.0, 0.0]
SECONDARY = [40.0], [1.0, 20.0]
DIRECT = [2e-5, 0.05, 150.0], [2e-5, 1.0, 0.0]


@pytest.mark.usefixtures("runs_only")
@pytest.mark.parametrize("engine", ["compiled", pytest.param("python", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", FIGURES)
def test_the_reference_tables(name, engine):
    result = kpcosim.run(name, {"simulation.engine": engine}, runs="sampled")
    wanted = pd.read_csv(REFERENCE / f"{name}-sampled.csv")
    assert result.summary["runs"]["sampled"]["engine"] == engine
    assert_agrees(result.sampled, wanted, "buck", "sampled")
    if name in ("three-clocks", "hierarchy"):  # whose first input is a duty ratio
        np.testing.assert_allclose(result.sampled["u[1]"], wanted["u[1]"], atol=1e-6, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", FIGURES)
def test_the_reference_figures(name):
    overrides, decay_rate, ratio = FIGURES[name]
    summary = kpcosim.margin(name, overrides).summary
    assert summary["stability"]["method"] == "linearization"
    assert summary["stability"]["decay_rate"] == pytest.approx(decay_rate, rel=1e-4)
    assert summary["ratio"] == pytest.approx(ratio, rel=5e-4)
    assert summary["first_unstable_period"] == pytest.approx(summary["ratio"] * summary["period"])


def system(timing, scale=1):
    """A cascade on node 1, one loop on node 2, and a secondary controller over both.

    As a scenario, and as the tasks of `by_events`. `timing` has a period and an offset in
    microseconds, and a delay in periods, for each of the four.
    """
    timing = [(Fraction(p) * scale, Fraction(o) * scale, Fraction(d)) for p, o, d in timing]
    keys = [
        {"measures": "V[2]", "reference": VOLTS, "drives": "voltage_reference"},
        {"nodes": [1], "voltage_reference": VOLTS, "drives": "wanted"},
        {"nodes": [1], "measures": "I", "reference": "wanted"},
        {"nodes": [2], "voltage_reference": VOLTS},
    ]
    errors = [
        (lambda s: -s["V[2]"], "secondary[1]"),
        (lambda s: s["secondary[1]"] - s["V[1]"], "wanted[1]"),
        (lambda s: s["wanted[1]"] - s["I[1]"], "u[1]"),
        (lambda s: s["secondary[1]"] - s["V[2]"], "u[2]"),
    ]
    names = ["secondary", "voltage", "current", "direct"]
    laws = [SECONDARY, VOLTAGE, CURRENT, DIRECT]
    tables = {}
    tasks = []
    for name, law, own, error, times in zip(names, laws, keys, errors, timing, strict=True):
        period, offset, delay = map(float, times)
        sampling = {"period": period * 1e-6, "offset": offset * 1e-6, "delay_periods": delay}
        function = {"numerator": law[0], "denominator": law[1]}
        tables[name] = {"kind": "linear", **function, **own, "sampling": sampling}
        tasks.append(Task(*law, *error, *times))
    scenario = {
        "grid": GRID,
        "controllers": dict(reversed(tables.items())),  # so that the order has to be found
        "simulation": {"stop_time": 6e-3, "record_interval": 1e-4},
        "events": [{"time": 0.0, "load_current": LOAD}],
    }
    return scenario, tasks


ONE_CLOCK = [(20, 0, 0)] * 4
MULTIPLES = [(400, 0, 1), (40, 0, 0), (20, 0, 1), (20, 0, 2)]
APART = [(300, 35, 0), (50, 7, "1/2"), (20, 3, "5/4"), (30, 41, 1)]
TIMINGS = {"one clock": ONE_CLOCK, "multiples": MULTIPLES, "apart": APART}


@pytest.mark.usefixtures("runs_only")
@pytest.mark.parametrize("engine", ["compiled", "python"])
@pytest.mark.parametrize("timing", TIMINGS)
def test_the_rows_of_a_hierarchy(timing, engine):
    scenario, tasks = system(TIMINGS[timing])
    rows = kpcosim.run(scenario, {"simulation.engine": engine}, runs="sampled").sampled
    wanted = pd.DataFrame(deviations(tasks, range(0, 6001, 100), LOAD))
    columns = [*STATES, "u[1]", "u[2]", "wanted[1]", "secondary[1]"]
    assert abs(wanted["secondary[1]"]).max() > 0.005
    np.testing.assert_allclose(rows[columns] - rows[columns].iloc[0], wanted[columns], atol=2e-5)


def changes(tasks, cycle, cycles):
    """Of V[1], from each cycle of the clocks to the next."""
    rows = deviations(tasks, range(0, cycle * cycles + 1, cycle), LOAD)
    return np.diff([row["V[1]"] for row in rows])


@pytest.mark.slow
def test_the_decay_rate_and_the_longest_period_of_a_hierarchy():
    scenario, tasks = system(APART)
    summary = kpcosim.margin(scenario).summary
    late = changes(tasks, 300, 400)[60::10]  # when three slow modes are left: Prony's method
    lagged = np.column_stack([late[2:-1], late[1:-2], late[:-3]])
    slowest = abs(np.roots([1, *-np.linalg.lstsq(lagged, late[3:])[0]])).max()
    assert summary["stability"]["decay_rate"] == pytest.approx(-np.log(slowest) / 3e-3, rel=1e-3)
    for factor, grows in ((0.99, False), (1.01, True)):
        scale = Fraction(round(factor * summary["ratio"] * 300), 300)
        sizes = abs(changes(system(APART, scale)[1], int(300 * scale), 120))
        assert (sizes[-30:].max() > sizes[-60:-30].max()) == grows


@pytest.mark.slow
def test_the_phase_margin_is_what_an_injected_sine_shows():
    scenario, tasks = system(APART)
    result = kpcosim.margin(scenario)
    assert any("approximate" in warning for warning in result.warnings)
    margins = result.tables["loop-margins"].query("input == 1").iloc[0]
    omega = 2 * np.pi * margins["crossover_frequency"] * 1e-6

    def sine(task, time):
        return np.exp(1j * omega * float(time)) if task.target == "u[1]" else 0.0

    times = range(3, 60_003, 20)
    commands = [row["command u[1]"] for row in deviations(tasks, times, [0, 0], sine)]
    S = np.mean((commands * np.exp(-1j * omega * np.array(times)))[-1500:])
    assert abs(1 / S - 1) == pytest.approx(1, rel=2e-3)
    assert 180 - abs(np.angle(1 / S - 1, deg=True)) == pytest.approx(
        margins["phase_margin"], abs=0.2
    )


def test_linearize_spans_the_cycle():
    scenario, tasks = system(APART)
    linear = kpcosim.linearize(scenario)
    closed = linear.closed_loop
    assert closed.dt == pytest.approx(300e-6)
    assert (closed.ninputs, linear.loop(2).ninputs) == (15 + 10, 10)

    def pulse(task, time):
        return 1.0 if (task.target, time) == ("u[1]", 303) else 0.0

    rows = deviations(tasks, range(603, 903, 20), [0, 0], pulse)
    own = [i for i, name in enumerate(closed.output_labels) if name.startswith("u[1]")]
    second_cycle = (closed.C @ closed.B)[own, closed.input_labels.index("d[1]@0")]
    np.testing.assert_allclose(second_cycle, [row["command u[1]"] for row in rows], atol=1e-9)
    joined = linear.sampled_plant.feedback(
        linear.controller[:, linear.sampled_plant.output_labels], sign=1
    )
    assert abs(joined.poles()).max() == pytest.approx(abs(closed.poles()).max(), rel=1e-9)


def consensus_by_hand(periods, stop):
    """theory.md's law on two clocks whose samples coincide, with an exchange at each sample."""
    M, K, tau = 2.0, 0.1, 2e-3
    x = np.zeros(5)
    u = np.zeros(2)
    xi, rho, sent = np.zeros((3, 2))
    past = np.zeros((2, 3))
    difference = 0.0
    step = by_events.held(20e-6)
    rows = []
    for time in range(0, stop + 1, 20):
        due = [i for i in range(2) if time % periods[i] == 0]
        for i in due:
            past[i] = [*past[i, 1:], x[i]]
            sent[i] = M * past[i] @ [0.25, 0.5, 0.25]
        if 0 in due:
            difference = sent[1] - sent[0]
        for i in due:
            delta = periods[i] * 1e-6
            xi[i] -= delta * difference
            rho[i] += (sent[i] / M - rho[i]) * delta / (tau + delta / 2)
            u[i] = (2 * i - 1) * M * xi[i] - K * (past[i, 1:].mean() - rho[i]) + by_events.R * x[i]
        rows.append([*x, *u])
        x = step @ [*x, *u, *LOAD]
    return np.array(rows)


@pytest.mark.usefixtures("runs_only")
@pytest.mark.parametrize("engine", ["compiled", "python"])
@pytest.mark.parametrize("periods", [(20, 40), (60, 20)])
def test_nodes_that_sample_together_exchange_their_new_values(periods, engine):
    law = {"kind": "consensus", "links": [[1, 2]], "M": 2.0, "K": 0.1, "washout_time": 2e-3}
    scenario = {
        "grid": GRID,
        "controller": {**law, "voltage_reference": VOLTS},
        "sampling": {"period": [period * 1e-6 for period in periods]},
        "simulation": {"stop_time": 4e-3, "engine": engine},
        "events": [{"time": 0.0, "load_current": LOAD}],
    }
    rows = kpcosim.run(scenario, runs="sampled").sampled[[*STATES, "u[1]", "u[2]"]]
    np.testing.assert_allclose(rows - rows.iloc[0], consensus_by_hand(periods, 4000), atol=2e-5)


@pytest.mark.usefixtures("runs_only")
def test_equal_values_are_one_clock():
    short = {"simulation.stop_time": 0.03}
    listed = kpcosim.run("mixed", {**short, "sampling.offset": [0.0] * 3}, runs="sampled")
    assert listed.sampled.equals(kpcosim.run("mixed", short, runs="sampled").sampled)


@pytest.mark.usefixtures("runs_only")
def test_drifting_clocks_are_judged_at_their_worst_phase():
    scenario, _ = system([(400, 0, 0), (100, 0, 0), (100, 0, 0), (100, 0, 0)])
    key = "controllers.voltage.sampling"
    scenario["controllers"]["voltage"]["numerator"] = [14.0, 400.0]

    def stability(overrides):
        return kpcosim.run(scenario, overrides, runs="sampled").summary["stability"]

    drifting = stability({f"{key}.drift": "50 ppm"})
    assert stability({})["verdict"] == "stable"
    assert stability({f"{key}.offset": 1e-5})["verdict"] == "unstable"
    assert drifting["verdict"] == "unstable"
    assert "worst of 8 sets of offsets" in drifting["reason"]


@pytest.mark.slow
def test_a_small_offset_hardly_moves_the_limit_of_linked_nodes():
    def limit(overrides):
        summary = kpcosim.run("plug-and-play", overrides, runs="sampled").summary
        return summary["margin"]["ratio"]

    # However small the offset, the others now get that node's value one sample later.
    assert limit({"sampling.offset[2]": 1e-6}) == pytest.approx(limit({}), rel=0.05)


@pytest.mark.slow
@pytest.mark.usefixtures("runs_only")
def test_a_law_whose_rest_depends_on_its_period_has_a_verdict_on_several():
    law = {"controller.realization": "predictive", "controller.predictor": "node"}

    def decay_rate(period):
        overrides = {**law, "sampling.period": period, "simulation.stop_time": 1.05}
        stability = kpcosim.run("buck", overrides, runs="sampled").summary["stability"]
        assert stability["method"] == "linearization"
        return stability["decay_rate"]

    # The slowest mode, the sharing of current, is far too slow to depend on the sampling.
    assert decay_rate([1e-4, 2e-4, 1e-4, 2e-4]) == pytest.approx(decay_rate(1e-4), rel=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("runs_only")
def test_a_cycle_that_is_too_long_is_named():
    scenario, _ = system([(20 * 1009, 0, 0), (20 * 3, 0, 0), (20, 0, 0), (20, 0, 0)])
    exact = kpcosim.run(scenario, runs="sampled").summary["stability"]
    assert (exact["verdict"], exact["method"]) == ("stable", "linearization")
    slowest = {"controllers.secondary.sampling.period": 20e-6 * 100_003}
    found = kpcosim.run(scenario, slowest, runs="sampled").summary["stability"]
    assert found["method"] == "simulation"
    assert "the clocks do not repeat within 200,000 samples" in found["reason"]


@pytest.mark.usefixtures("runs_only")
def test_both_loops_draw_the_same_noise_for_each_task():
    scenario, _ = system(APART)
    scenario["sampling"] = {"sensors": {"V": {"noise": 0.01}}, "loss_probability": 0.2}
    compiled, python = (
        kpcosim.run(scenario, {"simulation.engine": engine}, runs="sampled").sampled
        for engine in ("compiled", "python")
    )
    np.testing.assert_allclose(compiled, python, atol=1e-6)
    assert 0 < compiled["lost"].mean() < 0.5
