"""Seeded small circuits and systems of equations that have one solution, for two tools to solve.

Each is the body of a model whose variable `y` is a vector of all that is to be compared.
"""

import random

from tests.backends.embedded.parts import PARTS

CLASSES = (
    PARTS
    + """
model Sine extends TwoPin; parameter Real V, w; equation v = V*sin(w*time); end Sine;
model Battery extends TwoPin; parameter Real V, R, on;
equation v = R*i + (if time > on then V else 0); end Battery;
model Pump extends TwoPin; parameter Real I, w; equation i = I*(1 - cos(w*time)); end Pump;
model Coil extends TwoPin; parameter Real L, R; equation v = L*der(i) + R*i; end Coil;
model Valve extends TwoPin; parameter Real R, knee;
equation i = if v > knee then (v - knee)/R else 0; end Valve;
model Junction extends TwoPin; parameter Real R, V; Real u(start = 0);
equation v = u + R*i; i = 1e-3*V/R*(exp(8*u/V) - 1); end Junction;
model Varistor extends TwoPin; parameter Real R, V; equation R*i = v + v^3/V^2; end Varistor;
model Chopper extends TwoPin; parameter Real R, period;
equation v = (if mod(time, period) < 0.37*period then R else 20*R)*i; end Chopper;
function limit input Real u; input Real high = 1; output Real y;
algorithm y := u; if u > high then y := high; elseif u < -high then y := -high; end if; end limit;
function series input Real u; input Integer n; output Real y;
algorithm y := 0; for k in 1:n loop y := y + sin(k*u)/k^2; end for; end series;
"""
)


def random_model(seed):
    """A circuit for an even seed, and a system of equations for an odd one."""
    rng = random.Random(seed)
    return _Equations(rng).body() if seed % 2 else _circuit(rng)


def _number(rng, low, high):
    """Of five digits, so that no event falls on an instant that is compared."""
    return float(f"{low * (high / low) ** rng.random():.5g}")


def _circuit(rng):
    """A tree of resistors and coils joins each node to the ground, and other parts go anywhere.

    All is at rest at the start. Loops of capacitors and cuts of coils give it a higher index.
    """
    volts = rng.choice([1, 48, 800])
    ohms = rng.choice([0.1, 1, 100])

    def resistance():
        return f"R = {_number(rng, 0.3 * ohms, 3 * ohms)}"

    kinds = {
        "Resistor": resistance,
        "Capacitor": lambda: f"C = {_number(rng, 0.01 / ohms, 0.3 / ohms)}",
        "Coil": lambda: f"L = {_number(rng, 0.01 * ohms, 0.3 * ohms)}, {resistance()}",
        "Battery": lambda: f"V = {volts}, on = {_number(rng, 0.01, 0.5)}, {resistance()}",
        "Pump": lambda: f"I = {volts / ohms}, w = {_number(rng, 2, 30)}",
        "Valve": lambda: f"knee = {_number(rng, 0.01 * volts, 0.3 * volts)}, {resistance()}",
        "Junction": lambda: f"V = {volts}, {resistance()}",
        "Varistor": lambda: f"V = {volts}, {resistance()}",
        "Chopper": lambda: f"period = {_number(rng, 0.1, 0.5)}, {resistance()}",
        "Sine": lambda: f"V = {volts}, w = {_number(rng, 2, 30)}",
    }
    extras = ["Capacitor", "Capacitor", *(kind for kind in kinds if kind != "Sine")]
    nodes = range(rng.randint(3, 6))
    branches = [(rng.choice(["Sine", "Battery"]), 1, 0)]
    # Coils alone may tie a node down only where no valve can leave it with no other path.
    tree_kinds = rng.choice([["Resistor"], ["Resistor", "Coil"]])
    if "Coil" in tree_kinds:
        extras = ["Resistor", "Capacitor", "Capacitor", "Coil", "Pump", "Battery"]
    branches += [(rng.choice(tree_kinds), node, rng.randrange(node)) for node in nodes[2:]]
    branches += [(rng.choice(extras), *rng.sample(nodes, 2)) for _ in range(rng.randint(2, 6))]
    rng.shuffle(branches)

    parts = ["Ground g;"]
    pins = {node: [] for node in nodes}
    pins[0].append("g.p")
    for k, (kind, one, other) in enumerate(branches):
        parts.append(f"{kind} b{k}({kinds[kind]()});")
        pins[one].append(f"b{k}.p")
        pins[other].append(f"b{k}.n")
    connects = [
        f"connect({rng.choice(joined[:k])}, {joined[k]});"
        for joined in pins.values()
        for k in range(1, len(joined))
    ]
    shown = [f"b{k}.v/{volts}, b{k}.i*{ohms / volts}" for k in range(len(branches))]
    output = f"Real y[{2 * len(shown)}] = {{{', '.join(shown)}}};"
    return "\n".join([*parts, output, "equation", *connects])


class _Equations:
    """Each state decays, and is driven by a bounded function of anything.

    Conditions read only the time and a state that time alone drives, so that none can chatter.
    """

    def __init__(self, rng):
        self.rng = rng
        self.states = [f"x{i}" for i in range(rng.randint(1, 3))]
        self.known = ["s", "time", *self.states]
        self.declarations = ["Real s(start = 0, fixed = true);"]
        self.equations = [f"der(s) = 5*cos({self.number(3, 12)}*time) - s;"]

    def number(self, low=0.2, high=2):
        return _number(self.rng, low, high)

    def body(self):
        rng = self.rng
        makers = [self.explicit, self.implicit, self.linear_loop, self.nonlinear_loop]
        makers += [self.branches, self.sampled, self.counted]
        for k in range(rng.randint(2, 4)):
            rng.choice(makers)(f"a{k}", f"b{k}")
        for state in self.states:
            self.declarations.append(f"Real {state}(start = {self.number()}, fixed = true);")
            self.equate(f"{self.number()}*der({state}) + {state}", f"sin({self.term()})")
        rng.shuffle(self.equations)
        shown = [name for name in self.known if name != "time"]
        output = f"Real y[{len(shown)}] = {{{', '.join(shown)}}};"
        return "\n".join([*self.declarations, output, "equation", *self.equations])

    def equate(self, left, right):
        forms = [f"{left} = {right};", f"{right} = {left};", f"0 = {left} - ({right});"]
        self.equations.append(self.rng.choice(forms))

    def declare(self, *names):
        self.declarations += [f"Real {name}(start = 0);" for name in names]
        self.known += names

    def explicit(self, a, _):
        self.equate(a, self.term())
        self.declare(a)

    def implicit(self, a, _):
        self.equate(self.rng.choice([f"{a}^3 + {a}", f"2*{a} + sin({a})"]), self.term())
        self.declare(a)

    def linear_loop(self, a, b):
        self.equate(f"3*{a} + cos({self.term(1)})*{b}", self.term())
        self.equate(f"{a} - (2 + {self.number()})*{b}", self.term())
        self.declare(a, b)

    def nonlinear_loop(self, a, b):
        self.equate(f"3*{a} + tanh({b})", self.term())
        self.equate(f"2*{b} + atan({b}) - sin({a})", self.term())
        self.declare(a, b)

    def branches(self, a, b):
        first = f"{a} = {self.term()}; {b} = {self.term()};"
        second = f"{a} = {self.term()}; {b} = {a} + {self.term()};"
        self.equations.append(f"if {self.condition()} then {first} else {second} end if;")
        self.declare(a, b)

    def sampled(self, a, _):
        clock = f"sample({self.number(0.01, 0.3)}, {self.number(0.05, 0.3)})"
        value = f"pre({a})/2 + {self.rng.choice(self.states)}"
        self.equations.append(f"when {clock} then {a} = {value}; end when;")
        self.declarations.append(f"discrete Real {a}(start = {self.number()}, fixed = true);")
        self.known.append(a)

    def counted(self, a, _):
        self.equations.append(f"when {self.condition()} then {a} = pre({a}) + 1; end when;")
        self.declarations.append(f"Integer {a}(start = 0, fixed = true);")
        self.known.append(a)

    def condition(self):
        level = self.number(0.05, 0.9)
        forms = [f"time > {level}", f"s > {level}/2", f"s < -{level}/4", f"sin(9*time) >= {level}"]
        forms.append(f"time > {level}/2 and not s > {level}/3")
        return self.rng.choice(forms)

    def term(self, depth=2):
        rng = self.rng
        if not depth:
            return rng.choice([*self.known, *self.known, str(self.number()), "0"])
        a = self.term(depth - 1)
        b = self.term(depth - 1)
        forms = [
            *(f"({a} {operator} {b})" for operator in "+-*"),
            *(f"{name}({a})" for name in ("sin", "cos", "tanh", "atan", "abs", "limit")),
            *(f"{name}({a}, {b})" for name in ("min", "max")),
            f"({a}/(1 + ({b})^2))",
            f"(-{a})",
            f"sqrt(1 + ({a})^2)",
            f"log(2 + sin({a}))",
            f"exp(-({a})^2)",
            f"atan2({a}, 2 + cos({b}))",
            f"(2 + sin({a}))^cos({b})",
            f"semiLinear({a}, 2, 0.5)",
            f"series({a}, 3)",
            f"limit({a}, high = {self.number()})",
            f"({{{a}, {b}}}*{{0.5, -1}})",
            f"(if {self.condition()} then {a} else {b})",
            f"({a}*mod(time, {self.number(0.2, 0.7)}))",
            f"({a} + floor(time/{self.number(0.3, 0.7)}))",
        ]
        return rng.choice(forms)
