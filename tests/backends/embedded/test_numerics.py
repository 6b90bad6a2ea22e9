"""Models on which a solver is easily wrong in silence, with closed forms."""

from math import exp, pi, sin, sqrt

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from scipy.integrate import quad

from tests.backends.embedded.driving import build, model, opened

X = "Real x(start = 0, fixed = true);"
# Each with y at time 4. No rate reads y, so that the solver's steps are as long as can be.
ROOTS = {
    "an angle": (f"{X} Real y(start = 0); equation der(x) = 3; sin(y - x) = 0;", 12),
    "whole turns in each step": ("Real y(start = 0); equation sin(y - 100*pi*time) = 0;", 400 * pi),
    "an angle that speeds up": ("Real y(start = 0); equation sin(y - 5*time^3) = 0;", 320),
    "polar coordinates": (
        "Real y(start = 0), r(start = 1); equation r*cos(y) = cos(20*time);"
        " r*sin(y) = sin(20*time);",
        80,
    ),
    "two roots side by side": (f"{X} Real y(start = 1); equation der(x) = 9; (y - x)^2 = 1;", 37),
    "the middle one of three": (
        "Real y(start = 0), d = y - 5*time; equation (y - 5*time)^3 = d;",
        20,
    ),
    "a kink": ("Real y(start = 0); equation sin(y - 5*abs(time - 1) + 5) = 0;", 10),
    "a wave around the angle": (
        "Real y(start = 0); equation sin(y - 30*sin(11*time)) = 0;",
        30 * sin(44),
    ),
}

# Each with y at 5 ms.
SMALL = {
    "a charge that decays": (
        "Real q(start = 1e-12, fixed = true), y = q/1e-12; equation der(q) = -y/1e9;",
        exp(-5),
    ),
    "a charge from zero": (
        "parameter Real C = 1e-12; Real q(start = 0, fixed = true), y; equation q = C*y;"
        " der(q) = (1 - y)/1e9;",
        1 - exp(-5),
    ),
    "a state that no variable scales": (
        "Real y(start = 1e-12, fixed = true); equation der(y) = -1e3*y;",
        1e-12 * exp(-5),
    ),
    "a late, small drive": (
        "Real y(start = 0, fixed = true); equation"
        " der(y) = 1e3*((if time > 1e-3 then 1e-10 else 0) - y);",
        1e-10 * (1 - exp(-4)),
    ),
    "a tank": (
        "Real q(start = 1e-12, fixed = true), flux(start = 0, fixed = true), y = q/1e-12,"
        " i = flux/1e4; equation der(q) = -i; der(flux) = y;",
        np.cos(50),
    ),
    "a charge behind a nonlinear equation": (
        "Real q(start = 0, fixed = true), y; equation q = 1e-12*(y + y^3);"
        " der(q) = 1e-9*(1 + 3*y^2)*(1 - y);",
        1 - exp(-5),
    ),
}


def _per_period(pulse, width):
    """The integral over 1 s of a function of a 50 Hz sine, which is flat but near its crest."""
    return 50 * quad(lambda a: pulse(np.cos(a)), -width, width, points=[0])[0] / (100 * pi)


WAVE = "sin(100*pi*time - 1)"
PULSES = {  # each with its integral over 1 s
    "tanh": (
        f"(1 + tanh(2000*({WAVE} - 0.99)))/2",
        _per_period(lambda s: (1 + np.tanh(2000 * (s - 0.99))) / 2, 0.3),
    ),
    "a logistic": (
        f"1/(1 + exp(-200*({WAVE} - 0.99)))",
        _per_period(lambda s: 1 / (1 + exp(-200 * (s - 0.99))), 1),
    ),
    "a high power": (f"{WAVE}^2000", 2 * _per_period(lambda s: s**2000, 0.3)),
    "a lower power": (f"{WAVE}^90", 2 * _per_period(lambda s: s**90, 1)),
    "a bell": ("1e4*exp(-((time - 0.6)/1e-4)^2)", sqrt(pi)),
    "a bell on a clock": ("1e4*exp(-((clock - 0.6)/1e-4)^2)", sqrt(pi)),
    "a window": ("1e4*(tanh(1e7*(time - 0.3)) - tanh(1e7*(time - 0.3001)))", 2),
    "a steep rational": ("1e5/(1 + ((time - 0.6)/1e-5)^2)^2", pi / 2),
}


def _alone(folder, body):
    return opened(build(folder, model(f"constant Real pi = {pi}; {body}")))


def _together(folder, cases):
    parts = (
        f"model C{i} {body} end C{i}; C{i} c{i};" for i, (body, _) in enumerate(cases.values())
    )
    return build(folder, model(f"constant Real pi = {pi};" + "\n".join(parts)))


@pytest.mark.parametrize("interface", ["CoSimulation", "ModelExchange"])
@pytest.mark.parametrize("step", [4, 0.02])
def test_a_loop_keeps_to_its_root(tmp_path, interface, step):
    names = [f"c{i}.y" for i in range(len(ROOTS))]
    path = str(_together(tmp_path, ROOTS))
    rows = fmpy.simulate_fmu(
        path, fmi_type=interface, stop_time=4, output_interval=step, output=names
    )
    found = {case: rows[name][-1] for case, name in zip(ROOTS, names, strict=True)}
    assert found == pytest.approx({case: y for case, (_, y) in ROOTS.items()}, rel=1e-6)


def _slow_but_first(cases):
    """Each needs a build of its own, or the others would keep the solver's steps short."""
    first, *rest = cases
    return [first, *(pytest.param(case, marks=pytest.mark.slow) for case in rest)]


@pytest.mark.parametrize("case", _slow_but_first(SMALL))
def test_a_state_far_below_one(tmp_path, case):
    body, y = SMALL[case]
    with _alone(tmp_path, body) as fmu:
        assert fmu.start().step(5e-3)["y"] == pytest.approx(y, rel=1e-4, abs=0)


def test_a_nominal_follows_the_parameters_and_stays_one_for_ordinary_states(tmp_path):
    def nominals(capacitance):
        found = np.zeros(3)
        with opened(path, "me") as fmu:
            fmu.start({"C": capacitance})
            fmu.fmu.getNominalsOfContinuousStates(np.ctypeslib.as_ctypes(found), 3)
        return found

    body = """parameter Real C = 1; Real q, v = q/C, i(start = 1e-14), given(nominal = 7);
        equation der(q) = 1 - v; 1e-3*der(i) = 48 - v - i; der(given) = -1e-9;"""
    path = build(tmp_path, model(body))
    assert list(nominals(1)) == [1, 1, 7]
    small, *others = nominals(1e-9)
    assert 1e-9 <= small <= 2e-9
    assert others == [1, 7]


@pytest.mark.parametrize("case", _slow_but_first(PULSES))
def test_a_smooth_pulse_is_not_stepped_over(tmp_path, case):
    pulse, area = PULSES[case]
    body = f"{X} Real clock(start = 0, fixed = true); equation der(clock) = 1; der(x) = {pulse};"
    with _alone(tmp_path, body) as fmu:
        assert fmu.start().step(1.0)["x"] == pytest.approx(area, rel=1e-4)


@pytest.fixture(scope="module")
def out_of_range(tmp_path_factory):
    body = """function f input Real a; output Real b, other; algorithm if a < 3 then b := a; end if;
        end f;
        Real level(min = 0, max = 1.5, start = 1, fixed = true), same(max = 1.5) = level;
        Real fading(min = 0, start = 1, fixed = true), huge = exp(400*time), root = sqrt(2.2-time);
        parameter Real R(min = 0) = -1, k = 1; parameter Real twice(max = 3) = 2*k;
        Integer n(max = 1) = integer(time); Real y = f(time);
        equation der(level) = 1; der(fading) = -1e3*fading;"""
    return build(tmp_path_factory.mktemp("ranges"), model(body))


def test_a_variable_out_of_its_range_is_named_once(out_of_range):
    with opened(out_of_range) as fmu:
        fmu.start({"k": 2}).step(0.25, 8).step(0.1)
    said = [line.partition(" s ")[2] for line in fmu.log]
    assert said == [
        "'R' is -1, below its min of 0 (M.mo:6).",
        "'twice' is 4, above its max of 3 (M.mo:6).",
        "'level' is 1.75, above its max of 1.5 (M.mo:4).",
        "'huge' is inf, which is not finite (M.mo:5).",
        "'n' is 2, above its max of 1 (M.mo:7).",
    ]


def test_reading_what_is_not_a_number_is_an_error(out_of_range):
    with opened(out_of_range) as fmu:
        assert fmu.start().step(2.5)["y"] == 2.5
        with pytest.raises(FMICallException):
            fmu["root"]
    assert fmu.log[-1] == "At t = 2.5 s root is not a number."


def test_an_output_that_a_function_leaves_unset_is_an_error(out_of_range):
    with opened(out_of_range) as fmu, pytest.raises(FMICallException):
        fmu.start().step(3.5)
    assert "the function 'f' gives no value to its output 'b', which 'y' needs" in fmu.log[-1]
