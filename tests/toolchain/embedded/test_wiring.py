"""Circuits whose connects Rumoca alone gets wrong, against the exponential of their Laplacian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from kpcosim.errors import InputError
from tests.toolchain.embedded.driving import build, model, opened
from tests.toolchain.embedded.parts import PARTS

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


def spread(edges):
    D = np.zeros((4, len(edges)))
    for k, (a, b) in enumerate(edges):
        D[:, k] = np.eye(4)[b - 1] - np.eye(4)[a - 1]
    return expm(-D / R @ D.T) @ START


def voltages(path, stem=""):
    with opened(path) as fmu:
        fmu.start().step(1.0)
        return [fmu[f"{stem}node[{i}].v"] for i in range(1, 5)]


@pytest.mark.parametrize("case", CASES)
def test_the_circuit_is_the_one_that_was_written(tmp_path, case):
    declarations, equations, edges = CASES[case]
    text = model(f"{HEAD} {declarations}\nequation {equations}", PARTS + NEXT)
    assert_allclose(voltages(build(tmp_path, text)), spread(edges), rtol=1e-6)


RING_CLASS = f"""model Ring {HEAD} parameter Integer to[4] = {{2, 3, 4, 1}};
equation {far("to[k]")} end Ring;"""


def test_inherited_and_repeated_classes(tmp_path):
    text = model("Other a[2];", "model Other extends Ring(to = {2, 3, 4, 2}); end Other;")
    path = build(tmp_path, text + RING_CLASS + PARTS)
    assert_allclose(voltages(path, "a[2]."), spread(OTHER), rtol=1e-6)


def test_instances_with_different_tables_are_refused(tmp_path):
    text = model("Ring a, b(to = {2, 3, 4, 2});", RING_CLASS + PARTS)
    with pytest.raises(InputError, match=r"M\.mo:5: .* this connect.*OpenModelica"):
        build(tmp_path, text)


def test_instances_of_different_sizes(tmp_path):
    ladder = f"""model Ladder parameter Integer n = 1; parameter Real v0[n], R[n - 1];
        Node node[n](v0 = v0); Resistor r[n - 1](R = R);
        equation for k in 1:n - 1 loop
          connect(r[k].p, node[k].p); connect(r[k].n, node[k + 1].p); end for; end Ladder;{PARTS}"""
    both = "Ladder a(n = 2, v0 = {0, 1}, R = {1}), b(n = 4, v0 = {1, 2, 4, 8}, R = {1, 2, 3});"
    path = build(tmp_path, model(both, ladder))
    assert_allclose(voltages(path, "b."), spread([*RING[:3], (1, 1)]), rtol=1e-6)


def test_a_parameter_that_chooses_a_connect_cannot_be_set(tmp_path):
    declarations, equations, _ = CASES["a Real condition"]
    with opened(
        build(tmp_path, model(f"{HEAD} {declarations} equation {equations}", PARTS))
    ) as fmu:
        assert fmu.variables["a"].variability == "constant"


@pytest.mark.parametrize(
    "equations",
    [last("time > 0.5"), last("node[1].v > 1.5"), far("1 + integer(time)")],
    ids=["a condition on time", "a condition on a state", "a subscript on time"],
)
def test_wires_that_would_move_are_refused(tmp_path, equations):
    with pytest.raises(InputError, match="not known before the run"):
        build(tmp_path, model(f"{HEAD}\nequation {equations}", PARTS))


def test_a_subscript_outside_its_array(tmp_path):
    text = model(f"{HEAD}\nequation {far('mod(k, n)')}", PARTS)
    with pytest.raises(InputError, match=r"M\.mo:3: .*subscript 0, which lies outside 1:4"):
        build(tmp_path, text)


def test_pins_of_a_subcircuit_and_of_a_plug(tmp_path):
    parts = """connector Plug Pin pin[2]; end Plug;
        model Crossed Plug a, b; Resistor r[2](R = {1, 2});
        equation for k in 1:2 loop
          connect(a.pin[k], r[k].p); connect(r[k].n, b.pin[mod(k, 2) + 1]); end for; end Crossed;"""
    body = """Node node[4](v0 = {1, 2, 4, 8}); Crossed c;
        equation for k in 1:2 loop
          connect(node[k].p, c.a.pin[k]); connect(node[k + 2].p, c.b.pin[k]); end for;"""
    path = build(tmp_path, model(body, parts + PARTS))
    assert_allclose(voltages(path), spread([(1, 4), (2, 3), (1, 1), (1, 1)]), rtol=1e-6)


@pytest.mark.parametrize(("present", "wanted"), [("true", np.exp(-1)), ("false", 1)])
def test_a_conditional_component(tmp_path, present, wanted):
    body = f"""parameter Boolean on = {present}; Node node(v0 = 1); Load load if on;
        equation connect(node.p, load.p);"""
    with opened(build(tmp_path, model(body, PARTS))) as fmu:
        assert fmu.start().step(1.0)["node.v"] == pytest.approx(wanted)


def test_signals(tmp_path):
    body = """parameter Integer from[3] = {3, 1, 2}; Gain g[3](k = {2, 3, 5}), h[3]; Out y[3];
        equation for k in 1:3 loop
          g[k].u = time; connect(g[from[k]].y, h[k].u); connect(h[k].y, y[k]); end for;"""
    with opened(build(tmp_path, model(body, PARTS))) as fmu:
        assert_allclose(fmu.start().step(1.0)["y"], [5, 2, 3])
