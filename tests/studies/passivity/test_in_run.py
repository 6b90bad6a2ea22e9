"""The part of the check that `kpcosim run` makes."""

import numpy as np
import pytest

import kpcosim
from kpcosim.studies.passivity import result as check
from kpcosim.studies.passivity.charts import run_charts


def _passivity(name, changes):
    result = kpcosim.run(name, changes, runs="sampled,surrogate")
    return result.summary["passivity"], result


def test_it_is_the_check_over_a_window_and_says_so():
    changes = {"events": [{"time": 0.05, "load_power": 2000.0}], "simulation.stop_time": 0.4}
    (passivity, result), whole = _passivity("buck", changes), kpcosim.check("buck", changes)
    assert passivity["passive"] is True
    assert 0.05 < passivity["until"] < 0.4
    for name in ("dissipation-sampled", "dissipation-surrogate"):
        window = result.tables[name]
        np.testing.assert_allclose(window, whole.tables[name][: len(window)], rtol=1e-6, atol=1e-3)
    verdict, *details = check.run_tables(result.record.passivity)
    assert "Only the first" in verdict.notes[-1]
    assert all(table.page_only for table in (verdict, *details))
    assert len(list(run_charts(result.record.passivity, result.tables))) == 1


def test_an_event_out_of_reach_costs_nothing_but_its_equilibrium_is_tried():
    late = {"sampling.period": 1e-5, "simulation.stop_time": 0.51, "simulation.record_detail": 0.0}
    boost, _ = _passivity("single-boost", late | {"events": [{"time": 0.5, "load_current": 1.0}]})
    assert boost is None
    loaded, result = _passivity(
        "single-boost", late | {"events": [{"time": 0.5, "load_power": 15e3}]}
    )
    assert loaded["passive"] is False
    assert "G − P/V²" in repr(result)


@pytest.mark.slow
def test_with_hardware_the_window_reaches_past_the_event():
    passivity, _ = _passivity("boost-hardware", {"simulation.stop_time": 1.05})
    assert passivity["until"] > 1.02
