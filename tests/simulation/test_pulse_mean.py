"""Under PWM, the runs without pulses are made only of a plant that takes their mean."""

import re
import zipfile

import pytest

import kpcosim

MODEL = """
model Boost
  parameter Real shape = 0;
  input Real d(unit = "1", start = 0.3);
  output Real i(start = 0, fixed = true);
  output Real v(start = 0, fixed = true);
  Real on = if shape > 2.5 then d^2 elseif shape > 1.5 then (1 + tanh(40*(d - 0.5)))/2
    elseif shape > 0.5 then (if d > 0.5 then 1 else 0) else d;
equation
  1e-3*der(i) = 100 - i - (1 - on)*v;
  1e-4*der(v) = (1 - on)*i - v/50;
end Boost;
"""
SHAPES = {"averaged": 0, "switch": 1, "smooth switch": 2, "square": 3}


@pytest.fixture(scope="module")
def fmus(tmp_path_factory):
    """By interface. One has co-simulation alone."""
    folder = tmp_path_factory.mktemp("boost")
    (folder / "Boost.mo").write_text(MODEL)
    (both,) = kpcosim.build(folder / "Boost.mo", out=folder)
    alone = folder / "Alone.fmu"
    with zipfile.ZipFile(both) as source, zipfile.ZipFile(alone, "w") as target:
        for name in source.namelist():
            content = source.read(name)
            if name == "modelDescription.xml":
                content = re.sub(rb"<ModelExchange.*?</ModelExchange>", b"", content, flags=re.S)
            target.writestr(name, content)
    return {"me": both, "cs": alone}


def run(fmu, shape, pwm=True):
    signals = {"u": "d", "V": "v", "I": "i"}
    law = {"kind": "linear", "numerator": [0.01], "denominator": [1.0, 0.0], "reference": 140.0}
    scenario = {
        "plant": {"fmu": str(fmu), "signals": signals, "parameters": {"shape": SHAPES[shape]}},
        "controller": law | {"input_limits": [0.0, 0.9]},
        "sampling": {"period": 2e-5} | ({"pwm": True} if pwm else {}),
        "simulation": {"stop_time": 1e-3},
    }
    return kpcosim.run(scenario, runs="sampled,continuous,surrogate", analyses=False)


@pytest.mark.parametrize("shape", ["switch", "smooth switch", "square"])
def test_a_plant_that_is_not_linear_in_the_pulses_has_only_its_sampled_run(fmus, shape):
    result = run(fmus["me"], shape)
    assert list(result.summary["runs"]) == ["sampled"]
    for name in ("continuous", "surrogate"):
        assert "u[1] acts as a switch" in result.summary["left_out"][name]


@pytest.mark.parametrize("interface", ["me", "cs"])
def test_an_averaged_plant_keeps_its_continuous_run(fmus, interface):
    result = run(fmus[interface], "averaged")
    last = result.sampled["V[1]"].iloc[-1]
    assert result.continuous["V[1]"].iloc[-1] == pytest.approx(last, rel=0.01)


def test_a_switch_is_found_by_co_simulation_alone(fmus):
    left_out = run(fmus["cs"], "switch").summary["left_out"]
    assert "co-simulation FMU" in left_out["surrogate"]
    assert "u[1] acts as a switch" in left_out["continuous"]


def test_without_pulses_any_plant_has_all_runs(fmus):
    assert not run(fmus["me"], "square", pwm=False).summary["left_out"]
