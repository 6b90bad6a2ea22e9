"""An FMU from its description and its generated C: the runtime, the binary, and the zip file."""

import io
import re
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

from kpcosim.base.protocols import Progress
from kpcosim.fmi.sources import header_folder
from kpcosim.host import compiler
from kpcosim.host.cache import cached
from kpcosim.runtime.description import ModelDescription
from kpcosim.runtime.platforms import binary_files, cross_compile, own_platform
from kpcosim.solvers.sources import solver_sources

Kind = Literal["plant", "controller"]
Sources = Mapping[str, str]
"""The text of C files and headers, by file name."""

_FOLDER = Path(__file__).parent
_PREFIXES = "prefixes.h"


def fmu_archive(description: ModelDescription, kind: Kind, generated: Sources) -> bytes:
    """The FMU, with its sources and a binary for this machine. Equal input gives equal bytes."""
    runtime = runtime_sources(kind)
    model = description.identifier
    sources = _with_prefixes({**runtime, **generated}, model)
    files = {
        "modelDescription.xml": description.xml([name for name in sources if name.endswith(".c")]),
        **binary_files(model, {own_platform(): _binary(generated, runtime)}),
        **{f"sources/{name}": text.encode() for name, text in sources.items()},
    }
    return _zipped(files)


def with_platforms(fmu: bytes, platforms: Sequence[str], progress: Progress) -> bytes:
    """An FMU from `fmu_archive`, with binaries for other platforms from its own sources."""
    if not platforms:
        return fmu
    with zipfile.ZipFile(io.BytesIO(fmu)) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    sources = {Path(name).name: text for name, text in files.items() if name.startswith("sources/")}
    this_machines = next(name for name in files if name.startswith(f"binaries/{own_platform()}/"))
    binaries = {own_platform(): files[this_machines]}
    for done, platform in enumerate(platforms):
        progress(
            f"compiling for {platform} (the first time can take minutes)", done / len(platforms)
        )
        binaries[platform] = cross_compile(sources, platform, header_folder())
    return _zipped(files | binary_files(Path(this_machines).stem, binaries))


def runtime_sources(kind: Kind) -> dict[str, str]:
    files = compiler.read_sources(*_FOLDER.glob("common/*.[ch]"), *_FOLDER.glob(f"{kind}/*.[ch]"))
    if kind == "plant":
        files |= solver_sources()
    return files


def _zipped(files: Mapping[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in files.items():
            entry = zipfile.ZipInfo(name)  # dated 1980, whenever it is written
            mode = 0o100755 if name.startswith("binaries/") else 0o100644
            entry.external_attr = mode << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def _with_prefixes(sources: Sources, model: str) -> dict[str, str]:
    """Each global name begins with the model's, so that several FMUs link into one program."""
    shared = sorted(set(re.findall(r"\bkp_\w+", "\n".join(sources.values()), re.ASCII)))
    header = f'#define FMI2_FUNCTION_PREFIX {model}_\n#include "fmi2Functions.h"\n\n'
    header += "".join(f"#define {name} {model}_{name}\n" for name in shared)
    first_line = f'#include "{_PREFIXES}"\n'
    prefixed = {_PREFIXES: header}
    for name, text in sorted(sources.items()):
        needs_prefixes = name.endswith(".c") and "kp_" in text
        prefixed[name] = first_line + text if needs_prefixes else text
    return prefixed


def _binary(generated: Sources, runtime: Sources) -> bytes:
    """A library needs no prefixes, so the runtime is compiled once for all FMUs."""
    flags = ("-I", str(header_folder()))
    content = [*compiler.require_compiler(), *compiler.FLAGS]
    content += [part for item in sorted(runtime.items()) for part in item]
    shared = cached("runtime", content, lambda to: compiler.compile_objects(runtime, to, *flags))
    objects = sorted(shared.glob("*.o"))
    return compiler.build_library(generated, *flags, "-I", str(shared), objects=objects)
