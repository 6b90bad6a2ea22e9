"""Tying signals and parameters to an FMU's variables."""

import pickle

import pytest

from kpcosim.errors import InputError
from kpcosim.fmi.binding import bind
from kpcosim.fmi.description import describe
from kpcosim.fmi.probe import may_feed_through
from tests.fmi import third_party
from tests.fmi.faulty import faulty_fmu

UNITS = {"u": "V", "I": "A", "V": "V", "load_current": "A"}


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return describe(faulty_fmu(tmp_path_factory.mktemp("fmu"), binary="absent"))


def renamed(folder, names):
    def edit(xml):
        for old, new in names.items():
            xml = xml.replace(f'name="{old}"', f'name="{new}"')
        return xml

    return describe(faulty_fmu(folder, binary="absent", edit=edit))


def test_u_comes_first_and_the_start_inputs_are_in_si(small):
    signals = {"V": "V_kV", "banks": "banks", "u": ["u_kV", "u"], "extra": "der(I)"}
    binding = pickle.loads(pickle.dumps(bind(small, signals, {"u_kV": 0.4}, UNITS)))
    assert binding.inputs.columns() == ["u[1]", "u[2]", "banks"]
    assert binding.outputs.columns() == ["V[1]", "extra"]
    assert binding.start_inputs.tolist() == [400.0, 0.0, 1.0]
    assert binding.stepwise == {"banks"}
    assert binding.warnings == (
        "plant.parameters.u_kV is taken in the FMU's unit, kV, which is not the SI unit.",
    )


@pytest.mark.parametrize(
    ("u", "output", "declared"),
    [("u", "y", True), ("u", "I_mA", False), ("load", "y", False), ("tunable", "I_mA", True)],
)
def test_feedthrough_is_what_the_description_does_not_rule_out(small, u, output, declared):
    assert may_feed_through(bind(small, {"u": u, "y": output}, {}, {})).any() == declared


def test_an_fmi_2_array_is_in_the_order_of_its_subscripts(tmp_path):
    matrix = {"L": "M[2, 1]", "C": "M[1, 2]", "R": "M[1, 1]", "G": "M[2, 2]"}
    description = renamed(tmp_path, {"I": "x[10]", "V": "x[2]", **matrix})
    binding = bind(description, {"y": "x"}, {"M": [[1, 2], [3, 4]]}, {})
    assert [channel.variable.name for channel in binding.output_channels] == ["x[2]", "x[10]"]
    given = {setting.variable.name: setting.values for setting in binding.settings.values()}
    assert given == {"M[1, 1]": (1,), "M[1, 2]": (2,), "M[2, 1]": (3,), "M[2, 2]": (4,)}
    with pytest.raises(InputError, match=r"M\[2,1\]: .* is set by plant.parameters.M too"):
        bind(description, {}, {"M": 1, "M[2,1]": 2}, {})


@pytest.mark.parametrize(
    ("signal", "names", "words"),
    [
        ("V", "V_kv", "Did you mean 'V_kV'"),
        ("V", "nothing_alike", "kpcosim inspect"),
        ("V", "I_mA", "'I_mA' is in milliamp, and V is in V"),
        ("V", [], "names no variable"),
        ("V", "u", "is an input or parameter of the FMU"),
        ("u", "V", "is no input of the FMU"),
        ("u", "banks", "sets real numbers"),
        ("u", ["u", "u"], "already set by u"),
        ("load_current", "G", "fixed parameter, which cannot change during a run"),
        ("other", "calculated", "calculated parameter"),
        ("other", ["load", "V"], "is no input of the FMU"),
    ],
)
def test_a_wrong_signal_is_refused_with_its_key(small, signal, names, words):
    with pytest.raises(InputError, match=f"^plant.signals.{signal}: .*{words}"):
        bind(small, {signal: names}, {}, UNITS)


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("riple", 1, "Did you mean 'ripple'"),
        ("calculated", 1, "would change nothing"),
        ("y", 1, "would change nothing"),
        ("time", 1, "FMU's time"),
        ("L", 0, "a value from 1e-09"),
        ("R", float("inf"), "a value from"),
        ("R", 10**400, "a value from"),
        ("R", float("nan"), "a number"),
        ("R", "1", "a number"),
        ("R", True, "a number"),
        ("R", [1, 2], "Write one value"),
        ("R", [[1], 2], "Write one value"),
        ("banks", 1.5, "a whole number"),
        ("banks", 2**31, "a value from"),
        ("closed", 1, "true or false"),
    ],
)
def test_a_wrong_parameter_is_refused_with_its_key(small, name, value, words):
    with pytest.raises(InputError, match=f"^plant.parameters.{name}: .*{words}"):
        bind(small, {}, {name: value}, {})


def test_a_unit_that_cannot_be_read_is_a_warning(tmp_path):
    def edit(xml):
        return xml.replace('unit="milliamp"', 'unit="pu"')

    description = describe(faulty_fmu(tmp_path, binary="absent", edit=edit))
    (warning,) = bind(description, {"I": "I_mA"}, {}, UNITS).warnings
    assert "'pu'" in warning


def test_structural_parameters_size_the_arrays():
    description = describe(third_party.reference("StateSpace", 3))
    binding = bind(description, {"u": "u", "y": "y", "x": ["x[4]"]}, {"m": 2, "n": 4, "r": 1}, {})
    assert (binding.inputs.sizes, binding.outputs.sizes) == ({"u": 2}, {"y": 1, "x": 1})
    with pytest.raises(InputError, match=r"plant.parameters.B: has 2 by 4 values. Write 4 by 2"):
        bind(description, {}, {"m": 2, "n": 4, "B": [[0] * 4] * 2}, {})
    with pytest.raises(InputError, match=r"counts from 1 to y\[3\]"):
        bind(description, {"y": "y[0]"}, {}, {})
