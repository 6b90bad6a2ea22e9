import re
import zipfile

import control
import numpy as np
import pytest
from scipy.optimize import brentq

import kpcosim
from tests.fmi import third_party
from tests.fmi.foreign_ring import ring_scenario

A, B, C = np.array([[0, 1.0], [-400, -2]]), np.array([[0], [30.0]]), np.array([[0, 1.0]])
K1, K2 = 2.0, 10.0


def linear(D=0.0, delay=0.0):
    parameters = {
        "m": 1,
        "n": 2,
        "r": 1,
        "A": A,
        "B": B,
        "C": C,
        "D": [[D]],
        "x0": [0, 0],
        "u": [0],
    }
    return {
        "plant": {
            "fmu": third_party.reference("StateSpace", 3),
            "signals": {"u": "u", "y": "y"},
            "parameters": parameters,
        },
        "controller": {"kind": "stabilizing", "input_reference": 1.0, "K1": K1, "K2": K2},
        "sampling": {"period": 1e-3, "delay_periods": delay},
        "simulation": {"stop_time": 1.0},
    }


def radius(period, method="zoh", D=0.0, delay=0):
    """Of the closed loop's poles, by python-control's transfer functions."""
    z = control.tf([1, 0], [1], period)
    law = (1 - z**-2) / (2 * K1 + period * K2 - (2 * K1 - period * K2) / z)
    # Tustin's A and B are the midpoint rule's. Its C and D would read the state half a step on.
    stepped = control.c2d(control.ss(A, B, C, 0), period, method)
    plant = control.tf(control.ss(stepped.A, stepped.B, C, 0, period)) + D / z
    return abs(control.feedback(plant * law * z**-delay).poles()).max()


def first_loss(**options):
    periods = np.geomspace(1e-3, 0.3, 60)
    bad = next(i for i, period in enumerate(periods) if radius(period, **options) > 1)
    return brentq(lambda period: radius(period, **options) - 1, periods[bad - 1], periods[bad])


@pytest.mark.parametrize(("D", "delay"), [(0, 0), (0, 2), (0.5, 0), (0.5, 1)])
def test_against_python_control(D, delay):
    result = kpcosim.margin(linear(D, delay))
    (loads,) = result.summary["load_sets"]
    assert result.first_unstable_period == pytest.approx(first_loss(D=D, delay=delay), rel=1e-4)
    assert loads["decay_rate"] == pytest.approx(
        -np.log(radius(1e-3, D=D, delay=delay)) / 1e-3, rel=1e-4
    )
    on_surrogate = first_loss(method="bilinear", D=D, delay=delay)
    assert loads["surrogate"]["first_unstable_period"] == pytest.approx(on_surrogate, rel=1e-4)
    loop = control.feedback(control.ss(A, B, C, D) * control.tf([1, 0], [K1, K2]))
    assert loads["continuous_decay_rate"] == pytest.approx(-loop.poles().real.max(), rel=1e-5)


def test_a_fractional_delay_lies_between_the_whole_ones():
    limits = [kpcosim.margin(linear(delay=d)).first_unstable_period for d in (1e-6, 0.5, 1 - 1e-6)]
    assert limits[0] > limits[1] > limits[2]
    assert limits[::2] == pytest.approx([first_loss(), first_loss(delay=1)], rel=1e-4)


def rewritten(fmu, target, change):
    with zipfile.ZipFile(fmu) as source, zipfile.ZipFile(target, "w") as copy:
        for name in source.namelist():
            data = source.read(name)
            copy.writestr(name, change(data.decode()) if name == "modelDescription.xml" else data)
    return target


def ours(tmp_path, change):
    built = kpcosim.build(out=tmp_path)[0]
    changes = {"plant.fmu": rewritten(built, tmp_path / "changed.fmu", change)}
    return kpcosim.margin(
        "boost-fmu", changes | {"plant.parameters": None, "events": None, "sampling.period": 2e-3}
    )


def test_another_tools_boost_ring():
    result = kpcosim.margin(ring_scenario(grid=False))
    assert result.first_unstable_period == pytest.approx(5.616e-3, rel=5e-4)
    assert result.summary["surrogate_first_unstable_period"] == pytest.approx(6.911e-3, rel=5e-4)


def test_finite_differences(tmp_path):
    result = ours(tmp_path, lambda xml: xml.replace('providesDirectionalDerivative="true"', ""))
    assert result.summary["method"] == "finite differences"
    assert result.first_unstable_period == pytest.approx(5.617e-3, rel=5e-4)


@pytest.mark.slow
def test_co_simulation_alone_is_bisected_on_simulations(tmp_path):
    result = ours(
        tmp_path, lambda xml: re.sub("<ModelExchange.*</ModelExchange>", "", xml, flags=re.S)
    )
    assert result.first_unstable_period == pytest.approx(5.617e-3, rel=5e-3)
    assert "(by bisection on simulations)" in " ".join(repr(result).split())
    assert set(result.tables["trials"]["stable"]) == {True, False}
    assert result.save(tmp_path / "out").exists()


@pytest.mark.slow
def test_a_plant_that_starts_dark_and_has_a_meter(tmp_path):
    (tmp_path / "Dark.mo").write_text("""
        model Dark
          input Real duty;
          output Real i(start = 0, fixed = true), v(start = 0, fixed = true);
          Real energy(start = 0, fixed = true);
        equation
          1.12e-3*der(i) = 280 - (1 - duty)*v;
          6.8e-3*der(v) = (1 - duty)*i - 0.08*v - (if time > 2 then 30 else 12.5);
          der(energy) = 280*i;
        end Dark;""")
    grid = {"grid.nodes": 1, "grid.lines": [], "grid.load_conductance": 0.08, "events": None}
    grid |= {"grid.load_current": 12.5, "grid.line_resistance": None, "grid.line_inductance": None}
    plant = {"modelica": tmp_path / "Dark.mo", "model": "Dark", "backend": "embedded"}
    plant["signals"] = {"u": "duty", "I": "i", "V": "v"}
    result = kpcosim.margin("boost", grid | {"plant": plant})
    wanted = kpcosim.margin("boost", grid).first_unstable_period
    assert result.first_unstable_period == pytest.approx(wanted, rel=1e-5)
    assert "by its own clock" in result.warnings[0]
