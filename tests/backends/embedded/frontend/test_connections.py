"""Circuits with computed connects, against the Laplacian of the graph that was meant."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kpcosim.errors import InputError
from tests.backends.embedded.driving import model
from tests.backends.embedded.frontend.solving import flat, solved
from tests.backends.embedded.parts import PARTS

START, R = np.array([1.0, 2, 4, 8]), np.array([1.0, 2, 3, 5])
RING = [(1, 2), (2, 3), (3, 4), (4, 1)]
HEAD = (
    """parameter Integer n = 4; Node node[n](v0 = {1, 2, 4, 8}); Resistor r[n](R = {1, 2, 3, 5});"""
)
NEAR = "for k in 1:n loop connect(r[k].p, node[k].p); end for;"
CHAIN = "for k in 1:n - 1 loop connect(r[k].n, node[k + 1].p); end for;"


def far(subscript):
    return f"{NEAR} for k in 1:n loop connect(r[k].n, node[{subscript}].p); end for;"


def last(condition):
    return f"""{NEAR} {CHAIN}
        if {condition} then connect(r[n].n, node[1].p); else connect(r[n].n, node[2].p); end if;"""


OTHER = [*RING[:3], (4, 2)]
CASES = {
    "a table of ends": (
        "parameter Integer ends[n, 2] = [1, 2; 1, 3; 1, 4; 4, 2];",
        """for k in 1:n loop
             connect(r[k].p, node[ends[k, 1]].p); // connect(r[1].p, r[2].p);
             connect(r[k].n,
                     node[ends[k, 2]].p) "a wire; end for;" annotation (Line(points = {{0, 0}}));
           end for;""",
        [(1, 2), (1, 3), (1, 4), (4, 2)],
    ),
    "a constant vector": ("constant Integer to[4] = {2, 3, 4, 1};", far("to[k]"), RING),
    "mod": ("", far("mod(k, n) + 1"), RING),
    "an if expression": ("", far("if k < n then k + 1 else 2"), OTHER),
    "a function": ("", far("next(k)"), RING),
    "a Real parameter": ("parameter Real a = 1.5;", far("mod(integer(k + a) - 1, n) + 1"), RING),
    "arithmetic": ("", far("n + 1 - k"), [(1, 4), (2, 3), (3, 2), (4, 1)]),
    "end": ("", f"{NEAR} {CHAIN} connect(r[end].n, node[end - 2].p);", OTHER),
    "the end of a table": (
        "parameter Integer to[5] = {1, 1, 1, 1, 2};",
        f"{NEAR} {CHAIN} connect(r[end].n, node[to[end]].p);",
        OTHER,
    ),
    "slices": (
        "",
        "connect(r.p, node.p); connect(r[1:3].n, node[2:4].p);connect(r[4].n, node[1].p);",
        RING,
    ),
    "a vector subscript": (
        "",
        "connect(r[:].p, node[:].p); connect(r.n, node[{2, 3, 4, 2}].p);",
        OTHER,
    ),
    "a stride": (
        "",
        f"""{NEAR} connect(r[1:2:3].n, node[2:2:4].p);
                 connect(r[2:2:4].n, node[{{3, 1}}].p);""",
        RING,
    ),
    "a Real condition": ("parameter Real a = 1.5;", last("a > 2"), OTHER),
    "a condition from a vector": ("parameter Boolean on[2] = {true, false};", last("on[1]"), RING),
    "a condition in a loop": (
        "",
        f"""{NEAR} for k in 1:n loop
              if mod(k, n) == 0 then connect(r[k].n, node[2].p);
              elseif k > 0 then connect(r[k].n, node[k + 1].p); end if;
            end for;""",
        OTHER,
    ),
    "two iterators": (
        "parameter Integer D[4, 4] = [0, 1, 0, 0; 0, 0, 1, 0; 0, 0, 0, 1; 0, 1, 0, 0];",
        f"""{NEAR} for k in 1:n, j in 1:n loop
              if D[k, j] == 1 then connect(r[k].n, node[j].p); end if;
            end for;""",
        OTHER,
    ),
}
NEXT = """function next input Integer k; output Integer j;
algorithm j := if k == 4 then 1 else k + 1; end next;"""


def check(found, edges, stem=""):
    D = np.zeros((4, len(edges)))
    for k, (a, b) in enumerate(edges):
        D[:, k] = np.eye(4)[b - 1] - np.eye(4)[a - 1]
    rates = [found[f"der({stem}node[{i}].v)"] for i in range(1, 5)]
    assert_allclose(rates, -D / R @ D.T @ START, atol=1e-12)


@pytest.mark.parametrize("case", CASES)
def test_the_circuit_is_the_one_that_was_written(tmp_path, case):
    declarations, equations, edges = CASES[case]
    check(solved(tmp_path, f"{HEAD} {declarations}\nequation {equations}", PARTS + NEXT), edges)


def test_instances_with_different_tables(tmp_path):
    classes = f"""model Ring {HEAD} parameter Integer to[4] = {{2, 3, 4, 1}};
        equation {far("to[k]")} end Ring;
        model Other extends Ring(to = {{2, 3, 4, 2}}); end Other;"""
    found = solved(tmp_path, "Ring a; Other b[2];", classes + PARTS)
    check(found, RING, "a.")
    check(found, OTHER, "b[2].")


def test_instances_of_different_sizes(tmp_path):
    ladder = f"""model Ladder parameter Integer n = 1; parameter Real v0[n], R[n - 1];
        Node node[n](v0 = v0); Resistor r[n - 1](R = R);
        equation for k in 1:n - 1 loop
          connect(r[k].p, node[k].p); connect(r[k].n, node[k + 1].p); end for; end Ladder;{PARTS}"""
    both = "Ladder a(n = 2, v0 = {0, 1}, R = {1}), b(n = 4, v0 = {1, 2, 4, 8}, R = {1, 2, 3});"
    check(solved(tmp_path, both, ladder), [*RING[:3], (1, 1)], "b.")


def test_a_parameter_that_chooses_a_connect_shapes_the_equations(tmp_path):
    declarations, equations, _ = CASES["a Real condition"]
    assert (
        "a" in flat(tmp_path, model(f"{HEAD} {declarations} equation {equations}", PARTS)).shaping
    )


@pytest.mark.parametrize(
    "equations",
    [last("time > 0.5"), last("node[1].v > 1.5"), far("1 + integer(time)")],
    ids=["a condition on time", "a condition on a state", "a subscript on time"],
)
def test_wires_that_would_move_are_refused(tmp_path, equations):
    with pytest.raises(InputError, match=r"condition can change|known before the run"):
        flat(tmp_path, model(f"{HEAD}\nequation {equations}", PARTS))


def test_a_subscript_outside_its_array(tmp_path):
    text = model(f"{HEAD}\nequation {far('mod(k, n)')}", PARTS)
    with pytest.raises(InputError, match=r"M\.mo:3: .*subscript 0 lies outside 1:4"):
        flat(tmp_path, text)


def test_pins_of_a_subcircuit_and_of_a_plug(tmp_path):
    parts = """connector Plug Pin pin[2]; end Plug;
        model Crossed Plug a, b; Resistor r[2](R = {1, 2});
        equation for k in 1:2 loop
          connect(a.pin[k], r[k].p); connect(r[k].n, b.pin[mod(k, 2) + 1]); end for; end Crossed;"""
    body = """Node node[4](v0 = {1, 2, 4, 8}); Crossed c;
        equation for k in 1:2 loop
          connect(node[k].p, c.a.pin[k]); connect(node[k + 2].p, c.b.pin[k]); end for;"""
    check(solved(tmp_path, body, parts + PARTS), [(1, 4), (2, 3), (1, 1), (1, 1)])


@pytest.mark.parametrize(("present", "wanted"), [("true", -1), ("false", 0)])
def test_a_conditional_component(tmp_path, present, wanted):
    body = f"""parameter Boolean on = {present}; Node node(v0 = 1); Load load if on;
        equation connect(node.p, load.p);"""
    assert solved(tmp_path, body, PARTS)["der(node.v)"] == pytest.approx(wanted)


def test_signals(tmp_path):
    body = """parameter Integer from[3] = {3, 1, 2}; Gain g[3](k = {2, 3, 5}), h[3]; Out y[3];
        equation for k in 1:3 loop
          g[k].u = time; connect(g[from[k]].y, h[k].u); connect(h[k].y, y[k]); end for;"""
    assert_allclose(solved(tmp_path, body, PARTS)["y"], [5, 2, 3])


def test_a_common_ground_by_inner_and_outer(tmp_path):
    body = """model Shunt outer Pin earth; Pin p; Resistor r(R = 2);
          equation connect(p, r.p); connect(r.n, earth); end Shunt;
        inner Pin earth; Ground g; Feed f(V = 6); Shunt s[2];
        equation connect(earth, g.p); connect(f.p, s[1].p); connect(f.p, s[2].p);"""
    assert solved(tmp_path, body, PARTS)["g.p.i"] == pytest.approx(6)


def test_cardinality(tmp_path):
    body = """model Default In u; equation if cardinality(u) == 0 then u = 7; end if; end Default;
        Default open, fed; Gain g(u = 3); equation connect(g.y, fed.u);"""
    found = solved(tmp_path, body, PARTS)
    assert (found["open.u"], found["fed.u"]) == (7, 3)


def test_a_bus_carries_declared_and_undeclared_signals(tmp_path):
    classes = """expandable connector Bus Real v, spare; end Bus;
        model Sender Bus bus; Gain g[3](k = {2, 3, 5}, each u = time);
        equation connect(g[1].y, bus.v); connect(g[2:3].y, bus.cell.i); end Sender;
        model Receiver Bus bus; Gain g; Real v = bus.v;
        equation connect(bus.cell.i[2], g.u); end Receiver;"""
    found = solved(
        tmp_path, "Sender s; Receiver r; equation connect(s.bus, r.bus);", classes + PARTS
    )
    assert (found["r.v"], found["r.g.y"]) == (2, 5)
    assert "r.bus.spare" not in found


def test_a_reference_angle_around_a_loop(tmp_path):
    classes = """record Angle Real gamma; function equalityConstraint input Angle a, b;
          output Real residue[0]; end equalityConstraint; end Angle;
        connector Port Real v; flow Real i; Angle angle; end Port;
        model Line Port p, n; equation Connections.branch(p.angle, n.angle);
          p.angle = n.angle; p.i + n.i = 0; p.i = p.v - n.v; end Line;
        model Supply Port p; parameter Integer rank; equation p.v = rank;
          Connections.potentialRoot(p.angle, rank);
          if Connections.isRoot(p.angle) then p.angle.gamma = 10*rank; end if; end Supply;"""
    body = """Supply a(rank = 3), b(rank = 2); Line one, two;
        equation connect(a.p, one.p); connect(a.p, two.p);
          connect(one.n, b.p); connect(two.n, b.p);"""
    found = solved(tmp_path, body, classes)
    assert (found["a.p.angle.gamma"], found["b.p.i"]) == pytest.approx((20, 2))


ANGLES = """
type Angle extends Real;
  function equalityConstraint input Angle a[:], b[:]; output Real residue[0]; algorithm
  end equalityConstraint;
end Angle;
connector Terminal parameter Integer m = 0; Real v; flow Real i; Angle theta[m]; end Terminal;
model Supply parameter Integer m; Terminal t(m = m); equation Connections.potentialRoot(t.theta);
  if Connections.isRoot(t.theta) then t.theta = fill(7, m); end if; t.v = 6; end Supply;
model Wire parameter Integer m; Terminal p(m = m), n(m = m);
equation Connections.branch(p.theta, n.theta); p.theta = n.theta; p.v - n.v = 2*p.i; p.i = -n.i;
end Wire;
model Sink parameter Integer m; Terminal t(m = m); equation t.v = t.i; end Sink;
"""


@pytest.mark.parametrize("m", [0, 1, 2])
def test_a_reference_angle_that_is_an_array(tmp_path, m):
    body = f"""Supply s(m = {m}); Wire a(m = {m}), b(m = {m}); Sink k(m = {m}); equation
        connect(s.t, a.p); connect(s.t, b.p); connect(a.n, k.t); connect(b.n, k.t);"""
    found = solved(tmp_path, body, ANGLES)
    assert found["k.t.v"] == pytest.approx(3)
    assert list(found["k.t.theta"]) == pytest.approx([7] * m)
