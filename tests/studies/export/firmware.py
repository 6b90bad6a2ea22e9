"""Exported modules around a plant in NumPy. All that it knows of them is in their headers."""

import ctypes
import re
from collections import deque

import numpy as np

from tests.studies.export.test_c import build

SHIM = """
#include "{name}.h"
static {name}_state state;
static {name}_samples samples;
void {name}_load(const double *in, int is_first) {{
    {assignments}
    if (is_first) {name}_init(&state, &samples{defaults});
    {assignments}
}}
void {name}_run(double *u) {{ {name}_step(&state, &samples, u); }}
"""
LINKS = """
void {name}_post({message} *out) {{ {name}_send(&state, &samples, out); }}
void {name}_take(const {message} *in) {{ {name}_receive(&state, in); }}
"""


class Message(ctypes.Structure):
    _fields_ = (("sender", ctypes.c_int), ("receiver", ctypes.c_int), ("value", ctypes.c_double))


class Module:
    def __init__(self, header):
        self.name = header.stem
        text = header.read_text()
        self.macros = dict(re.findall(rf"#define {self.name.upper()}_(\w+) (.*?) /\*", text))
        reads = re.findall(r" \*     ((?:samples|state)\.\w+\[\d+\]) +(.*)", text)
        self.reads = {place: terms.split(" + ") for place, terms in reads if "message" not in terms}
        self.writes = re.findall(r" \*     u\[\d+\] +(\w+\[\d+\])", text)
        self.first_u = [float(value) for value in self.macros["FIRST_U"].strip("{}").split(",")]
        self.under_way = deque([self.first_u] * round(self.number("DELAY")))
        self.k = 0
        self.shim = SHIM.format(
            name=self.name,
            assignments=" ".join(f"{place} = in[{i}];" for i, place in enumerate(self.reads)),
            defaults=re.search(r"_init\(&state, &samples(.*)\);", text)[1],
        )
        if "LINKS" in text:
            message = re.search(r'#include "(\w+)\.h"', text)[1]
            self.shim += LINKS.format(name=self.name, message=message)
            self.messages = (Message * int(re.search(r"_LINKS (\d+)", text)[1]))()

    def number(self, macro):
        return float(self.macros[macro])

    @property
    def next_sample(self):
        return self.number("OFFSET") + self.k * self.number("PERIOD") * (1 + self.number("DRIFT"))

    def call(self, function, *arguments):
        getattr(self.library, f"{self.name}_{function}")(*arguments)

    def sample(self, signals, modules):
        """No two linked nodes may sample at one instant."""
        values = [sum(signals[term] for term in terms) for terms in self.reads.values()]
        self.call("load", (ctypes.c_double * len(values))(*values), self.k == 0)
        if hasattr(self, "messages"):
            self.call("post", self.messages)
            for message in self.messages:
                for other in modules:
                    other.call("take", ctypes.byref(message))
        u = (ctypes.c_double * len(self.writes))()
        self.call("run", u)
        self.under_way.append(list(u))
        self.k += 1

    def act(self, signals):
        signals.update(zip(self.writes, self.under_way.popleft(), strict=True))


def built_modules(folder):
    headers = [path for path in sorted(folder.glob("*.h")) if "message" not in path.name]
    modules = sorted(map(Module, headers), key=lambda module: module.number("ORDER"))
    sources = []
    for module in modules:
        (folder / f"shim_{module.name}.c").write_text(module.shim)
        sources += [f"shim_{module.name}.c", f"{module.name}.c"]
    build(folder, "-shared", "-fPIC", *sources, "-o", "firmware.so", "-lm")
    library = ctypes.CDLL(str(folder / "firmware.so"))
    for module in modules:
        module.library = library
    return modules


def slope(grid, x, u, power):
    """Of I, V and I_line. A boost converter's u is its duty ratio, and a buck's its voltage."""
    n = grid["nodes"]
    capacitance = np.append(grid["capacitance"], grid.get("bus_capacitance", []))
    current, voltage, line = np.split(x, [n, n + len(capacitance)])
    boosts = np.array(grid["converter"]) == "boost"
    source = np.where(boosts, grid.get("source_voltage", 0.0), u)
    ratio = np.where(boosts, 1 - u, 1.0)
    first, second = np.array(grid["lines"]).T - 1
    into = -np.array(grid["load_conductance"]) * voltage - power / voltage
    into[:n] += ratio * current
    np.add.at(into, first, -line)
    np.add.at(into, second, line)
    coils = (source - grid["resistance"] * current - ratio * voltage[:n]) / grid["inductance"]
    drops = voltage[first] - voltage[second] - grid["line_resistance"] * line
    return np.concatenate([coils, into / capacitance, drops / grid["line_inductance"]])


def simulate(document, modules, reference, settings):
    """The states at the times of the reference table, from its first row on, by Runge and Kutta."""
    grid = document["grid"]
    (event,) = document["events"]
    states = [column for column in reference.columns if column.startswith(("I", "V"))]
    inputs = [f"u[{i + 1}]" for i in range(grid["nodes"])]
    x = reference[states].to_numpy()[0]
    signals = dict(settings)
    for module in modules:
        signals.update(zip(module.writes, module.first_u, strict=True))
    row_times = deque(reference["time"])
    rows = []
    time = 0.0
    while True:
        signals.update(zip(states, x, strict=True))
        due = [module for module in modules if module.next_sample < time + 1e-12]
        for module in due:
            if module.number("DELAY"):
                module.act(signals)
        for module in due:
            module.sample(signals, modules)
            if not module.number("DELAY"):
                module.act(signals)
        if row_times[0] < time + 1e-12:
            rows.append(x)
            row_times.popleft()
        if not row_times:
            return np.array(rows), reference[states].to_numpy()
        step = min(time + 1e-5, row_times[0], *(module.next_sample for module in modules)) - time
        power = np.array((event if time > event["time"] - 1e-12 else grid)["load_power"])
        u = np.array([signals[name] for name in inputs])
        k1 = slope(grid, x, u, power)
        k2 = slope(grid, x + step / 2 * k1, u, power)
        k3 = slope(grid, x + step / 2 * k2, u, power)
        k4 = slope(grid, x + step * k3, u, power)
        x = x + step / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        time += step
