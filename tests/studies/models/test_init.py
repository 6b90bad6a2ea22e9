"""`init` finds the kind of a plant, its operating point and its time scale, and tries its gains."""

import tomllib
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import cont2discrete

import kpcosim
from kpcosim.studies.models import first_design
from tests.fmi.faulty import faulty_fmu

CONVERTER = """
model Plant
  input Real duty;
  output Real vOut(start = 0, fixed = true), iL(start = 0, fixed = true);
equation
  2e-5*der(iL) = {};
  2e-4*der(vOut) = {} - vOut/4;
end Plant;
"""


@pytest.mark.slow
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


@pytest.mark.slow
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
    monkeypatch.setattr(first_design, "_identify", lambda _: None)
    assert shell("init", "Parts.mo", "--model", "Parts.Plant")[0] == 0
    assert tomllib.loads(Path("Parts.toml").read_text())["plant"]["model"] == "Parts.Plant"


@pytest.mark.slow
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


def written_for(folder, declarations, equations):
    (folder / "Plant.mo").write_text(f"model Plant {declarations} equation {equations} end Plant;")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return kpcosim.init(folder / "Plant.mo", out=folder, force=True).read_text()


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


LAG = "input Real u; output Real y; Real x(start = 0, fixed = true);"
TWO_STATES = f"{LAG} Real z(start = 0, fixed = true);"
BUS = "input Real u(start = {}); output Real y(start = 48, fixed = true);"


@pytest.mark.parametrize(
    ("declarations", "equations", "time_constant"),
    [
        (LAG, "y = x + 0.1*u; 2*der(x) = u - x;", 2),
        slow(LAG, "y = x; 3000*der(x) = u - x;", 3000),
        slow(LAG, "y = x; 1e-7*der(x) = u - x;", 1e-7),
        slow(TWO_STATES, "y = x + 0.03*z; 5*der(x) = u - x; 1e-7*der(z) = u - z;", 5),
        slow(TWO_STATES, "y = x; der(x) = z; 0.02*der(z) = u - z;", 0.02),
        slow(TWO_STATES, "y = x; der(z) = x; der(x) = u - 1e6*z;", 1e-3),
        # C V²/P of a bus that runs away from its start, upwards and downwards.
        slow(BUS.format(24), "1e-3*der(y) = u - 1000/y;", 2.3e-3),
        slow(BUS.format(15), "1e-3*der(y) = u - 1000/y;", 2.3e-3),
    ],
)
def test_the_period_suits_the_time_constant(tmp_path, declarations, equations, time_constant):
    period = tomllib.loads(written_for(tmp_path, declarations, equations))["sampling"]["period"]
    assert time_constant / 100 <= period <= time_constant / 5


@pytest.mark.slow
def test_a_cold_cache_gives_what_a_warm_one_does(tmp_path, empty_cache):
    cold, warm = (written_for(tmp_path, LAG, "y = x; 0.5*der(x) = 2*u - x;") for _ in range(2))
    assert cold == warm and tomllib.loads(cold)["sampling"]["period"] == 0.05


def test_a_period_that_was_not_tried_is_not_written(shell, tmp_path):
    code, _, errors = shell("init", faulty_fmu(tmp_path, "error_at_start"), "--out", "mine.toml")
    assert code == 0 and "singular" in errors and "No period was found" in errors
    code, _, errors = shell("run", "mine.toml")
    assert code == 2 and "sampling.period: is missing" in errors


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("buck.cir", "* buck", "is a SPICE circuit"),
        ("buck.txt", "* buck\nL1 a b 1m\n.TRAN 1u 1m\n.END\n", "is a SPICE circuit"),
        ("buck.slx", "PK", "is a model of Simulink"),
        ("buck.pdf", "%PDF", "A plant is an .fmu file, or a Modelica model"),
    ],
)
def test_a_file_of_another_kind_is_named_for_what_it_is(tmp_path, name, text, words):
    (tmp_path / name).write_text(text)
    with pytest.raises(kpcosim.InputError, match=words):
        kpcosim.init(tmp_path / name, out=tmp_path)


def test_an_fmu_for_another_system_gets_no_scenario(shell, tmp_path):
    path = faulty_fmu(tmp_path, binary="absent", files={"binaries/win64/faulty.dll": "MZ"})
    code, _, errors = shell("init", path)
    assert code == 2 and "built for Windows only" in errors
    assert not list(tmp_path.glob("*.toml"))
