"""Small FMUs that misbehave on request. `faulty.c` has the model and the faults.

    path = faulty_fmu(tmp_path, "crash", version=3, interfaces=("cs",))

These begin at the parameter `at` (5 ms): crash, exit, hang, discard, error, fatal, terminate, nan,
warns, warns_mutely, stuck (FMI 3 co-simulation), restless (model exchange).
The others are in `FAULTS`.
"""

import zipfile
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import fmpy
import numpy as np

from kpcosim.host.cache import cached
from kpcosim.host.compiler import LIBRARY_SUFFIX, run_compiler

FAULTS = (
    *("none", "crash", "exit", "hang", "discard", "error", "fatal", "terminate", "nan", "stuck"),
    *("restless", "unlicensed", "error_at_start", "crash_at_start", "crash_at_end", "remembers"),
    *("talks", "euler", "early", "one_step", "chatter", "step_event", "zero_nominals"),
    *("zero_derivatives", "hang_at_end", "heavy", "warns", "warns_mutely", "late", "ticking"),
    *("late_defaults", "no_tolerance"),
)
SOURCE = Path(__file__).with_suffix(".c")

# ẋ = A x + B (u, load), with x = (I, V), at the default parameters.
A = np.array([[-100.0, -1000.0], [1000.0, -500.0]])
B = np.array([[1000.0, 0.0], [0.0, -1000.0]])
X0 = np.array([1.0, 0.0])

_INPUT, _OUTPUT = {"causality": "input", "start": 0}, {"causality": "output"}
_FIXED = {"causality": "parameter", "variability": "fixed"}
_DISCRETE = {"variability": "discrete"}
# In the order of their value references.
_VARIABLES = {
    "time": {"causality": "independent"},
    "I": {**_OUTPUT, "unit": "A", "initial": "exact", "start": 1},
    "V": {**_OUTPUT, "unit": "V", "initial": "exact", "start": 0, "nominal": 10},
    "der(I)": {"derivative": "I"},
    "der(V)": {"derivative": "V"},
    "u": {**_INPUT, "unit": "V"},
    "load": {**_INPUT, "unit": "A"},
    "y": _OUTPUT,
    "u_kV": {**_INPUT, "unit": "kV"},
    "I_mA": {**_OUTPUT, "unit": "milliamp"},
    "V_kV": {**_OUTPUT, "unit": "kV"},
    "L": {**_FIXED, "start": 1e-3, "min": 1e-9},
    "C": {**_FIXED, "start": 1e-3},
    "R": {**_FIXED, "start": 0.1},
    "G": {**_FIXED, "start": 0.5},
    "D": {**_FIXED, "start": 0},
    "ripple": {**_FIXED, "start": 0},
    "at": {**_FIXED, "start": 0.005},
    "tick": {**_FIXED, "start": 0},
    "overruled": {**_FIXED, "start": 0.2},
    "calculated": {"causality": "calculatedParameter", "variability": "fixed"},
    "tunable": {"causality": "parameter", "variability": "tunable", "start": 0},
    "closed": {**_INPUT, **_DISCRETE, "type": "Boolean", "start": "true"},
    "banks": {**_INPUT, **_DISCRETE, "type": "Integer", "start": 1},
    "ticks": {**_OUTPUT, **_DISCRETE, "type": "Integer"},
    "indicator": {},
}
_VOLT = {"kg": 1, "m": 2, "s": -3, "A": -1}
_UNITS = {
    **{"A": {"A": 1}, "milliamp": {"A": 1, "factor": 1e-3}},
    **{"V": _VOLT, "kV": {**_VOLT, "factor": 1e3}},
}
_DEPENDENCIES = {
    **{"I": ["I"], "V": ["V"], "y": ["I", "u", "u_kV"], "I_mA": ["I"], "V_kV": ["V"], "ticks": []},
    **{"der(I)": ["I", "V", "u", "u_kV"], "der(V)": ["I", "V", "load", "closed", "banks"]},
}


def faulty_fmu(
    folder,
    fault="none",
    *,
    version=2,
    interfaces=("cs", "me"),
    binary="whole",
    edit=lambda xml: xml,
    files=None,
):
    """The path of a new FMU in `folder`.

    `binary` is "whole", "sources" (none, but its sources), "needs_library" (one that links to a
    library which is not there), "bundled" (the same, with that library beside it) or "absent".
    `edit` changes the text of the description, and
    `files` adds entries to the archive.
    """
    assert fault in FAULTS
    entries = {"modelDescription.xml": edit(description(fault, version, interfaces, binary))}
    if binary == "sources":
        entries["sources/faulty.c"] = (
            f"#define FMI {version}\n#define FMI{version}_FUNCTION_PREFIX faulty_\n"
            + SOURCE.read_text(encoding="utf-8")
        )
        if version == 3:
            entries["sources/buildDescription.xml"] = (
                '<fmiBuildDescription fmiVersion="3.0">'
                '<BuildConfiguration modelIdentifier="faulty"><SourceFileSet>'
                '<SourceFile name="faulty.c"/></SourceFileSet></BuildConfiguration>'
                "</fmiBuildDescription>"
            )
    elif binary != "absent":
        platform = fmpy.platform if version == 2 else fmpy.platform_tuple
        library = _library(version, binary in ("needs_library", "bundled"))
        if binary == "bundled":
            helper = library.with_name(f"libabsent{LIBRARY_SUFFIX}")
            entries[f"binaries/{platform}/{helper.name}"] = helper.read_bytes()
        entries[f"binaries/{platform}/faulty{LIBRARY_SUFFIX}"] = library.read_bytes()
    path = Path(folder, f"{fault}-{version}-{'-'.join(interfaces)}-{binary}.fmu")
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (entries | (files or {})).items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return path


def description(fault, version, interfaces, binary):
    def add(parent, tag, **attributes):
        return SubElement(parent, tag, {name: str(value) for name, value in attributes.items()})

    def index(name):
        """FMI 2 counts the variables from 1, and FMI 3 uses their value references."""
        return list(_VARIABLES).index(name) + (version == 2)

    root = Element("fmiModelDescription", fmiVersion=f"{version}.0", modelName="Faulty")
    root.set("generationTool", "kpcosim tests")
    root.set("guid" if version == 2 else "instantiationToken", fault)
    if version == 2:
        root.set("numberOfEventIndicators", "1")
    faces = []
    if "me" in interfaces:
        faces.append(add(root, "ModelExchange", modelIdentifier="faulty"))
        faces[-1].set("providesDirectionalDerivative" + "s" * (version == 3), "true")
        if version == 3:
            faces[-1].set("needsCompletedIntegratorStep", "true")
    if "cs" in interfaces:
        faces.append(add(root, "CoSimulation", modelIdentifier="faulty"))
        faces[-1].set("canHandleVariableCommunicationStepSize", str(fault != "one_step").lower())
        if version == 2:
            faces[-1].set("canInterpolateInputs", "true")
    if "se" in interfaces:
        add(root, "ScheduledExecution", modelIdentifier="faulty")
    for face in faces if version == 2 and binary == "sources" else ():
        add(add(face, "SourceFiles"), "File", name="faulty.c")

    units = add(root, "UnitDefinitions")
    for name, base in _UNITS.items():
        add(add(units, "Unit", name=name), "BaseUnit", **base)

    variables = add(root, "ModelVariables")
    for reference, (name, attributes) in enumerate(_VARIABLES.items()):
        inner = dict(attributes)
        kind = inner.pop("type", "Real")
        if "derivative" in inner:
            inner["derivative"] = index(inner["derivative"])
        outer = {k: inner.pop(k) for k in ("causality", "variability", "initial") if k in inner}
        outer = {"name": name, "valueReference": reference, **outer}
        if version == 2:
            add(add(variables, "ScalarVariable", **outer), kind, **inner)
        else:
            add(
                variables, {"Real": "Float64", "Integer": "Int32"}.get(kind, kind), **outer, **inner
            )

    structure = add(root, "ModelStructure")
    lists = [add(structure, tag) for tag in ("Outputs", "Derivatives") if version == 2]
    for name, knowns in _DEPENDENCIES.items():
        is_rate, dependencies = name.startswith("der"), " ".join(str(index(k)) for k in knowns)
        if version == 2:
            add(lists[is_rate], "Unknown", index=index(name), dependencies=dependencies)
        else:
            tag = "ContinuousStateDerivative" if is_rate else "Output"
            add(structure, tag, valueReference=index(name), dependencies=dependencies)
    if version == 3:
        add(structure, "EventIndicator", valueReference=index("indicator"))
    return tostring(root, encoding="unicode")


def _library(version, needs_library):
    name = "faulty" + LIBRARY_SUFFIX

    def build(folder):
        flags = ["-O1", "-shared", "-fPIC", f"-I{Path(fmpy.__file__).with_name('c-code')}"]
        extra = []
        if needs_library:
            (folder / "absent.c").write_text("int from_another_library(void) { return 0; }\n")
            absent = folder / f"libabsent{LIBRARY_SUFFIX}"
            run_compiler([*flags, folder / "absent.c", f"-Wl,-soname,{absent.name}", "-o", absent])
            extra = ["-DNEEDS_LIBRARY", f"-L{folder}", "-labsent"]
        run_compiler([*flags, f"-DFMI={version}", SOURCE, *extra, "-o", folder / name, "-lm"])

    return cached("faulty", [SOURCE.read_bytes(), str((version, needs_library))], build) / name
