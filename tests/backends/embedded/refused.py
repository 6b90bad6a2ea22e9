"""Small models that the embedded back end must refuse."""

from tests.backends.embedded.cases import X

# Each with what the message must name. The construct stands on line 3.
REFUSED = {
    "an external function": ("Real y; equation\ny = native(time);", "external functions"),
    "a derivative of an input": (
        "input Real u; Real y; equation\ny = der(u);",
        "'der' of an input",
    ),
    "a capacitor across an input": (
        "input Real u; Real v, y; equation y = der(v);\nv = u;",
        "higher index that needs 'der' of an input",
    ),
    "a derivative of a delay": ("Real y; equation\ny = der(delay(time, 1));", "'der' of a 'delay'"),
    "a pendulum": (
        "Real x, y, v, w, f; equation der(x) = v; der(y) = w; der(v) = -f*x; der(w) = -f*y - 1;"
        "\nx^2 + y^2 = 1;",
        "states would have to change",
    ),
    "a singular model": ("Real x, y; equation\nx = time; x = 2;", "singular"),
    "equations that repeat each other": (
        "Real x, y; equation\nx + y = time; 2*x + 2*y = 1;",
        "leave '.' open",
    ),
    "too many initial conditions": (
        f"{X} equation der(y) = -y; initial equation\ny = 2;",
        "initial condition",
    ),
    "a clock": (
        "Real y; equation\ny = hold(sample(time, Clock(0.1)));",
        "'hold'|'sample'|[cC]lock",
    ),
    "a when without an event": (
        "Integer n; equation\nwhen noEvent(time > 1) then n = 1; end when;",
        "makes no event",
    ),
    "pre of a continuous variable": (
        "Real x = time, y; equation\ny = pre(x);",
        "'pre' of the cont",
    ),
    "a loop of discrete variables": (
        "Integer n; equation\nwhen time > 1 then n = n + 1; end when;",
        "loop among discrete",
    ),
    "reinit of what is no state": (
        "Real y = time; equation\nwhen y > 1 then reinit(y, 0); end when;",
        "no state",
    ),
    "a loop without end": (
        "Real y; algorithm y := 0;\nwhile true loop while y < time loop y := y + 1; end while;"
        " end while;",
        "'while'",
    ),
}
