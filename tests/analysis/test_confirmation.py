"""Plants whose derivatives do not tell the whole truth."""

import pytest

import kpcosim
from tests.analysis.grids import assessed

MODELS = """
package Hidden
  model Buck "With its switch, or averaged"
    parameter Real switched = 1;
    input Real u;
    output Real y(start = 12, fixed = true);
    Real V(start = 24, fixed = true);
    discrete Real begun(start = 0, fixed = true);
  equation
    when sample(0, 1e-4) then
      begun = time;
    end when;
    1e-3*der(y) = 48*(switched*(if u > (time - begun)*1e4 then 1 else 0) + (1 - switched)*u) - V;
    1e-3*der(V) = y - V/2;
  end Buck;

  model Late "Most of u arrives 40 to 50 ms late"
    input Real u;
    output Real y(start = 0, fixed = true);
    discrete Real a(start = 0, fixed = true), b(start = 0, fixed = true);
  equation
    when sample(0, 0.025) then
      b = pre(a);
      a = u;
    end when;
    0.01*der(y) = 0.1*u + 0.9*b - y;
  end Late;

  model Motor "Its angle acts on its speed as round-off does"
    input Real u;
    output Real y(start = 0, fixed = true), angle(start = 0, fixed = true);
    Real i(start = 0, fixed = true);
  equation
    1.5e-3*der(i) = u - 0.05*i - 0.6*y;
    der(angle) = y;
    der(y) = (0.6*i - 0.1*y)/0.65 + 1e-15*y*sin(1e3*angle);
  end Motor;

  model Ageing "It loses its damping at 1 s"
    input Real u;
    output Real y(start = 0, fixed = true);
    Real x(start = 0, fixed = true);
  equation
    der(x) = y;
    der(y) = 100*(u - x) - (if time < 1 then 5 else -5)*y;
  end Ageing;
end Hidden;
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "Hidden.mo").write_text(MODELS)

    def make(model, K1, K2, u, period, stop_time):
        plant = {"modelica": tmp_path / "Hidden.mo", "model": f"Hidden.{model}"}
        return {
            "plant": plant | {"backend": "embedded", "signals": {"u": "u", "y": "y"}},
            "controller": {"kind": "stabilizing", "input_reference": u, "K1": K1, "K2": K2},
            "sampling": {"period": period},
            "simulation": {"stop_time": stop_time},
        }

    return make


@pytest.mark.slow
def test_a_switched_converter_has_the_limit_of_its_averaged_model(scenario):
    buck = scenario("Buck", 10.0, 1000.0, 0.5, 1e-4, 0.05)
    averaged = kpcosim.margin(buck, {"plant.parameters.switched": 0.0}, max_period=1e-3)
    assert averaged.summary["stability"]["method"] == "linearization"
    limit = averaged.first_unstable_period
    assert limit == pytest.approx(0.406e-3, rel=0.01)
    below, above = (assessed(buck, {"sampling.period": share * limit}) for share in (0.9, 1.1))
    assert (below.verdict, above.verdict, below.method) == ("stable", "unstable", "simulation")


def test_a_hidden_delay_is_unstable_and_not_passive(scenario):
    late = scenario("Late", 0.2, 1.0, 1.0, 1e-3, 2.0)
    stability = assessed(late)
    assert (stability.verdict, stability.method) == ("unstable", "simulation")
    assert "does not respond as its derivatives say" in stability.reason
    summary = kpcosim.check(late).summary
    assert (summary["passive"], summary["linearization"]["passive"]) == (None, False)
    assert summary["linearization"]["points"][0]["method"] == "simulation"
    with pytest.raises(kpcosim.InputError, match="no linear model"):
        kpcosim.linearize(late)


def test_a_plant_that_turns_unstable_by_its_own_clock(scenario):
    ageing = scenario("Ageing", 100.0, 100.0, 0.0, 1e-3, 1.02)
    assert kpcosim.linearize(ageing).closed_loop.poles().real.max() < 1
    assert assessed(ageing).verdict == "unstable"


def test_a_shaft_runs_free(scenario):
    motor = scenario("Motor", 1.0, 1.0, 10.0, 0.01, 20.0)
    motor["plant"]["signals"]["angle"] = "angle"
    linear = kpcosim.linearize(motor)
    assert linear.operating_point["y"] == pytest.approx(10 / (0.6 + 0.05 / 6))
    assert (linear.plant.nstates, linear.plant.output_labels) == (2, ["y[1]"])
    assert assessed(motor).verdict == "stable"
