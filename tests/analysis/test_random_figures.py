"""Each figure equals what NumPy makes of finely recorded rows, for random plants and laws."""

import numpy as np
import pytest

import kpcosim
from kpcosim.analysis.figures.merits import measure
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from kpcosim.simulation import runs

# Phase k feeds output mod(k - 1, outputs) + 1. An output with no phase hangs on the one before it.
PHASES = """
model Phases
  parameter Real L[{inputs}] = fill(1, {inputs});
  parameter Real C = 1;
  parameter Real G = 1;
  parameter Real level = 1;
  input Real u[{inputs}];
  input Real load;
  output Real v[{outputs}](each start = level, each fixed = true);
  output Real i[{inputs}](each start = 0, each fixed = true);
equation
{equations}
end Phases;
"""


def phases_model(inputs, outputs):
    lines = [
        f"L[{k + 1}]*der(i[{k + 1}]) = u[{k + 1}] - v[{k % outputs + 1}];" for k in range(inputs)
    ]
    for j in range(outputs):
        fed = " + ".join(f"i[{k + 1}]" for k in range(j, inputs, outputs))
        fed = fed or f"20*G*(v[{j}] - v[{j + 1}])"
        lines.append(f"C*der(v[{j + 1}]) = {fed} - G*(v[{j + 1}] - level) - load;")
    return PHASES.format(inputs=inputs, outputs=outputs, equations="\n".join(lines))


class Follows(kpcosim.Law):
    """A source behind a resistance, which rests away from its reference."""

    resistance: float = 1.0
    level: float = 1.0

    def step(self, memory, samples):
        return memory, self.source(samples) - self.resistance * samples["I"]

    def init(self, samples):
        return np.zeros(1)

    def source(self, samples):
        return samples["voltage_reference"]


class Ignores(Follows):
    def source(self, samples):
        return 1.01 * self.level


class Untraced:
    def __init__(self):
        self.resistance = self.level = 1.0

    def init(self, samples):
        return None

    def step(self, memory, samples):
        return memory, samples["voltage_reference"] - self.resistance * samples["I"]


def random_case(seed, folder, inputs, outputs, law_type, course):
    """The scenario, its law, V* as a function of time, and the time of the last change."""
    random = np.random.default_rng(seed)
    level = 10 ** random.uniform(0, 3)
    second = 10 ** random.uniform(-5, -1)
    ohm = 10 ** random.uniform(-1, 1)
    L = (second * ohm * random.uniform(0.7, 1.4, inputs or outputs)).tolist()
    C = second / ohm * random.uniform(0.7, 1.4)
    G = random.uniform(0.05, 0.2) / ohm
    load = level / ohm * random.uniform(0.03, 0.1) * random.choice([-1, 1])
    law = law_type()
    law.level = level
    law.resistance = ohm * random.uniform(0.3, 0.6)

    last = 20.37 * second
    scenario = {
        "controller": {"kind": "python", "voltage_reference": level},
        "sampling": {"period": second * random.uniform(0.1, 0.5)},
        "simulation": {"stop_time": 160 * second, "record_interval": 80 * second},
        "events": [{"time": last, "load_current": load}],
    }
    if inputs:
        (folder / "Phases.mo").write_text(phases_model(inputs, outputs))
        scenario["plant"] = {
            "modelica": str(folder / "Phases.mo"),
            "model": "Phases",
            "parameters": {"L": L, "C": C, "G": G, "level": level},
            "signals": {"u": "u", "V": "v", "I": "i", "load_current": "load"},
        }
    else:
        scenario["grid"] = {"converter": "buck", "nodes": outputs, "inductance": L}
        scenario["grid"] |= {"capacitance": C, "load_conductance": G, "resistance": 0.05 * ohm}
        scenario["grid"] |= {"lines": [[k, k + 1] for k in range(1, outputs)]}
        scenario["grid"] |= {"line_resistance": ohm, "line_inductance": second * ohm}

    raised = level * random.uniform(1.02, 1.2)
    times = np.array([0, 3.3, 3.3 if course == "step" else 15.1]) * second
    values = [level, level, level if course == "level" else raised]
    if course == "step":
        scenario["events"].insert(0, {"time": times[1], "voltage_reference": raised})
    elif course == "ramp":
        rows = "".join(f"{t:.17g},{V:.17g}\n" for t, V in zip(times, values, strict=True))
        (folder / "ramp.csv").write_text(f"time,voltage_reference\n{rows}")
        scenario["profiles"] = [{"file": str(folder / "ramp.csv"), "interpolation": "linear"}]
    return scenario, law, lambda t: np.interp(t, times, values), last


def settling_by_numpy(run, last, band):
    t = run.times
    away = [abs(x - x[-1]).max(axis=1) * (t >= last) for x in (run.signal("V"), run.signal("I"))]
    return max(t[x > band * x.max()][-1] for x in away) - last


def by_numpy(run, V_star, inputs):
    t, V, I, u = run.times, run.signal("V"), run.signal("I"), run.signal("u")
    error = V[:, :inputs] - V_star(t)[:, None]
    return {
        "regulation_error": abs(error[-1]).max(),
        "lowest_voltage": V.min(),
        "highest_voltage": V.max(),
        "peak_deviation": abs(error).max(),
        "overshoot": max(error.max(), 0),
        "peak_current": abs(I).max(),
        "lowest_input": u.min(),
        "highest_input": u.max(),
    }


def check(seed, folder, inputs, outputs, law_type, course):
    scenario, law, V_star, last = random_case(seed, folder, inputs, outputs, law_type, course)
    with assemble(read_scenario(scenario, None, law)).opened() as experiment:
        simulation = runs.sampled(experiment)
        found = measure(experiment, simulation.run())
        times = np.append(np.linspace(0, experiment.clock.stop_time, 16_001), 3.3 / 20.37 * last)
        fine = simulation.recording(np.unique(times) * (1 + 1e-13)).run()
    # A last lobe that just touches the band makes the time jump, so the band gets a tolerance too.
    earliest, latest = (settling_by_numpy(fine, last, band) for band in (0.021, 0.019))
    assert 0.995 * earliest <= found.values.pop("settling_time") <= 1.005 * latest

    wanted = by_numpy(fine, V_star, inputs or outputs)
    assert found.values.keys() == wanted.keys()
    swing = np.ptp(fine.signal("V")) + wanted["peak_deviation"]
    for name, value in wanted.items():
        scale = value if name == "peak_current" else swing
        assert found.values[name] == pytest.approx(value, abs=1e-3 * scale), name
    assert bool(found.meanings) == (0 < inputs < outputs)


@pytest.mark.parametrize("course", ["level", "step", "ramp"])
@pytest.mark.parametrize("law_type", [Follows, Ignores])
@pytest.mark.parametrize(("inputs", "outputs"), [(3, 2), (0, 2)], ids=["shared", "grid"])
def test_the_figures_are_those_of_fine_rows(tmp_path, inputs, outputs, law_type, course):
    seed = [inputs, *law_type.__name__.encode(), *course.encode()]
    check(seed, tmp_path, inputs, outputs, law_type, course)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_for_any_count_of_inputs_and_outputs(tmp_path, seed):
    random = np.random.default_rng([seed, 1])
    inputs, outputs = int(random.integers(0, 5)), int(random.integers(1, 4))
    law_type = [Follows, Ignores, Untraced][random.integers(3)]
    check(seed, tmp_path, inputs, outputs, law_type, random.choice(["level", "step", "ramp"]))
