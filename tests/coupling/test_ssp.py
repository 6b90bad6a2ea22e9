"""Reading and writing SSP archives."""

import re
import zipfile

import numpy as np
import pytest
from fmpy.ssp.simulation import simulate_ssp
from fmpy.ssp.ssd import read_ssd, read_ssv
from scipy.linalg import expm

import kpcosim
from kpcosim.errors import InputError
from tests.coupling.plants import COUPLED, run, scenario
from tests.fmi import third_party
from tests.fmi.faulty import X0, A, B, faulty_fmu
from tests.paths import ROOT

pytestmark = pytest.mark.usefixtures("runs_only")

# Two filters. The second gets half the first one's voltage plus 1 V, by way of a connector in mV.
STRUCTURE = """<ssd:SystemStructureDescription version="2.0" name="Cascade"
  xmlns:ssd="http://ssp-standard.org/SSP1/SystemStructureDescription"
  xmlns:ssc="http://ssp-standard.org/SSP1/SystemStructureCommon"
  xmlns:ssv="http://ssp-standard.org/SSP1/SystemStructureParameterValues"
  xmlns:ssm="http://ssp-standard.org/SSP1/SystemStructureParameterMapping">
<ssd:System name="all">
  <ssd:Connectors>
    <ssd:Connector name="command" kind="input"><ssc:Real unit="V"/></ssd:Connector>
    <ssd:Connector name="out" kind="output"><ssc:Real unit="V"/></ssd:Connector>
  </ssd:Connectors>
  <ssd:ParameterBindings>
    <ssd:ParameterBinding source="resources/my%20values.ssv">
      <ssd:ParameterMapping><ssm:ParameterMapping version="2.0">
        <ssm:MappingEntry source="R" target="rear.filter.R">
          <ssc:LinearTransformation factor="2"/>
        </ssm:MappingEntry>
        <ssm:MappingEntry source="G" target="rear.conductance"/>
      </ssm:ParameterMapping></ssd:ParameterMapping>
    </ssd:ParameterBinding>
  </ssd:ParameterBindings>
  <ssd:Elements>
    <ssd:Component name="front" source="resources/three.fmu"/>
    <ssd:System name="rear">
      <ssd:Connectors>
        <ssd:Connector name="in" kind="input"><ssc:Real unit="mV"/></ssd:Connector>
        <ssd:Connector name="out" kind="output"/>
        <ssd:Connector name="conductance" kind="parameter"/>
      </ssd:Connectors>
      <ssd:Elements>
        <ssd:Component name="filter" source="resources/two.fmu">
          <ssd:ParameterBindings><ssd:ParameterBinding><ssd:ParameterValues>
            <ssv:ParameterSet version="2.0" name="inner"><ssv:Parameters>
              <ssv:Parameter name="R"><ssv:Real value="9"/></ssv:Parameter>
              <ssv:Parameter name="load"><ssv:Real value="250" unit="mA"/></ssv:Parameter>
              <ssv:Parameter name="colour"><ssv:String value="red"/></ssv:Parameter>
            </ssv:Parameters></ssv:ParameterSet>
          </ssd:ParameterValues></ssd:ParameterBinding></ssd:ParameterBindings>
        </ssd:Component>
      </ssd:Elements>
      <ssd:Connections>
        <ssd:Connection startElement="filter" startConnector="u_kV" endConnector="in"/>
        <ssd:Connection startElement="filter" startConnector="V_kV" endConnector="out"/>
        <ssd:Connection startConnector="conductance" endElement="filter" endConnector="G"/>
      </ssd:Connections>
    </ssd:System>
  </ssd:Elements>
  <ssd:Connections>
    <ssd:Connection startConnector="command" endElement="front" endConnector="u_kV"/>
    <ssd:Connection startElement="front" startConnector="V" endElement="rear" endConnector="in">
      <ssc:LinearTransformation factor="0.5" offset="1000"/>
    </ssd:Connection>
    <ssd:Connection startElement="rear" startConnector="out" endConnector="out"/>
  </ssd:Connections>
</ssd:System>
</ssd:SystemStructureDescription>"""
VALUES = """<ssv:ParameterSet version="2.0" name="outer"
  xmlns:ssv="http://ssp-standard.org/SSP1/SystemStructureParameterValues"><ssv:Parameters>
  <ssv:Parameter name="R"><ssv:Float64 value="0.15"/></ssv:Parameter>
  <ssv:Parameter name="G"><ssv:Real value="0.8"/></ssv:Parameter>
  <ssv:Parameter name="front.R"><ssv:Real value="7"/></ssv:Parameter>
</ssv:Parameters></ssv:ParameterSet>"""


def cascade(folder, old="", new="", extra=None):
    path = folder / "cascade.ssp"
    assert old in STRUCTURE
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("SystemStructure.ssd", STRUCTURE.replace(old, new))
        archive.writestr("resources/my values.ssv", VALUES)
        archive.write(faulty_fmu(folder, version=3), "resources/three.fmu")
        archive.write(faulty_fmu(folder), "resources/two.fmu")
        if extra:
            archive.writestr(extra, "")
    return {
        "plant": {"ssp": str(path), "signals": {"u": "command", "y": "out"}},
        "sampling": {"period": 1e-4},
        "simulation": {"stop_time": 0.01},
    }


def exact(times, R=0.3):
    both = np.zeros((5, 5))
    both[:2, :2] = A
    both[:2, 4] = B[:, 0]
    both[2:4, 2:4] = [[-1000 * R, -1000], [1000, -800]]
    both[2:4, 1] = 0.5 * B[:, 0]
    both[2:4, 4] = B @ [1.0, 0.25]
    return [(expm(both * t) @ [*X0, *X0, 1])[3] for t in times]


def test_nested_systems_with_units_transformations_and_parameters(tmp_path):
    result = run(cascade(tmp_path))
    rows = result.tables["sampled"]
    assert abs(rows["y[1]"] - exact(rows["time"])).max() < 1e-7
    assert any("ignored: rear.filter.colour" in text for text in result.warnings)


@pytest.mark.parametrize("key", ['parts."rear.filter".parameters.R', "parameters.rear.filter.R"])
def test_the_scenario_sets_a_parameter_over_the_archive(tmp_path, key):
    rows = run(cascade(tmp_path), {f"plant.{key}": 0.6}).tables["sampled"]
    assert abs(rows["y[1]"] - exact(rows["time"], R=0.6)).max() < 1e-7


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('version="2.0" name="Cascade"', 'version="3.0"', "its version is '3.0'"),
        ("resources/two.fmu", "../two.fmu", "'../two.fmu' lies outside the archive"),
        ("resources/two.fmu", "file:///two.fmu", "lies outside the archive"),
        ("resources/two.fmu", "resources/one.fmu", "has no file 'resources/one.fmu'"),
        ("resources/two.fmu", "Two.fmu", "It has 'resources/two.fmu'"),
        ('name="front"', 'name="front" type="text/x-modelica"', "'front' has the type text/x-m"),
        ('Component name="front"', 'SignalDictionaryReference name="bus"', "'bus' is a SignalDi"),
        ('LinearTransformation factor="0.5"', "IntegerMappingTransformation", "IntegerMappingTr"),
        ('unit="mV"', 'unit="mA"', "from 'front.V' to 'rear.in' goes from V to mA"),
        ('startConnector="V" ', 'startConnector="W" ', "'front.W'"),
        ('startConnector="V" ', 'startConnector="V" startIndices="1" ', "no variable 'V[1]'"),
        ('startConnector="V" ', 'startConnector="V" startIndices="0" ', "index 0 on 'front.V'"),
        ('startConnector="V" ', 'startConnector="V" endIndices="1" ', "connector 'rear.in'"),
        ('startConnector="V" ', 'startConnector="u" ', "does not join an output and an input"),
        ("</ssd:SystemStructureDescription>", "", "is not valid XML"),
        ('factor="0.5"', 'factor="half"', "is damaged"),
    ],
)
def test_what_is_not_covered_is_refused_by_name(tmp_path, old, new, words):
    with pytest.raises(InputError, match=f"plant.ssp: .*{re.escape(words)}"):
        run(cascade(tmp_path, old, new))


def test_an_archive_has_the_limits_of_an_fmu(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="leads out of its folder"):
        run(cascade(tmp_path, extra="../note.txt"))
    monkeypatch.setattr("kpcosim.fmi.packing.MOST_BYTES", 1000)
    with pytest.raises(InputError, match="The archive unpacks to"):
        run(cascade(tmp_path))


def test_an_input_behind_a_connector_has_one_source(tmp_path):
    with pytest.raises(InputError, match=r"'front\.u_kV' has two sources"):
        run(cascade(tmp_path), {"plant.signals.more": "front.u_kV"})


def test_inspect(tmp_path):
    result = kpcosim.inspect(cascade(tmp_path)["plant"]["ssp"])
    inputs = {each["name"]: each["start"] for each in result.summary["inputs"]}
    assert result.runnable
    assert list(result.summary["parts"]) == ["front", "rear.filter"]
    assert inputs["rear.filter.load"] == 0.25
    assert "command" in inputs
    assert "rear.filter.u_kV" not in inputs
    assert re.search(r"front\.V +rear\.filter\.u_kV", str(result))


@pytest.mark.parametrize(
    "source",
    [
        COUPLED / "loop.toml",
        pytest.param(ROOT / "examples" / "truck.toml", marks=pytest.mark.slow),
    ],
)
def test_the_plant_comes_back_the_same(tmp_path, source):
    part = "source" if source.stem == "loop" else "converter"
    changes = {f"plant.parts.{part}.parameters.C": 8e-4}
    (path,) = kpcosim.export(source, changes, to="ssp", plant_only=True, out=tmp_path).paths
    read_ssd(path)  # which validates it
    read_ssv(path, "resources/parameters.ssv")
    first = kpcosim.run(source, changes, runs=["sampled"]).tables["sampled"]
    again = {"extends": str(source), "plant": {"ssp": str(path)}}
    assert abs(kpcosim.run(again, runs=["sampled"]).tables["sampled"] - first).max().max() < 1e-9
    assert kpcosim.load_result(tmp_path).paths == [path]


@pytest.mark.slow
def test_a_grid_and_its_part_come_back_by_the_systems_connectors(tmp_path):
    source = COUPLED / "grid-and-part.toml"
    (path,) = kpcosim.export(source, to="ssp", plant_only=True, out=tmp_path).paths
    first = kpcosim.run(source, runs=["sampled"]).tables["sampled"].iloc[0]

    class Held:
        def init(self, samples):
            return None

        def step(self, memory, samples):
            return None, first[["u[1]", "u[2]", "u[3]"]].to_numpy()

    tables = {
        "plant": {"ssp": str(path), "signals": {name: name for name in ("u", "I", "V")}},
        "sampling": {"period": 1e-4},
        "simulation": {"stop_time": 0.01},
    }
    last = kpcosim.run(tables, controller=Held(), runs=["sampled"]).tables["sampled"].iloc[-1]
    assert abs(last - first).drop("time").max() < 1e-5  # it rests, so each value has come along


@pytest.mark.slow
@pytest.mark.parametrize("source", ["buck-droop", "hierarchy"])
def test_the_closed_loop_is_wired_by_name(tmp_path, source):
    result = kpcosim.export(source, to="ssp", out=tmp_path)
    system = read_ssd(result.paths[0]).system
    fed = {(each.endElement, each.endConnector): each for each in system.connections}
    assert fed["grid", "u[1]"].startConnector == "u[1]"
    assert any(each.startConnector == "V[1]" and each.endElement for each in fed.values())
    assert ".ssp" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("connections", "signals", "indices", "wanted"),
    [
        ([["a.y", "b.u"]], {"u": "a.u[2]", "y": "b.y"}, 1, [[1, 1, 3]]),
        ([["a.y[2]", "b.u[1]"], ["a.y[3]", "b.u[2]"]], {"u": "a.u[2]", "y": "b.y"}, 5, [[1, 3, 3]]),
        ([["a.y", "b.u"]], {"u": "a.u[2]", "y": ["a.y", "b.y[3]"]}, 5, [[1, 1, 3, 3]]),
    ],
)
def test_elements_of_fmi_3_arrays_come_back(tmp_path, connections, signals, indices, wanted):
    """Each part passes on its inputs, which start at 1, 2 and 3."""
    part = {"fmu": str(third_party.reference("StateSpace", 3)), "parameters": {"C": 0}}
    tables = scenario({"a": part, "b": part}, connections, signals)
    law = {"kind": "linear", "numerator": [1.0], "denominator": [1.0, 1.0], "measures": "one"}
    tables["plant"]["signals"] = signals | {"one": "a.y[1]"}
    controlled = tables | {"controller": law | {"reference": 1.0}}
    result = kpcosim.export(controlled, to="ssp", plant_only=True, out=tmp_path)
    with zipfile.ZipFile(result.paths[0]) as archive:
        assert archive.read("SystemStructure.ssd").count(b"Indices=") == indices + 1
    assert any("counts them from 1" in text for text in result.warnings)
    again = tables | {"plant": {"ssp": str(result.paths[0]), "signals": {"u": "u", "y": "y"}}}
    assert run(again).tables["sampled"].filter(like="y[").tail(1).to_numpy().tolist() == wanted


@pytest.mark.slow
def test_fmpy_runs_the_closed_loop(tmp_path):
    """Its runner delays each connection by a step, so only the rest is the same as ours.

    From a step of about 13 µs on, that delay makes the cable's resonance at 4.3 kHz grow.
    """
    changes = {"sampling.period": 1e-5, "simulation.stop_time": 2e-3}
    result = kpcosim.export(COUPLED / "chain.toml", changes, to="ssp", out=tmp_path)
    (note,) = [text for text in result.warnings if "delays each connection" in text]
    assert read_ssd(result.paths[0]).system.description == note
    rows = simulate_ssp(result.paths[0], stop_time=0.015, step_size=1e-5)
    assert rows["V[1]"][-1] == pytest.approx(48.0, abs=1e-3)
    assert rows["I[1]"][-1] == pytest.approx(10.042, abs=1e-2)


@pytest.mark.slow
def test_init_writes_a_scenario_that_works(tmp_path):
    chain = COUPLED / "chain.toml"
    (path,) = kpcosim.export(chain, to="ssp", plant_only=True, out=tmp_path / "export").paths
    result = kpcosim.run(kpcosim.init(path, out=tmp_path), runs=["sampled"])
    assert result.summary["stability"]["verdict"] == "stable"
