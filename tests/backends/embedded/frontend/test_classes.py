"""Look-up, modifiers, redeclarations, records and functions, with values from the specification."""

import pytest
from numpy.testing import assert_allclose

from kpcosim.backends.embedded.system import build_system
from tests.backends.embedded.frontend.solving import flat, solved, values

CLASSES = """
model Load parameter Real R = 1; Real i = 100/R; end Load;
model Heater extends Load(R = 4); parameter Real T = 20; end Heater;
model Stage Load load(R = 10); end Stage;
model Slot replaceable model Part = Load(R = 2); Part part; end Slot;
model Socket replaceable Load load(R = 5) constrainedby Load(R = 25); end Socket;
model Air parameter Real T = 1; end Air;
model Probe outer Air air; Real y = air.T; end Probe;
model Row parameter Real a[3]; parameter Real d; end Row;
model Rows Row c[2](each a = {1, 2, 3}, d = {4, 5}); end Rows;
package Gains constant Real k = 1; constant Real twice = 2*k;
  function scale input Real u; output Real y; algorithm y := k*u; end scale; end Gains;
record Cell Real R = 1; Real C = 2*R; Real table[:] = {R}; end Cell;
record Pair Real a, b; end Pair;
function swap input Pair p; output Pair q; algorithm q := p; q := Pair(q.b, q.a); end swap;
function both input Real x; output Real low = x - 1, high = x + 1; end both;
type Phase = enumeration(a, b, c);
operator record Dual Real re, im;
  encapsulated operator 'constructor' function of import Dual; input Real re, im = 0;
    output Dual z(re = re, im = im); end of; end 'constructor';
  encapsulated operator function '*' import Dual; input Dual u, v; output Dual z;
    algorithm z := Dual(u.re*v.re, u.re*v.im + u.im*v.re); end '*';
end Dual;
"""

# Each gives y at time 1.
CASES = {
    "a dotted modifier": ("Stage s(load.R = 20); Real y = s.load.i;", 5),
    "a dotted start": (
        "model C Real v; equation der(v) = -v; end C; C c(v.start = 7, v.fixed = true);"
        " Real y = c.v;",
        7,
    ),
    "a chain of extends": (
        "model A extends Stage(load(R = 2)); end A; model B extends A(load.R = 4); end B;"
        " model C extends B; end C; C c; Real y = c.load.i;",
        25,
    ),
    "a base class does not see its heir's names": (
        "package P constant Real k = 2; model A Real z = k; end A; end P;"
        " extends P.A; parameter Real k = 9; Real y = z;",
        2,
    ),
    "a short class's modifier is read outside it": (
        "constant Real R = 50; model L = Load(R = R); L l; Real y = l.i;",
        2,
    ),
    "a base class inherited twice": (
        "model A Real y; equation y = 3; end A; model B extends A; end B; extends A; extends B;",
        3,
    ),
    "a redeclared class with a modifier": (
        "Slot s(redeclare model Part = Load(R = 20)); Real y = s.part.i;",
        5,
    ),
    "the original's modifier outlives a redeclaration": (
        "Slot s(redeclare model Part = Heater); Real y = s.part.i;",
        50,
    ),
    "that of an earlier redeclaration does not": (
        "model S = Slot(redeclare replaceable model Part = Heater(T = 1));"
        " S s(redeclare model Part = Heater); Real y = s.part.T;",
        20,
    ),
    "a modifier on a class": ("Slot s(Part(R = 10)); Real y = s.part.i;", 10),
    "a declaration wins over its constraint": ("Socket s; Real y = s.load.i;", 20),
    "a constraint outlives a redeclaration": (
        "Socket s(redeclare Heater load); Real y = s.load.i;",
        4,
    ),
    "a redeclaration as an element": (
        "extends Socket; redeclare Heater load(T = 3); Real y = load.i*load.T;",
        12,
    ),
    "a redeclaration keeps prefixes and sizes": (
        "model A replaceable parameter Real k[2] = {1, 2}; end A;"
        " A a(redeclare Real k = {3, 4}); Real y[integer(a.k[1])] = ones(3);",
        [1, 1, 1],
    ),
    "class extends": (
        "extends Slot; redeclare model extends Part(R = 10) Real p = i*R; end Part;"
        " Real y = part.p + part.i;",
        110,
    ),
    "a redeclared package": (
        "model U replaceable package G = Gains; Real z = G.scale(G.twice); end U;"
        " U u(redeclare package G = Gains(k = 3)), v; Real y[2] = {u.z, v.z};",
        [18, 2],
    ),
    "a function that is redeclared in a package": (
        "package B replaceable function f input Real u; output Real y = u; end f;"
        " model U Real z = f(time); end U; end B; package D extends B;"
        " redeclare function extends f algorithm y := 10*u; end f; end D; D.U u; Real y = u.z;",
        10,
    ),
    "a class that is passed down": (
        "model W replaceable model P = Load; Slot s(redeclare model Part = P); end W;"
        " W w(redeclare model P = Heater(T = 3)); Real y = w.s.part.T;",
        3,
    ),
    "a modified package": (
        "package Q = Gains(k = 3); package R extends Gains(k = 5); end R;"
        " Real y[3] = {Q.twice, R.scale(time), Gains.twice};",
        [6, 5, 2],
    ),
    "imports": (
        "import G = Gains; import Gains.{twice}; import Gains.*; Real y = G.k + twice + scale(4);",
        7,
    ),
    "a function named as a built-in": (
        "function max input Real a, b; output Real c = a + b; end max; Real y = max(time, 2);",
        3,
    ),
    "a function in a type": (
        "type T extends Real; function f output Real y = 4; end f; end T; Real y = T.f();",
        4,
    ),
    "a component named as a built-in": ("Load max; Real y = max(max.i, 2);", 100),
    "the nearest inner": (
        "model Zone inner Air air(T = 2); Probe p; end Zone; inner Air air(T = 5); Probe p;"
        " Zone z(air.T = 9); Real y[2] = {p.y, z.p.y};",
        [5, 9],
    ),
    "inner outer": (
        "model Both inner outer Air air; Probe p; Real y = air.T; end Both; inner Air air(T = 5);"
        " Both b; Real y[2] = {b.y, b.p.y};",
        [5, 1],
    ),
    "a missing inner": ("Probe p; Real y = p.y;", 1),
    "each within each": (
        "Rows r[2](each c(each a = {7, 8, 9}, d = {1, 2}));"
        " Real y[2] = r[2].c[2].a[2:3]*r[2].c[2].d;",
        [16, 18],
    ),
    "an inner each alone": (
        "Rows r[2](c(each a = {7, 8, 9}, d = [1, 2; 3, 4])); Real y = r[2].c[1].a[1]*r[2].c[1].d;",
        21,
    ),
    "an expression for an array of components": (
        "parameter Real r[2] = {1, 2}; Load l[2](R = 10*r); Real y[2] = l.i;",
        [10, 5],
    ),
    "an each that is left out": ("Load l[2](R = 4); Real y[2] = l.i;", [25, 25]),
    "an array class": ("model Two = Load[2](R = {4, 5}); Two t[3]; Real y[2] = t[3].i;", [25, 20]),
    "a subscript on a member of an array": ("Rows r; Real y[2] = r.c.a[3] .* r.c.d;", [12, 15]),
    "a component in a branch that is not taken": (
        "Load l[2](R = {1, 2}); Real y[2] = {if i > 1 then l[i - 1].i else 0 for i in 1:2};",
        [0, 100],
    ),
    "no components": ("Load l[0]; Real y = time + sum(l.i);", 1),
    "a loop over a list": (
        "Real y[3]; equation for i in {3, 1, 2} loop y[i] = i^2; end for;",
        [1, 4, 9],
    ),
    "a loop without a range": ("Real y[2]; equation for i loop y[i] = 2*i; end for;", [2, 4]),
    "an enumeration as a dimension": (
        "Real v[Phase], y = v[Phase.c]; equation for p in Phase loop v[p] = 2*Integer(p); end for;",
        6,
    ),
    "Boolean as a dimension": ("Real v[Boolean] = {3, 4}, y = v[true] - v[false];", 1),
    "the first iterator is the last dimension": (
        "Real A[3, 2] = {i + 10*j for i in 1:2, j in 1:3}, y[2] = A[3, :];",
        [31, 32],
    ),
    "a sum of vectors": ("Real y[2] = sum({i, 1} for i in 1:3);", [6, 3]),
    "a long sum": (f"Real y = 0{' + 3*time - time' * 600};", 1200),
    "a record's constructor": (
        "parameter Cell c = Cell(R = 3, table = {1, 2}); Real y = c.C + size(c.table, 1);",
        8,
    ),
    "a record's value wins over inner modifiers": (
        "model U parameter Cell c(C = 9); end U; parameter Cell d(R = 2); U u(c = d);"
        " Real y = u.c.C;",
        4,
    ),
    "records of different sizes in an array": (
        "model U parameter Cell c; Real s = sum(c.table); end U;"
        " U u[2](c = {Cell(table = {1, 2}), Cell(5)}); Real y[2] = u.s;",
        [3, 5],
    ),
    "an equation of records": ("Pair p; Real y = p.a; equation swap(p) = Pair(2, 3*time);", 3),
    "a choice of records": (
        "Pair p = if time > 2 then Pair(1, 2) else Pair(3, 4); Real y = p.b;",
        4,
    ),
    "arrays of records in a function": (
        "function twice input Pair p[:]; output Pair q[size(p, 1)]; algorithm"
        " for i in 1:size(p, 1) loop q[i] := Pair(2*p[i].a, p[i].b); end for; end twice;"
        " Pair q[2] = twice({Pair(1, 2), Pair(3*time, 4)}); Real y[2] = q.a + q.b;",
        [4, 10],
    ),
    "a skipped output": ("Real y; equation (, y) = both(time);", 2),
    "an operator of a record": ("Dual z = 2*Dual(3, 1)*Dual(time, 5); Real y = z.im;", 32),
    "a function as an argument": (
        "partial function F input Real u; output Real y; end F;"
        " function line extends F; input Real k; algorithm y := k*u; end line;"
        " function twice input F f; input Real u; output Real y = f(f(u)); end twice;"
        " Real y = twice(function line(k = 3*time), 2);",
        18,
    ),
    "a default from a parameter of the model": (
        "parameter Real x = 4; function f = both(x = x); Real y = f();",
        3,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_value(tmp_path, case):
    body, wanted = CASES[case]
    assert_allclose(solved(tmp_path, body, CLASSES)["y"], wanted)


SETTABLE = {
    "through fill": "Load l[2](R = fill(k, 2)); Real y = 100/l[2].i;",
    "through a record": "parameter Cell c(R = k), d = c; Load l(R = d.R); Real y = 100/l.i;",
    "in a table whose size is used": "parameter Real t[:] = k*{1, 2}; Real y = t[end]/size(t, 1);",
    "that chooses between like equations": (
        "Real y; equation if k > 3 then y = 5*time; else y = -time; end if;"
    ),
}
SHAPING = {
    "a component's condition": "Load l if k > 1;",
    "a size": "parameter Integer n = integer(k); Real x[n] = ones(n);",
    "a range": "Real y = sum(x for x in 0:k);",
    "a subscript": "Load l[3]; Real y = l[integer(k)].i;",
    "unlike equations": "Real y; equation if k > 0 then k*der(y) = 1; else y = 0; end if;",
    "fixed": "Real y(fixed = k > 0); equation der(y) = 1;",
}


@pytest.mark.parametrize("case", SETTABLE)
def test_a_parameter_acts_when_it_is_set(tmp_path, case):
    model = flat(tmp_path, f"model M parameter Real k = 2; {SETTABLE[case]} end M; {CLASSES}")
    assert values(model, {"k": 5.0})["y"] == pytest.approx(5)


@pytest.mark.parametrize("case", SHAPING)
def test_a_parameter_that_shapes_the_equations_is_marked(tmp_path, case):
    model = flat(tmp_path, f"model M parameter Real k = 2; {SHAPING[case]} end M; {CLASSES}")
    assert "k" in model.shaping


def test_ports_attributes_and_locks(tmp_path):
    text = """model M
        type Volt = Real(unit = "V", min = 0); connector In = input Volt;
        connector Plug input Real u; output Real y; end Plug; block B In u; end B;
        In u[2] "The feed"; Plug plug; B b; In driven = time;
        final parameter Cell c; Load l(final R = 2), m;
        protected output Real hidden; end M;"""
    declared = flat(tmp_path, text + CLASSES).declarations
    ports = {name: item.port for name, item in declared.items() if item.port}
    assert ports == {"u": "input", "plug.u": "input", "plug.y": "output"}
    assert (declared["u"].unit, declared["u"].description) == ("V", "The feed")
    assert [declared[name].locked for name in ("c.R", "l.R", "m.R")] == [True, True, False]


def test_no_call_or_assert_is_dropped(tmp_path):
    text = """model M
        function check input Real x; algorithm assert(x < 0, "positive"); end check;
        model A equation for i in 1:2 loop if i > 1 then assert(time < i, "late"); end if; end for;
        end A; A a; equation check(time); end M;"""
    checks = build_system(flat(tmp_path, text)).checks
    assert {(x.instance, *x.message) for x in checks} == {("", "positive"), ("a", "late")}
