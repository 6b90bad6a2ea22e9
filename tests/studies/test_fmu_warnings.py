"""What an FMU warns of reaches the user from every command that calls it."""

import pytest

import kpcosim
from tests.fmi.faulty import faulty_fmu
from tests.fmi.loops import scenario


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*still creeps")  # once V is frozen, y rises without end
@pytest.mark.parametrize("command", ["margin", "check", "export"])
@pytest.mark.parametrize("fault", ["warns", "none"])
def test_a_plants_warning_is_shown(tmp_path, command, fault):
    source = scenario(faulty_fmu(tmp_path, fault))
    options = {"margin": {"max_period": 1e-4}, "export": {"to": "c", "out": tmp_path / "c"}}
    result = getattr(kpcosim, command)(source, **options.get(command, {}))
    assert any("V is frozen" in text for text in result.warnings) == (fault == "warns")


def test_a_stepped_controllers_warning_is_shown(tmp_path):
    fmu = faulty_fmu(tmp_path, "warns", interfaces=("cs",))
    source = {
        "port_hamiltonian": {"J": 0.0, "R": 2.0, "H": 1.0, "B": [[1.0]]},
        "controller": {"kind": "fmu", "fmu": fmu, "signals": {"y": "u", "u": "y"}},
        "sampling": {"period": 1e-3},
        "simulation": {"stop_time": 0.01},
    }
    assert any("V is frozen" in text for text in kpcosim.check(source).warnings)
