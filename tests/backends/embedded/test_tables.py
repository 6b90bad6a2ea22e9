"""The standard library's tables, through blocks of our own that call its external functions."""

import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from scipy.io import savemat

from kpcosim.errors import InputError
from tests.backends.embedded.driving import build, model, opened
from tests.backends.embedded.frontend.solving import flat

LINEAR, AKIMA, CONSTANT, FRITSCH_BUTLAND, STEFFEN = 1, 2, 3, 4, 5
HOLD, SLOPE, PERIODIC, NOTHING = 1, 2, 3, 4


def _block(name, kind, opening, reading):
    c_name = f"ModelicaStandardTables_{kind}"
    return f"""model {name}
      class Handle extends ExternalObject;
        function constructor input String file; input Real rows[:, :]; input Integer smooth, beyond;
          input Real start; output Handle h; protected String name = if file == "NoName" then file
          else "load"; external "C" h = {c_name}_init2(file, name, rows, 0, 0, {opening});
        end constructor;
        function destructor input Handle h; external "C" {c_name}_close(h); end destructor;
      end Handle;
      function at input Handle h; input Real u, w; output Real y;
        external "C" y = {c_name}_getValue(h, {reading}); end at;
      parameter String file = "NoName"; parameter Real rows[:, :] = [0, 0; 1, 2; 2, 3; 4, 3];
      parameter Integer smooth = 1, beyond = 2; parameter Real start = 0;
      parameter Handle h = Handle(file, rows, smooth, beyond, start);
      Real u = time, w = 0, y = at(h, u, w), area(start = 0, fixed = true);
    equation der(area) = y; end {name};"""


BLOCKS = (
    _block("Curve", "CombiTable1D", "{2}, 1, smooth, beyond, false", "1, u")
    + _block("Course", "CombiTimeTable", "start, {2}, 1, smooth, beyond, start, 1, false", "1, u")
    + _block("Map", "CombiTable2D", "smooth, beyond, false", "u, w")
)
SPIKE = "[0, 0; 0.5, 0; 0.5, 1e6; 0.500001, 1e6; 0.500001, 0]"
PARABOLA = "[0, 0; 1, 1; 2, 4; 3, 9; 4, 16]"
CASES = {  # each with y at time 1, and its integral where that is of interest
    "between rows": ("Curve c(u = 1.5*time)", 2.5, (1 + 1.125) / 1.5),
    "before the first row": ("Curve c(u = -time)", -2, None),
    "held": (f"Curve c(u = -time, beyond = {HOLD})", 0, None),
    "periodic": (f"Curve c(u = 9*time, beyond = {PERIODIC})", 2, (2 * 9.5 + 1) / 9),
    "steps": (f"Curve c(u = 2.5*time, smooth = {CONSTANT})", 3, 1.4),
    "Akima keeps a parabola": (
        f"Curve c(u = 1.5, rows = {PARABOLA}, smooth = {AKIMA})",
        2.25,
        None,
    ),
    # Halfway along a piece of length 1, its end slopes add an eighth of their difference.
    "Steffen": (f"Curve c(u = 1.5, smooth = {STEFFEN})", 2.5 + 1.5 / 8, None),
    "Fritsch and Butland": (f"Curve c(u = 1.5, smooth = {FRITSCH_BUTLAND})", 2.5 + 4 / 3 / 8, None),
    "a spike in time": (f"Course c(rows = {SPIKE})", 0, 1),
    "a late start": ("Course c(rows = [0, 1; 1, 3], start = 0.5)", 2, 0.75),
    "a sawtooth": (f"Course c(rows = [0, 0; 0.03, 3], beyond = {PERIODIC})", 1, 33 * 0.045 + 0.005),
    "a map": ("Map c(rows = [0, 1, 3, 4; 0, 0, 0, 0; 2, 2, 6, 8], w = 2 + 3*time)", 5, 2),
    "at a constant zero": ("Curve c(rows = [0, 40; 0.5, 50; 1, 54], u = 0)", 40, 40),
    "at a zero within": ("Curve c(rows = [-2, 0; -1, 5; 1, 7; 2, 0], u = 0*time)", 6, 6),
    "steps at a zero": (f"Curve c(rows = [-1, 1; 0, 4; 1, 9], u = 0, smooth = {CONSTANT})", 4, 4),
    "a spline at a zero": (f"Curve c(rows = [-1, 1; 0, 4; 1, 9], u = 0, smooth = {AKIMA})", 4, 4),
    "periodic at a zero": (
        f"Curve c(rows = [-1, 1; 0, 4; 1, 1], u = 0, beyond = {PERIODIC})",
        4,
        4,
    ),
    "in time at a zero": ("Course c(rows = [0, 40; 0.5, 50; 1, 54], u = 0)", 40, 40),
    "a map at two zeros": (
        "Map c(rows = [0, -1, 0, 1; -1, 9, 1, 9; 0, 2, 5, 3; 1, 9, 4, 9], u = 0)",
        5,
        5,
    ),
    "a text file": ('Curve c(file = "load.txt")', 7, 5),
    "a MATLAB file": ('Course c(file = "load.mat")', 4, 2),
}
TEXT = "#1\ndouble other(1,2)\n0 0\ndouble load (3 2) # amperes\n0, 3; 2 {}\n\n# peak\n3\t0\n"


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    (folder / "load.txt").write_text(TEXT.format(11))
    savemat(folder / "load.mat", {"load": np.array([[0, 0], [2, 8]])}, format="4")
    parts = [text.replace(" c(", f" c{i}(") + ";" for i, (text, _, _) in enumerate(CASES.values())]
    parts += [f"Curve short(u = 3*time, beyond = {NOTHING});"]
    parts += [
        "Curve inverse(u = x); Real x, slope = der(c0.y); equation inverse.y = 2.5*min(time, 1);"
    ]
    return build(folder, model("\n".join(parts), BLOCKS))


@pytest.mark.parametrize("case", CASES)
def test_values_and_integrals(tables, case):
    _, value, area = CASES[case]
    with opened(tables) as fmu:
        fmu.start().step(1.0)
        name = f"c{list(CASES).index(case)}"
        assert fmu[f"{name}.y"] == pytest.approx(value, abs=1e-12)
        assert area is None or fmu[f"{name}.area"] == pytest.approx(area, abs=1e-6)


def test_a_table_is_inverted_and_differentiated(tables):
    with opened(tables) as fmu:
        fmu.start().step(1.0)
        assert (fmu["x"], fmu["slope"]) == pytest.approx((1.5, 1.5))


def test_leaving_a_table_that_does_not_extrapolate_is_an_error(tables):
    with opened(tables) as fmu:
        with pytest.raises(FMICallException):
            fmu.start().step(1.5)
        assert "outside the table, from 0 to 4" in fmu.log[-1]


def test_a_changed_file_is_read_again(tmp_path):
    for peak in (11, 5, 11):
        (tmp_path / "load.txt").write_text(TEXT.format(peak))
        with opened(build(tmp_path, model('Curve c(file = "load.txt", u = 2);', BLOCKS))) as fmu:
            assert fmu.start()["c.y"] == peak


def test_a_size_that_a_table_gives_comes_from_the_file_beside_the_model(tmp_path, monkeypatch):
    (tmp_path / "load.txt").write_text(TEXT.format(4))
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "elsewhere" / "load.txt").write_text(TEXT.format(2))
    monkeypatch.chdir(tmp_path / "elsewhere")
    body = 'Curve c(file = "load.txt"); Real x[integer(Curve.at(c.h, 2, 0))];'
    assert flat(tmp_path, model(body, BLOCKS)).declarations["x"].shape == (4,)


@pytest.mark.parametrize(
    ("modifier", "text", "message"),
    [
        ("rows = [0, 0; 2, 1; 1, 2]", "", "must increase, and 1 follows 2"),
        ('file = "none.txt"', "", "'none.txt' is neither"),
        ('file = "load.txt"', "#1\ndouble other(1,2)\n0 0", "holds no table 'load'"),
        ('file = "load.txt"', TEXT.format(""), "5 numbers for 3 rows and 2 columns"),
        ('file = "load.txt"', TEXT.format("five"), "five"),
        ('file = "load.mat"', "no MATLAB file", "cannot be read"),
    ],
)
def test_a_bad_table_is_named(tmp_path, modifier, text, message):
    for name in ("load.txt", "load.mat"):
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=rf"M\.mo:\d+: .*{message}"):
        build(tmp_path, model(f"Curve c({modifier});", BLOCKS))
