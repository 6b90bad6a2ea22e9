"""FMUs of `tank.c`, whose binary and description need not agree."""

import zipfile
from pathlib import Path

import fmpy

from kpcosim.fmi.sources import header_folder
from kpcosim.host.cache import cached
from kpcosim.host.compiler import LIBRARY_SUFFIX, run_compiler

SOURCE = Path(__file__).with_suffix(".c")
_PARAMETER = 'causality="parameter" variability="fixed"'
# In the order of their value references: what FMI 2 says of the variable, and of its type.
_VARIABLES = {
    "x": ('initial="exact"', 'start="1"'),
    "level": ('initial="exact"', 'start="0" min="0" max="1"'),
    "der(x)": ("", 'derivative="{0}"'),
    "der(level)": ("", 'derivative="{1}"'),
    "u": ('causality="input"', 'start="1" min="0" max="2"'),
    "gain": ('causality="input"', 'start="1"'),
    "reference": ('causality="input"', 'start="1"'),
    "y": ('causality="output"', ""),
    "drain": (_PARAMETER, 'start="1"'),
    "offset": (_PARAMETER, 'start="0" {offset}'),
    "delay": (_PARAMETER, 'start="0.2"'),
}


def tank_fmu(folder, habit="plain", version=2, *, offset='unit="K"'):
    """`offset` holds attributes of that parameter. It may have the type `Rise`."""
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    path = Path(folder, f"{habit}-{version}.fmu")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("modelDescription.xml", _description(habit, version, offset))
        archive.write(_library(version), f"binaries/{platform}/tank{LIBRARY_SUFFIX}")
    return path


def _description(habit, version, offset):
    offers = str("derivatives" in habit).lower()
    rise = 'unit="degC" relativeQuantity="true"'
    if version == 2:
        head = f'guid="{habit}"><ModelExchange providesDirectionalDerivative="{offers}"'
        types = f'<SimpleType name="Rise"><Real {rise}/></SimpleType>'
        row = '<ScalarVariable name="{}" valueReference="{}" {}><Real {}/></ScalarVariable>'
        structure = (
            '<Outputs><Unknown index="8"/></Outputs>'
            '<Derivatives><Unknown index="3"/><Unknown index="4"/></Derivatives>'
        )
    else:
        head = (
            f'instantiationToken="{habit}"><ModelExchange needsCompletedIntegratorStep="true" '
            f'providesDirectionalDerivatives="{offers}"'
        )
        types = f'<Float64Type name="Rise" {rise}/>'
        row = '<Float64 name="{}" valueReference="{}" {} {}/>'
        structure = '<Output valueReference="7"/>' + "".join(
            f'<ContinuousStateDerivative valueReference="{n}"/>' for n in (2, 3)
        )
    states = (1, 2) if version == 2 else (0, 1)
    variables = "".join(
        row.format(name, reference, outer, inner.format(*states, offset=offset))
        for reference, (name, (outer, inner)) in enumerate(_VARIABLES.items())
    )
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="Tank" {head} '
        'modelIdentifier="tank"/><UnitDefinitions><Unit name="K"><BaseUnit K="1"/></Unit>'
        '<Unit name="degC"><BaseUnit K="1" offset="273.15"/></Unit></UnitDefinitions>'
        f"<TypeDefinitions>{types}</TypeDefinitions><ModelVariables>{variables}</ModelVariables>"
        f"<ModelStructure>{structure}</ModelStructure></fmiModelDescription>"
    )


def _library(version):
    name = "tank" + LIBRARY_SUFFIX

    def build(folder):
        flags = ["-O1", "-shared", "-fPIC", f"-I{header_folder()}", f"-DFMI={version}"]
        run_compiler([*flags, SOURCE, "-o", folder / name, "-lm"])

    return cached("tank", [SOURCE.read_bytes(), str(version)], build) / name
