"""`controller.compensate_delay`."""

import numpy as np
import pytest

import kpcosim
from kpcosim.analysis.linear.load_sets import load_sets
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario


def compensated(delay, **more):
    return {
        "controller.realization": "predictive",
        "controller.compensate_delay": True,
        "sampling.delay_periods": delay,
        **{key.replace("__", "."): value for key, value in more.items()},
    }


def last_loads(name, changes):
    with assemble(read_scenario(name, changes)).opened(with_fmu=False) as experiment:
        return load_sets(experiment)[-1]


@pytest.mark.parametrize(
    ("name", "error", "stable", "unstable"),
    [
        ("boost", 0.0, 10.25e-3, 10.35e-3),
        ("boost", 0.2, 10.2e-3, 11e-3),
        ("boost", -0.2, 10.2e-3, 11e-3),
        ("buck", 0.0, 6.05e-3, 6.1e-3),
        ("buck", 0.2, 5.9e-3, 7e-3),
        ("buck", -0.2, 5.9e-3, 7e-3),
    ],
)
def test_the_margin_under_one_period_of_delay(name, error, stable, unstable):
    errors = {"controller__inductance_error": error, "controller__capacitance_error": error}
    loads = last_loads(name, compensated(1, **errors))
    assert all(loads.at_period(period).stable for period in np.linspace(1e-4, stable, 8))
    assert not loads.at_period(unstable).stable


@pytest.mark.usefixtures("runs_only")
@pytest.mark.parametrize("delay", [1, 3])
def test_with_an_exact_model_the_loop_answers_as_without_delay_but_later(delay):
    """A step of the reference is known at once, so nothing surprises the predictor."""
    step = [{"time": 0.05, "voltage_reference": 390.0}]
    changes = {"events": step, "sampling.period": 0.005, "simulation.stop_time": 0.5}
    changes |= {"simulation.record_interval": 0.005, "simulation.engine": "python"}
    late, prompt = (
        kpcosim.run("boost", changes | compensated(d), runs="surrogate")
        .surrogate.filter(like="V[")
        .to_numpy()
        for d in (delay, 0)
    )
    assert np.ptp(prompt, axis=0).max() > 1
    np.testing.assert_allclose(late[delay:], prompt[:-delay], rtol=0, atol=1e-7)


@pytest.mark.parametrize(("delay", "whole"), [(1e-6, 0), (1 - 1e-6, 1), (1 + 1e-6, 1)])
def test_a_fraction_joins_the_whole_delays(delay, whole):
    poles = (
        np.sort(abs(last_loads("buck", compensated(d)).at_period(4e-3).poles))[-12:]
        for d in (delay, whole)
    )
    np.testing.assert_allclose(*poles, atol=1e-3)


@pytest.mark.usefixtures("runs_only")
@pytest.mark.parametrize(("period", "grows"), [(5.8e-3, False), (6.4e-3, True)])
def test_a_run_agrees_with_the_margin(period, grows, recwarn):
    changes = compensated(1, sampling__period=period, simulation__record_interval=period)
    result = kpcosim.run("buck", changes | {"simulation.stop_time": 8.0}, runs="sampled")
    assert result.summary["stability"]["verdict"] == ("unstable" if grows else "stable")
    assert (np.ptp(result.sampled["I[1]"].iloc[-20:]) > 0.5) == grows


def test_the_exported_code_replays_the_run(tmp_path):
    short = {"simulation.stop_time": 0.1, "events[1].time": 0.02, "sampling.period": 4e-3}
    result = kpcosim.export("single-boost", short | compensated(1.5), to="c", out=tmp_path)
    assert result.summary["status"] == "completed"
    header = next(tmp_path.glob("*controller.h")).read_text()
    assert "u_3[1]; /* plant input, 3 periods ago */" in header
    assert "_DELAY 1.5 " in header
    assert "from that sample until the next" not in header


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [
        ("buck", compensated(10.5), "compensate_delay: .* up to 10"),
        ("buck-droop", {"controller.compensate_delay": True}, "compensate_delay: is for the paper"),
    ],
)
def test_where_it_cannot_work_it_is_refused(name, changes, cause):
    with pytest.raises(kpcosim.InputError, match=cause):
        assemble(read_scenario(name, changes))


def test_the_shifted_law_says_that_it_does_not_compensate():
    experiment = assemble(read_scenario("buck", {"controller.compensate_delay": True}))
    assert any("compensate_delay does nothing" in warning for warning in experiment.warnings)
