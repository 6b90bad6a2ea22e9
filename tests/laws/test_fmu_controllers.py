"""A controller as an FMU or as Modelica."""

import numpy as np
import pandas as pd
import pytest

import kpcosim
from kpcosim.plants.fmu import FmuTable
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from tests.paths import REFERENCE
from tests.simulation.agreement import assert_agrees

SHORT = {"simulation.stop_time": 0.02, "events[1].time": 0.002}
LIMITED = """
model Limited "A stiff filter, and a PI law that switches at a limit"
  parameter Real most = 0.5;
  parameter Real fuse = 1e9;
  input Real V[4](each unit = "kV", each start = 0.38);
  output Real u[4](each unit = "V");
  Real e[4](each start = 0, each fixed = true), x[4](each start = 0, each fixed = true);
equation
  for k in 1:4 loop
    1e-5*der(e[k]) = 380 - 1000*V[k] - e[k];
    der(x[k]) = 20*e[k];
    u[k] = 385 + x[k] + (if 0.3*e[k] > most then most else 0.3*e[k]);
  end for;
  assert(time < fuse, "The fuse has blown");
end Limited;
"""


class Limited(kpcosim.Law):
    def init(self, samples):
        return {"e": 0.0, "x": 0.0}

    def rates(self, state, samples):
        return {
            "e": (380 - samples["V"] - state["e"]) / 1e-5,
            "x": 20 * state["e"] + 0 * samples["V"],
        }

    def output(self, state, samples):
        return 385 + state["x"] + np.minimum(0.3 * state["e"], 0.5)


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    (path := tmp_path_factory.mktemp("law") / "Limited.mo").write_text(LIMITED)
    table = {"kind": "fmu", "modelica": path, "model": "Limited", "voltage_reference": 380.0}
    return SHORT | {"controller": table}


@pytest.mark.usefixtures("runs_only")
@pytest.mark.parametrize("rule", ["midpoint", "backward"])
def test_a_law_in_modelica_runs_as_the_same_law_in_python(limited, rule):
    changes = {"controller.discretization": rule}
    fmu = kpcosim.run("buck", limited | changes)
    python = kpcosim.run("buck", SHORT | changes, controller=Limited())
    assert (0.3 * (380 - python.sampled.filter(like="V[")) > 0.5).any(axis=None)
    for name, run in fmu.summary["runs"].items():
        assert run["engine"] == python.summary["runs"][name]["engine"] == "compiled"
        pd.testing.assert_frame_equal(fmu.tables[name], python.tables[name], rtol=1e-7, atol=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("runs_only")
def test_both_loops_give_the_same(limited):
    tables = (
        kpcosim.run("buck", limited | {"simulation.engine": engine}, runs="sampled").sampled
        for engine in ("compiled", "python")
    )
    pd.testing.assert_frame_equal(*tables, rtol=1e-9, atol=1e-8)


@pytest.mark.slow
@pytest.mark.usefixtures("runs_only")
@pytest.mark.parametrize(("period", "verdict"), [(1e-4, "stable"), (3.3e-3, "unstable")])
def test_its_verdict_is_that_of_the_same_law_in_python(period, verdict):
    """Its four integrators of one error leave three neutral modes. The limit is 3.22 ms."""
    slow = SHORT | {"sampling.period": period}
    names = ("buck-modelica", "buck-python")
    fmu, python = (kpcosim.run(n, slow, runs="sampled").summary["stability"] for n in names)
    assert fmu["verdict"] == python["verdict"] == verdict
    assert fmu["decay_rate"] == pytest.approx(python["decay_rate"], rel=1e-5)


@pytest.mark.parametrize("interface", ["me", "cs"])
def test_its_failure_keeps_the_rows_and_gives_its_reason(limited, interface):
    changes = {"controller.parameters.fuse": 0.01, "controller.interface": interface}
    with pytest.warns(RuntimeWarning, match="(?s)controller's FMU failed.*The fuse has blown"):
        result = kpcosim.run("buck", limited | changes, runs="sampled")
    assert result.sampled["time"].iloc[-1] == pytest.approx(0.01, abs=2.1e-4)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"parameters.mots": 1.0}, r"controller.parameters.mots: .*Did you mean 'most'"),
        ({"signals": {"v": "V", "u": "u"}}, r"controller.signals.v: .*Did you mean 'V'"),
        ({"signals": {"V": "V"}}, r"controller.signals.u: is missing"),
        ({"signals": {"V": "V[1]", "u": "u"}}, r"controller.signals.V: must name 4 inputs"),
        ({"signals": {"I": "V", "u": "u"}}, r"controller.signals.I: .*kV"),
    ],
)
def test_a_wrong_table_is_refused(limited, changes, cause):
    with pytest.raises(kpcosim.InputError, match=cause):
        kpcosim.run("buck", limited | {f"controller.{k}": v for k, v in changes.items()})


@pytest.mark.slow
@pytest.mark.usefixtures("runs_only")
def test_our_exported_controller_gives_the_reference_trajectory(tmp_path):
    kpcosim.export("boost", SHORT, to="fmu", out=tmp_path)
    table = {"kind": "fmu", "fmu": tmp_path / "boost_controller.fmu", "voltage_reference": 380.0}
    result = kpcosim.run("boost", {"controller": table}, runs=["sampled", "continuous"])
    assert_agrees(result.sampled, pd.read_csv(REFERENCE / "boost-sampled.csv"), "boost", "sampled")
    assert "no continuous law" in result.summary["left_out"]["continuous"]


def test_other_parameters_do_not_look_for_the_model_again(monkeypatch):
    scenario = read_scenario("buck-modelica")
    experiment, table = assemble(scenario), scenario.located().controller
    design = assemble(read_scenario("buck")).controller.only.design
    loop = design, experiment.plant, experiment.timeline.start
    table.completed(*loop)
    monkeypatch.setattr(FmuTable, "load", lambda *_: pytest.fail("loaded again"))
    other = table.model_copy(update={"parameters": {"ki": 7.0}})
    assert other.completed(*loop).parameters["ki"] == 7.0
