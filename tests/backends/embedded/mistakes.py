"""Plain mistakes in a model, each with what our message must say. The fault stands on line 3.

None may get the advice to use OpenModelica, which refuses them too.
"""

X = "Real x(start = 1, fixed = true);"
F = "function f input Real a; output Real b; algorithm b := a; end f;"

PLAIN_MISTAKES = {
    # Syntax
    "no semicolon": (f"{X} equation der(x) = -x\nder(x) = 1;", "expected"),
    "an open bracket": (f"{X} equation\nder(x) = -(x + 1;", r"expected '\)'"),
    "a comparison for an equation": (f"{X} equation\nder(x) == -x;", "expected '='"),
    "a power as in Python": (f"{X} equation\nder(x) = -x**2;", "expected an expression"),
    "no equation keyword": (f"{X}\nder(x) = -x;", "expected"),
    "an if without else": (f"{X} equation\nder(x) = if x > 0 then 1;", "expected 'else'"),
    "an assignment among equations": ("Real y; equation\ny := 1;", "belongs in an algorithm"),
    # Names and types
    "an unknown variable": (f"{X} equation\nder(x) = -k*x;", "'k' is not declared"),
    "an unknown function": (f"{X} equation\nder(x) = -ln(x);", "'ln' is not declared"),
    "an unknown type": ("\nreal y = 1;", "'real' is not declared"),
    "an unknown member": ("Load l; Real y =\nl.v;", "no element 'v'"),
    "an unknown modifier": ("Load l(\nr = 2);", "no such element"),
    "a name twice": ("Real y = 1;\nReal y = 2;", "declared twice"),
    "a number for a condition": (f"{X} equation\nder(x) = if x then 1 else 0;", "must be Boolean"),
    "a Boolean for a number": (f"{X} equation\nder(x) = x > 1;", "do not go together"),
    "a string for a number": ('\nparameter Real k = "2";', "must be Real"),
    "a Real for an Integer": ("\nparameter Integer n = 2.5;", "must be Integer"),
    "too many arguments": (f"{X} equation\nder(x) = sin(x, 2);", "takes the arguments"),
    "a missing argument": (f"{F}\nReal y = f();", "needs the argument 'a'"),
    "a partial component": ("\nTwoPin t;", "partial"),
    # Sizes
    "a subscript too high": ("Real a[2] = {1, 2}; Real y; equation\ny = a[3];", "outside 1:2"),
    "a subscript of zero": ("Real a[2] = {1, 2}; Real y; equation\ny = a[0];", "outside 1:2"),
    "a loop past the end": (
        "Real a[2]; equation for i in 1:3 loop\na[i] = i; end for;",
        "outside 1:2",
    ),
    "a subscript on a scalar": ("Real a = 1; Real y; equation\ny = a[1];", "subscripts"),
    "a value of another size": ("\nparameter Real k[3] = {1, 2};", r"size \[3\].*size \[2\]"),
    "a start of another size": ("\nReal y[3](start = {1, 2}); equation der(y) = -y;", "size"),
    "sides of two sizes": ("Real y[3]; equation\ny = {1, 2}*time;", r"\[2\] and \[3\]"),
    "a sum of two sizes": ("Real y[2]; equation\ny = {1, 2} + {1, 2, 3};", r"\[2\] and \[3\]"),
    "a product of two sizes": ("Real y[2]; equation\ny = [1, 2; 3, 4]*{1, 2, 3};", "multiplied"),
    "ragged rows": ("\nparameter Real A[2, 2] = [1, 2; 3];", "do not go together"),
    "a negative size": ("\nReal y[-1];", "the size -1"),
    "a size from a variable": ("Integer n = 2;\nReal y[n];", "known before the run"),
    "a step of zero": ("\nReal y = sum(1:0:3);", "step"),
    "a cross product in a plane": ("\nReal y[3] = cross({1, 2}, {3, 4});", "three elements"),
    "a power of a wide matrix": ("\nReal y[1, 2] = [1, 2]^2;", "not square"),
    "an argument of another size": (
        "function g input Real a[3]; output Real b; algorithm b := sum(a); end g;"
        "\nReal y = g({time, 2});",
        "size",
    ),
    # Counts of equations
    "too few equations": (f"{X}\nReal y; equation der(x) = -x;", "None is left for 'y'"),
    "too many equations": (
        f"{X} Real y; equation der(x) = -x; y = x;\ny = 2;",
        "3 equations for 2",
    ),
    "a value and an equation": ("Real y = 1; equation\ny = 2;", "2 equations for 1"),
    "a parameter without its keyword": (f"{X}\nReal k; equation der(x) = -k*x;", "for 2 unknowns"),
    "an equation for a parameter": (
        f"parameter Real k = 1; {X} equation der(x) = -x;\nk = 2*time;",
        "2 equations for 1",
    ),
    "an equation for an input": (
        f"input Real u; {X} equation der(x) = u;\nu = 2*time;",
        "2 equations for 1",
    ),
    "one variable twice and one never": ("Real y, z; equation y = time;\ny = 2;", "singular"),
    "an unknown that cancels": ("Real y; equation\ny - y = time;", "singular|cancels"),
    "two sources in parallel": (
        "Feed a(V = 1); model F Pin p; equation\np.v = 2; end F; F b; equation connect(a.p, b.p);",
        "singular",
    ),
    "branches of unequal length": (
        "Real y, z; equation\nif time > 1 then y = 1; z = 2; else y = 2; end if;",
        "as many",
    ),
    "an if equation without else": ("Real y; equation\nif time > 1 then y = 1; end if;", "as many"),
    # Variability
    "a parameter from a variable": (
        f"{X}\nparameter Real k = x; equation der(x) = -k;",
        "must be fixed",
    ),
    "a parameter from time": ("\nparameter Real k = time; Real y = k;", "must be fixed"),
    "a parameter from a derivative": (
        f"{X}\nparameter Real k = der(x); equation der(x) = -x;",
        "'der' cannot stand",
    ),
    "parameters from each other": (
        "\nparameter Real a = b, b = a + 1; Real y = a;",
        "depends on itself",
    ),
    "a start from a variable": (
        "Real y = time;\nReal z(start = y, fixed = true); equation der(z) = 1;",
        "must be fixed",
    ),
    "a condition from a variable": ("\nLoad l if time > 1;", "known before the run"),
    "a loop up to a variable": (
        "Integer n = 2; Real y[2]; equation\nfor i in 1:n loop y[i] = 1; end for;",
        "known before the run",
    ),
    "an assignment to a parameter": (
        "parameter Real k = 1; Real y = k; algorithm\nk := 2;",
        "cannot be assigned",
    ),
    "a derivative of an Integer": ("\nInteger n; equation der(n) = 1;", "der"),
    "time in a function": (
        "function g output Real b; algorithm\nb := time; end g; Real y = g();",
        "'time' is not declared",
    ),
    "a derivative of an input": ("input Real u; Real y; equation\ny = der(u);", "an FMU is not"),
    # Events
    "reinit outside a when": (f"{X} equation der(x) = -x;\nreinit(x, 2);", "belongs in a 'when'"),
    "reinit of a parameter": (
        "parameter Real k = 1; equation when time > 1 then\nreinit(k, 2); end when;",
        "takes a state",
    ),
    "an expression left in a when": (
        "Real y; equation\nwhen time > 1 then 2*y = 1; end when;",
        "alone on its left",
    ),
    "a derivative in a when": (
        f"{X} equation\nwhen time > 1 then der(x) = 1; end when;",
        "alone on its left|'der'",
    ),
    "a when in a when": (
        "Real y; equation when time > 1 then\nwhen time > 2 then y = 1; end when; end when;",
        "'when' cannot",
    ),
    "a when at the start": (
        "Real y; initial equation\nwhen time > 1 then y = 1; end when; equation der(y) = 1;",
        "'when' cannot",
    ),
    "two whens for one variable": (
        "Real y; equation when time > 1 then y = 1; end when;\nwhen time > 2 then y = 2; end when;",
        "two 'when'",
    ),
    "a counter without pre": (
        "Integer n; equation\nwhen time > 1 then n = n + 1; end when;",
        "'pre'",
    ),
    "pre of an expression": (
        "Real y; equation when time > 1 then\ny = pre(y + 1); end when;",
        "take a variable",
    ),
    "pre of a continuous variable": ("Real z = time, y; equation\ny = pre(z);", "'pre'"),
    "a when without an event": (
        "Integer n; equation\nwhen noEvent(time > 1) then n = 1; end when;",
        "no event",
    ),
    "a delay that varies, with no limit": ("\nReal y = delay(time, time/2);", "third argument"),
    # Connections
    "connectors of two kinds": ("Load l; Gain g; equation\nconnect(l.p, g.u);", "different kinds"),
    "a connect of models": ("Load a, b; equation\nconnect(a, b);", "no connector"),
    "a connect that switches": (
        "Feed f; Load l; equation\nif time > 1 then connect(f.p, l.p); end if;",
        "a connect cannot",
    ),
    "an input left open": ("model G\nIn u; Out y = u; end G; G g;", "None is left"),
}

# OpenModelica translates these. It fails in their run, or gives numbers that mean nothing.
LATE_MISTAKES = {
    "a component past the end": ("Node n[2]; Real y; equation\ny = n[3].v;", "outside 1:2"),
    "one point in linspace": ("\nReal y[1] = linspace(0, 1, 1);", "two points"),
    "an absent component": ("Load l if false;\nReal y = l.R;", "condition is false"),
    "reinit of what is no state": (
        "Real y = time; equation\nwhen y > 1 then reinit(y, 0); end when;",
        "no state",
    ),
    "a sample that varies": (
        "Real y; equation\nwhen sample(0, time) then y = 1; end when;",
        "follow from parameters",
    ),
    "starts that contradict each other": (
        f"{X} equation der(x) = -x; initial equation\nx = 2;",
        "contradicts",
    ),
    "a free parameter with no equation": (
        "\nparameter Real k(fixed = false); Real y = k;",
        "no initial equation",
    ),
    "equations that repeat each other": (
        "Real x, y; equation\nx + y = time; 2*x + 2*y = 1;",
        "leave '.' open",
    ),
    "a capacitor across an input": (
        "input Real u; Real v, y; equation y = der(v);\nv = u;",
        "put a resistance",
    ),
}
