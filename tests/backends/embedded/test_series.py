"""The quick step of a nearly linear model is as right as the solver's, or gives way to it."""

import zipfile

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from tests.backends.embedded.driving import build, model, opened

# An LC filter with a fast line, a power load, a clamp and a trip. Each can be switched off.
FILTER = """
  parameter Real L = 1e-3, C = 1e-3, R = 0.05, Lt = 2e-6, clamp = 1e3, trip = 1e3;
  input Real u(start = 100), P(start = 0), d(start = 1);
  Real I(start = 0, fixed = true), V(start = 100, fixed = true), J(start = 0, fixed = true);
  Real W(start = 100, fixed = true);
equation
  L*der(I) = u - d*V;
  C*der(V) = d*I - J - P/V - 5*noEvent(max(0, V - clamp));
  Lt*der(J) = V - W - R*J;
  C*der(W) = J;
  assert(noEvent(V < trip), "tripped");
"""
START = np.array([0.0, 100, 0, 100])
NEAR_PEAK = 100.19716  # under u = 100.1, V is above this from 4.36 to 4.48 ms


def rates(t, x, u, P=0.0, clamp=1e3, d=1.0):
    I, V, J, W = x
    drawn = P / V + 5 * max(0, V - clamp)
    return np.array(
        [(u - d * V) / 1e-3, (d * I - J - drawn) / 1e-3, (V - W - 0.05 * J) / 2e-6, J / 1e-3]
    )


@pytest.fixture(scope="module")
def fmu(tmp_path_factory):
    return build(tmp_path_factory.mktemp("series"), model(FILTER))


def has_series(path):
    with zipfile.ZipFile(path) as archive:
        return b"kp_model_series" in archive.read("sources/model.c")


def state(plant):
    return np.array([plant[name] for name in ("I", "V", "J", "W")])


def held(x, h, u, d=1.0):
    """The state after a step, with no power load and no clamp."""
    linear, ones = np.zeros((5, 5)), np.ones(4)
    columns = [rates(0, ones + e[:4], e[4], d=d) - rates(0, ones, 0, d=d) for e in np.eye(5)]
    linear[:4] = np.transpose(columns)
    return (expm(linear * h) @ [*x, u])[:4]


@pytest.mark.parametrize("longest", [1e-6, 1e-4, 4e-4, 1e-2])
def test_steps_of_any_length_under_a_switched_input(fmu, longest):
    assert has_series(fmu)
    x = START
    with opened(fmu) as plant:
        plant.start()
        for k, h in enumerate(longest * np.random.default_rng(0).random(100) ** 2):
            plant.set({"u": 95.0 + 10 * (k % 2)})
            plant.step(h)
            x = held(x, h, 95.0 + 10 * (k % 2))
        np.testing.assert_allclose(state(plant), x, atol=2e-5)


@pytest.mark.parametrize("drift", [0, 1e-7, 1e-4])
def test_equal_steps_under_a_jacobian_that_drifts_and_jumps(fmu, drift):
    x = START
    with opened(fmu) as plant:
        plant.start({"u": 101.0})
        for k in range(300):
            d = 1 + drift * k - 0.1 * (k > 150)
            plant.set({"d": d})
            plant.step(1e-4)
            x = held(x, 1e-4, 101.0, d)
        np.testing.assert_allclose(state(plant), x, atol=2e-6)


def test_a_mode_that_turns_once_in_each_step_and_is_then_detuned(tmp_path):
    body = """
      input Real w(start = 1);
      Real x(start = 1, fixed = true), y(start = 0, fixed = true);
    equation
      der(x) = w*y;
      der(y) = -w*x;
    """
    with opened(build(tmp_path, model(body))) as plant:
        plant.start(tolerance=1e-4).step(2 * np.pi, 400).set({"w": 1.001})
        plant.step(2 * np.pi, 100)
        assert plant["x"] == pytest.approx(np.cos(0.2 * np.pi), abs=1e-3)


@pytest.mark.parametrize(
    "case", [{"u": 100.1, "P": 50.0}, {"u": 120.0, "P": 2000.0}, {"u": 100.1, "clamp": NEAR_PEAK}]
)
def test_a_curve_or_a_kink_is_not_cut(fmu, case):
    with opened(fmu) as plant:
        found = state(plant.start(case).step(2.4e-4, 30))
    arguments = (case["u"], case.get("P", 0), case.get("clamp", 1e3))
    options = {"method": "LSODA", "rtol": 1e-12, "atol": 1e-11, "max_step": 1e-5}
    exact = solve_ivp(rates, (0, 7.2e-3), START, args=arguments, **options).y[:, -1]
    np.testing.assert_allclose(found, exact, atol=5e-6)


def test_an_assert_that_fails_only_within_one_of_many_equal_steps(fmu):
    with opened(fmu) as plant:
        plant.start({"trip": 100.19723}).step(0.994e-4, 200).set({"u": 100.1})
        with pytest.raises(Exception, match="fmi2DoStep"):
            plant.step(0.994e-4, 50)  # V is 100.19721 and 100.19718 at the nearest two ends
        assert "tripped" in plant.log[-1]


def test_an_assert_that_fails_only_within_a_step(fmu):
    with opened(fmu) as plant:
        plant.start({"u": 100.1, "trip": NEAR_PEAK}).step(1e-4, 43)
        with pytest.raises(Exception, match="fmi2DoStep"):
            plant.step(2.6e-4)
        assert "tripped" in plant.log[-1]


@pytest.mark.parametrize("rate", ["exp(-x)", "sin(time)", "noEvent(if time < 1 then 0 else 1)"])
def test_other_models_are_left_to_the_solver(tmp_path, rate):
    body = f"Real x(start = 0, fixed = true);\nequation\n der(x) = {rate};"
    assert not has_series(build(tmp_path, model(body)))
