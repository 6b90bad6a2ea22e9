"""A buck converter's law gives volts, and an FMU may take a duty ratio."""

import pytest

import kpcosim

MODEL = """
model Buck
  input Real d(unit = "UNIT", start = FULL*0.1);
  output Real i(unit = "A", start = 10, fixed = true);
  output Real v(unit = "V", start = 27, fixed = true);
equation
  60e-6*der(i) = 270*d/FULL - v;
  1.5e-3*der(v) = i - v/2.7;
end Buck;
"""
GAINS = {"droop": 0.0, "current_kp": 0.7, "current_ki": 100, "voltage_kp": 3, "voltage_ki": 1500}
COMMON = {
    "sampling": {"period": 2e-5},
    "simulation": {"stop_time": 2e-3},
    "events": [{"time": 2e-4, "voltage_reference": 28.0}],
}
LAW = {"kind": "droop", "converter": "buck", "voltage_reference": 27.0, **GAINS}


def own_plant(folder, unit, full, as_part=False):
    file = folder / "Buck.mo"
    file.write_text(MODEL.replace("UNIT", unit).replace("FULL", str(full)))
    source = {"modelica": str(file), "model": "Buck"}
    if as_part:
        return {"parts": {"b": source}, "signals": {"u": "b.d", "I": "b.i", "V": "b.v"}}
    return source | {"signals": {"u": "d", "I": "i", "V": "v"}}


@pytest.mark.parametrize(
    ("unit", "full", "as_part"),
    [("1", 1, False), pytest.param("%", 100, True, marks=pytest.mark.slow)],
)
def test_it_runs_as_the_same_converter_of_a_grid(tmp_path, unit, full, as_part):
    grid = {"converter": "buck", "nodes": 1, "source_voltage": 270.0}
    grid |= {"inductance": 60e-6, "capacitance": 1.5e-3, "load_conductance": 1 / 2.7}
    expected = kpcosim.run(COMMON | {"grid": grid, "controller": LAW}, analyses=False).sampled
    plant = own_plant(tmp_path, unit, full, as_part)
    scenario = COMMON | {"plant": plant, "controller": LAW | {"source_voltage": 270.0}}
    found = kpcosim.run(scenario, analyses=False).sampled
    assert expected["V[1]"].iloc[-1] > 27.5
    for column in ("V[1]", "I[1]", "u[1]"):
        assert found[column].to_numpy() == pytest.approx(expected[column].to_numpy(), rel=1e-6)


def test_it_needs_the_source_voltage(tmp_path):
    scenario = COMMON | {"plant": own_plant(tmp_path, "1", 1), "controller": LAW}
    with pytest.raises(kpcosim.InputError, match=r"duty ratio.*controller\.source_voltage"):
        kpcosim.run(scenario)
