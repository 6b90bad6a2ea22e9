import numpy as np
import pytest

from kpcosim.analysis.linear import linear_loop, state_space
from kpcosim.analysis.linear.load_sets import load_sets
from kpcosim.analysis.verdict.stability_scan import PeriodScan
from tests.analysis.grids import opened, ring


def answers(scenario, periods):
    with opened(scenario, with_fmu=False) as experiment:
        loads = load_sets(experiment)[0]
        rates = [loads.at_period(period).decay_rate for period in periods]
        return (
            rates,
            loads.loop().neutral_modes,
            PeriodScan(loads).limit(0.1, 2.5, fine=0),
        )


@pytest.mark.parametrize(("converter", "periods"), [("buck", [1e-6, 1.5e-3]), ("boost", [6e-3])])
def test_the_sparse_way_agrees_with_all_poles(converter, periods, monkeypatch):
    scenario = ring(converter, 20)
    scenario["sampling"]["delay_periods"] = 0.25
    if converter == "buck":
        scenario["controller"]["links"] = [*scenario["grid"]["lines"], [1, 7]]
    rates, neutral, limit = answers(scenario, periods)
    assert neutral == (2 if converter == "buck" else 0)
    assert np.sign(rates[-1]) == -1
    for module, name in (
        (linear_loop, "LARGE"),
        (linear_loop, "_MOST_DENSE"),
        (state_space, "_DENSE_STATES"),
    ):
        monkeypatch.setattr(module, name, 0)
    found = answers(scenario, periods)
    assert found == (pytest.approx(rates, rel=1e-3), neutral, pytest.approx(limit, rel=2e-3))
