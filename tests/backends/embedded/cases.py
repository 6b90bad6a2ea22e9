"""Small models of each construct that is covered, with `y` at time 1, in closed form."""

from math import atan2, cos, cosh, e, exp, log, pi, sin, sqrt, tanh

from tests.backends.embedded.parts import PARTS

CLASSES = (
    PARTS
    + """
model Decay parameter Real k = 1, x0 = 1; Real x(start = x0, fixed = true);
equation der(x) = -k*x; end Decay;
model Faster extends Decay(k = 2); end Faster;
model Holder parameter Real k = 5; replaceable Decay d(k = 2*k); end Holder;
model Shadow parameter Real k = 3; Decay d(k = k/3, x0 = k); end Shadow;
model Ambient parameter Real k = 1; end Ambient;
model Exposed outer Ambient air; Real x(start = 1, fixed = true);
equation der(x) = -air.k*x; end Exposed;
model Sized parameter Integer n = 1; parameter Real k[n] = ones(n); Real x[n](each start = 1);
equation for i in 1:n loop der(x[i]) = -k[i]*x[i]; end for; end Sized;
model Choice parameter Boolean fast = false; parameter Real a = 0; Real x(start = 1);
equation if fast or a > 1 then der(x) = -2*x; else der(x) = -x; end if; end Choice;
record Data parameter Real a = 1; parameter Real b = 2*a; end Data;
package Values constant Real c = 3; constant Real v[2] = {4, 5};
  package Inside constant Real c = 7; constant Real d = 2*c; end Inside; end Values;
type Kind = enumeration(low, middle, high);
type Level = Real(start = 3, unit = "V");
function line input Real x; input Real slope = 2; input Real offset = slope + 1; output Real y;
algorithm y := slope*x + offset; end line;
function horner input Real c[:]; input Real x; output Real y;
algorithm y := 0; for i in 1:size(c, 1) loop y := y*x + c[i]; end for; end horner;
function clip input Real x; output Real y;
algorithm y := x; if x > 0.5 then y := 0.5; elseif x < 0 then y := 0; end if; end clip;
function native input Real x; output Real y; external "C" y = native(x); end native;
"""
)
X = "Real y(start = 1, fixed = true);"
X3 = "Real y[3](each start = 1, each fixed = true);"
RATES = [exp(-1), exp(-2), exp(-3)]

BUILT = {
    # Classes
    "a modifier on a base class": ("Faster d(x0 = 3); Real y = d.x;", 3 * exp(-2)),
    "an outer modifier wins": ("Holder h(k = 9, d(k = 3)); Real y = h.d.x;", exp(-3)),
    "a name in a modifier is the outer one": ("Shadow s(k = 6); Real y = s.d.x;", 6 * exp(-2)),
    "a modifier passes its own name": (
        "parameter Real k = 2; Decay d(k = k); Real y = d.x;",
        exp(-2),
    ),
    "inner and outer": ("inner Ambient air(k = 2); Exposed a; Real y = a.x;", exp(-2)),
    "a record of parameters": ("parameter Data d(a = 4); Real y = d.b*time;", 8),
    "a record passed on": ("parameter Data c(a = 4); parameter Data d = c; Real y = d.b*time;", 8),
    "package constants": ("Real y = Values.c + Values.v[2]*time + Values.Inside.d;", 22),
    "an import": ("import Values.Inside.c; Real y = c*time;", 7),
    "a type's start": ("Level y; equation der(y) = -y;", 3 / e),
    "an enumeration": (
        "parameter Kind k = Kind.middle; Real y = if k == Kind.middle then time else Integer(k);",
        1,
    ),
    "an array of components": ("Decay d[3](k = {1, 2, 3}); Real y[3] = d.x;", RATES),
    "an array of components, by a slice": (
        "parameter Real k[4] = {9, 1, 2, 3}; Decay d[3](k = k[2:4]); Real y[3] = d.x;",
        RATES,
    ),
    "an array of components, by a column": (
        "parameter Real k[3, 2] = [9, 1; 9, 2; 9, 3]; Decay d[3](k = k[:, 2]); Real y[3] = d.x;",
        RATES,
    ),
    "an array of components, by a comprehension": (
        "Decay d[3](k = {i for i in 1:3}); Real y[3] = d.x;",
        RATES,
    ),
    "a matrix of components": (
        "Decay d[2, 2](k = [1, 2; 3, 4]); Real y[3] = {d[1, 1].x, d[1, 2].x, d[2, 1].x};",
        RATES,
    ),
    "each on arrays in an array": (
        "Sized s[2](each n = 2, each k = {1, 2}); Real y[2] = {s[2].x[1], s[1].x[2]};",
        RATES[:2],
    ),
    "a branch for each instance": (
        "Choice c[3](fast = {false, true, false}, a = {0, 0, 2}); Real y[3] = c.x;",
        [exp(-1), exp(-2), exp(-2)],
    ),
    "a member by a computed subscript": (
        "parameter Integer p[3] = {3, 1, 2}; Decay d[3](k = {2, 3, 1}); Real y[3];"
        "equation for i in 1:3 loop y[i] = d[p[i]].x; end for;",
        RATES,
    ),
    "a member by mod": (
        "Decay d[3](k = {3, 1, 2}); Real y[3];"
        "equation for i in 1:3 loop y[i] = d[mod(i, 3) + 1].x; end for;",
        RATES,
    ),
    "a sum over components": ("Decay d[3](k = {1, 2, 3}); Real y = sum(d.x);", sum(RATES)),
    "a sum over some components": (
        "Decay d[3](k = {1, 2, 3}); Real y = sum(d[2:3].x);",
        sum(RATES[1:]),
    ),
    "a reduction over components": (
        "Decay d[3](k = {1, 2, 3}); Real y = sum(d[i].x for i in 1:2);",
        sum(RATES[:2]),
    ),
    "starts for an array of components": (
        "parameter Real v[3] = {2,4,6}; Decay d[3](x(start = v/2)); Real y[3] = d.x;",
        [exp(-1) * k for k in (1, 2, 3)],
    ),
    "an array of components, by a vector subscript": (
        "parameter Real v[3] = {3,1,2}; Decay d[3](k = v[{2,3,1}]); Real y[3] = d.x;",
        RATES,
    ),
    "an array of components, by a stride": (
        "parameter Real v[5] = {1,9,2,9,3}; Decay d[3](k = v[1:2:5]); Real y[3] = d.x;",
        RATES,
    ),
    "a modifier through an array of components": (
        "Holder h[3](d(k = {1,2,3})); Real y[3] = h.d.x;",
        RATES,
    ),
    "an array of records": (
        "parameter Data p[3](a = {.5,1,1.5}); Decay d[3](k = p.b); Real y[3] = d.x;",
        RATES,
    ),
    "inputs bound in an array of components": (
        "Gain g[3](k = {1,2,3}, u = {time,2*time,3*time}); Real y[3] = g.y;",
        [1, 4, 9],
    ),
    "each with a reduction": (
        "parameter Real v[3] = {1,2,3}; Decay d[3](each k = sum(v)/3); Real y = d[3].x;",
        exp(-2),
    ),
    "a condition on a quotient of whole numbers": (
        "Real y[4]; equation for i in 1:4 loop if i/2 > 1 then der(y[i]) = 1;"
        " else der(y[i]) = 2; end if; end for;",
        [2, 2, 1, 1],
    ),
    "a size by mod of a negative number": (
        "parameter Integer n = mod(-1,4); Real x[n] = ones(n)*time; Real y = sum(x);",
        3,
    ),
    "a member by mod of a negative number": (
        "Decay d[3](k = {2,3,1}); Real y[3];"
        " equation for i in 1:3 loop y[i] = d[mod(i-2,3)+1].x; end for;",
        RATES,
    ),
    "a component on a Real condition": (
        "parameter Real a = 2; Load l if a>1.5; Node n(v0 = 1); Real y = n.v;"
        " equation connect(l.p,n.p);",
        1 / e,
    ),
    "reductions": (
        "Real y = sum({i*time for i in 1:2:5})+product(i for i in 2:3)+max(i*time for i in 1:3);",
        18,
    ),
    "derivatives of slices": (
        "Real x[4](each start = 1); Real y = x[3]; equation der(x[1:2]) = -x[1:2];"
        " der(x[3:4]) = -2*x[3:4];",
        exp(-2),
    ),
    "a redundant connect": (
        "Node n[2](v0 = {1,3}); Load l; Resistor r; Real y = l.p.i+r.p.i+n[1].p.i;"
        " equation connect(n[1].p,l.p); connect(l.p,r.p); connect(r.p,n[1].p);"
        " connect(r.n,n[2].p);",
        0,
    ),
    "a pin of the whole model": (
        "Pin p; Node n(v0 = 1); Real y = n.v; equation connect(p,n.p);",
        1,
    ),
    "a quoted name": ("Real 'a b'(start = 1); Real y='a b'; equation der('a b') = -'a b';", 1 / e),
    "a short class": ("model L = Decay(k = 3); L d; Real y = d.x;", exp(-3)),
    "a constant of the enclosing class": (
        "constant Real c = 5; model L Real z = c*time; end L; model K parameter Real c = 1; L l;"
        " end K; K k; Real y = k.l.z;",
        5,
    ),
    "redeclare": ("Holder h(k = 1, redeclare Faster d(x0 = 2)); Real y = h.d.x;", 2 * exp(-2)),
    # Arrays and loops
    "a matrix equation": (
        "parameter Real A[2, 2] = [0, 1; -1, 0]; Real y[2](start = {0, 1}); equation der(y) = A*y;",
        [sin(1), cos(1)],
    ),
    "a mass matrix": (
        "parameter Real L[2, 2] = [2, 1; 1, 1]; Real y[2](each start = 0);"
        " equation L*der(y) = {1, 0};",
        [1, -1],
    ),
    "products": (
        "parameter Real A[2, 3] = [1, 2, 3; 4, 5, 6];"
        " Real y[3] = {1, time}*A + transpose(A)*{0, 1};",
        [9, 12, 15],
    ),
    "element by element": ("Real y[2] = {1, 2}.*{3, 4}./{time + 1, 4} .+ {2, 3}.^2;", [5.5, 11]),
    "concatenation": (
        "parameter Real a[2] = {1, 2}; Real A[2, 2] = [a, 2*a*time];"
        " Real y[4] = cat(1, A[1, :], A[:, 1]);",
        [1, 2, 1, 2],
    ),
    "slices and end": (
        "Real x[4] = {1, 2, 3, 4}*time; Real y[3]; equation y[1:2] = x[end - 1:end];"
        " y[end] = x[1];",
        [3, 4, 1],
    ),
    "a loop with its iterator in the value": (
        f"{X3} equation for i in 1:3 loop der(y[i]) = -i*y[i]; end for;",
        RATES,
    ),
    "a long loop": (
        "Real x[9](each start = 1); Real y = x[5];"
        "equation for i in 1:9 loop der(x[i]) = -i/5*x[i]; end for;",
        exp(-1),
    ),
    "a loop with a stride": (
        f"{X3} equation for i in 1:2:3 loop der(y[i]) = -i*y[i]; end for; der(y[2]) = -2*y[2];",
        RATES,
    ),
    "a loop backwards": (
        f"{X3} equation for i in 3:-1:1 loop der(y[i]) = -i*y[i]; end for;",
        RATES,
    ),
    "an empty loop": (f"{X} equation der(y) = -y; for i in 1:0 loop y = 5; end for;", exp(-1)),
    "an iterator that hides a parameter": (
        f"parameter Integer i = 2; {X3} equation for i in 1:3 loop der(y[i]) = -i*y[i]; end for;",
        RATES,
    ),
    "nested loops": (
        "Real A[2, 3]; Real y[3] = A[2, :];"
        "equation for i in 1:2, j in 1:3 loop der(A[i, j]) = 10*i + j; end for;",
        [21, 22, 23],
    ),
    "a triangle of loops": (
        "Real A[3, 3]; Real y[3] = A*{1, 1, 1}; equation for i in 1:3 loop"
        " for j in 1:i loop der(A[i, j]) = j; end for; for j in i + 1:3 loop der(A[i, j]) = 0;"
        " end for; end for;",
        [1, 3, 6],
    ),
    "a branch on the iterator": (
        "Real y[6]; equation for i in 1:6 loop"
        " if i == 4 then der(y[i]) = 0; else der(y[i]) = i; end if; end for;",
        [1, 2, 3, 0, 5, 6],
    ),
    "a neighbour by mod": (
        "parameter Real a[5] = {1, 2, 4, 8, 16}; Real y[5];"
        "equation for i in 1:5 loop der(y[i]) = a[mod(i + 1, 5) + 1]; end for;",
        [4, 8, 16, 1, 2],
    ),
    "a subscript from a table": (
        "parameter Integer p[3] = {2, 3, 1}; Real y[3];"
        " equation for i in 1:3 loop der(y[p[i]]) = i; end for;",
        [3, 1, 2],
    ),
    "a comprehension of two iterators": (
        "Real A[2, 3] = {{10*i + j*time for j in 1:3} for i in 1:2}; Real y[3] = A[2, :];",
        [21, 22, 23],
    ),
    "a comprehension for a parameter": (
        f"parameter Real k[3] = {{i for i in 1:3}}; {X3} equation der(y) = -k.*y;",
        RATES,
    ),
    "a size from the value": (
        "parameter Real k[:] = {1, 2, 3}; Real y[size(k, 1)](each start = 1);"
        " equation der(y) = -k.*y;",
        RATES,
    ),
    "an empty array": ("parameter Real k[0]; Real y = time + sum(k);", 1),
    # Expressions
    "precedence": ("Real y = -2^2*time + 12/3/2 - 1 - 1 + 2*3^2;", 14),
    "whole numbers divide as reals": (
        "parameter Integer n = 7; parameter Real h = n/2; Real y = h*time + 1/2;",
        4,
    ),
    "whole numbers in a loop divide as reals": (
        "Real y[3]; equation for i in 1:3 loop der(y[i]) = i/2; end for;",
        [0.5, 1, 1.5],
    ),
    "a negative power": (
        "parameter Integer n = 2; parameter Real a = n^(-1); Real y = a*time + 2^(-2);",
        0.75,
    ),
    "div, mod and rem": (
        "parameter Real a = -7; Real y[6] = {div(a, 2), mod(a, 2), rem(a, 2), div(-7, 2),"
        " mod(-7, 2), integer(-3.5)}*time;",
        [-3, 1, -1, -3, 1, -4],
    ),
    "the elementary functions": (
        "Real y[5] = {tanh(time) + cosh(time), log(1 + time) + log10(1 + 99*time),"
        " atan2(time, -2), asin(time/2) + acos(time/2) + atan(time),"
        " sqrt(2*time)*sign(-time)*abs(-time)};",
        [tanh(1) + cosh(1), log(2) + 2, atan2(1, -2), 3 * pi / 4, -sqrt(2)],
    ),
    "min and max": ("Real y; equation der(y) = min(time, 0.5) + max({time, 0.5, 0});", 1),
    "a switch in time": (
        "Real y; equation der(y) = if time < 0.3 then 1 elseif time < 0.6 then 2 else 0;",
        0.9,
    ),
    "a short pulse": (
        "Real y; equation der(y) = if time > 0.4 and time < 0.400001 then 1e6 else 0;",
        1,
    ),
    "a square wave": ("Real y; equation der(y) = if mod(time, 0.01) < 0.003 then 1 else 0;", 0.3),
    "a switch on a state": (f"{X} equation der(y) = if y > 0.5 then -1 else -y;", 0.5 * exp(-0.5)),
    "a Boolean variable": (
        "Boolean late = time > 0.4; Real y; equation der(y) = if not late then 0 else 1;",
        0.6,
    ),
    "an if equation in time": (
        "Real y, z; equation der(y) = z; if time < 0.3 then z = 1; else 2*z = 4; end if;",
        1.7,
    ),
    "an if equation with two unknowns": (
        "Real y, a, b; equation der(y) = a - b;"
        "if time < 0.3 then a = 3; b = 1; else b = 5; a = 2; end if;",
        0.6 - 2.1,
    ),
    "an if equation on a parameter": (
        "parameter Real a = 2; Real y; equation if sin(a) > 0 then der(y) = 1; else y = 5; end if;",
        1,
    ),
    "functions": (
        "Real y[4] = {line(time), line(time, offset = 0, slope = 5), line(time, 3), horner({1,"
        " 2, 3}, 2*time)};",
        [5, 5, 7, 11],
    ),
    "a named argument alone": ("Real y = line(time, offset = 10);", 12),
    "a function on an array": ("Real y[2] = line({time, 2});", [5, 7]),
    "branches in a function": ("Real y; equation der(y) = clip(time);", 0.375),
    # Starts
    "a start in steady state": (
        "Real y(start = 9); initial equation der(y) = 0; equation der(y) = 3 - y;",
        3,
    ),
    "initial equations in a loop": (
        "Real y[3]; initial equation for i in 1:3 loop y[i] = i; end for;"
        " equation der(y) = zeros(3);",
        [1, 2, 3],
    ),
    "an initial equation in a branch": (
        "parameter Boolean rest = false; Real y;"
        "initial equation if rest then der(y) = 0; else y = 2; end if; equation der(y) = -y;",
        2 / e,
    ),
    "a parameter from an initial equation": (
        f"parameter Real k(fixed = false); {X} initial equation der(y) = -2;"
        f" equation der(y) = -k*y;",
        exp(-2),
    ),
    "a fixed start on what follows a state": (
        "Real y, z(start = 4, fixed = true); equation z = 2*y; der(y) = -y;",
        2 / e,
    ),
    "a start on what equals a state": ("Real y, z(start = 4); equation z = y; der(y) = -y;", 4 / e),
    # Circuits and algebraic loops
    "a divider into a capacitor": (
        """Source s(V = 6); Resistor a(R = 2), b(R = 1), c(R = 1/3); Capacitor k; Ground g;
        Real y = k.v; equation connect(s.p, a.p); connect(a.n, b.p); connect(a.n, c.p);
        connect(c.n, k.p); connect(k.n, g.p); connect(b.n, g.p); connect(s.n, g.p);""",
        2 * (1 - exp(-1)),
    ),
    "an open pin": ("Feed f(V = 3); Resistor r; Real y = r.n.v; equation connect(f.p, r.p);", 3),
    "a linear loop": (
        "Real y[3]; equation [2, 1, 0; 1, 3, 1; 0, 1, 0]*y = {4, 10, 2}*time;",
        [1, 2, 3],
    ),
    "a nonlinear equation": ("Real y(start = 1); equation y^3 + y = 10*time;", 2),
    "a nonlinear loop takes the root near its start": (
        "Real y(start = 9), i; equation y*i = 9*time; y = 10 - i;",
        9,
    ),
    "and the other root": ("Real y(start = -3); equation y^2 = 3 + time;", -2),
}
