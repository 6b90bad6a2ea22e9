"""From a file, a shipped name or a mapping to a scenario whose keys and values are checked."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from kpcosim import limits
from kpcosim.errors import InputError, KeyProblem, suggestion
from kpcosim.keys import blaming, shown
from kpcosim.protocols import Controller
from kpcosim.quantities import SignalUnits
from kpcosim.resources import SCENARIOS
from kpcosim.scenario import messages
from kpcosim.scenario.overrides import Document, apply, plain
from kpcosim.scenario.schema import FORMAT, ScenarioFile
from kpcosim.scenario.shipped import example_fmu, shipped_scenarios
from kpcosim.textfiles import read_text

if TYPE_CHECKING:
    from kpcosim.toolchain.backends import BuiltFmu

ScenarioSource = str | os.PathLike[str] | Mapping[str, Any]

_MOST_PROBLEMS = 8
_UNQUOTED_UNIT = re.compile(
    r'^[^#"\n]{0,99}=[ \[]*[-+]?[\d.]+ ?(?![eE][-+\d])[^\W\d_]', re.MULTILINE
)


@dataclass(frozen=True)
class Scenario:
    name: str
    origin: str
    """What a message calls it: the file."""

    folder: Path
    document: Document
    tables: ScenarioFile
    needs_units: bool
    """Whether a value has a unit that only the plant can judge. `located` then has its number."""

    moved: Mapping[str, Path] = field(default_factory=dict)
    """Where the files that it names are, if they were sent here from another machine."""

    built: "BuiltFmu | None" = None
    """Its plant's FMU, if that was built elsewhere."""

    controller: Controller | None = None
    """The user's own, in place of that of `[controller]`."""

    @property
    def title(self) -> str:
        return self.tables.title or self.name

    def path(self, written: str) -> Path:
        """A path in a scenario is relative to its file, and may have been typed on Windows."""
        if written in self.moved:
            return self.moved[written]
        if self.folder == SCENARIOS and (built := example_fmu(written)):
            return built
        path = self.folder / os.path.expanduser(written)  # noqa: PTH111 (this one never raises)
        return path if os.path.exists(path) else self.folder / written.replace("\\", "/")  # noqa: PTH110

    def named_files(self) -> list[str]:
        """As they are written, without the folders of libraries."""
        return [holder[key] for holder, key in file_keys(self.document) if isinstance(key, str)]

    def located(self, units: Mapping[str, str] | None = None) -> ScenarioFile:
        """The tables with paths that hold in any folder, checked against the plant's `units`."""
        if not any(file_keys(self.document)) and not self.needs_units:
            return self.tables
        document = plain(self.document)
        for holder, key in file_keys(document):
            holder[key] = str(self.path(holder[key]))
        return _tables(self.origin, document, SignalUnits(units))

    def changed(self, overrides: Mapping[str, Any]) -> "Scenario":
        changed = _checked(self.name, self.origin, self.folder, self.document, overrides)
        return replace(changed, controller=self.controller)


def file_keys(document: Document) -> Iterator[tuple[Any, str | int]]:
    """Where a scenario names a file or a folder: what holds the name, and under which key."""
    profiles = document.get("profiles")
    tables: list[Any] = [document.get("plant"), document.get("controller")]
    for table in (*tables, *(profiles if isinstance(profiles, list) else ())):
        for key in ("fmu", "modelica", "file", "libraries") if isinstance(table, dict) else ():
            if isinstance(value := table.get(key), str):
                yield table, key
            elif isinstance(value, list):
                yield from ((value, i) for i, item in enumerate(value) if isinstance(item, str))


def read_scenario(source: ScenarioSource, overrides: Mapping[str, Any] | None = None) -> Scenario:
    if isinstance(source, Mapping):
        return _checked("scenario", "scenario", Path.cwd(), source, overrides or {})
    path = _find(os.fspath(source))
    document = _parsed(path)
    return _checked(path.stem, str(path), path.absolute().parent, document, overrides or {})


def _parsed(path: Path) -> Document:
    text = read_text(path, limits.FILE_BYTES)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = " Write a path with / or in 'single quotes'." if "'\\'" in str(error) else ""
        if _UNQUOTED_UNIT.search(text):
            hint += ' Write a number with a unit in quotes, as "1.12 mH".'
        raise InputError(f"{path}: is not valid TOML: {error}.{hint}") from error


def _find(source: str) -> Path:
    path, shipped = Path(source), shipped_scenarios()
    if path.suffix.lower() == ".fmu":
        raise InputError(f"{source} is an FMU. 'kpcosim init {source}' writes a scenario for it.")
    if source in shipped and not path.is_file():
        return shipped[source]
    if not os.path.exists(path):  # noqa: PTH110 (this one never raises)
        raise InputError(
            f"{source}: there is no such file, and no shipped scenario of that name."
            f"{suggestion(path.stem, shipped)} The shipped ones are {', '.join(shipped)}."
        )
    return path


def _checked(
    name: str, origin: str, folder: Path, content: Mapping[str, Any], overrides: Mapping[str, Any]
) -> Scenario:
    with blaming(origin):
        document = plain(content)
        for key, value in overrides.items():
            apply(document, key, value)
        _check_format(document.get("format", FORMAT))
    tables = _tables(origin, document, units := SignalUnits())
    return Scenario(name, origin, folder, document, tables, units.needed)


def _tables(origin: str, document: Document, units: SignalUnits) -> ScenarioFile:
    try:
        return ScenarioFile.model_validate(document, context=units)
    except ValidationError as error:
        lines = [f"{origin}: {problem}" for problem in messages.problems(error, document)]
        raise InputError("\n".join(lines[:_MOST_PROBLEMS])) from None


def _check_format(version: Any) -> None:
    if type(version) is int and version > FORMAT:
        raise KeyProblem(
            "format", f"is {version}, and this kpcosim reads format {FORMAT}. Upgrade kpcosim."
        )
    if type(version) is not int or version != FORMAT:
        raise KeyProblem("format", f"is {shown(version)}. Write format = {FORMAT}.")
