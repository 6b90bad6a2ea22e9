"""More small models, as in `cases.py`: higher indices, algorithms, and starts with events."""

from math import cos, e, exp, sin, sqrt

CLASSES = """
function halve input Real x; output Real y; output Integer count;
algorithm y := x; count := 0; while y > 1 loop y := y/2; count := count + 1; end while; end halve;
function root input Real x; output Real y;
algorithm y := x; while true loop y := (y + x/y)/2; if abs(y*y - x) < 1e-13 then break; end if;
end while; end root;
function firstAbove input Real v[:]; input Real x; output Integer k;
algorithm for i in 1:size(v, 1) loop if v[i] > x then k := i; return; end if; end for; k := 0;
end firstAbove;
function search input Real v[:]; input Real x; output Integer k = 1;
algorithm while k <= size(v, 1) and v[k] < x loop k := k + 1; end while; end search;
function countTo input Real x; output Real y = 0;
algorithm while y < x loop y := y + 1; end while; end countTo;
function factorial input Integer n; output Integer y;
algorithm y := if n <= 1 then 1 else n*factorial(n - 1); end factorial;
function isLate input Real t; output Boolean late; algorithm late := t > 0.5; end isLate;
function sine input Real x; output Real y; external "builtin" y = sin(x); end sine;
model Drive extends TwoPin; equation v = sin(time); end Drive;
model Core extends TwoPin; Real flux; equation flux = i + i^3; der(flux) = v; end Core;
model Transformer Pin p1, n1, p2, n2; parameter Real n = 2;
equation p1.v - n1.v = n*(p2.v - n2.v); n*p1.i + p2.i = 0; p1.i + n1.i = 0; p2.i + n2.i = 0;
end Transformer;
"""
FED = "Source s; Ground g; Resistor r;"
FEEDING = "equation connect(s.n, g.p); connect(s.p, r.p);"

BUILT = {
    # Higher indices
    "capacitors in parallel": (
        f"{FED} Capacitor a(C = 1), b(C = 3, v(start = 5, fixed = true)); Real y[2] = {{a.v, a.i}};"
        f"{FEEDING} connect(r.n, a.p); connect(a.p, b.p); connect(a.n, g.p); connect(b.n, g.p);",
        [1 + 4 * exp(-1 / 4), -exp(-1 / 4)],
    ),
    "capacitors in parallel that float, both fixed": (
        f"{FED} Resistor q; Capacitor a(v(start = 5, fixed = true)), b(v(start = 5, fixed = true));"
        f"Real y = a.v; {FEEDING} connect(r.n, a.p); connect(a.p, b.p); connect(a.n, q.p);"
        "connect(b.n, q.p); connect(q.n, g.p);",
        1 + 4 * exp(-1 / 4),
    ),
    "inductors in series around a resistor": (
        f"{FED} Resistor q; Inductor a(L = 1), b(L = 3); Real y[2] = {{a.i, b.v}}; {FEEDING}"
        "connect(r.n, a.p); connect(a.n, q.p); connect(q.n, b.p); connect(b.n, g.p);",
        [(1 - exp(-1 / 2)) / 2, 3 * exp(-1 / 2) / 4],
    ),
    "a star of inductors with an open centre": (
        "Feed f[3](V = {1, 2, 6}); Inductor l[3]; Real y[3] = l.i; equation connect(f.p, l.p);"
        "connect(l[1].n, l[2].n); connect(l[2].n, l[3].n);",
        [-2, -1, 3],
    ),
    "capacitors on both sides of a transformer": (
        f"{FED} Resistor q; Ground h; Transformer t; Capacitor a, b(C = 4); Real y = b.v; {FEEDING}"
        "connect(r.n, a.p); connect(a.n, q.p); connect(q.n, g.p); connect(t.p1, a.p);"
        "connect(t.n1, a.n); connect(t.p2, b.p); connect(t.n2, b.n); connect(b.n, h.p);",
        (1 - exp(-1 / 4)) / 2,
    ),
    "a capacitor across a source": (
        "Drive d; Ground g; Capacitor c(C = 2); Real y = c.i;"
        "equation connect(d.p, c.p); connect(d.n, g.p); connect(c.n, g.p);",
        2 * cos(1),
    ),
    "a saturating inductor in series": (
        "Source s(V = 3); Ground g; Core c; Inductor l; Real y = l.i; equation connect(s.n, g.p);"
        "connect(s.p, c.p); connect(c.n, l.p); connect(l.n, g.p);",
        1,
    ),
    "a prescribed motion": (
        "Real x, v, y; equation x = sin(2*time); der(x) = v; der(v) = y;",
        -4 * sin(2),
    ),
    "two masses on a rod": (
        "Real y(start = 1, fixed = true), x, v(start = 0, fixed = true), w, f;"
        "equation der(y) = v; der(x) = w; der(v) = f - y; 3*der(w) = -f; x = y + 2;",
        cos(1 / 2),
    ),
    "a pendulum with chosen states": (
        "Real y(start = 1e-4, fixed = true, stateSelect = StateSelect.always), z(start = -1), w, f,"
        "v(start = 0, fixed = true, stateSelect = StateSelect.always); equation der(y) = v;"
        "der(z) = w; der(v) = -f*y; der(w) = -f*z - 1; y^2 + z^2 = 1;",
        1e-4 * cos(1),
    ),
    "a derivative of a product": ("Real y(start = 1); equation der(y*y) = 6;", sqrt(7)),
    "one free element of a parameter": (
        "parameter Real a[2](fixed = {true, false}, start = {1, 2}); Real y = sum(a);"
        "initial equation a[2] = 5;",
        6,
    ),
    "a root picked by an alias": (
        "Real z(start = 1), y; equation z = -y; y^2 = 1 + time;",
        -sqrt(2),
    ),
    "a load's lower voltage, picked by an alias outside its loop": (
        "Real shown(start = 0.5) = y, y, i; equation y*i = 3; y = 4 - i;",
        1,
    ),
    "a rest picked by an alias": (
        "Real shown(start = -3) = y, y; equation der(y) = y^2 - 4; initial equation der(y) = 0;",
        -2,
    ),
    "a derivative of a function": ("Real x = 2*time, y = der(sine(x)*time);", 2 * cos(2) + sin(2)),
    "a second derivative": ("Real y(start = 1); equation der(der(y)) = -y;", cos(1)),
    "a capacitance of zero": (
        f"{FED} Resistor q; Capacitor c(C = 0); Real y = c.v; {FEEDING} connect(r.n, q.p);"
        "connect(q.p, c.p); connect(q.n, g.p); connect(c.n, g.p);",
        0.5,
    ),
    # Algorithms
    "an algorithm with events": (
        "Real y, a; algorithm a := 2*time; if a > 1 then a := a - 1; end if; a := 3*a;"
        "equation der(y) = a;",
        1.5,
    ),
    "an algorithm starts from the start values": (
        "Real y[2](start = {4, 5}); algorithm y[1] := y[1] + time;",
        [5, 5],
    ),
    "a ring buffer": (
        "Real y[3](each start = 0); Integer k(start = 0); algorithm when sample(0.1, 0.25) then"
        " k := mod(k, 3) + 1; y[k] := time; end when;",
        [0.85, 0.35, 0.6],
    ),
    "a loop up to a counter": (
        "Real y(start = 0); Integer n(start = 0); algorithm when sample(0.1, 0.25) then n := n + 1;"
        " y := 0; for i in 1:n loop y := y + i; end for; end when;",
        10,
    ),
    "while, with two results": (
        "Real y[2]; Integer n; equation (y[1], n) = halve(12*time); y[2] = n;",
        [0.75, 4],
    ),
    "while with break": ("Real y = root(1 + time);", sqrt(2)),
    "a long loop on a parameter": ("parameter Real p = 499.5; Real y = countTo(p)*time;", 500),
    "return, and a search that must not look past the end": (
        "Real y[3] = {firstAbove({0, 2, 3}, time), search({0, 2}, time), search({0, 2}, 3*time)};",
        [2, 2, 3],
    ),
    "recursion": ("Real y = factorial(10)*time;", 3628800),
    "a subscript that moves": (
        "parameter Real a[2, 3] = [1, 2, 3; 4, 5, 6]; Real y[2];"
        "equation der(y) = a[:, 1 + integer(2.5*time)];",
        [1.8, 4.8],
    ),
    "a Boolean that makes no event": (
        "Boolean a = isLate(time), b = a; Real y; equation der(y) = if b then 2 else 0;",
        1,
    ),
    "discrete equations in branches": (
        "Boolean b; Integer n, m; Real y; equation der(y) = n + (if b then 10 else 0); 2*n = m;"
        "if time < 0.25 then b = true; m = 4; else m = 8; b = false; end if;",
        6,
    ),
    # Starts
    "a discrete value from a steady state": (
        "discrete Real u; Real y(start = 2, fixed = true); initial equation der(y) = 0; equation"
        " der(y) = u - 3*y; when sample(0.5, 1) then u = pre(u) + 3; end when;",
        3 - exp(-1.5),
    ),
    "an initial equation on pre": (
        "Boolean on; Real y = if on then 1 else 0; initial equation pre(on) = true;"
        "equation on = time > 2 or pre(on);",
        1,
    ),
    "an initial equation on a latch": (
        "Boolean on; Real y = if on then 1 else 0; initial equation on = true;"
        "equation on = time > 2 or pre(on);",
        1,
    ),
    "a start value that is not zero chooses the state": (
        "Real y(start = 0), x(start = 5), z(start = 0); equation x = y; y = z;"
        "der(x) + der(y) + der(z) = 3;",
        6,
    ),
    "initial() in an equation": (
        "Real y; initial equation y = der(y); equation der(y) = if initial() then 1 else 2;",
        3,
    ),
    "a whole number from an initial algorithm": (
        "parameter Integer n(fixed = false); Real y = n*time; initial algorithm n := 2; n := 3*n;",
        6,
    ),
    "a derivative that only the start asks for": (
        "Real x, y = 2*x; initial equation der(y) = 2; equation der(x) = x;",
        2 * e,
    ),
    "homotopy picks the root": ("Real y(start = 3); equation 0 = homotopy(y^2 - 4, -y - 1);", -2),
}
