"""Valid models that the embedded back end leaves to OpenModelica."""

# Each with what the message must name. The construct stands on line 3.
REFUSED = {
    "an external function": ("Real y; equation\ny = native(time);", "external functions"),
    "a derivative of a delay": ("Real y; equation\ny = der(delay(time, 1));", "'der' of a 'delay'"),
    "a pendulum": (
        "Real x, y, v, w, f; equation der(x) = v; der(y) = w; der(v) = -f*x; der(w) = -f*y - 1;"
        "\nx^2 + y^2 = 1;",
        "states would have to change",
    ),
    "a clock": (
        "Real y; equation\ny = hold(sample(time, Clock(0.1)));",
        "'hold'|'sample'|[cC]lock",
    ),
    "reinit of what follows a state": (
        "Real x, y = x; equation der(x) = 1;\nwhen y > 1 then reinit(y, 0); end when;",
        "follows from a state",
    ),
    "a loop in a loop, with open ends": (
        "Real y; algorithm y := 0;\nwhile y < time loop while y < time loop y := y + 1; end while;"
        " end while;",
        "'while'",
    ),
    "a string that changes": ("\nString s = String(time); Real y = time;", "String variables"),
    "a stream variable": (
        "connector C Real p; flow Real m;\nstream Real h; end C;"
        " model A C c; equation c.p = 1; c.h = 2; end A; A a;",
        "stream variables",
    ),
}
