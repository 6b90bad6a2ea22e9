"""What the back end must do with a real OpenModelica. Skipped where there is none."""

import fmpy
import numpy as np
import pytest
from numpy.testing import assert_allclose

from kpcosim.backends import choice as backends
from kpcosim.errors import InputError
from kpcosim.plants.generated_models import build_grid, build_port_hamiltonian
from tests.backends.library import fmu_probe, theory

pytestmark = pytest.mark.openmodelica


@pytest.mark.parametrize("converter", ["boost", "buck"])
def test_an_example_has_the_papers_equations(converter):
    built = backends.build_example(f"{converter.title()}Ring", "openmodelica")
    values = theory.random_grid(converter, 4, theory.RING)
    fmu_probe.check_grid(built.path, converter, theory.RING, values)


@pytest.mark.parametrize("grid", theory.GRIDS, ids=["one node", "tangle"])
def test_a_generated_grid_has_the_papers_equations(grid):
    converter, _, lines = grid
    built = build_grid(*grid, "openmodelica")
    fmu_probe.check_grid(built.path, converter, lines, theory.random_grid(*grid))


def test_a_port_hamiltonian_plant_has_the_papers_equations():
    built = build_port_hamiltonian(3, 2, "openmodelica")
    fmu_probe.check_port_hamiltonian(built.path, 3, 2)


@pytest.mark.parametrize("interface", ["ModelExchange", "CoSimulation"])
def test_a_users_model_is_solved_by_more_than_one_euler_step(lag, interface):
    fmu = str(backends.build_model(lag, "openmodelica").path)
    result = fmpy.simulate_fmu(fmu, fmi_type=interface, stop_time=2, output_interval=0.5)
    assert_allclose(result["y"], 1 - np.exp(-result["time"]), atol=1e-3)


def test_a_model_error_names_its_line(lag):
    lag.path.write_text(lag.path.read_text().replace("u - y", "u - missing"))
    with pytest.raises(InputError, match=r"Lag\.mo:5:.*missing"):
        backends.build_model(lag, "openmodelica")
