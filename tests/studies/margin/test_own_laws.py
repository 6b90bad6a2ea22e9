"""The scan asks a user's law at other periods than the one that it was written for."""

import pytest

import kpcosim

SCENARIO = {
    "grid": {"converter": "buck", "nodes": 1, "inductance": 1e-4, "capacitance": 1e-3}
    | {"resistance": 0.05, "load_conductance": 0.2},
    "controller": {"kind": "stabilizing", "voltage_reference": 48.0, "K1": 1.0, "K2": 1.0},
    "sampling": {"period": 2e-5},
    "simulation": {"stop_time": 1e-3},
}


class Damping(kpcosim.Law):
    resistance = 1.0

    def output(self, state, samples):
        return samples["voltage_reference"] - self.resistance * samples["I"]


class Related(Damping):
    def prepare(self, grid):
        self.family = {"members": [self]}


class Choosy(Damping):
    def prepare(self, grid):
        assert 1e-5 < self.period < 1e-4, "no table for it"


def test_a_law_that_holds_itself_has_the_margin_of_any_other():
    plain, related = (kpcosim.margin(SCENARIO, controller=law()) for law in (Damping, Related))
    assert plain.first_unstable_period == pytest.approx(2e-4, rel=0.05)  # 2 L / R
    assert related.first_unstable_period == pytest.approx(plain.first_unstable_period, rel=1e-4)


def test_a_law_that_fails_at_a_period_is_not_unstable_there():
    ends = (
        r"the scan ends at a period of 0.0001 s, .* prepared: \S*test_own_laws.py:\d+: .*no table"
    )
    with pytest.warns(RuntimeWarning, match=ends):
        result = kpcosim.margin(SCENARIO, controller=Choosy())
    assert (result.first_unstable_period, result.summary["stability"]["verdict"]) == (
        None,
        "stable",
    )
    assert "functools" not in result.message

    run = kpcosim.run(
        SCENARIO, {"requirements.period_ratio": 3}, runs="sampled", controller=Choosy()
    )
    (ratio,) = run.summary["requirements"]
    assert (ratio["met"], ratio["value"]) == (True, pytest.approx(5, rel=1e-3))
    assert ratio["note"].startswith("It is at least this: the scan ends")


def test_tune_names_a_law_that_fails_at_twice_the_period():
    result = kpcosim.tune(SCENARIO, overrides={"sampling.period": 6e-5}, controller=Choosy())
    assert "twice the period, where the controller fails" in str(result).replace("\n", " ")
    assert "The loop is stable" in str(result)


def test_a_sweep_claims_no_stable_range_for_such_a_law():
    periods = {"sampling.period": [2e-5, 4e-5]}
    result = kpcosim.sweep(SCENARIO, periods, runs="sampled", workers=1, controller=Choosy())
    (curve,) = result.summary["curves"]
    assert (curve["first_unstable_period"], curve["max_period"]) == (None, None)
