"""What an FMU says of itself. None of its code runs here."""

import hashlib
import math
import os
import pickle
import posixpath
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

from kpcosim.errors import InputError
from kpcosim.fmi import packing, platforms
from kpcosim.fmi.model_xml import BUILD_DESCRIPTION, DESCRIPTION, read_model, read_variables
from kpcosim.fmi.variables import Catalogue, Key, Variable, parse_value
from kpcosim.host.cache import cached
from kpcosim.host.compiler import LIBRARY_SUFFIX, find_compiler

Interface = Literal["cs", "me"]
INTERFACE_NAMES = {"cs": "co-simulation", "me": "model exchange"}

_LIBRARY_SUFFIXES = (".so", ".dll", ".dylib")
_PROBLEMS_SHOWN = 2


class SourceSet(NamedTuple):
    """C files under `sources/`, with what they are compiled with."""

    files: tuple[str, ...]
    includes: tuple[str, ...]
    definitions: tuple[str, ...]


@dataclass(frozen=True)
class Capabilities:
    """Of one interface."""

    identifier: str
    sources: tuple[SourceSet, ...]
    needs_tool: bool
    directional_derivatives: bool
    needs_completed_step: bool
    variable_step: bool
    interpolates_inputs: bool
    internal_step: float | None


@dataclass(frozen=True)
class Structure:
    states: tuple[tuple[Variable, Variable], ...]
    """Each state with its derivative, in the order of the state vector."""

    dependencies: Mapping[Key, tuple[Key, ...] | None]
    """Of the outputs and derivatives. None where one may depend on anything."""

    indicators: tuple[Variable, ...]
    """FMI 3 names its event indicators. FMI 2 only counts them."""

    indicator_count: int


@dataclass(frozen=True)
class Description:
    path: Path
    sha256: str
    model_name: str
    tool: str | None
    fmi_version: str
    interfaces: tuple[Interface, ...]
    platforms: tuple[str, ...]
    has_sources: bool
    warnings: tuple[str, ...]
    start_time: float
    default_step: float | None
    """The step of its default experiment, which may or may not be one that it needs."""

    variables: tuple[Variable, ...] = field(repr=False)
    token: str = field(repr=False)
    capabilities: Mapping[Interface, Capabilities] = field(repr=False)
    structure: Structure = field(repr=False)
    log_categories: tuple[str, ...] = field(repr=False)
    binaries: Mapping[str, str | None] = field(repr=False)
    """Each library, with its processor if that is not this machine's."""

    refusal: str | None = field(repr=False)
    """Why it can run nowhere, if that is so."""

    @cached_property
    def catalogue(self) -> Catalogue:
        return Catalogue(self.variables)

    @property
    def major_version(self) -> int:
        return int(self.fmi_version[0])

    @property
    def is_ours(self) -> bool:
        return re.match(r"kpcosim \d", self.tool or "") is not None

    @property
    def platform(self) -> str:
        """This machine, as the FMU's version of FMI names it."""
        return platforms.own_folders(self.major_version)[0]

    def binary(self, interface: Interface) -> str:
        """Where in the archive this machine's library is, or belongs."""
        name = self.capabilities[interface].identifier + LIBRARY_SUFFIX
        places = [f"binaries/{each}/{name}" for each in platforms.own_folders(self.major_version)]
        return next(filter(self._fits, places), places[0])

    def lacking(self) -> list[Interface]:
        """The interfaces that have no library for this machine."""
        return [each for each in self.interfaces if not self._fits(self.binary(each))]

    def mismatch(self, interface: Interface) -> str:
        has = f"binaries for {', '.join(self.platforms)}" if self.platforms else "no binaries"
        misfits = (
            f" Its {name} is for {processor} processors."
            for name, processor in self.binaries.items()
            if processor and name.split("/")[1] in platforms.own_folders(self.major_version)
        )
        needs = f"The FMU has {has}, and this machine needs {self.binary(interface)}."
        needs += next(misfits, "")
        systems = platforms.systems_of(self.platforms)
        here = platforms.systems_of([platforms.own_tuple()])
        if systems and here and here[0] not in systems:
            return f"This FMU was built for {' and '.join(systems)} only, not {here[0]}. {needs}"
        return needs

    def remedy(self) -> str:
        """For an FMU with no library for this machine, and no sources that build here."""
        export = f"Export it for {self.platform} or with its C sources, or ask its maker to"
        if systems := platforms.other_systems(self.platforms):
            return f"{export}. As it is, it can run under kpcosim on {' or '.join(systems)}."
        return f"{export}."

    def _fits(self, library: str) -> bool:
        return library in self.binaries and self.binaries[library] is None

    def obstacle(self) -> str | None:
        """Why it cannot run here, as far as can be told without loading it."""
        lacking = self.lacking()
        if self.refusal or not lacking:
            return self.refusal
        cause = self.mismatch(lacking[0])
        if not all(self.capabilities[interface].sources for interface in lacking):
            return f"{cause} It has no C sources to build from here. {self.remedy()}"
        if find_compiler() is None:
            return (
                f"{cause} Its sources could be built, but there is no C compiler. Install one "
                "('pip install ziglang' works anywhere)."
            )
        return None


def describe(path: str | os.PathLike[str], *, validate: bool = True) -> Description:
    """Raises InputError for a file that is no FMU. What fails validation becomes a warning."""
    path = Path(path).absolute()
    packing.require_readable(path)
    return _describe(path, file_hash(path), validate)


def describe_built(path: Path) -> Description:
    """Of an FMU that kpcosim has built, by way of the build cache: a large one is slow to read."""

    def build(folder: Path) -> None:
        (folder / "description").write_bytes(pickle.dumps(describe(path, validate=False)))

    package = Path(__file__).parents[1]
    readers = [*sorted(package.glob("fmi/*.py")), package / "base" / "units.py"]
    content: list[str | bytes] = [file_hash(path), sys.version]
    content += [file.read_bytes() for file in readers]
    folder = cached("description", content, build)
    description: Description = pickle.loads((folder / "description").read_bytes())
    return replace(description, path=path.absolute())


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@lru_cache(maxsize=8)
def _describe(path: Path, sha256: str, validate: bool) -> Description:
    with packing.open_archive(path) as archive:
        entries = {packing.entry_name(entry): entry for entry in archive.infolist()}
        if DESCRIPTION not in entries:
            raise InputError(f"{path} is no FMU: it has no {DESCRIPTION} at its top.")
        wanted = [name for name in (DESCRIPTION, BUILD_DESCRIPTION) if name in entries]
        if any(entries[name].file_size > packing.MOST_DESCRIPTION_BYTES for name in wanted):
            limit = packing.MOST_DESCRIPTION_BYTES >> 20
            raise InputError(f"The description of {path} is larger than the limit of {limit} MiB.")
        files = {name: archive.read(entries[name]) for name in wanted}
        unsafe = packing.refusal(archive)
        binaries = {}
        for name, entry in entries.items():
            if name.startswith("binaries/") and name.endswith(_LIBRARY_SUFFIXES):
                with archive.open(entry) as library:
                    binaries[name] = platforms.other_processor(library.read(platforms.HEAD_BYTES))
    try:
        model, problems = read_model(files, validate)
        variables = read_variables(model)
        capabilities = _capabilities(model, set(entries))
        structure = _structure(model, variables)
    except Exception as error:  # FMPy lets whatever a broken file causes pass through
        raise InputError(
            f"The {DESCRIPTION} of {path} cannot be read: {error}. Export the FMU again."
        ) from error

    start_time = _experiment(model, "startTime")
    step = _experiment(model, "stepSize")
    return Description(
        path=path,
        sha256=sha256,
        model_name=model.modelName or path.stem,
        tool=model.generationTool,
        fmi_version=model.fmiVersion,
        interfaces=tuple(capabilities),
        platforms=tuple(sorted({name.split("/")[1] for name in binaries})),
        has_sources=any(each.sources for each in capabilities.values()),
        warnings=tuple(_warnings(problems, variables, capabilities, start_time)),
        start_time=start_time,
        default_step=step if step > 0 else None,
        variables=variables,
        token=model.guid or "",
        capabilities=capabilities,
        structure=structure,
        log_categories=tuple(category.name for category in model.logCategories),
        binaries=binaries,
        refusal=unsafe or _refusal(model, variables, capabilities),
    )


def _experiment(model: Any, attribute: str) -> float:
    """A number of the default experiment, or 0."""
    value = float(parse_value("Real", getattr(model.defaultExperiment, attribute, None)) or 0)
    return value if math.isfinite(value) else 0.0


def _capabilities(model: Any, names: set[str]) -> dict[Interface, Capabilities]:
    offered: dict[Interface, Any] = {"cs": model.coSimulation, "me": model.modelExchange}
    return {
        interface: Capabilities(
            identifier=face.modelIdentifier or "",
            sources=_sources(model, face.modelIdentifier, names),
            needs_tool=face.needsExecutionTool,
            directional_derivatives=face.providesDirectionalDerivative,
            needs_completed_step=getattr(face, "needsCompletedIntegratorStep", False),
            variable_step=getattr(face, "canHandleVariableCommunicationStepSize", True),
            interpolates_inputs=model.fmiVersion == "2.0"
            and getattr(face, "canInterpolateInputs", False),
            internal_step=float(getattr(face, "fixedInternalStepSize", None) or 0) or None,
        )
        for interface, face in offered.items()
        if face is not None
    }


def _sources(model: Any, identifier: str, names: set[str]) -> tuple[SourceSet, ...]:
    """The first build configuration that is all in C, with all of its files there."""
    for configuration in model.buildConfigurations:
        sets = tuple(
            SourceSet(
                tuple(file for file in each.sourceFiles if not file.endswith(".h")),
                tuple(each.includeDirectories),
                tuple(
                    f"{macro.name}={macro.value}" if macro.value else macro.name
                    for macro in each.preprocessorDefinitions
                    if not macro.optional
                ),
            )
            for each in configuration.sourceFileSets
        )
        files = [file for each in sets for file in each.files]
        paths = [posixpath.normpath(f"sources/{file}") for file in files]
        whole = all(path.endswith(".c") and path in names for path in paths)
        if files and whole and configuration.modelIdentifier == identifier:
            return sets
    return ()


def _structure(model: Any, variables: tuple[Variable, ...]) -> Structure:
    ours = {id(old): new for old, new in zip(model.modelVariables, variables, strict=True)}
    dependencies: dict[Key, tuple[Key, ...] | None] = {}
    for unknown in (*model.outputs, *model.derivatives):
        key = ours[id(unknown.variable)].key
        if unknown.dependencies is None:
            dependencies[key] = None
        else:
            dependencies[key] = tuple(ours[id(known)].key for known in unknown.dependencies)
    return Structure(
        states=tuple(
            (ours[id(rate.variable.derivative)], ours[id(rate.variable)])
            for rate in model.derivatives
            if rate.variable.derivative is not None
        ),
        dependencies=dependencies,
        indicators=tuple(ours[id(unknown.variable)] for unknown in model.eventIndicators),
        indicator_count=model.numberOfEventIndicators,
    )


def _refusal(
    model: Any, variables: tuple[Variable, ...], capabilities: Mapping[Interface, Capabilities]
) -> str | None:
    remedy = "Export it as FMI 2.0 or 3.0, for model exchange or co-simulation."
    if model.fmiVersion == "1.0":
        return f"The FMU is of FMI 1.0, which kpcosim does not run. {remedy}"
    if not capabilities:
        offer = "only scheduled execution" if model.scheduledExecution else "no interface"
        return f"The FMU offers {offer}, which kpcosim does not run. {remedy}"
    for each in capabilities.values():
        if not each.identifier or {"/", "\\", ":"} & set(each.identifier):
            return f"The FMU's model identifier {each.identifier!r} is no file name. {remedy}"
    for rate in model.derivatives:
        if "me" in capabilities and rate.variable.derivative is None:
            return (
                f"The FMU lists '{rate.variable.name}' as a derivative, and does not say of what. "
                "Export it again."
            )
    keys: dict[str, Key] = {}
    for variable in variables:
        if keys.setdefault(variable.name, variable.key) != variable.key:
            return f"The FMU has two different variables named '{variable.name}'. Rename one."
    return None


def _warnings(
    problems: list[str],
    variables: tuple[Variable, ...],
    capabilities: Mapping[Interface, Capabilities],
    start_time: float,
) -> list[str]:
    warnings = []
    if problems:
        more = len(problems) - _PROBLEMS_SHOWN
        shown = " ".join(problem[:300] for problem in problems[:_PROBLEMS_SHOWN])
        if more > 0:
            shown += f" ({more} more.)"
        warnings.append(
            f"The FMU's description fails validation, and is used all the same: {shown}"
        )
    if any(each.needs_tool for each in capabilities.values()):
        warnings.append("The FMU says that it needs its exporting tool to be installed.")
    if any(each.type == "Clock" and each.causality == "input" for each in variables):
        warnings.append("The FMU has input clocks. They never tick here.")
    if start_time:
        warnings.append(
            f"The FMU declares the start time {start_time:g} s, so its own clock starts there. The "
            "times of the scenario and of the result count from that instant."
        )
    return warnings
