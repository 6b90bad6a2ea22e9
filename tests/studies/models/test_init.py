"""`init` finds the kind of a plant, its operating point and its time scale, and tries its gains."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import cont2discrete

import kpcosim
from kpcosim.studies.models import first_design

CONVERTER = """
model Plant
  input Real duty;
  output Real vOut(start = 0, fixed = true), iL(start = 0, fixed = true);
equation
  2e-5*der(iL) = {};
  2e-4*der(vOut) = {} - vOut/4;
end Plant;
"""


@pytest.mark.parametrize(
    ("coil", "supplied", "converter", "V"),
    [
        ("12 - (1 - duty)*vOut", "(1 - duty)*iL", "boost", 12 / (1 - 0.424)),
        ("24*duty - vOut", "iL", None, 24 * 0.424),
    ],
)
def test_a_small_converter_gets_its_own_kind_and_gains(tmp_path, coil, supplied, converter, V):
    (tmp_path / "Plant.mo").write_text(CONVERTER.format(coil, supplied))
    path = kpcosim.init(tmp_path / "Plant.mo", out=tmp_path)
    assert tomllib.loads(path.read_text())["controller"].get("converter") == converter
    result = kpcosim.run(path, runs="sampled")
    assert result.summary["stability"]["verdict"] == "stable"
    assert result.summary["stability"]["decay_rate"] > 1 / (2 * 4 * 2e-4)  # the open loop's
    assert result.sampled["V[1]"].iloc[-1] == pytest.approx(V, rel=1e-4)


def test_a_plant_that_no_gains_can_hold_is_said_to_be_so(shell):
    Path("Plant.mo").write_text(
        "model Plant input Real u; output Real y(start = 0.1, fixed = true);\n"
        "equation der(y) = 3*y + u; end Plant;"
    )
    code, _, errors = shell("init", "Plant.mo")
    assert (code, "may not work as it is" in errors) == (0, True)
    assert "WARNING: No gains that were tried work" in Path("Plant.toml").read_text()


def test_the_plant_in_a_package_is_named(shell, monkeypatch):
    plant = CONVERTER.format("24*duty - vOut", "iL")
    Path("Parts.mo").write_text(f"package Parts {plant} end Parts;")
    code, _, errors = shell("init", "Parts.mo")
    assert (code, "is a package" in errors, "It holds Plant." in errors) == (2, True, True)
    assert shell("init", "buck", "--model", "Plant")[0] == 2
    # The search for gains is tested above.
    monkeypatch.setattr(first_design, "step_tests", lambda *_: [])
    assert shell("init", "Parts.mo", "--model", "Parts.Plant")[0] == 0
    assert tomllib.loads(Path("Parts.toml").read_text())["plant"]["model"] == "Parts.Plant"


def test_a_resonant_plant_gets_gains_that_hold_at_twice_the_period(tmp_path):
    (tmp_path / "Plant.mo").write_text(
        "model Plant input Real u; output Real y(start = 0, fixed = true); Real v;\n"
        "equation der(y) = v; der(v) = u - 10*v - 1e4*y; end Plant;"
    )
    written = tomllib.loads(kpcosim.init(tmp_path / "Plant.mo", out=tmp_path).read_text())
    law, delta = written["controller"], 2 * written["sampling"]["period"]
    (above,), below, _ = cont2discrete(([1], [1, 10, 1e4]), delta)
    gain = 2 * delta / (2 * law["K1"] + delta * law["K2"])
    loop = np.convolve(below, [1, gain * law["K2"] - 1, 0])
    loop += np.convolve(above, [1, 0, -1]) * gain / (2 * delta)
    assert abs(np.roots(loop)).max() < 1
