"""OpenModelica is the judge: of our trajectories, and of what we call a mistake or leave to it."""

import pytest

from kpcosim.backends import openmodelica
from kpcosim.backends.openmodelica_requests import Request
from kpcosim.backends.source import ModelicaSource
from tests.backends.embedded import judge
from tests.backends.embedded.driving import model
from tests.backends.embedded.mistakes import PLAIN_MISTAKES
from tests.backends.embedded.refused import REFUSED
from tests.backends.embedded.test_constructs import BUILT, CLASSES

pytestmark = [pytest.mark.openmodelica, pytest.mark.slow]

NOT_FOR_OMC = {
    "an empty array": "it asks for the value of a parameter that has no elements",
    "a capacitance of zero": "it divides by that zero",
    "a second derivative": "it does not take der(der(y))",
    "an initial equation on a latch": "it finds the start singular",
}


def test_the_models_of_the_tests_run_alike(tmp_path):
    bodies = {case: body for case, (body, _) in BUILT.items() if case not in NOT_FOR_OMC}
    found = judge.differences(tmp_path, bodies, CLASSES, judge.as_an_fmu, intervals=7)
    assert judge.disagreements(found) == {}


def test_random_circuits_and_equations_run_alike(tmp_path):
    assert judge.disagreements(judge.random_differences(tmp_path, range(16))) == {}


def _omc_translates(folder, body):
    """In a session of its own, since some mistakes leave omc unable to go on."""
    (folder / "M.mo").write_text(model(body, CLASSES))
    question = Request("build", "translateModelFMU(M)")
    return openmodelica.ask(ModelicaSource(folder / "M.mo", "M"), [question]).refused is None


@pytest.mark.parametrize("case", PLAIN_MISTAKES)
def test_omc_refuses_each_mistake_too(tmp_path, case):
    body, _ = PLAIN_MISTAKES[case]
    assert not _omc_translates(tmp_path, body)


@pytest.mark.parametrize("case", REFUSED)
def test_omc_takes_what_we_leave_to_it(tmp_path, case):
    body, _ = REFUSED[case]
    assert _omc_translates(tmp_path, body)
