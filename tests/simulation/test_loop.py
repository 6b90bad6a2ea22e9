import numpy as np
import pandas as pd
import pytest

import kpcosim
from tests.simulation.agreement import shipped
from tests.simulation.by_hand import ByHand

SHORT = {
    "events[1].time": 0.00205,
    "simulation.stop_time": 0.02,
    "simulation.record_interval": 7e-5,
}


@pytest.mark.parametrize("converter", ["boost", "buck"])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"plant.interface": "me"},
        {"controller.realization": "predictive"},
        {"controller.realization": "predictive", "controller.predictor": "node"},
    ],
    ids=["cs", "me", "grid", "node"],
)
def test_the_compiled_loop_equals_the_python_loop(converter, changes):
    compiled, python = (
        kpcosim.run(converter, SHORT | changes | {"simulation.engine": engine})
        for engine in ("compiled", "python")
    )
    for run in ("sampled", "continuous", "surrogate"):
        engines = [result.summary["runs"][run]["engine"] for result in (compiled, python)]
        assert engines == ["compiled", "python"]
        np.testing.assert_allclose(compiled.tables[run], python.tables[run], atol=1e-10, rtol=0)


class PaperLaw:
    def __init__(self, converter):
        self.by_hand = ByHand(shipped(converter))

    def init(self, samples):
        x = np.r_[samples["I"], samples["V"]]
        return self.by_hand.c0, x, x

    def step(self, memory, samples):
        (kept, a, b), c = memory, np.r_[samples["I"], samples["V"]]
        kept, u = self.by_hand.law(kept, a, b, c)
        return (kept, b, c), u


@pytest.mark.usefixtures("runs_only")
@pytest.mark.parametrize("converter", ["boost", "buck"])
def test_a_python_controller_runs_in_the_same_loop(converter):
    own, built_in = (
        kpcosim.run(converter, SHORT, controller=c) for c in (PaperLaw(converter), None)
    )
    for run in ("sampled", "surrogate"):
        np.testing.assert_allclose(own.tables[run], built_in.tables[run], atol=1e-6, rtol=0)
    assert "Python, because the controller is a Python object" in repr(own)
    with pytest.raises(AttributeError, match="no continuous law"):
        own.continuous  # noqa: B018


@pytest.mark.parametrize(
    ("answer", "message"), [((None, [0.2]), "4 input values"), (0.2, r"\(memory, u\)")]
)
def test_a_wrong_answer_of_a_controller_is_explained(answer, message):
    controller = PaperLaw("boost")
    controller.step = lambda memory, samples: answer
    with pytest.raises(kpcosim.InputError, match=message):
        kpcosim.run("boost", SHORT, controller=controller)


def test_a_command_that_is_no_number_ends_the_run():
    controller = PaperLaw("boost")
    controller.step = lambda m, s: (m, [0.26, 0.26, np.nan if s["time"] > 0.00995 else 0.26, 0.26])
    with pytest.warns(RuntimeWarning, match=r"u\[3\] became nan at t = 0.01 s"):
        result = kpcosim.run("boost", SHORT, controller=controller, runs="sampled")
    assert 0.0099 < result.sampled["time"].iloc[-1] < 0.01


def test_an_event_on_a_sample_shows_in_the_next_one():
    changes = {"events[1].time": 3e-4, "simulation.stop_time": 1e-3}
    for table in kpcosim.run("boost", changes).tables.values():
        if "V[1]" in table:
            V = table.set_index("time")["V[1]"]
            assert abs(V[3e-4] - 380) < 1e-9 < 0.05 < 380 - V[4e-4]


def test_the_rows_do_not_change_the_run():
    dense, sparse = (
        kpcosim.run(
            "buck", SHORT | {"simulation.record_interval": interval, "simulation.record_detail": 0}
        ).sampled
        for interval in (2e-5, 1.3e-3)
    )
    assert list(sparse["time"]) == [*np.round(np.arange(16) * 1.3e-3, 9), 0.02]
    both = pd.merge(sparse["time"], dense)
    np.testing.assert_allclose(both, sparse, atol=2e-5, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("realization", ["shifted", "predictive"])
@pytest.mark.parametrize(
    ("converter", "limits", "reference"),
    [("boost", [0.2, 0.27], 420.0), ("buck", [370.0, 400.0], 395.0)],
)
def test_a_limit_winds_nothing_up(converter, limits, reference, realization):
    """The recovery from saturation does not depend on how long that lasted."""

    def recovery(lasting):
        events = [{"time": 0.01, "voltage_reference": reference}]
        events.append({"time": lasting, "voltage_reference": 380.0})
        changes = {"controller.input_limits": limits, "controller.realization": realization}
        changes |= {
            "events": events,
            "simulation.stop_time": lasting + 0.2,
            "sampling.period": 5e-4,
        }
        result = kpcosim.run(converter, changes, runs="sampled,continuous")
        for table in (result.sampled, result.continuous):
            u = table.filter(like="u[")
            assert (u.min(axis=None) >= limits[0], u.max(axis=None)) == (True, limits[1])
            yield u.iloc[-200:].to_numpy()

    for brief, long in zip(recovery(10.0), recovery(20.0), strict=True):
        assert brief[-1].max() < limits[1]
        np.testing.assert_allclose(brief, long, rtol=1e-4)


@pytest.mark.parametrize("engine", ["compiled", "python"])
def test_a_collapse_between_samples_is_a_divergence(engine):
    changes = SHORT | {"events[1].load_power": [0, 3e6, 0, 0], "simulation.engine": engine}
    with pytest.warns(RuntimeWarning, match="collapsed"):
        result = kpcosim.run("buck", changes)
    # The capacitor's energy feeds the load; the lines add a little.
    drained = 0.00205 + 1.9e-3 * 380.4**2 / 2 / 3e6
    for name, run in result.summary["runs"].items():
        assert (run["status"], run["signal"]) == ("diverged", "V[2]")
        assert run["end_time"] == pytest.approx(drained, abs=1e-4 if name == "surrogate" else 2e-5)
        assert run["merits"]["regulation_error"] is None
        assert len(result.tables[name]) >= 29


@pytest.mark.slow
def test_the_surrogate_runs_without_a_compiler(empty_cache, no_compiler):
    result = kpcosim.run("boost", SHORT, runs="surrogate")
    assert result.summary["python_loop_reason"] is None  # Zig has compiled it
    assert result.surrogate["V[1]"].min() < 378


def test_both_engines_follow_the_continuous_law_through_a_limit():
    changes = SHORT | {"controller.input_limits": [0.263, 1], "simulation.tolerance": 1e-10}
    compiled, python = (
        kpcosim.run("boost", changes | {"simulation.engine": engine}, runs="continuous").continuous
        for engine in ("compiled", "python")
    )
    assert compiled.filter(like="u[").min(axis=None) == pytest.approx(0.263, abs=1e-9)
    np.testing.assert_allclose(python, compiled, atol=2e-5, rtol=0)
