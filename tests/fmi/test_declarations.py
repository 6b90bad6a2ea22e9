"""What an FMU declares or says is respected, and reaches the user."""

import zipfile

import fmpy
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import kpcosim
from kpcosim.errors import InputError
from kpcosim.fmi.description import describe
from tests.fmi import faulty
from tests.fmi.faulty import faulty_fmu
from tests.fmi.loops import STABILIZING, columns, run, scenario
from tests.fmi.plants import hold, interfaces, linear_solution, open_plant, versions
from tests.fmi.test_faults import check_rows

pytestmark = pytest.mark.usefixtures("runs_only")


def declaring(element):
    return lambda xml: xml.replace("<ModelVariables>", f"{element}<ModelVariables>")


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["compiled", "python"])
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (
            "warns",
            'from t = 0.005 s on, so its results may be wrong. It said: "V is frozen at 0.0051"',
        ),
        ("warns_mutely", "It gave no reason."),
    ],
)
def test_warnings_are_counted_and_shown(tmp_path, fault, words, engine):
    source = scenario(faulty_fmu(tmp_path, fault), interface="cs", check_steps=False)
    (warning,) = kpcosim.run(source, {"simulation.engine": engine}, runs="sampled").warnings
    assert "gave 50 warnings" in warning and words in warning


def test_warnings_of_model_exchange_are_shown_for_each_run(tmp_path):
    result = kpcosim.run(scenario(faulty_fmu(tmp_path, "warns_mutely", version=3), stop_time=0.006))
    assert [text.split()[2] for text in result.warnings] == ["sampled", "continuous", "surrogate"]


@versions
@pytest.mark.parametrize(("fault", "words"), [("error", "fuse blew"), ("unlicensed", "licence 7")])
def test_a_reason_in_a_category_of_its_own_is_not_lost(tmp_path, version, fault, words):
    edit = declaring(
        '<LogCategories><Category name="logEvents"/><Category name="trouble"/></LogCategories>'
    )
    result = run(scenario(faulty_fmu(tmp_path, fault, version=version, edit=edit)), runs="sampled")
    assert words in result.message


@interfaces
@versions
def test_the_fmu_starts_at_its_declared_time(tmp_path, version, interface):
    path = faulty_fmu(
        tmp_path, version=version, edit=declaring('<DefaultExperiment startTime="3"/>')
    )
    assert "start time 3 s" in describe(path).warnings[0]
    signals = {"u": "u", "y": "y", "ticks": "ticks"}
    with open_plant(path, interface, signals, {"ripple": 1, "tick": 3.1e-4}) as plant:
        y, ticks = hold(plant, [3], 1e-3, 4)
    current = linear_solution(faulty.A, faulty.B, faulty.X0, [3, 0], 4e-3)[0]
    assert y == pytest.approx(current + np.sin(100 * 3.004), abs=1e-6)
    assert ticks == (12 if interface == "me" else 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "period", "warns"),
    [("ticking", 1e-4, True), ("ticking", 4e-4, False), ("none", 1e-4, False)],
)
def test_a_declared_step_counts_if_the_fmu_keeps_to_it(tmp_path, fault, period, warns):
    edit = declaring('<DefaultExperiment stepSize="2e-4"/>')
    path = faulty_fmu(tmp_path, fault, interfaces=("cs",), edit=edit)
    result = kpcosim.run(scenario(path, period=period, check_steps=False), runs="sampled")
    assert ["fixed steps of 0.0002 s" in text for text in result.warnings] == [True] * warns


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["compiled", "python"])
def test_outputs_that_read_zero_at_first_give_no_kick(tmp_path, engine):
    """y starts at 1. V truly starts at 0, and rises."""
    right, late = (
        kpcosim.run(
            scenario(faulty_fmu(tmp_path, fault, interfaces=("cs",)), check_steps=False),
            {"simulation.engine": engine},
            runs="sampled",
        )
        for fault in ("none", "late")
    )
    assert right.warnings == [] and "gives 0 for y until" in late.warnings[0]
    assert_allclose(late.sampled, right.sampled, atol=1e-3)  # the kick would be 1 in u


def test_the_continuous_run_of_an_output_that_follows_u(tmp_path):
    """K1 u̇ = -K2 (u - 3) - ẏ, with y = I + D u."""
    D, K1, K2 = 4.0, STABILIZING["K1"], STABILIZING["K2"]
    result = kpcosim.run(scenario(faulty_fmu(tmp_path), parameters={"D": D}), runs="continuous")
    loop = np.zeros((4, 4))
    loop[:2, :2], loop[:2, 2] = faulty.A, faulty.B[:, 0]
    loop[2] = (K2 * np.array([0, 0, -1, 3]) - loop[0]) / (K1 + D)
    exact = [expm(loop * t) @ [*faulty.X0, 3, 1] @ [1, 0, D, 0] for t in result.continuous["time"]]
    assert_allclose(columns(result.continuous, "y")[:, 0], exact, atol=1e-6)


def test_a_library_beside_the_binary_is_found(tmp_path):
    result = kpcosim.run(scenario(faulty_fmu(tmp_path, binary="bundled")), runs="sampled")
    check_rows(result.sampled, 101)


def test_a_guess_may_be_improved_by_the_fmu(tmp_path):
    def edit(xml):
        return xml.replace(
            '"19" causality="parameter" variability="fixed"', '"19" initial="approx"'
        )

    source = scenario(faulty_fmu(tmp_path, version=3, edit=edit), parameters={"overruled": 1})
    check_rows(kpcosim.run(source, runs="sampled").sampled, 101)


def test_the_build_configuration_is_that_of_this_platform(tmp_path):
    configurations = "".join(
        f'<BuildConfiguration modelIdentifier="faulty" platform="{platform}"><SourceFileSet>'
        f'<SourceFile name="faulty.c"/><PreprocessorDefinition name="{macro}"/>'
        "</SourceFileSet></BuildConfiguration>"
        for platform, macro in (("x86-other", "THEIRS"), (fmpy.platform_tuple, "OURS"))
    )
    build = f'<fmiBuildDescription fmiVersion="3.0">{configurations}</fmiBuildDescription>'
    path = faulty_fmu(
        tmp_path, version=3, binary="sources", files={"sources/buildDescription.xml": build}
    )
    assert describe(path).capabilities["me"].sources[0].definitions == ("OURS",)


def elf(machine):
    return b"\x7fELF".ljust(18, b"\0") + bytes([machine, 0])


def test_a_binary_for_another_system_gets_advice_that_fits(tmp_path):
    path = faulty_fmu(tmp_path, binary="absent", files={"binaries/win64/faulty.dll": "MZ"})
    with pytest.raises(InputError, match=r"ask its maker to\. As it is, it can run .* on Windows"):
        kpcosim.run(scenario(path))


@pytest.mark.parametrize(
    ("held", "taken"),
    [
        ({"aarch64-linux": 183, "linux64": 62}, "aarch64-linux"),
        ({"linux64": 183}, "linux64"),
        ({"linux64": 62}, None),
    ],
)
def test_fmi_2_binaries_on_arm(tmp_path, monkeypatch, held, taken):
    monkeypatch.setattr(fmpy, "platform_tuple", "aarch64-linux")
    monkeypatch.setattr(fmpy, "platform", "linux64")
    files = {f"binaries/{folder}/faulty.so": elf(machine) for folder, machine in held.items()}
    description = describe(faulty_fmu(tmp_path, binary="absent", files=files))
    if taken:
        assert (description.obstacle(), description.binary("me")) == (
            None,
            f"binaries/{taken}/faulty.so",
        )
    else:
        assert "needs binaries/aarch64-linux/faulty.so" in description.obstacle()
        assert "is for x86_64 processors" in description.obstacle()


def test_a_binary_is_loaded_from_the_folder_that_it_is_in(tmp_path):
    with zipfile.ZipFile(faulty_fmu(tmp_path)) as whole:
        library = whole.read(f"binaries/{fmpy.platform}/faulty{fmpy.sharedLibraryExtension}")
    files = {f"binaries/{fmpy.platform_tuple}/faulty{fmpy.sharedLibraryExtension}": library}
    result = kpcosim.run(
        scenario(faulty_fmu(tmp_path, binary="absent", files=files)), runs="sampled"
    )
    check_rows(result.sampled, 101)
