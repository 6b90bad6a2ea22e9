"""Other sizes, graphs, weights and events, against an implementation of their own."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kpcosim
from kpcosim.plants.verification import first_difference
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from tests.simulation.agreement import assert_agrees
from tests.simulation.by_hand import ByHand

SAMPLES = 40
GRAPHS = {
    2: [[2, 1], [1, 2]],  # two lines side by side
    3: [[1, 2], [3, 1]],
    5: [[1, 2], [3, 2], [2, 4], [5, 4], [1, 5], [3, 5]],
}


def random_scenario(converter, n, seed, matrices=False):
    rng, lines = np.random.default_rng(seed), GRAPHS[n]

    def about(value, size=n):
        return (value * rng.uniform(0.6, 1.5, size)).tolist()

    def weights(value):
        mixing = rng.uniform(0, 0.1, (n, n))
        return (
            (np.diag(about(value)) + value * (mixing + mixing.T)).tolist()
            if matrices
            else about(value)
        )

    grid = {"converter": converter, "nodes": n, "lines": lines}
    grid |= {"inductance": about(2e-3), "capacitance": about(3e-3), "load_power": about(900)}
    grid |= {"load_conductance": about(0.06), "load_current": about(8)}
    grid |= {"line_resistance": about(0.1, len(lines)), "line_inductance": about(5e-6, len(lines))}
    law = {"voltage_reference": (400 + rng.uniform(-0.5, 0.5, n)).tolist()}
    if converter == "boost":
        grid["source_voltage"] = about(200)
        law |= {"kind": "stabilizing", "K1": weights(1e6), "K2": weights(3e7)}
    else:
        grid["resistance"] = about(0.3)
        law |= {"kind": "consensus", "links": lines, "M": weights(8), "K": weights(0.6)}
    return {
        "grid": grid,
        "controller": law,
        "sampling": {"period": 2e-4},
        "simulation": {"stop_time": SAMPLES * 2e-4},
        "events": [
            {"time": 4e-4, "load_current": about(15)},
            {"time": 2.07e-3, "load_power": about(3000), "load_conductance": about(0.1)},
        ],
    }


@pytest.mark.slow
@pytest.mark.parametrize("converter", ["boost", "buck"])
@pytest.mark.parametrize(("n", "matrices"), [(2, False), (3, True), (5, False)])
def test_the_three_runs(converter, n, matrices):
    scenario = random_scenario(converter, n, seed=n, matrices=matrices)
    result, by_hand = kpcosim.run(scenario), ByHand(scenario)
    for run, rows in {
        "sampled": by_hand.sampled(SAMPLES, by_hand.held),
        "surrogate": by_hand.sampled(SAMPLES, by_hand.midpoint),
        "continuous": by_hand.continuous(SAMPLES),
    }.items():
        table = result.tables[run]
        wanted = pd.DataFrame(np.c_[np.arange(SAMPLES + 1) * 2e-4, rows], columns=table.columns)
        assert_agrees(table, wanted, converter, run)


def test_weighted_currents_come_to_agree():
    scenario = random_scenario("buck", 5, seed=1)
    changes = {"simulation.stop_time": 8.0, "simulation.record_interval": 0.1}
    last = kpcosim.run(scenario, changes, runs="sampled").sampled.iloc[-1]
    weighted = last.filter(regex=r"^I\[") * scenario["controller"]["M"]
    assert np.ptp(weighted) < 1e-4 * weighted.mean()


def test_rows_between_samples_show_the_plant_under_the_hold():
    scenario = random_scenario("buck", 3, seed=2)
    rows = kpcosim.run(scenario, {"simulation.record_interval": 3e-5}, runs="sampled").sampled
    by_hand = ByHand(scenario)
    samples = by_hand.sampled(SAMPLES, by_hand.held)
    wanted = []
    for time in rows["time"][3::17]:
        k = int(time / 2e-4 + 1e-9)
        x, u = samples[k, :-3], samples[k, -3:]
        wanted.append(
            np.r_[time, by_hand.held(x, u, k * 2e-4, time) if time > k * 2e-4 + 1e-9 else x, u]
        )
    assert_agrees(rows, pd.DataFrame(wanted, columns=rows.columns), "buck", "sampled")


@settings(max_examples=15)
@given(st.sampled_from(["boost", "buck"]), st.sampled_from(list(GRAPHS)), st.integers(0, 10**6))
def test_the_fmu_has_the_surrogates_equations(converter, n, seed):
    experiment = assemble(read_scenario(random_scenario(converter, n, seed)))
    other = assemble(read_scenario(random_scenario(converter, n, seed + 1)))
    with experiment.opened() as opened:
        assert first_difference(opened.plant.fmu, experiment.plant.nominal) is None
        assert "/dt is" in first_difference(opened.plant.fmu, other.plant.nominal)
