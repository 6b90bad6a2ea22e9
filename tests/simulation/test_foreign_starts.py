"""A controller that starts from its own values, in a grid that starts at rest."""

import pytest

import kpcosim
from tests.firmware.boards import board

INNER = """
model Inner
  parameter Real x_start = 0, filter_start = 12;
  input Real reference, voltage;
  output Real command;
  Real x(start = x_start, fixed = true), filtered(start = filter_start, fixed = true);
equation
  der(filtered) = 1000*(voltage - filtered);
  der(x) = 50*(reference - filtered);
  command = x;
end Inner;
"""
OUTER = {"kind": "linear", "numerator": [5.0], "denominator": [1.0, 0.0]}


def warnings_of(folder, inner, outer=OUTER, **tables):
    scenario = board(folder) | tables
    del scenario["controller"]
    scenario["controllers"] = {"inner": inner}
    if outer:
        scenario["controllers"]["outer"] = outer | {
            "voltage_reference": 12.0,
            "drives": "voltage_reference",
        }
    with kpcosim.start(scenario) as loop:
        return loop.warnings


def fmu(folder, **keys):
    (folder / "Inner.mo").write_text(INNER, encoding="utf-8")
    signals = {"voltage_reference": "reference", "V": "voltage", "u": "command"}
    source = {"kind": "fmu", "modelica": str(folder / "Inner.mo"), "model": "Inner"}
    return source | {"voltage_reference": 12.0, "signals": signals, **keys}


@pytest.mark.slow
@pytest.mark.parametrize("outer", [OUTER, None], ids=["cascade", "alone"])
@pytest.mark.parametrize("interface", ["me", "cs"])
def test_an_fmu_that_starts_away_from_rest_gets_a_warning(tmp_path, interface, outer):
    def warnings(**parameters):
        return warnings_of(
            tmp_path, fmu(tmp_path, interface=interface, parameters=parameters), outer
        )

    (at_once,) = warnings()
    assert at_once.startswith("controllers.inner starts from its own values")
    assert "u[1] is 0 at t = 0 s, and 12 at rest" in at_once
    (later,) = warnings(x_start=12.0, filter_start=0.0)
    assert "at t = 0.000" in later
    assert warnings(x_start=12.0) == []


@pytest.mark.parametrize(("gain", "count"), [(0.0, 0), (-3.0, 1)])
def test_firmware_as_an_inner_loop(tmp_path, gain, count):
    inner = board(tmp_path)["controller"] | {"parameters": {"block.gains[1]": gain}}
    events = [{"time": 0.0, "load_current": 3.0}]
    warnings = warnings_of(tmp_path, inner, events=events)
    assert len([text for text in warnings if "u[1] is 9 at t = 0 s" in text]) == count
    assert len([text for text in warnings if "away from rest" in text]) == count
