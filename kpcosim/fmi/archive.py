"""An FMU's files on disk, for as long as it runs."""

import os
import shutil
import zipfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from kpcosim.errors import BuildError, InputError
from kpcosim.fmi import packing
from kpcosim.fmi.description import Description, Interface, file_hash
from kpcosim.fmi.sources import header_folder
from kpcosim.host.cache import cached
from kpcosim.host.compiler import LIBRARY_SUFFIX, run_compiler
from kpcosim.host.scratch import Scratch

# Not our own flags: these sources may need GNU C, and may leave their functions unmarked.
_FLAGS = ("-O2", "-w") if LIBRARY_SUFFIX == ".dll" else ("-O2", "-w", "-fPIC")
_EXECUTABLE = 0o100 << 16  # the owner's permission, among a zip entry's attributes


@contextmanager
def unpacked(description: Description) -> Iterator[Path]:
    """A temporary folder with the FMU's files, and with a library for this machine."""
    with Scratch() as folder:
        unpack_into(description, folder)
        yield folder


def unpack_into(description: Description, folder: Path) -> None:
    if obstacle := description.obstacle():
        raise InputError(obstacle)
    with packing.open_archive(description.path) as archive:
        # The obstacle speaks for the file that was described, and for no other.
        if file_hash(description.path) != description.sha256:
            raise InputError(f"{description.path} has changed since it was read. Run again.")
        _extract(archive, folder, with_sources=bool(description.lacking()))
    for interface in description.lacking():
        _build(description, interface, folder)


def _extract(archive: zipfile.ZipFile, folder: Path, *, with_sources: bool) -> None:
    for entry in archive.infolist():
        name = packing.entry_name(entry)
        entry.filename = name
        if not name or name.endswith("/"):
            continue
        if name.startswith("sources/") and not with_sources:  # often most of the FMU's files
            continue
        try:
            target = Path(archive.extract(entry, folder))
            if entry.external_attr & _EXECUTABLE:  # some FMUs start programs of their own
                target.chmod(0o700)
        except OSError as error:
            raise InputError(
                f"The FMU's file {name!r} cannot be unpacked to {folder.parent}: "
                f"{error.strerror or error}."
            ) from error


def _build(description: Description, interface: Interface, folder: Path) -> None:
    sources = folder / "sources"
    capabilities = description.capabilities[interface]
    headers = [sources, sources / "include", header_folder()]
    name = "library" + LIBRARY_SUFFIX

    def compile_into(entry: Path) -> None:
        jobs: list[list[str | Path]] = [
            [
                *_FLAGS,
                *(f"-D{definition}" for definition in each.definitions),
                *(f"-I{path}" for path in (*(sources / sub for sub in each.includes), *headers)),
                *("-c", sources / file),
            ]
            for each in capabilities.sources
            for file in each.files
        ]
        with Scratch() as scratch:
            objects = [Path(scratch, f"{i}.o") for i in range(len(jobs))]
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                pairs = zip(jobs, objects, strict=True)
                list(pool.map(run_compiler, ([*job, "-o", target] for job, target in pairs)))
            run_compiler(["-shared", *objects, "-o", entry / name, "-lm"])

    try:
        built = cached("source-fmu", [description.sha256, capabilities.identifier], compile_into)
    except BuildError as error:
        raise InputError(
            f"{description.mismatch(interface)} Its sources do not build here. Export it for "
            f"{description.platform}, or ask its maker to. {error}"
        ) from error
    target = folder / description.binary(interface)
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(built / name, target)
