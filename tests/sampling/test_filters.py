"""A sensor's bandwidth, against models that have the filter written out."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import kpcosim
from kpcosim.analysis.linear.load_sets import load_sets
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from kpcosim.simulation import runs
from tests.fmi import faulty, loops
from tests.paths import ROOT
from tests.sampling import exact
from tests.sampling.filtered_buck import POINT_OF_LOAD, TRACTION
from tests.sampling.running import on_both_loops, run

STATE = ["I[1]", "V[1]", "V_measured[1]"]
BUCKS = pytest.mark.parametrize("buck", [POINT_OF_LOAD, TRACTION], ids=["12 V", "1500 V"])


def linear_loop(document):
    with assemble(read_scenario(document)).opened(with_fmu="plant" in document) as experiment:
        return load_sets(experiment)[0].loop()


def sampled_run(document):
    """The run's method, its warnings, and its rows by column."""
    with assemble(read_scenario(document)).opened() as experiment:
        simulation = runs.sampled(experiment)
        trajectory = simulation.run()
    assert trajectory.outcome.status == "completed", trajectory.outcome.message
    columns = dict(zip(trajectory.columns, trajectory.rows.T.copy(), strict=True))
    return simulation.method, trajectory.outcome.warnings, columns


def shipped(name):
    return tomllib.loads((ROOT / "scenarios" / f"{name}.toml").read_text(encoding="utf-8"))


@BUCKS
@pytest.mark.parametrize("pwm", [False, True], ids=["held", "pwm"])
def test_the_run_is_the_exact_solution(buck, pwm):
    buck = replace(buck, pwm=pwm)
    expected = buck.trajectory()
    assert abs(expected[:, 1] - expected[:, 2]).max() > 5e-4 * buck.reference
    table = on_both_loops(buck.scenario())
    assert_allclose(table[STATE], expected, rtol=0, atol=1e-8 * buck.reference)
    assert_allclose(table["I_measured[1]"], table["I[1]"], rtol=1e-15)


@pytest.mark.slow
@BUCKS
def test_the_margins_have_the_filter(buck):
    summary = kpcosim.margin(buck.scenario()).summary
    assert summary["stability"]["decay_rate"] == pytest.approx(buck.decay_rate(), rel=1e-6)
    assert summary["first_unstable_period"] == pytest.approx(buck.first_unstable_period(), rel=1e-4)
    assert summary["phase_margin"] == pytest.approx(buck.phase_margin(), abs=1e-3)
    assert replace(buck, bandwidth=1e9).phase_margin() > buck.phase_margin() + 3
    assert not [effect for effect in summary["effects_left_out"] if "sensor" in effect]


def test_a_slow_filter_makes_the_loop_unstable_and_leaves_the_continuous_run_alone():
    buck = replace(POINT_OF_LOAD, bandwidth=3e3, load_step=0.01, samples=400)
    assert buck.decay_rate() < 0
    result = kpcosim.run(buck.scenario())
    assert result.summary["stability"]["verdict"] == "unstable"
    assert result.summary["stability"]["decay_rate"] == pytest.approx(buck.decay_rate(), rel=1e-6)
    assert_allclose(result.sampled[STATE], buck.trajectory(), rtol=0, atol=1e-6)
    ideal = buck.scenario()
    del ideal["sampling"]["sensors"]
    assert result.continuous["V[1]"].tolist() == run(ideal, "continuous")["V[1]"].tolist()


@pytest.mark.parametrize("name", ["sampled", "surrogate"])
def test_a_bandwidth_far_above_the_sampling_rate_is_no_filter(name):
    plain = exact.scenario("boost")
    filtered = exact.scenario("boost", sensors={"V": {"bandwidth": 1e12}, "I": {"bandwidth": 1e11}})
    expected = run(plain, name)[exact.STATES]
    assert_allclose(run(filtered, name)[exact.STATES], expected, rtol=0, atol=1e-6)
    assert linear_loop(filtered).decay_rate == pytest.approx(linear_loop(plain).decay_rate, 1e-4)


def test_a_filter_that_the_law_does_not_read_is_no_mode_of_the_loop():
    document = POINT_OF_LOAD.scenario()
    document["sampling"]["sensors"]["I"] = {"bandwidth": 1.0}
    assert linear_loop(document).decay_rate == pytest.approx(POINT_OF_LOAD.decay_rate(), rel=1e-6)


def test_the_filter_comes_before_the_offset_and_the_adc():
    document = POINT_OF_LOAD.scenario()
    document["sampling"]["sensors"]["I"] = {"bandwidth": "2 kHz"}
    filtered = run(document)["I_measured[1]"]
    document["sampling"]["sensors"]["I"] |= {"offset": "30 mA", "resolution": 0.125}
    table = on_both_loops(document)
    assert np.ptp(filtered) > 1
    assert table["I_measured[1]"].tolist() == (np.round((filtered + 0.03) * 8) / 8).tolist()


def test_the_surrogate_filters_the_line_between_its_steps_and_its_margin_does_too():
    buck = replace(POINT_OF_LOAD, bandwidth=3e3, load_step=1e-4, samples=600)
    table = on_both_loops(buck.scenario(), "surrogate")
    V = table["V[1]"].to_numpy() - buck.reference
    omega = 2 * np.pi * buck.bandwidth * buck.period
    step = expm(np.array([[-omega, omega, 0], [0, 0, 1], [0, 0, 0]]))[0]
    expected = [0.0]
    for now, rise in zip(V[:-1], np.diff(V), strict=True):
        expected.append(step @ [expected[-1], now, rise])
    assert_allclose(table["V_measured[1]"] - buck.reference, expected, rtol=0, atol=1e-12)

    # By the end one pair of poles is left, and its product is that of a recursion of two terms.
    late = V[-100:]
    _, product = np.linalg.lstsq(np.column_stack([late[1:-1], -late[:-2]]), late[2:])[0]
    loop = replace(linear_loop(buck.scenario()), rule="midpoint")
    assert loop.decay_rate == pytest.approx(-np.log(product) / 2 / buck.period, rel=1e-3)


def test_each_element_has_its_own_bandwidth_on_a_port_hamiltonian_plant():
    document = shipped("port-hamiltonian")
    bandwidths = np.array([0.5, 3.0])
    document["sampling"]["sensors"] = {"y": {"bandwidth": ["500 mHz", 3.0]}}
    document["simulation"] = {"stop_time": 2.0, "record_interval": 0.02, "tolerance": 1e-10}
    del document["events"]
    table = on_both_loops(document)
    plant = {key: np.array(value) for key, value in document["port_hamiltonian"].items()}
    H = np.diag(plant["H"])
    omega = np.diag(2 * np.pi * bandwidths)
    rates = np.zeros((8, 8))  # of x, the filters, u and 1
    rates[:3] = np.column_stack(
        [(plant["J"] - np.diag(plant["R"])) @ H, np.zeros((3, 2)), plant["B"], plant["d"]]
    )
    rates[3:5, :5] = np.hstack([omega @ plant["B"].T @ H, -omega])
    states = [np.zeros(5)]
    for u in loops.columns(table, "u")[:-1]:
        states.append((expm(0.02 * rates) @ [*states[-1], *u, 1])[:5])
    assert_allclose(loops.columns(table, "y_measured"), np.array(states)[:, 3:], atol=1e-8)


def two_readers(bandwidths):
    """An integrator sets the reference of a proportional loop. Both read V, at their own rates."""
    document = TRACTION.scenario()
    del document["controller"]
    document["sampling"] = {"period": TRACTION.period}
    outer, inner = ({"V": {"bandwidth": each}} for each in bandwidths)
    document["controllers"] = {
        "outer": {
            **{"kind": "linear", "numerator": [8.0], "denominator": [1.0, 0.0]},
            **{"reference": TRACTION.reference, "drives": "inner_reference"},
            "sampling": {"period": 2 * TRACTION.period, "sensors": outer},
        },
        "inner": {
            **{"kind": "linear", "numerator": [1.0], "denominator": [1.0]},
            **{"reference": "inner_reference", "sampling": {"sensors": inner}},
        },
    }
    return document


def two_readers_cycle(bandwidths):
    """Two steps of (I, V, outer's V, inner's V, u, load, integral, outer's last error)."""
    rates = np.zeros((8, 8))
    rates[np.ix_([0, 1], [0, 1, 4, 5])] = TRACTION.rates()[:2, [0, 1, 3, 4]]
    for row, bandwidth in zip((2, 3), bandwidths, strict=True):
        rates[row, [1, row]] = 2 * np.pi * bandwidth * np.array([1, -1])
    one = np.eye(8)
    outer = one.copy()
    outer[6] += 8.0 * TRACTION.period * (one[7] - one[2])
    outer[7] = -one[2]
    inner = one.copy()
    inner[4] = one[6] - one[3]
    step = expm(rates * TRACTION.period) @ inner
    return step @ step @ outer


@pytest.mark.parametrize("bandwidths", [(3.0, 40.0), (40.0, 40.0)])
def test_two_controllers_have_their_own_filters_on_one_signal(bandwidths):
    document = two_readers(bandwidths)
    document["events"][0]["time"] = 0.0
    cycle = two_readers_cycle(bandwidths)
    states = [TRACTION.load_step * np.eye(8)[5]]
    for _ in range(TRACTION.samples // 2):
        states.append(cycle @ states[-1])
    table = on_both_loops(document)[::2]
    deviations = table[["V[1]", "V_measured[1]"]] - TRACTION.reference
    assert_allclose(deviations, np.array(states)[:, 1:3], rtol=0, atol=1e-5)

    without_load = np.delete(np.delete(cycle, 5, axis=0), 5, axis=1)
    rate = -np.log(abs(np.linalg.eigvals(without_load)).max()) / (2 * TRACTION.period)
    assert linear_loop(document).decay_rate == pytest.approx(rate, rel=1e-8)


def on_small_fmu(folder, interfaces, bandwidth=800.0, fault="none", **options):
    """Its output y = I + 0.2 u jumps at each switching."""
    path = faulty.faulty_fmu(folder, fault, interfaces=interfaces, **options)
    law = {"kind": "linear", "measures": "y", "reference": 2.0}
    law |= {"numerator": [0.3, 300.0], "denominator": [1.0, 0.0], "input_limits": [0.0, 10.0]}
    document = loops.scenario(path, law, parameters={"D": 0.2})
    document["sampling"] |= {"sensors": {"y": {"bandwidth": bandwidth}}}
    document["sampling"] |= {"pwm": {"supply_voltage": 10.0}}
    document["simulation"]["tolerance"] = 1e-10
    return document


def small_fmu_rates(bandwidth):
    """Of (I, V, filtered y, u)."""
    rates = np.zeros((4, 4))
    rates[:2, [0, 1, 3]] = np.column_stack([faulty.A, faulty.B[:, 0]])
    rates[2] = 2 * np.pi * bandwidth * np.array([1, 0, -1, 0.2])
    return rates


def filtered_under_pwm(commands):
    rates = small_fmu_rates(800.0)
    states = [np.array([*faulty.X0, faulty.X0[0]])]
    for duty in commands[:-1] / 10:
        x = states[-1]
        for share, u in [((1 - duty) / 2, 0), (duty, 10), ((1 - duty) / 2, 0)]:
            x = (expm(rates * share * 1e-4) @ [*x, u])[:3]
        states.append(x)
    return np.array(states)[:, 2]


@pytest.mark.parametrize(("interface", "error"), [("me", 1e-8), ("cs", 1e-5)])
def test_a_third_party_fmu_whose_output_jumps_with_the_switch(tmp_path, interface, error):
    document = on_small_fmu(tmp_path, (interface,))
    method, warnings, columns = sampled_run(document)
    expected = filtered_under_pwm(columns["u_command[1]"])
    assert np.ptp(expected) > 0.5
    assert_allclose(columns["y_measured[1]"], expected, rtol=0, atol=error)
    assert ("straight lines over each of 8 parts" in method) == (interface == "cs")
    assert not warnings
    on_both_loops(document)


def test_an_output_that_is_too_fast_for_the_parts_of_a_step_gives_a_warning(tmp_path):
    document = on_small_fmu(tmp_path, ("cs",), bandwidth=1e4)
    document["plant"]["parameters"] |= {"L": 1e-5, "C": 1e-5}
    _, (warning,), _ = sampled_run(document)
    assert warning.startswith("The filter on y[1] may be off by about")
    document["plant"]["substeps"] = 128
    assert not sampled_run(document)[1]


def test_an_fmu_whose_steps_cannot_be_split_gives_a_warning(tmp_path):
    def with_fixed_steps(xml):
        name = "canHandleVariableCommunicationStepSize"
        return xml.replace(f'{name}="true"', f'{name}="false"')

    document = on_small_fmu(tmp_path, ("cs",), edit=with_fixed_steps)
    del document["sampling"]["pwm"]
    method, (warning,), _ = sampled_run(document)
    assert method.endswith("straight lines over each step")
    assert "The error of that is not known" in warning


@pytest.mark.slow
@pytest.mark.parametrize("bandwidth", [800.0, 20.0])
def test_the_verdict_by_simulation_has_the_filter(tmp_path, bandwidth):
    document = on_small_fmu(tmp_path, ("cs",), bandwidth)
    del document["sampling"]["pwm"], document["controller"]["input_limits"]
    document["controller"]["numerator"] = [3000.0]
    document["simulation"]["stop_time"] = 0.3
    one = np.eye(5)  # the last is the error of the sample before
    law = one.copy()
    law[3] += 3000.0 * 1e-4 / 2 * (one[4] - one[2])
    law[4] = -one[2]
    step = expm(np.pad(small_fmu_rates(bandwidth), (0, 1)) * 1e-4) @ law
    rate = -np.log(abs(np.linalg.eigvals(step)).max()) / 1e-4
    stability = kpcosim.run(document).summary["stability"]
    assert stability["method"] == "simulation"
    assert stability["verdict"] == ("stable" if rate > 0 else "unstable")
    if rate > 0:
        assert stability["decay_rate"] == pytest.approx(rate, rel=0.05)


@pytest.mark.slow
def test_the_test_vectors_hold_what_the_controller_read(tmp_path):
    kpcosim.export(POINT_OF_LOAD.scenario(), to="c", out=tmp_path)
    vectors = np.genfromtxt(tmp_path / "vectors.csv", delimiter=",", names=True, deletechars="")
    expected = POINT_OF_LOAD.trajectory()[: len(vectors), 2]
    assert_allclose(vectors["V[1]"], expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("bandwidth", "cause"),
    [
        (0, "bandwidth"),
        (-5.0, "bandwidth"),
        (1e13, "at most 1e\\+12"),
        ("2 V", "another kind"),
        ("6283 rad/s", "another kind"),
        ([1e3, 2e3], "bandwidth.*2"),
    ],
)
def test_a_wrong_bandwidth_is_refused(bandwidth, cause):
    document = exact.scenario("buck", sensors={"V": {"bandwidth": bandwidth}})
    with pytest.raises(kpcosim.InputError, match=cause) as refusal:
        assemble(read_scenario(document))
    assert "sampling.sensors.V.bandwidth" in str(refusal.value)


@pytest.mark.slow
def test_tuned_gains_have_their_margin_behind_the_filter():
    document = TRACTION.scenario() | {"requirements": {"phase_margin": 75.0}}
    assert TRACTION.phase_margin() < 70
    result = kpcosim.tune(document)
    assert result.requirements_met
    tuned = replace(TRACTION, numerator=tuple(result.gains.values()))
    assert tuned.phase_margin() >= 75
