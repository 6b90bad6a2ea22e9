"""What it costs to have a plant in parts."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from fmpy.ssp.simulation import simulate_ssp

import kpcosim
from benchmarks.measuring import Row, best_of, opened, process
from kpcosim.simulation import runs

_COUPLED = Path(__file__).parents[1] / "tests" / "reference" / "coupled"
_CHAIN = _COUPLED / "chain.toml"
_PERIOD = 2e-5
_LONG = 4.0  # seconds of a run, so that its start does not count
_MODELS = """package Line
  model Whole "The three parts of chain.toml in one model"
    input Real u(unit = "V", start = 48), power(unit = "W", start = 480);
    output Real i(unit = "A", start = 10.0420175485, fixed = true), v(unit = "V");
    Real vC(start = 48, fixed = true), iC(start = 10.0420175485, fixed = true);
    Real vL(start = 47.799159649, fixed = true);
  equation
    100e-6*der(i) = u - v;
    680e-6*der(vC) = i - iC;
    v = vC + 0.03*(i - iC);
    5e-6*der(iC) = v - vL - 0.02*iC;
    470e-6*der(vL) = iC - power/vL;
  end Whole;

  model Section "Of a cable"
    input Real a(unit = "V", start = 48), drawn(unit = "A", start = 10);
    output Real i(unit = "A", start = 10, fixed = true), v(unit = "V", start = 48, fixed = true);
  equation
    1e-6*der(i) = a - v - 0.01*i;
    100e-6*der(v) = i - drawn;
  end Section;
end Line;
"""


def parts(scratch: Path) -> Iterator[Row]:
    models = scratch / "Line.mo"
    models.write_text(_MODELS, encoding="utf-8")
    yield _against_one_fmu(models)
    yield from _against_fmpy(scratch)
    yield from _growth(models)


def _against_one_fmu(models: Path) -> Row:
    """The load steps every 20 ms, as it does once in the scenario, so the plant never rests."""
    times = np.arange(0.001, _LONG, 0.02)
    events = [{"time": time, "load_power": (900.0, 480.0)[k % 2]} for k, time in enumerate(times)]
    long = {"simulation.stop_time": _LONG, "simulation.record_interval": 0.01, "events": events}
    signals = {"u": "u", "I": "i", "V": "v", "load_power": "power"}
    whole = {"modelica": models, "model": "Line.Whole", "interface": "me", "signals": signals}
    with opened(_CHAIN, long) as cut, opened(_CHAIN, long | {"plant": whole}) as one:
        jobs = [runs.sampled(cut).run, runs.sampled(one).run]
        (ours, our_run), (theirs, their_run) = best_of(jobs, 7)
    gap = abs(our_run.rows - their_run.rows).max()
    each = 1e6 * _PERIOD / _LONG
    return Row(
        "three parts against one FMU, by model exchange",
        f"{ours / theirs:.2f}× ({ours * each:.3g} against {theirs * each:.3g} µs a sample; "
        f"{gap:.0e} apart)",
        "at most 2×",
        ours <= 2 * theirs and gap < 1e-6,
    )


def _against_fmpy(scratch: Path) -> Iterator[Row]:
    """At the sampling period FMPy's run fails, and a controller's FMU takes no shorter step.

    So FMPy gets the plant alone, under the u of our run, at δ/2, which it survives, and at δ/16.
    """
    table = np.loadtxt(_COUPLED / "chain-sampled.csv", delimiter=",", skiprows=1)
    times = table[:, 0]
    path = kpcosim.export(_CHAIN, to="ssp", plant_only=True, out=scratch / "chain").paths[0]
    from_archive = {"extends": str(_CHAIN), "plant": {"ssp": str(path)}}

    def by_us() -> Any:
        with opened(from_archive, {"simulation.record_interval": _PERIOD}) as experiment:
            return runs.sampled(experiment).run()

    u = by_us().signal("u")[:, 0]
    inputs = {
        "u[1]": lambda time: u[int(time / _PERIOD + 1e-6)],
        "load_power[1]": lambda time: 900.0 if time > 0.001 - 1e-9 else 480.0,
    }
    for steps in (2, 16):
        step = _PERIOD / steps
        by_fmpy = partial(simulate_ssp, path, 0.0, times[-1], step, None, inputs)
        (ours, run), (theirs, rows) = best_of([by_us, by_fmpy], 5)
        our_error = abs(np.interp(times, run.times, run.signal("V")[:, 0]) - table[:, 2]).max()
        their_error = abs(np.interp(times, rows["time"] + step, rows["V[1]"]) - table[:, 2]).max()
        yield Row(
            f"three parts against FMPy's SSP runner at δ/{steps}, from the archive to the rows",
            f"{theirs / ours:.3g}× ({1e3 * ours:.0f} against {1e3 * theirs:.0f} ms; errors "
            f"{our_error:.0e} and {their_error:.0e} V)",
            "faster, at a smaller error",
            bool(ours < theirs and our_error < their_error),
        )


def _growth(models: Path) -> Iterator[Row]:
    stop = 0.4
    plants = [_line(models, count) for count in (4, 40)]
    changes = [{"plant": plant, "simulation.stop_time": stop} for plant in plants]
    with opened(_CHAIN, changes[0]) as small, opened(_CHAIN, changes[1]) as large:
        timed = best_of([runs.sampled(small).run, runs.sampled(large).run], 5)
    if any(run.outcome.status != "completed" for _, run in timed):
        raise RuntimeError("a run of many parts did not complete")
    seconds = [1e6 * least * _PERIOD / stop for least, _ in timed]
    megabytes = []
    for plant in plants:
        scenario = models.with_name(f"line-{len(plant['parts'])}.toml")
        scenario.write_text(_toml(plant), encoding="utf-8")
        out = scenario.with_suffix("")
        megabytes.append(process("run", scenario, "--runs", "sampled", "--out", out).megabytes)
    for work, (few, many), unit in (("time", seconds, "µs a sample"), ("memory", megabytes, "MB")):
        measured = f"{many / few:.1f}× ({few:.3g} and {many:.3g} {unit})"
        yield Row(f"from 4 to 40 parts: {work}", measured, "at most 12×", many <= 12 * few)


def _line(models: Path, count: int) -> dict[str, Any]:
    """The converter, sections of a cable, and a drive."""
    others = str(_COUPLED / "Parts.mo")
    sections = [f"section{k}" for k in range(count - 2)]
    parts = {"source": {"modelica": others, "model": "Parts.Source"}}
    parts |= {name: {"modelica": str(models), "model": "Line.Section"} for name in sections}
    parts["load"] = {"modelica": others, "model": "Parts.Drive"}
    connections = []
    for before, after in zip(["source", *sections], [*sections, "load"], strict=True):
        voltage = "load.v" if after == "load" else f"{after}.a"
        connections += [[f"{before}.v", voltage], [f"{after}.i", f"{before}.drawn"]]
    signals = {"u": "source.u", "I": "source.i", "V": "source.v", "load_power": "load.power"}
    starts = {"load.power": 480.0}
    return {"parts": parts, "connections": connections, "signals": signals, "parameters": starts}


def _toml(plant: dict[str, Any]) -> str:
    """chain.toml with this plant."""
    lines = ["[plant]", f"connections = {json.dumps(plant['connections'])}"]
    tables = {"signals": plant["signals"], "parameters": plant["parameters"]}
    tables |= {f"parts.{name}": table for name, table in plant["parts"].items()}
    for name, table in tables.items():
        lines.append(f"[plant.{name}]")
        lines += [f"{key} = {json.dumps(value)}" for key, value in table.items()]
    text = _CHAIN.read_text(encoding="utf-8")
    return "\n".join([*lines, text[text.index("[controller]") :]])
