"""Small models that the embedded back end must refuse."""

from tests.toolchain.embedded.cases import X

# Each with what the message must name. The construct stands on line 3.
REFUSED = {
    "when": (f"{X} equation der(y) = -1;\nwhen y < 0.5 then reinit(y, 1); end when;", "'when'"),
    "a sampled state": (
        "Real y; equation\nwhen sample(0, 0.1) then y = pre(y) + 1; end when;",
        "'when'",
    ),
    "a discrete state": (
        "Real y = time;\ndiscrete Real z; equation when y > 1 then z = 1; end when;",
        "'when'|discrete",
    ),
    "hysteresis": (
        "Boolean on; Real y;"
        " equation der(y) = if on then 1 else -1;\non = y < -0.1 or pre(on) and y < 0.1;",
        "'pre'",
    ),
    "a delay": ("Real y; equation\ny = delay(time, 0.5);", "'delay'"),
    "an algorithm": ("Real y; algorithm\ny := 2*time;", "'algorithm'"),
    "an external function": ("Real y; equation\ny = native(time);", "external functions"),
    "a higher index": (
        "Real y, z, i; equation der(y) = i; der(z) = 1 - i;\ny = z;",
        "higher index",
    ),
    "a derivative of an input": (
        "input Real u; Real y; equation\ny = der(u);",
        "'der' of an input",
    ),
    "a subscript that moves": (
        "parameter Real a[2] = {1, 2}; Real y; equation\ny = a[1 + integer(time)];",
        "subscript",
    ),
    "too many initial conditions": (
        f"{X} equation der(y) = -y; initial equation\ny = 2;",
        "initial condition",
    ),
    "terminate": (
        'Real y = time; equation\nwhen y > 0.5 then terminate("done"); end when;',
        "'when'",
    ),
    "initial": ("Real y; equation\nder(y) = if initial() then 1 else 2;", "'initial'"),
    "a clock": ("Real y; equation\ny = hold(sample(time, Clock(0.1)));", "'hold'|'sample'|clock"),
    "an expression for an array of components": (
        "parameter Real k[2] = {2, 4};\nDecay d[2](k = k/2);",
        "modifier gives an array",
    ),
    "a function for an array of components": (
        "\nDecay d[3](k = linspace(1, 3, 3));",
        "modifier gives an array",
    ),
    "a loop over a list": (
        "Real y[2]; equation\nfor i in {2, 1} loop der(y[i]) = i; end for;",
        "loop over",
    ),
    "a derivative of a product": (
        "Real y(start = 1); equation\nder(y*y) = 6;",
        "'der' of an expression",
    ),
    "a comprehension that hides an iterator": (
        "Real y[2]; equation for i in 1:2 loop\ny[i] = sum(i*time for i in 1:3); end for;",
        "comprehension",
    ),
    "a while loop": (
        "Real y = f(time);\nfunction f input Real x; output Real y; algorithm y := x;"
        " while y > 1 loop y := y/2; end while; end f;",
        "'while'",
    ),
}
