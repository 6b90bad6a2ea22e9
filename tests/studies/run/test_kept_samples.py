"""A run that keeps all its samples spares the search for gaps a repeated run."""

import pytest

import kpcosim
from kpcosim.studies.run import comparison

COARSE = {
    "simulation.stop_time": 0.06,
    "simulation.record_interval": 5e-3,
    "simulation.record_detail": 0,
    "events[1].time": 0.01,
}


@pytest.mark.parametrize("stop_time", [0.06, 0.06005])
def test_the_gaps_and_the_rows_are_those_of_runs_that_are_repeated(stop_time, monkeypatch):
    changes = COARSE | {"simulation.stop_time": stop_time}
    stages = set()
    kept = kpcosim.run("buck", changes, progress=lambda stage, fraction: stages.add(stage))
    assert "the gap to the surrogate run" not in stages

    monkeypatch.setattr(comparison, "samples_worth_keeping", lambda simulation: 0)
    monkeypatch.setattr("kpcosim.studies.passivity.in_run.watched_samples", lambda experiment: 0)
    repeated = kpcosim.run("buck", changes, progress=lambda stage, fraction: stages.add(stage))
    assert "the gap to the surrogate run" in stages
    assert kept.gaps.to_numpy() == pytest.approx(repeated.gaps.to_numpy(), rel=1e-3)
    for name in ("sampled", "surrogate"):
        assert kept.tables[name].equals(repeated.tables[name])
