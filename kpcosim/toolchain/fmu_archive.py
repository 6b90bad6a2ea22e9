"""What every FMI 2.0 FMU of ours shares: the description's frame, the binary and the archive."""

import importlib.util
import os
import re
import tempfile
import uuid
import xml.etree.ElementTree as ET
import zipfile
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from kpcosim import __version__
from kpcosim.errors import BuildError
from kpcosim.numerics import compiler
from kpcosim.numerics.cache import cached, digest
from kpcosim.toolchain.units import base_unit

Attribute = str | bool | int | float | None
Sources = Mapping[str, str]
"""The text of C files and headers, by file name."""

_FLAGS = (*compiler.FLAGS, *compiler._LIBRARY_FLAGS)
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_PLAIN_C = frozenset(range(0x20, 0x7F)) - frozenset(b'"\\?')


def identifier(name: str) -> str:
    """A model identifier, which is a file name and a C name, from any name."""
    plain = re.sub(r"[^A-Za-z0-9_]+", "_", name).strip("_")[:60]
    return plain if plain[:1].isalpha() else f"Model{plain}"


def guid(content: Iterable[str | bytes]) -> str:
    return f"{{{uuid.UUID(digest(content)[:32])}}}"


def c_string(text: str) -> str:
    """A C literal of any text."""
    data = text.encode(errors="replace")
    return '"' + "".join(chr(b) if b in _PLAIN_C else f"\\{b:03o}" for b in data) + '"'


def add(parent: ET.Element, tag: str, /, **attributes: Attribute) -> ET.Element:
    """A new last child. Attributes that are None are left out."""
    return ET.SubElement(parent, tag, _texts(attributes))


def annotate(element: ET.Element, /, **attributes: Attribute) -> None:
    element.attrib |= _texts(attributes)


def new_description(name: str, guid: str, /, **attributes: Attribute) -> ET.Element:
    """The root. The schema wants its children in this order: ModelExchange, CoSimulation,
    UnitDefinitions, LogCategories, DefaultExperiment, ModelVariables, ModelStructure."""
    common: dict[str, Attribute] = {
        "fmiVersion": "2.0",
        "modelName": name,
        "guid": guid,
        "generationTool": f"kpcosim {__version__}",
        "variableNamingConvention": "structured",
    }
    return ET.Element("fmiModelDescription", _texts(common | attributes))


def add_interface(
    root: ET.Element, tag: str, model: str, files: Iterable[str], /, **capabilities: Attribute
) -> None:
    """`tag` is ModelExchange or CoSimulation, and `model` the model identifier."""
    listing = add(add(root, tag, modelIdentifier=model, **capabilities), "SourceFiles")
    for name in sorted(files):
        if name.endswith(".c"):
            add(listing, "File", name=name)


def add_units(root: ET.Element, units: Iterable[str]) -> None:
    """Each unit that a variable names must be defined here."""
    if names := sorted(set(units) - {""}):
        definitions = add(root, "UnitDefinitions")
        for name in names:
            unit = add(definitions, "Unit", name=name)
            if (base := base_unit(name)) is not None:
                add(unit, "BaseUnit", **base)


def header_folder() -> Path:
    """Where `fmi2Functions.h` is. An FMU's sources leave the standard's headers to the importer."""
    package = importlib.util.find_spec("fmpy")
    if package is None or package.origin is None:
        raise BuildError("The FMI headers come with FMPy, which is missing: 'pip install fmpy'.")
    return Path(package.origin).with_name("c-code")


def write_fmu(
    target: Path, description: ET.Element, sources: Sources, runtime: Sources | None = None
) -> None:
    """Compile the sources for this platform, and write the FMU. Equal input gives equal bytes.

    `runtime` is further sources that need no header of `sources`. They are compiled once for all
    FMUs. `target` is written in place, so give a path in a draft folder.
    """
    import fmpy

    model = next(e.attrib["modelIdentifier"] for e in description if "modelIdentifier" in e.attrib)
    ET.indent(description)
    files = {
        "modelDescription.xml": ET.tostring(description, "UTF-8", xml_declaration=True) + b"\n",
        f"binaries/{fmpy.platform}/{model}{compiler.LIBRARY_SUFFIX}": _binary(
            sources, runtime or {}
        ),
    }
    for name, text in sorted({**(runtime or {}), **sources}.items()):
        files[f"sources/{name}"] = text.encode()
    with zipfile.ZipFile(target, "w") as archive:
        for name, data in files.items():
            entry = zipfile.ZipInfo(name)  # dated 1980, whenever it is written
            entry.external_attr = (0o100755 if name.startswith("binaries/") else 0o100644) << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED)


def _texts(attributes: Mapping[str, Attribute]) -> dict[str, str]:
    return {name: _text(value) for name, value in attributes.items() if value is not None}


def _text(value: Attribute) -> str:
    if isinstance(value, str):
        return _NOT_XML.sub(" ", value)
    return str(value).lower().replace("inf", "INF")


def _binary(sources: Sources, runtime: Sources) -> bytes:
    headers = {name: text for name, text in runtime.items() if not name.endswith(".c")}
    content = [*compiler.require_compiler(), *_FLAGS]
    content += [part for item in sorted(runtime.items()) for part in item]
    shared = cached("runtime", content, lambda folder: _compile(runtime, folder))
    with tempfile.TemporaryDirectory(prefix="kpcosim-") as scratch:
        _compile({**headers, **sources}, Path(scratch))
        library = Path(scratch, "library" + compiler.LIBRARY_SUFFIX)
        objects = [*sorted(Path(scratch).glob("*.o")), *sorted(shared.glob("*.o"))]
        compiler.run_compiler(["-shared", *objects, "-o", library, "-lm"])
        return library.read_bytes()


def _compile(sources: Sources, folder: Path) -> None:
    for name, text in sources.items():
        (folder / name).write_text(text, encoding="utf-8")
    longest_first = sorted(folder.glob("*.c"), key=lambda file: -file.stat().st_size)
    flags = [*_FLAGS, "-I", str(header_folder()), "-c"]
    jobs = [[*flags, str(file), "-o", str(file.with_suffix(".o"))] for file in longest_first]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(compiler.run_compiler, jobs))
