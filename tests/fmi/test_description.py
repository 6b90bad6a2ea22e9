"""Reading and unpacking an FMU, before any of its code runs."""

import pickle
import struct
import tempfile
import zipfile

import pytest

from kpcosim.errors import InputError
from kpcosim.fmi import packing
from kpcosim.fmi.archive import unpacked
from kpcosim.fmi.description import describe
from tests.fmi import third_party
from tests.fmi.faulty import faulty_fmu

FMI1 = """<fmiModelDescription fmiVersion="1.0" modelName="Old" modelIdentifier="Old" guid="1"
 generationTool="Elder" numberOfContinuousStates="0" numberOfEventIndicators="0"><ModelVariables>
 <ScalarVariable name="u" valueReference="0" causality="input"><Real start="2" unit="V"/>
 </ScalarVariable></ModelVariables></fmiModelDescription>"""


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Where temporary folders go."""
    folder = tmp_path / "scratch" / "inner"
    folder.mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def test_an_openmodelica_fmu_is_described():
    description = pickle.loads(pickle.dumps(describe(third_party.mass_damper())))
    assert description.model_name == "Mass_Damper"
    assert "OpenModelica 1.19" in description.tool
    assert (description.fmi_version, description.interfaces) == ("2.0", ("cs", "me"))
    assert (description.platforms, description.warnings) == (("linux64",), ())
    (mass,) = (variable for variable in description.variables if variable.name == "mass.m")
    assert (mass.type, mass.causality, mass.variability) == ("Real", "parameter", "fixed")
    assert (mass.unit, mass.start, mass.min, mass.max, mass.shape) == ("kg", 1.0, 0.0, None, ())
    assert mass.description == "Mass of the sliding mass"


def test_arrays_and_declared_types_are_described():
    arrays = {v.name: v for v in describe(third_party.reference("StateSpace", 3)).variables}
    assert (arrays["A"].shape, arrays["u"].start) == ((3, 3), (1.0, 2.0, 3.0))
    ball = {v.name: v for v in describe(third_party.reference("BouncingBall", 2)).variables}
    assert ball["g"].unit == "m/s2"  # which only its type declares


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (None, "cannot be read: No such file"),
        (b"", "no FMU, or is damaged"),
        (b"model M end M;", "no FMU, or is damaged"),
        ({"readme.txt": ""}, "no modelDescription.xml"),
        ({"modelDescription.xml": "<fmiModelDescription"}, "cannot be read"),
        ({"modelDescription.xml": "<html/>"}, "cannot be read"),
        ({"modelDescription.xml": '<fmiModelDescription fmiVersion="4.0"/>'}, "version: 4.0"),
    ],
)
def test_a_file_that_is_no_fmu_is_refused(tmp_path, content, words):
    path = tmp_path / "plant.fmu"
    if isinstance(content, bytes):
        path.write_bytes(content)
    elif content:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(*next(iter(content.items())))
    with pytest.raises(InputError, match=words) as caught:
        describe(path)
    assert "plant.fmu" in str(caught.value)


def test_a_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"is a folder"):
        describe(tmp_path)


def test_a_file_that_is_replaced_is_read_again(tmp_path):
    first = describe(faulty_fmu(tmp_path))
    second = describe(faulty_fmu(tmp_path, edit=lambda xml: xml.replace("Faulty", "Other")))
    assert (first.path, second.model_name) == (second.path, "Other")
    with pytest.raises(InputError, match=r"has changed"), unpacked(first):
        pass


def test_fmi_1_is_described_and_refused(tmp_path):
    description = describe(faulty_fmu(tmp_path, edit=lambda _: FMI1))
    assert (description.tool, description.variables[0].start) == ("Elder", 2.0)
    assert "FMI 1.0" in description.obstacle()


def test_scheduled_execution_is_refused(tmp_path):
    description = describe(faulty_fmu(tmp_path, version=3, interfaces=("se",)))
    assert "only scheduled execution" in description.obstacle()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (' derivative="2"', "", "does not say of what"),
        ('name="R"', 'name="L"', "two different variables named 'L'"),
        ('modelIdentifier="faulty"', 'modelIdentifier="../faulty"', "is no file name"),
    ],
)
def test_a_harmful_slip_is_an_obstacle(tmp_path, old, new, words):
    assert words in describe(faulty_fmu(tmp_path, edit=lambda x: x.replace(old, new))).obstacle()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('modelName="Faulty"', 'modelName="Faulty" vendorField="1"'),
        ('unit="A"', 'unit="mA"'),
        ('causality="parameter" variability="fixed"', 'causality="parameter"'),
        ('<Real start="0.5"', '<Real declaredType="Gone" start="0.5"'),
        ('fmiVersion="2.0"', 'fmiVersion="2.0.4"'),
    ],
)
def test_a_harmless_slip_is_a_warning(tmp_path, old, new):
    description = describe(faulty_fmu(tmp_path, edit=lambda xml: xml.replace(old, new)))
    assert description.obstacle() is None
    assert "fails validation" in description.warnings[0]
    assert len(description.variables) == len(describe(faulty_fmu(tmp_path)).variables)


def test_an_fmu_for_another_platform_says_what_it_has_and_what_is_needed():
    description = describe(third_party.windows_only())
    assert "binaries for win64" in description.obstacle()
    assert "binaries/linux64/CoupledClutches.so" in description.obstacle()


def test_the_sources_of_an_openmodelica_fmu_for_windows_are_found():
    """It lists them as "./util/..."."""
    description = describe(third_party.windows_with_sources())
    assert (description.platforms, description.obstacle()) == (("win64",), None)


def test_sources_need_a_compiler(tmp_path, no_compiler):
    description = describe(faulty_fmu(tmp_path, binary="sources"))
    assert description.has_sources
    assert "no C compiler" in description.obstacle()


def test_sources_that_do_not_build_give_the_compilers_message(tmp_path, scratch):
    path = faulty_fmu(tmp_path, binary="sources", files={"sources/faulty.c": "#error no licence"})
    with pytest.raises(InputError, match=r"(?s)do not build.*no licence"), unpacked(describe(path)):
        pass
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("name", ["../out", "resources/../../out", "..\\out", "/out", "C:/out"])
def test_a_path_out_of_the_folder_is_refused_before_anything_is_written(tmp_path, scratch, name):
    name = str(scratch.parent) + name if name.startswith("/") else name
    description = describe(faulty_fmu(tmp_path, files={name: "x"}))
    with pytest.raises(InputError, match=r"leads out of its folder"), unpacked(description):
        pass
    assert list(scratch.parent.rglob("*")) == [scratch]


def test_an_archive_over_the_limit_is_refused_before_anything_is_written(tmp_path, scratch):
    path = faulty_fmu(tmp_path, files={"resources/table": "x"})
    content = bytearray(path.read_bytes())
    stated_size = content.rindex(b"PK\x01\x02") + 24
    struct.pack_into("<I", content, stated_size, packing.MOST_BYTES)
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"limit is 2 GiB"), unpacked(describe(path)):
        pass
    assert not list(scratch.iterdir())


def test_the_folder_goes_whatever_happens(tmp_path, scratch):
    path = faulty_fmu(tmp_path, files={"resources\\table.txt": "a table"})
    with pytest.raises(RuntimeError, match=r"mine"), unpacked(describe(path)) as folder:
        assert (folder / "resources" / "table.txt").read_text() == "a table"
        raise RuntimeError("mine")
    assert not list(scratch.iterdir())

    path.write_bytes(path.read_bytes().replace(b"a table", b"damaged"))
    with pytest.raises(InputError, match=r"damaged"), unpacked(describe(path)):
        pass
    assert not list(scratch.iterdir())
