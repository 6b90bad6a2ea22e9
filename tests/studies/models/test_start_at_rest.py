"""The first scenario of a new converter begins at its operating point."""

import tomllib

import pytest

import kpcosim

MODEL = """
model BuckBoost
  input Real d(unit = "1", min = 0, max = 1, start = 0.4);
  output Real i(unit = "A", start = CURRENT, fixed = true);
  output Real v(unit = "V", start = VOLTAGE, fixed = true);
equation
  2e-3*der(i) = 90*d + (1 - d)*v;
  3e-4*der(v) = -(1 - d)*i - v/10;
end BuckBoost;
"""


@pytest.mark.slow
@pytest.mark.parametrize(("start", "stated"), [((0, 0), [10, -60]), ((10, -60), None)])
def test_the_rest_is_stated_unless_the_model_starts_there(tmp_path, start, stated):
    file = tmp_path / "BuckBoost.mo"
    file.write_text(MODEL.replace("CURRENT", str(start[0])).replace("VOLTAGE", str(start[1])))
    scenario = kpcosim.init(file, out=tmp_path / "first.toml")
    initial = tomllib.loads(scenario.read_text()).get("initial", {})
    assert initial.get("x") == pytest.approx(stated)
    first = kpcosim.run(scenario, analyses=False).sampled.iloc[0]
    assert [first["x[1]"], first["x[2]"]] == pytest.approx([10, -60])
