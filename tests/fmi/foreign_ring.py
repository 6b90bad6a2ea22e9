"""The boost ring of `scenarios/boost.toml`, written anew and exported by CasADi's DaeBuilder.

It is FMI 3, model exchange only, and has its own names, order of states and units.
"""

import contextlib
import tempfile
import tomllib
import zipfile
from pathlib import Path

import casadi as ca
import fmpy

from kpcosim.host.cache import cached
from kpcosim.host.compiler import LIBRARY_SUFFIX, run_compiler
from tests.paths import ROOT

_BOOST = ROOT / "scenarios" / "boost.toml"
_STATIONS = ("north", "east", "south", "west")

SIGNALS = {
    "u": [f"{name}_duty" for name in _STATIONS],
    "I": [f"{name}_choke" for name in _STATIONS],
    "V": [f"{name}_bus_kV" for name in _STATIONS],
    "I_line": [f"cable{k}" for k in range(1, 5)],
    "load_current": [f"{name}_drain" for name in _STATIONS],
}


def foreign_ring() -> Path:
    content = [Path(__file__).read_bytes(), _BOOST.read_bytes(), ca.__version__]
    return cached("foreign-ring", content, _export) / "ring.fmu"


def ring_scenario(*, grid=True) -> dict:
    """The shipped boost scenario around this FMU, with or without its nominal model."""
    scenario = tomllib.loads(_BOOST.read_text(encoding="utf-8"))
    scenario["plant"] = {"fmu": str(foreign_ring()), "signals": dict(SIGNALS)}
    if not grid:
        scenario["controller"]["source_voltage"] = scenario.pop("grid")["source_voltage"]
    return scenario


def _model():
    grid = tomllib.loads(_BOOST.read_text(encoding="utf-8"))["grid"]
    source, dae = grid["source_voltage"], ca.DaeBuilder("ring")

    def add(name, causality, unit, start=None):
        symbol = dae.add(name, causality, "continuous")
        dae.set_unit(name, unit)
        if start is not None:
            dae.set_start(name, start)
        return symbol

    dae.add("time", "independent")
    cables = [add(name, "local", "A", 0.0) for name in SIGNALS["I_line"]]
    buses = [add(f"{name}_bus", "local", "V", 380.0) for name in _STATIONS]
    inflow = [0] * 4
    for k, (first, second) in enumerate(grid["lines"]):
        drop = buses[first - 1] - buses[second - 1] - grid["line_resistance"][k] * cables[k]
        dae.eq(dae.der(cables[k]), drop / grid["line_inductance"][k])
        inflow[first - 1] -= cables[k]
        inflow[second - 1] += cables[k]
    for i, (name, bus) in enumerate(zip(_STATIONS, buses, strict=True)):
        conductance, load = grid["load_conductance"][i], grid["load_current"][i]
        choke = add(f"{name}_choke", "local", "A", (conductance * 380 + load) * 380 / source)
        off = 1 - add(f"{name}_duty", "input", "1", 0.0)
        drain = add(f"{name}_drain", "input", "A", load)
        dae.eq(dae.der(choke), (source - off * bus) / grid["inductance"])
        charging = off * choke - conductance * bus - drain + inflow[i]
        dae.eq(dae.der(bus), charging / grid["capacitance"])
        dae.eq(add(f"{name}_bus_kV", "output", "kV"), bus / 1000)
    return dae


def _export(folder):
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        _model().export_fmu({"no_warning": True})
        headers = Path(fmpy.__file__).with_name("c-code")
        sources = sorted(Path().glob("*.c"))
        run_compiler(["-O1", "-w", "-shared", "-fPIC", f"-I{headers}", *sources, "-o", "library"])
        with zipfile.ZipFile(folder / "ring.fmu", "w") as archive:
            archive.write("modelDescription.xml")
            archive.write("library", f"binaries/{fmpy.platform_tuple}/ring{LIBRARY_SUFFIX}")
