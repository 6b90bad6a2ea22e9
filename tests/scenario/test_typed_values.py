"""A value with a unit gives the very scenario that its plain number gives."""

import pandas as pd
import pytest

import kpcosim
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.extending import merged
from kpcosim.scenario.overrides import parse_value
from kpcosim.scenario.reading import read_scenario
from kpcosim.studies.sweep.cases import cases_of
from tests.fmi.faulty import faulty_fmu
from tests.studies.sweep.support import SHORT, filter_scenario


def resolved(source, overrides):
    return assemble(read_scenario(source, overrides)).scenario


@pytest.mark.parametrize(
    ("name", "key", "typed", "number"),
    [
        ("boost", "grid.inductance", "1.12 mH", 1.12e-3),
        ("boost", "grid.capacitance", "4.7 µF", 4.7e-6),
        ("boost", "grid.capacitance", "[1mF, 2.2mF, 3e-3, '4 mF']", [1e-3, 2.2e-3, 3e-3, 4e-3]),
        ("boost", "grid.line_resistance", "70 mΩ", 0.07),
        ("boost", "grid.line_resistance", "70mOhm", 0.07),
        ("boost", "sampling.period", "100us", 1e-4),
        ("boost", "sampling.period", "1e2\u202fμs", 1e-4),
        ("boost", "sampling.loss_probability", "2 %", 0.02),
        ("boost", "sampling.sensors.I.range", "[−0.05 kA, 50 A]", [-50, 50]),
        ("boost", "simulation.stop_time", "0.05 min", 3),
        ("boost", "simulation.bounds.V", "[300V, 0.5kV]", [300, 500]),
        ("boost", "events[1].time", "250 ms", 0.25),
        ("boost", "events[1].load_power", "0.002 MW", 2000),
        ("boost", "controller.input_limits", "[5%, 95%]", [0.05, 0.95]),
        ("buck", "controller.input_limits", "[0 V, 0.6 kV]", [0, 600]),
    ],
)
def test_a_typed_value_is_its_number(name, key, typed, number):
    assert resolved(name, {key: parse_value(typed)}) == resolved(name, {key: number})


@pytest.mark.parametrize(
    ("name", "key", "typed", "complaint"),
    [
        ("boost", "grid.inductance", "1 mF", "'mF' is of another kind"),
        ("boost", "grid.inductance", "1 mh", "Did you mean 'mH' or 'MH'"),
        ("boost", "grid.inductance", "1m", "Did you mean 'mH'"),
        ("boost", "grid.inductance", "1,5 mH", "decimal mark is a point"),
        ("boost", "grid.inductance", "-1 mH", "not physical"),
        ("boost", "grid.inductance", "1e999 H", "finite"),
        ("boost", "grid.inductance", ["1 mH", "1 mV"], "entry 2"),
        ("boost", "sampling.period", "100 mS", "Did you mean 'ms'"),
        ("boost", "sampling.frequency", "100 rad/s", "another kind"),
        ("boost", "sampling.frequency", "0 Hz", "above 0"),
        ("boost", "sampling.sensors.V.noise", "1 mA", "another kind"),
        ("boost", "events[1].load_power", "1 kA", "another kind"),
        ("boost", "events[1].load_powr", "1 kW", "Did you mean 'load_power'"),
        ("boost", "controller.K1", "1 V", "no unit"),
        ("boost", "controller.input_limits", ["0 V", "1 V"], "another kind"),
        ("buck", "controller.input_limits", ["0 %", "90 %"], "another kind"),
        ("port-hamiltonian", "controller.input_reference", "1 V", "not known"),
    ],
)
def test_a_wrong_unit_names_its_key(name, key, typed, complaint):
    with pytest.raises(kpcosim.InputError, match=complaint) as refusal:
        resolved(name, {key: typed})
    assert f".toml: {key}: " in str(refusal.value)


def test_one_entry_of_a_typed_value():
    typed = {"grid.inductance": "1 mH", "grid.inductance[2]": "5 mH"}
    assert resolved("boost", typed)["grid"]["inductance"] == [1e-3, 5e-3, 1e-3, 1e-3]


def test_frequency_and_period_replace_each_other():
    fast = read_scenario("boost", {"sampling.frequency": "20 kHz"})
    assert assemble(fast).scenario == resolved("boost", {"sampling.period": 5e-5})
    assert fast.changed({"sampling.period": "1 ms"}).tables.sampling.period == 1e-3
    with pytest.raises(kpcosim.InputError, match="Keep one"):
        read_scenario("boost", {"sampling": {"period": 1e-4, "frequency": 1e4}})


@pytest.fixture
def in_millihenry(tmp_path):
    """A filter whose L is declared in mH, and whose u is in kV."""

    def declare(xml):
        return xml.replace('start="0.001" min=', 'unit="mH" start="0.001" min=').replace(
            "</UnitDefinitions>", '<Unit name="mH"/></UnitDefinitions>'
        )

    scenario = filter_scenario(faulty_fmu(tmp_path, edit=declare))
    scenario["plant"]["signals"]["u"] = "u_kV"
    return scenario


def test_an_fmu_takes_values_in_the_units_that_it_declares(in_millihenry):
    typed = {"plant.parameters.L": "470 uH", "controller.input_reference": "500 V"}
    scenario = read_scenario(in_millihenry, typed)
    experiment = assemble(scenario)
    (setting,) = experiment.plant.fmu.binding.settings.values()
    assert setting.values == (0.47,)
    assert experiment.timeline.start["input_reference"].tolist() == [0.5]
    assert cases_of(scenario, {"plant.parameters.L": "1H,2mH"}, 1, 0).values(0) == {
        "plant.parameters.L": 1000
    }
    assert cases_of(scenario, {"plant.parameters.L": "tol:1%"}, 1, 0).drawn[0].nominal == 0.47
    for key, cause in {"L": "another kind", "C": "declares no known unit"}.items():
        with pytest.raises(kpcosim.InputError, match=cause):
            resolved(in_millihenry, {f"plant.parameters.{key}": "1 mF"})


@pytest.mark.parametrize(
    ("key", "given", "values"),
    [
        ("sampling.period", "100us, 0.2 ms,5e-4", [1e-4, 2e-4, 5e-4]),
        ("sampling.period", "log:10us:1ms:3", [1e-5, 1e-4, 1e-3]),
        ("grid.inductance[2]", ["1 mH", 2e-3], [1e-3, 2e-3]),
        ("controller.input_limits", "[0%,90%],[0%,95%]", [[0, 0.9], [0, 0.95]]),
        ("title", "1 kW,2 kW", ["1 kW", "2 kW"]),
    ],
)
def test_a_sweeps_values(key, given, values):
    assert cases_of(read_scenario("boost"), {key: given}, 1, 0).listed == {key: values}


@pytest.mark.parametrize(
    ("vary", "complaint"),
    [
        ({"grid.inductance": "1mH,2mF"}, "another kind"),
        ({"grid.inductance": "lin:1mH:2V:3"}, "another kind"),
        ({"grid.inductance": "1,2,5mH"}, "2 has no unit"),
        ({"grid.capacitance": "4,7 µF"}, "decimal mark"),
        ({"sampling.frequency": "log:1:100kHz:3"}, "1 has no unit"),
        ({"sampling.frequency": "1kHz", "sampling.period": "1ms"}, "Vary one"),
    ],
)
def test_a_sweeps_wrong_units(vary, complaint):
    with pytest.raises(kpcosim.InputError, match=complaint):
        cases_of(read_scenario("boost"), vary, 1, 0)


def test_a_pandas_table_in_a_sweep_over_frequencies_and_in_a_saved_scenario(tmp_path):
    loads = pd.DataFrame({"time (ms)": [0, 20], "load_power[2] (kW)": [0, 1 / 3]})
    loads.to_csv(tmp_path / "loads.csv", index=False)
    vary, options = {"sampling.frequency": "5kHz,10kHz"}, {"runs": "surrogate"}
    swept = kpcosim.sweep("boost", vary, SHORT | {"profiles": [loads]}, workers=1, **options)
    assert swept.cases["sampling.frequency"].tolist() == [5e3, 1e4]
    assert swept.cases["sampling.period"].tolist() == [2e-4, 1e-4]
    filed = kpcosim.run(
        "boost", SHORT | {"profiles": [{"file": tmp_path / "loads.csv"}]}, **options
    )
    assert swept.cases["surrogate.peak_deviation"][1] == filed.merits["surrogate"]["peak_deviation"]
    saved = kpcosim.run(swept.summary["scenario"], {"sampling.period": 1e-4}, **options)
    assert saved.surrogate.equals(filed.surrogate)


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("[" + ".".join(["a"] * 5000) + "]\n", "nested more than"),
        ("x = " + "9" * 5000, "not valid TOML"),
        ("[grid]\ninductance = 1.12 mH\n", "in quotes"),
    ],
    ids=["deep", "long", "unquoted"],
)
def test_a_file_that_is_no_scenario_exits_2(shell, tmp_path, content, complaint):
    (tmp_path / "s.toml").write_text(content)
    code, _, errors = shell("run", "s.toml")
    assert code == 2 and complaint in " ".join(errors.split())


def test_a_variants_frequency_replaces_the_period_of_the_sampling_alone():
    base = {"sampling": {"period": 1e-4}, "plant": {"parameters": {"period": 1, "bits": 8}}}
    variant = {
        "sampling": {"frequency": "20 kHz"},
        "plant": {"parameters": {"frequency": 50, "resolution": 2}},
    }
    both = merged(base, variant)
    assert both["sampling"] == {"frequency": "20 kHz"}
    assert both["plant"]["parameters"] == {"period": 1, "bits": 8, "frequency": 50, "resolution": 2}
    assert merged(both, base)["sampling"] == {"period": 1e-4}
