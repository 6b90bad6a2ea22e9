"""The library's models as FMUs of the embedded back end, under stock FMPy."""

import shutil
import subprocess
import sys

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from numpy.testing import assert_allclose

from kpcosim.backends import source
from kpcosim.backends.choice import build_example
from kpcosim.base.resources import MODELICA_LIBRARY
from kpcosim.errors import InputError
from kpcosim.plants.generated_models import build_grid, build_port_hamiltonian
from tests.backends.library import fmu_probe, theory
from tests.backends.library.fmu_probe import scalars, table

CONVERTERS = pytest.mark.parametrize("converter", ["boost", "buck"])


def example(converter):
    return str(build_example(f"{converter.title()}Ring").path)


@pytest.mark.slow
@CONVERTERS
def test_an_example_validates_and_has_the_papers_equations(converter):
    assert validate_fmu(example(converter)) == []
    values = theory.random_grid(converter, 4, theory.RING)
    fmu_probe.check_grid(example(converter), converter, theory.RING, values)


@CONVERTERS
def test_an_example_has_the_values_of_its_scenario(converter):
    variables = fmpy.read_model_description(example(converter)).modelVariables
    starts = {x.name: float(x.start) for x in variables if x.start is not None}
    expected = fmu_probe.as_start_values(theory.shipped_grid(converter), theory.STATES)
    fmu_probe.assert_close(starts, expected, rtol=1e-9)


@CONVERTERS
@pytest.mark.parametrize("interface", ["CoSimulation", "ModelExchange"])
def test_a_bare_example_rests(converter, interface):
    result = fmpy.simulate_fmu(
        example(converter), fmi_type=interface, stop_time=0.1, output_interval=0.01
    )
    assert result["time"][-1] == pytest.approx(0.1)
    for name in theory.STATES:
        assert np.abs(table(result, name) - theory.shipped_grid(converter)[name]).max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("grid", theory.GRIDS, ids=["one node", "tangle"])
def test_a_generated_grid_validates_and_has_the_papers_equations(grid):
    converter, _, lines = grid
    built = build_grid(*grid)
    assert built.backend == "embedded"
    assert validate_fmu(str(built.path)) == []
    fmu_probe.check_grid(built.path, converter, lines, theory.random_grid(*grid))
    assert set(fmu_probe.outputs_and_rates(built.path, {})[1].values()) == {0}


@pytest.mark.parametrize("size", [(1, 1), (3, 2)])
def test_a_port_hamiltonian_plant_has_the_papers_equations(size):
    fmu_probe.check_port_hamiltonian(build_port_hamiltonian(*size).path, *size)


def test_with_no_power_load_any_voltage_will_do():
    values = theory.random_grid("buck", 4, theory.RING)
    values |= {"V": np.array([0.0, -5.0, 1e-3, 0.02]), "load_power": np.array([0, 0, 0, 1e-3])}
    values["I_line"] = np.ones(4)
    fmu_probe.check_grid(example("buck"), "buck", theory.RING, values)


@pytest.mark.parametrize("duty", [0.0, 1.0])
def test_a_black_start_with_a_switch_held_follows_the_closed_form(duty):
    start = scalars({"V_start": [0], "source_voltage": [280], "u": [duty]})
    fmu = str(build_grid("boost", 1, []).path)
    result = fmpy.simulate_fmu(
        fmu, start_values=start, stop_time=0.01, output_interval=1e-3, relative_tolerance=1e-9
    )
    angle = result["time"] / 1e-3  # L and C are both 1e-3
    assert_allclose(result["I[1]"], 280 * (angle if duty else np.sin(angle)), atol=1e-4)
    assert_allclose(result["V[1]"], 280 * (1 - duty) * (1 - np.cos(angle)), atol=1e-4)


@pytest.mark.parametrize(
    "start",
    [{"load_power": [1e5], "u": [1]}, {"load_power": [-10], "V_start": [0]}],
    ids=["drained", "from the start"],
)
def test_a_power_load_at_a_collapsed_voltage_says_so(start):
    log = []
    with pytest.raises(FMICallException):
        fmpy.simulate_fmu(
            str(build_grid("boost", 1, []).path),
            start_values=scalars(start),
            stop_time=0.01,
            logger=lambda *arguments: log.append(arguments[-1].decode()),
        )
    assert "voltage at a power load has collapsed" in " ".join(log)


def test_editing_the_library_changes_the_fmu(tmp_path, monkeypatch):
    original = build_grid("boost", 1, []).path
    library = shutil.copytree(MODELICA_LIBRARY, tmp_path / "Microgrid")
    monkeypatch.setattr(source, "MODELICA_LIBRARY", library)
    assert build_grid("boost", 1, []).path == original

    load = library / "Components" / "ZIPLoad.mo"
    load.write_text(load.read_text().replace("G*p.v + I +", "G*p.v + 3*I +"))
    start = scalars({"load_current": [2], "capacitance": [0.5]})
    for fmu, rate in ((original, -4), (build_grid("boost", 1, []).path, -12)):
        assert fmu_probe.outputs_and_rates(fmu, start)[1]["V[1]"] == pytest.approx(rate, rel=1e-6)


@pytest.mark.slow
def test_a_cached_build_imports_no_modelica_tool():
    build_grid("boost", 1, [])
    code = (
        "import sys; from kpcosim.plants.generated_models import build_grid;"
        "build_grid('boost', 1, []);"
        "print(*{'kpcosim.backends.embedded.frontend', 'OMPython'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


@pytest.mark.parametrize(
    ("build", "arguments", "words"),
    [
        (build_grid, ("buck", 1, [], "OpenModelica"), "Did you mean 'openmodelica'"),
        (build_example, ("Boostring",), "Did you mean 'BoostRing'"),
    ],
)
def test_a_wrong_request_is_refused(build, arguments, words):
    with pytest.raises(InputError, match=words):
        build(*arguments)
