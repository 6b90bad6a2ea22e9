"""All three runs follow the same profile, each checked against a solution of its own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import kpcosim
from tests.sampling.exact import STATES, STOP, N, affine, scenario, signal, solve
from tests.sampling.running import on_both_loops, run

# Before the start, on a sample, between samples, twice within a period, and after the end.
TIMES = np.array([-0.001, 0.001, 0.00234, 0.00501, 0.00507, 0.008, 0.012])
LOADS = np.array([[10, 20, 35, 5, 25, 25, 0], [15, 15, 0, 30, 10, 45, 60]], dtype=float)
REFERENCES = np.array([380, 380, 382, 382, 379, 385, 380], dtype=float)


def course(values, interpolation, time):
    if interpolation == "linear":
        return np.interp(time, TIMES, values)
    return values[np.searchsorted(TIMES, time + 1e-15) - 1]


class Loads:
    breaks = TIMES

    def __init__(self, interpolation):
        self.interpolation = interpolation

    def __call__(self, time):
        first, last = (course(values, self.interpolation, time) for values in LOADS)
        return np.array([first, 7.5, 5.0, last])


@pytest.fixture
def with_profile(tmp_path):
    def with_profile(converter, interpolation, **sampling):
        path = tmp_path / "loads.csv"
        header = "time,load_current[1],load_current[4],voltage_reference"
        np.savetxt(path, np.column_stack([TIMES, *LOADS, REFERENCES]), delimiter=",", header=header)
        profiles = [{"file": str(path), "interpolation": interpolation}]
        return scenario(converter, **sampling) | {"events": [], "profiles": profiles}

    return with_profile


@pytest.mark.parametrize(
    ("converter", "name", "interface", "sampling"),
    [
        ("boost", "sampled", "cs", {}),
        ("buck", "sampled", "me", {}),
        ("boost", "surrogate", "auto", {}),
        ("boost", "sampled", "cs", {"pwm": {}}),
    ],
)
@pytest.mark.parametrize("interpolation", ["hold", "linear"])
def test_sampled_runs(with_profile, interpolation, converter, name, interface, sampling):
    document, load = with_profile(converter, interpolation, **sampling), Loads(interpolation)
    table = on_both_loops(document, name, plant__interface=interface)
    start = table[STATES].to_numpy()[0]
    states, commands, _ = solve(
        document,
        start,
        load=load,
        reference=lambda time: course(REFERENCES, interpolation, time),
        surrogate=name == "surrogate",
    )
    assert_allclose(table[STATES[: 2 * N]], states[:, : 2 * N], rtol=0, atol=2e-6)
    assert_allclose(signal(table, "u_command" if sampling else "u"), commands, rtol=1e-8)
    A, b, F = affine(document["grid"], commands[0])
    assert abs(A @ start + b + F @ load(0.0)).max() < 1e-4  # at rest under the profile's loads


@pytest.mark.parametrize("interpolation", ["hold", "linear"])
def test_continuous_run(with_profile, interpolation):
    document, load = with_profile("boost", interpolation), Loads(interpolation)
    table = on_both_loops(document, "continuous")

    def rates(time, state):
        x, u = state[: 3 * N], state[3 * N :]
        A, b, F = affine(document["grid"], u)
        dx = A @ x + b + F @ load(time)
        z = dx[:N] * x[N : 2 * N] - x[:N] * dx[N : 2 * N]
        u_star = 1 - 280 / course(REFERENCES, interpolation, time)
        return [*dx, *(-(4e7 * (u - u_star) + z) / 1e6)]

    columns = [*STATES, *(f"u[{i + 1}]" for i in range(N))]
    expected = solve_ivp(
        rates,
        (0, STOP),
        table[columns].to_numpy()[0],
        "LSODA",
        table["time"],
        rtol=1e-11,
        atol=1e-11,
        max_step=2e-5,
    ).y.T
    assert_allclose(table[columns[: 2 * N]], expected[:, : 2 * N], rtol=0, atol=1e-5)
    assert_allclose(signal(table, "u"), expected[:, 3 * N :], rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", ["sampled", "continuous", "surrogate"])
@pytest.mark.parametrize("converter", ["boost", "buck"])
def test_an_event_moves_the_voltage_reference(converter, name):
    document = scenario(converter) | {"events": [{"time": 0.01, "voltage_reference": 390.0}]}
    table = run(document, name, simulation__stop_time=8.0, simulation__record_interval=0.01)
    V = signal(table, "V").mean(axis=1)
    assert_allclose(V[[1, -1]], [380, 390], rtol=0, atol=5e-3)


def test_a_profile_finer_than_the_period_stays_compiled_and_exact(tmp_path):
    times = np.arange(20_001) * STOP / 20_000
    path = tmp_path / "ramp.csv"
    np.savetxt(path, np.c_[times, 5 + 3000 * times], delimiter=",", header="t,load_current")
    document = scenario("boost") | {"events": []}
    table = run(document | {"profiles": [{"file": str(path), "interpolation": "linear"}]})

    def ramp(time):
        return np.full(N, 5 + 3000 * time)

    ramp.breaks = []
    states, *_ = solve(document, table[STATES].to_numpy()[0], load=ramp)
    assert_allclose(table[STATES[: 2 * N]], states[:, : 2 * N], rtol=0, atol=2e-6)


@pytest.mark.parametrize(
    ("content", "more", "cause"),
    [
        ("time,load_power\n170000,1\n", {}, "begins at 170000 s, after the stop time"),
        ("time,load_current[1]\n0,1\n", {}, r"events\[1\]\.load_current: a profile drives it too"),
        ("time,load_power\n0,1\n", {"twice": 1}, r"profiles\[2\]: an earlier profile drives"),
        ("time,voltage_reference\n0,380\n0.005,200\n0.005,380\n", {}, "below its source"),
        ("time,u\n0,1\n", {}, "'u', is not the name of one signal"),
    ],
)
def test_a_profile_that_does_not_fit_the_scenario(tmp_path, content, more, cause):
    (tmp_path / "p.csv").write_text(content)
    profiles = [{"file": str(tmp_path / "p.csv"), "interpolation": "linear"}] * (1 + len(more))
    with pytest.raises(kpcosim.InputError, match=cause):
        kpcosim.run(scenario("boost") | {"profiles": profiles})
