"""Small projects in which a controller gets its damping R from files, each in another way."""

from dataclasses import dataclass

import kpcosim

SCENARIO = """
[grid]
converter = "buck"
nodes = 1
inductance = 2e-3
capacitance = 2e-3
resistance = 0.2
load_conductance = 0.05
[sampling]
period = 1e-4
[simulation]
stop_time = 0.01
[[events]]
time = 0.002
load_power = 3000.0
[controller]
voltage_reference = 380.0
"""
PYTHON = 'kind = "python"\nfile = "law.py"\nclass = "Damped"'
LAW = """
import os, sys
from pathlib import Path
import numpy as np
import kpcosim
HERE = Path(__file__).parent
{top}

def damping():
    {body}

class Damped(kpcosim.Law):
    def init(self, s):
        return s["u"] + damping() * s["I"]
    def rates(self, x, s):
        return 5 * (s["voltage_reference"] - s["V"])
    def output(self, x, s):
        return x - damping() * s["I"]
"""
MODEL = """
model C
  input Real voltage_reference, V, I;
  output Real u;
  Real x;
  {declarations}
initial equation
  u = V + 0.2 * I;
equation
  der(x) = 5 * (voltage_reference - V);
  u = x - {R} * I;
end C;
"""


@dataclass
class Kind:
    files: dict[str, str]
    """By their paths from the scenario's folder. `<R>` stands for the damping."""

    controller: str = PYTHON


def law(top="", body="return R"):
    return Kind({"law.py": LAW.format(top=top, body=body)})


def with_files(kind, files):
    return Kind(kind.files | files, kind.controller)


def modelica(keys, files):
    return Kind(files, f'kind = "fmu"\nbackend = "embedded"\n{keys}')


GAINS = {"gains.py": "R = <R>"}
KINDS = {
    "a module": with_files(law("from gains import R"), GAINS),
    "a module that a method imports": with_files(law(body="import gains; return gains.R"), GAINS),
    "a module by importlib": with_files(
        law("import importlib", "return importlib.import_module('gains').R"), GAINS
    ),
    "a package with data": with_files(
        law("from tuning import R"),
        {
            "tuning/__init__.py": "from .inner.values import R",
            "tuning/inner/values.py": "from importlib.resources import files\n"
            "R = float(files('tuning').joinpath('r.txt').read_text())",
            "tuning/r.txt": "<R>",
        },
    ),
    "a folder that it puts on the path": with_files(
        law("sys.path.insert(0, str(HERE / '..' / 'common'))\nfrom gains import R"),
        {"../common/gains.py": "R = <R>"},
    ),
    "data that a method reads": with_files(
        law(body="return float(np.loadtxt(HERE / 'data' / 'r.txt'))"), {"data/r.txt": "<R>"}
    ),
    "data in the working folder": with_files(
        law("R = float(open('r.txt').read())"), {"../r.txt": "<R>"}
    ),
    "the name of a file": with_files(
        law("R = max(float(file.stem) for file in HERE.glob('*.gain'))"), {"<R>.gain": ""}
    ),
    "a file that may be there": with_files(
        law("R = 3.0 if (HERE / '3.0').exists() else 2.0"), {"<R>": ""}
    ),
    "a Modelica library": modelica(
        'modelica = "C.mo"\nmodel = "C"\nlibraries = ["Lib.mo"]',
        {
            "C.mo": MODEL.format(declarations="", R="Lib.R"),
            "Lib.mo": "package Lib constant Real R = <R>; end Lib;",
        },
    ),
    "a Modelica package": modelica(
        'modelica = "K"\nmodel = "K.C"',
        {
            "K/package.mo": "package K end K;",
            "K/C.mo": "within K;" + MODEL.format(declarations="", R="<R>"),
        },
    ),
}


def project(folder, kind, R=2.0):
    """Write it, or write it again with another R. Returns its scenario."""
    for name, text in (kind.files | {"s.toml": SCENARIO + kind.controller}).items():
        path = folder / name.replace("<R>", str(R))
        folder.mkdir(exist_ok=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text.replace("<R>", str(R)))
    return folder / "s.toml"


def peak_of_run(file):
    return kpcosim.run(file, runs="sampled").merits["sampled"]["peak_deviation"]


def peak_of_sweep(file, **options):
    """Of its one case, with the result."""
    result = kpcosim.sweep(file, {"grid.resistance": [0.2]}, runs="sampled", **options)
    assert result.cases["reason"].tolist() == [""]
    return result.cases["sampled.peak_deviation"][0], result
