"""Each construct is built right, or refused with its name and line."""

import pytest
from numpy.testing import assert_allclose

from kpcosim.errors import InputError, NotCoveredError
from tests.backends.embedded import cases, dynamics
from tests.backends.embedded.driving import build, model, opened
from tests.backends.embedded.mistakes import LATE_MISTAKES, PLAIN_MISTAKES
from tests.backends.embedded.refused import REFUSED

BUILT = cases.BUILT | dynamics.BUILT
MISTAKES = PLAIN_MISTAKES | LATE_MISTAKES
CLASSES = cases.CLASSES + dynamics.CLASSES


@pytest.fixture(scope="module")
def at_one(tmp_path_factory):
    """All cases as parts of one model, which saves a hundred builds."""
    parts = (
        f"model C{i} {body} end C{i}; C{i} c{i};" for i, (body, _) in enumerate(BUILT.values())
    )
    path = build(tmp_path_factory.mktemp("constructs"), model("\n".join(parts), CLASSES))
    with opened(path) as fmu:
        fmu.start().step(0.25, 4)
        return {case: fmu[f"c{i}.y"] for i, case in enumerate(BUILT)}


@pytest.mark.parametrize("case", BUILT)
def test_built(at_one, case):
    assert_allclose(at_one[case], BUILT[case][1], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("case", REFUSED)
def test_refused(tmp_path, case):
    body, construct = REFUSED[case]
    with pytest.raises(NotCoveredError, match=rf"M\.mo:3: .*({construct}).*OpenModelica"):
        build(tmp_path, model(body, CLASSES))


@pytest.mark.parametrize("case", MISTAKES)
def test_a_mistake_gets_its_line_and_no_advice(tmp_path, case):
    body, cause = MISTAKES[case]
    with pytest.raises(InputError, match=rf"M\.mo:3: .*({cause})") as caught:
        build(tmp_path, model(body, CLASSES))
    assert not isinstance(caught.value, NotCoveredError)
    assert "OpenModelica" not in str(caught.value)


def test_a_model_of_another_name_is_offered(tmp_path):
    with pytest.raises(InputError, match=r"M\.mo:1: .*'Plant' is not declared. The file holds M\."):
        build(tmp_path, model(""), "Plant")


def test_a_refusal_exits_2(shell, tmp_path):
    (tmp_path / "M.mo").write_text(model(REFUSED["a pendulum"][0]))
    code, _, errors = shell("build", tmp_path / "M.mo", "--model", "M", "--backend", "embedded")
    assert code == 2
    assert "M.mo:3" in errors
