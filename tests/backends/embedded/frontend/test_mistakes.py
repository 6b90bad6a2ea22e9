"""What is wrong, or is not covered, is named with its file and line."""

import pytest

from kpcosim.backends.embedded.frontend import flattening
from kpcosim.errors import InputError, NotCoveredError
from tests.backends.embedded.driving import model
from tests.backends.embedded.frontend.solving import flat
from tests.backends.embedded.parts import PARTS

# The fault stands on line 3.
MISTAKES = {
    "Real y; equation\ny = 2 +;": "expected an expression, found ';'",
    'Real y\n"no end;': "a string that is never closed",
    "Real y;\nReal y;": "'y' is declared twice",
    "Real speed;\nReal y = sped;": "'sped' is not declared.*Did you mean 'speed'",
    "Load l(\nr = 2);": "'r' is modified, but Load has no such element. Did you mean 'R'",
    "Load l(R(\nstrat = 2));": "no attribute 'strat'.*'start'",
    "Load l(R = 1,\nR = 2);": "'R' is modified twice",
    "model L = Load(final R = 2); L l(\nR = 3);": r"'R' is final at .*M\.mo:2",
    "Load l[2](\nR = {1, 2, 3});": "3 values for 2 components",
    "Load l[2](\nR = 2*ones(3));": "3 values for 2 components",
    "model A Load l; end A; A a(\nredeclare Feed l);": "'l' is not replaceable",
    "record R Real a; end R; model A R r = R(1); end A; A a(\nr.a = 2);": "its record has a value",
    "inner Real x[3]; A a;\nmodel A outer Real x[2]; end A;": "does not fit the inner one",
    "model A Real x[2]; end A; A a[2](\nx.start = {1, 2});": r"must be Real\[:, :\]",
    "\nTwoPin t;": "the class of 't' is partial",
    "Real x = 2; extends A;\nmodel A Real x = 1; end A;": "the two differ",
    "\nmodel A A a; end A; A a;": "'A' contains itself",
    "\nmodel A extends A; end A; A a;": "'A' extends itself",
    "\nparameter Integer n = size(x, 1); Real x[n];": "depends on itself",
    "\nInteger n = 1.5;": "must be Integer, and is Real",
    "Real y[2]; equation\ny = 1;": r"do not go together: Real\[:\] and Integer",
    "Real y;\nReal z = Load.R;": "'Load.R' is no constant",
    "Real y; equation\ny := 1;": "':=' belongs in an algorithm",
    "Real y; algorithm\nbreak;": "outside a loop",
    "\nrecord R Real x; equation x = 1; end R; R r;": "a record cannot have equations",
    "Load l; Gain g; equation\nconnect(l.p, g.u);": "of different kinds",
    "Load a, b; equation\nconnect(a, b);": "'a' is no connector",
    "Load a[2], b[3]; equation\nconnect(a.p, b.p);": r"sizes \[2\] and \[3\]",
    "function f input Real a; output Real b = a; end f;\nReal y = f(c = 1);": "no input 'c'",
    "\nReal y = Modelica.Constants.pi;": "Standard Library.*Download.*MODELICAPATH",
}
UNCOVERED = {
    "connector C Real p; flow Real m;\nstream Real h; end C; C c;": "stream variables",
    "Real y; equation\ny = previous(y);": "clocks",
    "parameter Integer n(fixed = false);\nReal x[n];": "a size of 'x' that follows from",
    "\nconstant Real time = 3;": "named 'time'",
    "extends Load(\nbreak p);": "'break' in an extends clause",
}


@pytest.mark.parametrize("body", MISTAKES)
def test_a_mistake(tmp_path, monkeypatch, body):
    for variable in ("MODELICAPATH", "OPENMODELICALIBRARY", "OPENMODELICAHOME", "HOME", "APPDATA"):
        monkeypatch.delenv(variable, raising=False)
    with pytest.raises(InputError, match=rf"M\.mo:3: .*{MISTAKES[body]}"):
        flat(tmp_path, model(body, PARTS))


@pytest.mark.parametrize("body", UNCOVERED)
def test_a_construct_that_is_not_covered(tmp_path, body):
    with pytest.raises(NotCoveredError, match=rf"M\.mo:3: .*{UNCOVERED[body]}.*OpenModelica"):
        flat(tmp_path, model(body, PARTS))


def test_deep_nesting_is_a_message(tmp_path):
    with pytest.raises(InputError, match=r"M\.mo:2: .*nested too deeply"):
        flat(tmp_path, model(f"Real y = {'(' * 5000}1{')' * 5000};"))


def test_a_crash_of_the_front_end_exits_2(shell, tmp_path, monkeypatch):
    monkeypatch.setattr(flattening, "translate", lambda node, context: 1 / 0)
    (tmp_path / "M.mo").write_text(model(f"Real y = time; // {tmp_path}"))
    code, _, errors = shell("build", tmp_path / "M.mo", "--backend", "embedded", "--out", tmp_path)
    assert code == 2
    assert "ZeroDivisionError" in errors
    assert "Traceback" not in errors
