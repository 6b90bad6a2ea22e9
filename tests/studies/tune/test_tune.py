import itertools
import math
import tomllib
from pathlib import Path

import pytest

import kpcosim
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from kpcosim.simulation.program import Program
from kpcosim.studies.tune.trials import BEST, UNSTABLE, Assessor
from tests.analysis.grids import ring

LAG = {
    "port_hamiltonian": {"J": 0.0, "R": 2.0, "H": 1.0, "B": [[1.0]]},  # ẏ = −2 y + u
    "controller": {"input_reference": 0.0},
    "sampling": {"period": 0.01, "delay_periods": 1},
    "simulation": {"stop_time": 2.0},
    "events": [{"time": 0.1, "d": 1.0}],
}
DROOP = {"kind": "droop", "voltage_reference": 380.0, "droop": 0.2}
DROOP |= {"voltage_kp": 1.0, "voltage_ki": 120.0, "current_kp": 5.0, "current_ki": 1500.0}


class Proportional(kpcosim.Law):
    k = 1e4  # unstable
    most = 1e3

    def output(self, state, samples):
        return (-self.k * samples["y"]).clip(-self.most, self.most)


def fastest(period):
    """The poles are the roots of z (z − a) + k b, and are least where they meet."""
    a = math.exp(-2 * period)
    return a * a / 4 / ((1 - a) / 2), -math.log(a / 2) / period


def test_it_finds_the_closed_form_and_leaves_alone_what_does_not_matter():
    result = kpcosim.tune(LAG, controller=Proportional())
    k, rate = fastest(0.01)
    assert result.gains["controller.parameters.k"] == pytest.approx(k, rel=0.01)
    assert result.gains["controller.parameters.most"] == 1e3
    before, after = result.summary["compared"].values()
    assert before["stability"]["verdict"] == "unstable"
    assert after["stability"]["decay_rate"] == pytest.approx(rate, rel=0.01)


@pytest.mark.slow
def test_the_slowest_period_holds_in_the_worst_case():
    changes, vary = {"requirements.decay_rate": 20.0}, {"port_hamiltonian.R": [2.0, 3.0]}
    result = kpcosim.tune(
        LAG, changes, vary=vary, slowest=True, gains=["k"], controller=Proportional(k=1.0)
    )
    assert result.summary["cases"] == 2  # R = 2 is the scenario as it is written
    # With one gain the rate is R + ln 2/δ at best, where R is least.
    assert 0.94 < result.gains["sampling.period"] / (math.log(2) / 18) <= 1
    for R in vary["port_hamiltonian.R"]:
        case = changes | result.gains | {"port_hamiltonian.R": R}
        assert kpcosim.run(LAG, case, controller=Proportional(), runs="sampled").requirements_met


def test_ctrl_c_keeps_the_best_so_far(tmp_path):
    def impatient(stage, fraction):
        if stage.startswith("searching") and fraction > 0.15:
            raise KeyboardInterrupt

    with pytest.raises(kpcosim.Interrupted):
        kpcosim.tune(LAG, gains=["k"], controller=Proportional(), out=tmp_path, progress=impatient)
    kept = tomllib.loads((tmp_path / "tuned.toml").read_text())["controller"]["parameters"]
    assert 0 < kept["k"] < 100


@pytest.mark.slow
def test_the_command_keeps_comments_and_says_what_is_in_the_way(shell):
    Path("mine.toml").write_text(
        '# My board\nextends = "tune-boost"\n[controller]\nK1 = 1e6  # a guess\n'
        "[simulation]\nstop_time = 0.012\n[requirements]\ndecay_rate = 1425.0\n"
    )
    code, output, _ = shell("tune", "mine.toml", "--set", "requirements.peak_deviation=1e-3")
    assert (code, "In the way: peak_deviation." in " ".join(output.split())) == (3, True)
    text = Path("results/mine-tune/tuned.toml").read_text()
    assert ("# My board" in text, "# a guess" in text, "extends" in text) == (True, True, False)
    assert kpcosim.load_result("results/mine-tune").requirements_met is False
    again = kpcosim.run("results/mine-tune/tuned.toml", runs="sampled", out="results/mine-tune")
    # 90% of the 1,584 1/s that an independent global search found.
    assert [each["met"] for each in again.summary["requirements"]] == [False, True]
    assert Path("results/mine-tune/tuned.toml").read_text() == text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"slowest": True}, "requirements: is missing"),
        ({"gains": ["k1"]}, "Did you mean 'K1'"),
        ({"vary": {"controller.K2": [1.0, 2.0]}}, "cannot be varied too"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(kpcosim.InputError, match=cause):
        kpcosim.tune("tune-boost", **options)


@pytest.mark.slow
def test_a_limit_close_to_the_bus_voltage_can_be_met():
    scenario = {
        "grid": {"converter": "buck", "nodes": 1, "inductance": 1e-3, "capacitance": 5e-3},
        "controller": {"kind": "droop", "voltage_reference": 380.0, "droop": 0.0}
        | {"voltage_kp": 0.5, "voltage_ki": 50.0, "current_kp": 3.0, "current_ki": 0.0},
        "sampling": {"period": 1e-4},
        "simulation": {"stop_time": 0.03},
        "events": [{"time": 0.01, "load_current": 2.0}],
        "requirements": {"lowest_voltage": 379.5},
    }
    result = kpcosim.tune(scenario, gains=["voltage_kp"])
    before, after = (run["requirements"][0] for run in result.summary["compared"].values())
    assert (before["met"], after["met"], result.requirements_met) == (False, True, True)


def test_wild_gains_do_not_make_a_cycle_of_slow_links_pass_for_unstable():
    scenario = {
        "grid": {"converter": "buck", "nodes": 3, "inductance": 3e-3, "capacitance": 1e-3}
        | {"resistance": 0.1, "load_conductance": 0.02, "lines": [[1, 2], [2, 3]]}
        | {"line_resistance": 0.2, "line_inductance": 5e-5},
        "controller": {"kind": "consensus", "voltage_reference": 700.0, "M": 1.0, "K": 0.2}
        | {"links": [[1, 2], [2, 3], [1, 3]], "washout_time": 0.05},
        "sampling": {"period": 1.25e-4, "links": {"every": 8, "delay_periods": 10}},
        "simulation": {"stop_time": 0.01},
    }
    read = read_scenario(scenario)
    with Program() as program, assemble(read).opened(program) as experiment:
        assessor = Assessor(read, experiment, program)
        for M, K in itertools.product((1e-7, 1.0, 1e7), repeat=2):
            assessor.score({"controller.M": M, "controller.K": K}, with_run=False)
        assert assessor.score({}, with_run=False).rank == BEST
        frozen = assessor.score({"controller.washout_time": 1e13}, with_run=False)
    assert frozen.rank == UNSTABLE


class VirtualResistor(kpcosim.Law):
    r = 5.0

    def output(self, state, samples):
        return samples["voltage_reference"] - self.r * samples["I"]

    def rest(self, samples):
        return samples["u"] - self.output(None, samples)


def test_each_trial_starts_at_the_rest_of_its_own_gains():
    """From the 32 V at which the written gain rests, any that holds 45 V would draw an inrush."""
    scenario = {
        "grid": {"converter": "buck", "nodes": 1, "inductance": 1e-4, "capacitance": 1e-3}
        | {"load_conductance": 0.1},
        "controller": {"voltage_reference": 48.0},
        "sampling": {"period": 1e-5},
        "simulation": {"stop_time": 0.002},
        "requirements": {"lowest_voltage": 45.0, "peak_current": 5.0},
    }
    result = kpcosim.tune(scenario, controller=VirtualResistor())
    assert result.requirements_met
    assert result.gains["controller.parameters.r"] <= 10 * (48 / 45 - 1)


def test_a_set_of_loads_that_decides_only_under_other_gains_joins_the_search():
    """The light load is the less damped as written. A high gain fails first under the heavy one."""
    scenario = {
        "grid": {"converter": "boost", "nodes": 1, "inductance": 1e-3, "capacitance": 1e-3}
        | {"source_voltage": 200.0, "load_conductance": 0.002},
        "controller": {"kind": "stabilizing", "voltage_reference": 400.0, "K1": 1e9, "K2": 1e12},
        "sampling": {"period": 1e-4, "delay_periods": 1},
        "simulation": {"stop_time": 0.02},
        "events": [{"time": 0.01, "load_conductance": 0.3}],
    }
    read = read_scenario(scenario)
    gains = {"controller.K1": 3e3, "controller.K2": 1e8}
    with Program() as program, assemble(read).opened(program) as experiment:
        assessor = Assessor(read, experiment, program)
        misled = assessor.score(gains, with_run=False)
        assert assessor.sharpen(gains)
        sharper = assessor.score(gains, with_run=False)
        assert not assessor.sharpen(gains)
    whole = kpcosim.run(scenario, gains, runs="sampled").record.stability
    assert misled < sharper
    assert abs(sharper.value) == pytest.approx(abs(whole.decay_rate))


def test_the_estimates_for_a_large_loop_are_near_the_exact_score():
    scenario = ring("buck", 16) | {"controller": DROOP}
    read = read_scenario(scenario)
    gains = {"controller.voltage_ki": 900.0}
    with Program() as program, assemble(read).opened(program, with_fmu=False) as experiment:
        assessor = Assessor(read, experiment, program)
        assessor.score({}, with_run=False)  # which shows that it has no neutral mode
        estimate = assessor.score(gains, with_run=False)
        assert not assessor.sharpen(gains)
    exact = kpcosim.run(scenario, gains, runs="surrogate").record.stability.decay_rate
    assert (estimate.rank, estimate.value) == (BEST, pytest.approx(-exact, rel=0.01))
    assert estimate.value != pytest.approx(-exact, rel=1e-12)


def test_a_required_period_ratio_is_met_as_the_whole_scan_finds_it():
    """The poles leave the circle where k (1 − a)/2 = 1, so the fastest gain is too high for it."""
    changes = {"requirements.period_ratio": 10.0}
    result = kpcosim.tune(LAG, changes, gains=["k"], controller=Proportional(k=1.0))
    most = 2 / (1 - math.exp(-2 * 0.1))
    assert result.requirements_met
    assert 0.97 * most < result.gains["controller.parameters.k"] < most
