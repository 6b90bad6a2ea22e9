"""Each part of the sampling hardware, and all together, against an exact solution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.sampling.exact import EVENT, PERIOD, STATES, N, resting_input, scenario, signal, solve
from tests.sampling.running import on_both_loops, run

SENSORS = {
    "I": {"offset": [0.2, -0.1, 0.0, 0.3], "noise": 0.05, "bits": 12, "range": [-20.0, 100.0]},
    "V": {"noise": 0.1, "resolution": 0.125},
}
ALL = {"delay_periods": 1.4, "loss_probability": 0.1, "seed": 3, "sensors": SENSORS}
CASES = {
    "ideal": ("boost", {}),
    "whole delay": ("boost", {"delay_periods": 2}),
    "fractional delay": ("buck", {"delay_periods": 0.3}),
    "both delays": ("buck", {"delay_periods": 2.75}),
    "input resolution": ("buck", {"actuator": {"resolution": 0.25}}),
    "boost PWM": ("boost", {"pwm": {}}),
    "buck PWM": ("buck", {"pwm": {"supply_voltage": 600.0, "carrier_periods": 3}}),
    "all on boost": ("boost", {**ALL, "pwm": {}, "actuator": {"resolution": 1e-4}}),
    "all on buck": ("buck", {**ALL, "pwm": {"supply_voltage": 800.0, "carrier_periods": 2}}),
}


def check_against_exact(document, table, *, surrogate=False, atol=2e-6):
    """The sensors are checked apart, so the exact loop is told what they measured."""
    measure = None
    if "lost" in table:
        measured = np.hstack([signal(table, f"{name}_measured") for name in ("I", "V")])
        measure = lambda k, x: measured[k]  # noqa: E731
    start = table[STATES].to_numpy()[0]
    states, commands, means = solve(document, start, measure=measure, surrogate=surrogate)
    assert np.ptp(states[:, N]) > 1  # the event did move the grid
    assert_allclose(table[STATES[: 2 * N]], states[:, : 2 * N], rtol=0, atol=atol)
    names = ("u_command", "u_mean") if "u_mean[1]" in table else ("u", "u")
    for name, expected in zip(names, (commands, means), strict=True):
        assert_allclose(signal(table, name), expected, rtol=atol / 100)


@pytest.mark.parametrize("name", ["sampled", "surrogate"])
@pytest.mark.parametrize("case", CASES)
def test_loop_is_the_exact_one(case, name):
    converter, sampling = CASES[case]
    document = scenario(converter, **sampling)
    check_against_exact(document, on_both_loops(document, name), surrogate=name == "surrogate")


def test_all_parts_by_model_exchange():
    document = scenario("boost", **CASES["all on boost"][1])
    check_against_exact(document, on_both_loops(document, plant__interface="me"))


@pytest.mark.parametrize("converter", ["boost", "buck"])
def test_a_delayed_loop_starts_at_rest(converter):
    document = scenario(converter, delay_periods=2.75)
    table = run(document).query(f"time < {EVENT}")
    first = table[STATES].to_numpy()[0]
    assert abs(table[STATES] - first).to_numpy().max() < 1e-8
    assert_allclose(signal(table, "u")[0], resting_input(document["grid"], first), rtol=1e-12)


def test_rows_between_samples_show_when_a_delayed_command_arrives():
    table = on_both_loops(scenario("buck", delay_periods=2.75), simulation__record_interval=2.5e-5)
    assert_array_equal(signal(table, "u")[11:], signal(table, "u_command")[:-11])
    assert np.ptp(signal(table, "u")) > 1


@pytest.mark.parametrize(
    ("converter", "pwm"), [("boost", {}), ("buck", {"supply_voltage": 600.0, "carrier_periods": 3})]
)
def test_pwm_ripple_follows_the_textbook_formula(converter, pwm):
    document = scenario(converter, pwm=pwm) | {"events": []}
    grid, carrier = document["grid"], PERIOD / pwm.get("carrier_periods", 1)
    table = run(document, simulation__stop_time=carrier, simulation__record_interval=carrier / 4000)
    high, u, I = pwm.get("supply_voltage", 1.0), signal(table, "u"), signal(table, "I")
    duty = signal(table, "u_command")[0] / high
    volts_while_on = grid["source_voltage"] if converter == "boost" else high * (1 - duty)
    assert_allclose(np.ptp(I, axis=0), volts_while_on * duty * carrier / grid["inductance"], 2e-3)
    assert_array_equal(u, high * (abs(table[["time"]].to_numpy() / carrier - 0.5) < duty / 2))
    assert_allclose(I.mean(axis=0), I[0], atol=0.01)  # a sample sees the mean current


@pytest.mark.parametrize(("duty", "levels"), [(0.0, {0}), (1.0, {1}), (1.5, {1}), (-1.0, {0})])
def test_pwm_at_the_ends_of_its_range_does_not_switch(duty, levels):
    class Fixed:
        def init(self, samples):
            return None

        def step(self, memory, samples):
            return None, [duty] * N

    table = run(
        scenario("boost", pwm={"carrier_periods": 2}),
        controller=Fixed(),
        simulation__stop_time=3 * PERIOD,
        simulation__record_interval=PERIOD / 8,
    )
    assert set(signal(table, "u").ravel()) == set(signal(table, "u_mean").ravel()) == levels


def long_run(**sampling):
    return run(scenario("boost", **sampling), "surrogate", simulation__stop_time=2.0)


def test_noise_has_its_variance_and_offset_and_is_white():
    deviations, offsets = np.array([0.05, 0.1, 0.2, 0.4]), np.array([0.2, -0.1, 0.0, 0.3])
    sensors = {"I": {"noise": deviations.tolist(), "offset": offsets.tolist()}, "V": {"noise": 0.5}}
    table = long_run(sensors=sensors)
    errors = [signal(table, f"{name}_measured") - signal(table, name) for name in ("I", "V")]
    normal = np.hstack([(errors[0] - offsets) / deviations, errors[1] / 0.5])
    both = np.hstack([normal[1:], normal[:-1]])
    bound = 4 * np.sqrt(2 / len(both))  # four standard errors of a variance
    assert abs(normal.mean(axis=0)).max() < bound
    assert abs(np.cov(both.T) - np.eye(4 * N)).max() < bound
    assert_array_equal(signal(table, "I_line_measured"), signal(table, "I_line"))


def test_noise_depends_on_the_seed_alone():
    def noise(name="surrogate", **sampling):
        table = run(scenario("boost", **{"sensors": {"V": {"noise": 0.1}}, **sampling}), name)
        return signal(table, "V_measured") - signal(table, "V")

    first = noise(seed=1)
    assert_allclose(noise("sampled", seed=1), first, atol=1e-12)
    more = {"I": {"noise": 1.0}, "V": {"noise": 0.1}}
    assert_allclose(noise(seed=1, sensors=more, delay_periods=2), first, atol=1e-12)
    assert abs(noise(seed=2) - first).max() > 0.1


def test_converter_rounds_to_its_codes_and_saturates():
    sensors = {"I": {"bits": 6, "range": [20.0, 70.0], "offset": 0.5}, "V": {"resolution": 0.25}}
    table = on_both_loops(scenario("boost", sensors=sensors))
    codes, true = np.linspace(20, 70, 2**6), signal(table, "I")
    assert true.min() < 19 and true.max() > 71
    nearest = codes[abs(true[..., None] + 0.5 - codes).argmin(axis=-1)]
    assert_allclose(signal(table, "I_measured"), nearest, rtol=1e-14)
    assert_array_equal(signal(table, "V_measured"), np.round(signal(table, "V") * 4) / 4)


def test_a_lost_sample_repeats_the_last_that_came():
    table = long_run(loss_probability=0.25)
    lost = table["lost"].to_numpy() == 1
    assert abs(lost.mean() - 0.25) < 4 * np.sqrt(0.25 * 0.75 / len(lost))
    last = np.maximum.accumulate(np.where(lost, 0, np.arange(len(lost))))
    for name in ("I", "V"):
        assert_array_equal(signal(table, f"{name}_measured"), signal(table, name)[last])


def test_the_first_sample_is_never_lost():
    table = on_both_loops(scenario("boost", loss_probability=1))
    assert table["lost"].tolist() == [0] + [1] * 100
    assert (signal(table, "V_measured") == 380).all()


def test_the_law_does_not_wind_up_behind_the_actuators_limits():
    """However long a load has held u at its limits, the recovery is the same."""

    def recovery(overload):
        document = scenario("buck", actuator={"limits": [380.0, 400.0]})
        document["events"] = [
            {"time": 0.1, "load_current": [150.0, 150.0, 150.0, 150.0]},
            {"time": overload, "load_current": document["grid"]["load_current"]},
        ]
        timing = {"simulation__stop_time": overload + 0.5, "simulation__record_interval": 0.01}
        table = run(document, "surrogate", **timing)
        assert np.ptp(signal(table, "u")[-60]) == 20 and np.ptp(signal(table, "I")[-60]) > 10
        return signal(table, "I")[-50:]

    assert_allclose(recovery(20.0), recovery(10.0), atol=0.01)


def test_the_law_asks_no_more_of_a_pwm_than_its_supply():
    document = scenario("buck", pwm={"supply_voltage": 398.0})
    document["events"][0]["load_current"] = 100.0
    assert signal(run(document, "surrogate"), "u_command").max() == 398
