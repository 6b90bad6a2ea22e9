import functools

import numpy as np
import pytest

import kpcosim
from tests.simulation.agreement import assert_matches_reference

FIGURES = {
    "boost": {
        "V": [380.0] * 4,
        "I": [66.704, 35.896, 20.494, 71.792],
        "lowest": 376.970,
        "continuous": (0.02961, 0.06549),
        "surrogate": (0.001002, 0.000654),
    },
    "buck": {
        "V": [379.417, 380.491, 380.750, 379.334],
        "I": [42.074] * 4,
        "lowest": 374.206,
        "continuous": (0.06191, 0.07401),
        "surrogate": (0.01415, 0.001396),
    },
}
each_converter = pytest.mark.parametrize("converter", FIGURES)
paper_run = functools.cache(kpcosim.run)


@each_converter
def test_the_three_runs_match_the_reference(converter):
    result = paper_run(converter)
    assert (result.status, result.warnings) == ("completed", [])
    for run in ("sampled", "continuous", "surrogate"):
        assert_matches_reference(result.tables[run], converter, run)
        assert result.summary["runs"][run]["engine"] == "compiled"


@each_converter
def test_the_figures_of_merit(converter):
    result, wanted = paper_run(converter), FIGURES[converter]
    for signal in "VI":
        last = result.sampled.filter(regex=rf"^{signal}\[").iloc[-1]
        np.testing.assert_allclose(last, wanted[signal], atol=1e-3)
    merits = result.merits["sampled"]
    assert merits["lowest_voltage"] == pytest.approx(wanted["lowest"], abs=1e-3)
    assert merits["peak_deviation"] == pytest.approx(380 - wanted["lowest"], abs=1e-3)
    assert merits["regulation_error"] == pytest.approx(abs(np.mean(wanted["V"]) - 380), abs=1e-3)
    for run in ("continuous", "surrogate"):
        assert tuple(result.gaps[run][["V", "I"]]) == pytest.approx(wanted[run], rel=2e-3)


@each_converter
def test_the_settling_time_is_where_the_rows_enter_their_band(converter):
    result = paper_run(converter)
    after, entered = result.sampled.query("time >= 1"), []
    for signal in "VI":
        away = (after.filter(regex=rf"^{signal}\[") - FIGURES[converter][signal]).abs().max(axis=1)
        entered.append(after["time"][away > 0.02 * away.max()].max() - 1)
    assert result.merits["sampled"]["settling_time"] == pytest.approx(max(entered), rel=0.02)


@each_converter
def test_model_exchange_gives_the_same_sampled_run(converter):
    result = kpcosim.run(converter, {"plant.interface": "me"}, runs="sampled")
    assert result.summary["fmu"]["interface"] == "me"
    assert_matches_reference(result.sampled, converter, "sampled")


@pytest.mark.slow
@each_converter
def test_prediction_holds_a_period_at_which_the_shifted_law_diverges(converter):
    slow = {"sampling.period": 0.01}
    result = kpcosim.run(converter, slow | {"controller.realization": "predictive"}, runs="sampled")
    assert_matches_reference(result.sampled, converter, "predictive-10ms")
    with pytest.warns(RuntimeWarning, match="diverged"):
        assert kpcosim.run(converter, slow, runs="sampled").status == "diverged"


@pytest.mark.slow
@each_converter
def test_the_gaps_have_orders_one_and_two(converter):
    periods = [2.5e-5, 5e-5, 1e-4, 2e-4]
    short = {"events[1].time": 0.002, "simulation.stop_time": 0.05, "simulation.tolerance": 1e-10}
    gaps = [kpcosim.run(converter, short | {"sampling.period": p}).gaps.loc["I"] for p in periods]
    orders = np.polyfit(np.log(periods), np.log(gaps), 1)[0]
    np.testing.assert_allclose(orders, [1, 2], atol=0.1)
