"""The coupled reference scenarios, in each study."""

import zipfile
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import kpcosim
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from tests.coupling.plants import COUPLED, bit

pytestmark = pytest.mark.usefixtures("runs_only")

CHAIN = COUPLED / "chain.toml"
GRID = COUPLED / "grid-and-part.toml"
BY_CO_SIMULATION = {"plant.interface": "cs"}


def sampled(scenario, overrides=None):
    return kpcosim.run(scenario, overrides, runs=["sampled"])


def errors(result, table):
    """The largest of each column, and how far that column moves."""
    wanted = pd.read_csv(COUPLED / f"{table}-sampled.csv").drop(columns="time")
    return abs(result.tables["sampled"][wanted.columns] - wanted).max(), wanted.max() - wanted.min()


@pytest.mark.parametrize(
    ("name", "table", "allowed", "decay", "limit"),
    [
        ("chain", "chain", 1e-6, 983.95, 159.96e-6),
        ("loop", "loop", 1e-6, 983.14, 158.95e-6),
        pytest.param("grid-and-part", "../mixed", 1e-4, 27.36, 214.2e-6, marks=pytest.mark.slow),
    ],
)
def test_the_tables_and_figures(name, table, allowed, decay, limit):
    result = sampled(COUPLED / f"{name}.toml")
    assert errors(result, table)[0].max() < allowed
    assert not result.warnings
    assert result.summary["stability"]["decay_rate"] == pytest.approx(decay, rel=2e-4)
    found = kpcosim.margin(COUPLED / f"{name}.toml").summary["first_unstable_period"]
    assert found == pytest.approx(limit, rel=3e-4)


@pytest.mark.slow
@pytest.mark.openmodelica
@pytest.mark.parametrize(
    ("name", "interface", "share"),
    [("chain", "me", 1e-6), ("loop", "me", 1e-6), ("chain", "cs", 1e-2), ("loop", "cs", 1e-2)],
)
def test_parts_from_openmodelica(name, interface, share):
    changes = {"plant.backend": "openmodelica", "plant.interface": interface}
    error, swing = errors(sampled(COUPLED / f"{name}.toml", changes), name)
    assert (error / swing).max() < share


@pytest.mark.slow
@pytest.mark.openmodelica
@pytest.mark.parametrize("interface", ["me", "cs"])
def test_a_grid_with_a_drive_from_openmodelica(interface):
    drive = "plant.parts.drive"
    result = sampled(GRID, {f"{drive}.backend": "openmodelica", f"{drive}.interface": interface})
    error, swing = errors(result, "../mixed")
    if interface == "me":
        assert error.max() < 1e-4  # as with the embedded back end
        return
    stated = result.summary["fmu"]["coupling"]["error"]
    for signal in ("I[", "V[", "I_line["):  # the bound is on a signal, with all its elements
        share = error.filter(like=signal).max() / swing.filter(like=signal).max()
        assert share < 1.2 * stated <= 1.2e-3


@pytest.mark.slow
def test_the_grid_and_its_part_run_as_the_grid_alone():
    whole = kpcosim.run("mixed", runs=["continuous"]).tables["continuous"]
    cut = kpcosim.run(GRID, runs=["continuous"]).tables["continuous"]
    assert abs(cut[whole.columns] - whole).max().max() < 1e-4


@pytest.mark.slow
def test_the_rates_of_outputs_in_a_loop():
    wire = {"plant.signals.wire": "cable.i"}
    with (
        assemble(read_scenario(COUPLED / "loop.toml", wire)).opened() as experiment,
        experiment.plant.fmu.open_system() as system,
    ):
        x = system.start_state
        v = system.start_inputs
        dx = np.array([3.0, 5.0, -7.0])
        rates = system.output_rates(0.0, x, v, dx, None).copy()
        assert rates == pytest.approx(system.jacobians(0.0, x, v)[2] @ dx, rel=1e-7)
    # The wire's current is (vC + esr·i − v) / (esr + R).
    assert rates[2] == pytest.approx((5.0 + 0.03 * 3.0 + 7.0) / 0.05, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parts"),
    [("chain", ["cable"]), ("chain", []), ("loop", ["cable"]), ("loop", ["source"]), ("loop", [])],
)
def test_co_simulation_keeps_the_stated_bound(name, parts):
    changes = {f"plant.parts.{part}.interface": "cs" for part in parts} or BY_CO_SIMULATION
    result = sampled(COUPLED / f"{name}.toml", changes)
    error, swing = errors(result, name)
    stated = result.summary["fmu"]["coupling"]["error"]
    assert (error / swing)[["I[1]", "V[1]"]].max() < 1.2 * stated <= 1.2e-3
    assert "coupling" in str(result)


@pytest.mark.slow
def test_a_sweep_varies_a_parts_parameter():
    key = "plant.parts.source.parameters.C"
    table = kpcosim.sweep(CHAIN, {key: [680e-6, 1.5e-3]}, workers=1).tables["sweep"]
    alone = sampled(CHAIN, {key: 1.5e-3}).summary["stability"]["decay_rate"]
    assert list(table["decay_rate"]) == pytest.approx([983.95, alone], rel=1e-4)
    assert abs(alone - 983.95) > 10


def test_the_report_draws_the_parts_and_opens_again(tmp_path):
    result = sampled(CHAIN, {"plant.signals.fed": "load.fed", "plant.signals.cable": "cable.i"})
    rows = result.tables["sampled"]
    assert list(rows["fed"]) == list(rows["cable"])
    assert rows["fed"].iloc[-1] == pytest.approx(900 / (48 - 0.02 * rows["fed"].iloc[-1]))
    result.save(tmp_path / "first")
    page = (
        kpcosim.load_result(tmp_path / "first").save(tmp_path / "again").read_text(encoding="utf-8")
    )
    assert "<title>cable.i → load.fed</title>" in page


@pytest.mark.slow
def test_a_stiff_battery_on_a_bus_is_the_load_that_it_equals():
    """(V − 376 V) / 20 mΩ. Against the grid's droop, that is a loop gain of about 10."""
    short = {"events": None, "simulation.stop_time": 0.01}
    plant = {
        "parts": {"battery": bit("Map", gain=50.0, bias=-50.0 * 376)},
        "connections": [["grid.V[4]", "battery.a"], ["battery.y", "grid.load_current[4]"]],
    }
    cut = sampled("mixed", short | {"plant": plant})
    whole = sampled(
        "mixed", short | {"grid.load_conductance[4]": 50.04, "grid.load_current[4]": -50.0 * 376}
    )
    assert abs(cut.tables["sampled"] - whole.tables["sampled"]).max().max() < 1e-5
    decay = [each.summary["stability"]["decay_rate"] for each in (cut, whole)]
    assert decay[0] == pytest.approx(decay[1], rel=1e-5)


def with_co_simulation_alone(folder, cable="Cable"):
    parts = {}
    for name, model in {"source": "Source", "cable": cable, "load": "Load"}.items():
        (built,) = kpcosim.build(COUPLED / "Parts.mo", f"Parts.{model}", out=folder)
        parts[name] = {"fmu": folder / f"{name}-alone.fmu"}
        with zipfile.ZipFile(built) as old, zipfile.ZipFile(parts[name]["fmu"], "w") as new:
            root = ElementTree.fromstring(old.read("modelDescription.xml"))
            root.remove(root.find("ModelExchange"))
            new.writestr("modelDescription.xml", ElementTree.tostring(root))
            for file in set(old.namelist()) - {"modelDescription.xml"}:
                new.writestr(file, old.read(file))
    return {"plant.parts": parts}


@pytest.mark.slow
def test_the_limit_by_simulation_is_the_samplings_and_not_the_couplings(tmp_path):
    found = kpcosim.margin(CHAIN, with_co_simulation_alone(tmp_path))
    assert found.summary["first_unstable_period"] == pytest.approx(159.96e-6, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["chain", "loop"])
@pytest.mark.parametrize("period", [1.4e-4, 2e-4])
@pytest.mark.filterwarnings("ignore:The sampled run")
def test_only_the_controllers_instability_ends_a_run(tmp_path, name, period):
    """With one coupling step in such a period, the load's voltage collapses within 2 ms."""
    changes = {"sampling.period": period}
    scenario = COUPLED / f"{name}.toml"
    parts = with_co_simulation_alone(tmp_path, "Wire" if name == "loop" else "Cable")
    stepped = sampled(scenario, parts | changes)
    exact = sampled(scenario, changes)
    ends = [each.summary["runs"]["sampled"]["end_time"] for each in (stepped, exact)]
    assert "algebraic" not in stepped.message
    assert ends[0] == pytest.approx(ends[1], abs=2 * period)
    assert (stepped.status == "completed") == (period < 158e-6)


@pytest.mark.slow
def test_parts_run_where_there_is_no_fork(monkeypatch):
    monkeypatch.setattr("kpcosim.host.isolation.CAN_FORK", False)
    assert errors(sampled(CHAIN), "chain")[0].max() < 1e-6
