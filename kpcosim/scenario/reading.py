"""From a file, a shipped name or a mapping to a scenario whose keys and values are checked."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from kpcosim.base import limits
from kpcosim.base.keys import blaming, shown
from kpcosim.base.protocols import Controller
from kpcosim.base.quantities import SignalUnits
from kpcosim.base.resources import SCENARIOS
from kpcosim.base.textfiles import read_text
from kpcosim.errors import InputError, KeyProblem, suggestion
from kpcosim.laws.law import Law
from kpcosim.scenario import messages
from kpcosim.scenario.extending import merged
from kpcosim.scenario.overrides import Document, apply, plain
from kpcosim.scenario.schema import FORMAT, ScenarioFile
from kpcosim.scenario.shipped import example_fmu, shipped_scenarios
from kpcosim.scenario.transfer_functions import write_systems

if TYPE_CHECKING:
    from kpcosim.backends.choice import BuiltFmu

ScenarioSource = str | os.PathLike[str] | Mapping[str, Any]

_FILE_KEYS = ("fmu", "modelica", "ssp", "file", "sources", "headers")
_FOLDER_KEYS = ("libraries", "include_folders")
_MOST_PROBLEMS = 8  # in one message, which should fit a screen
_LONGEST_CHAIN = 100  # of files that extend each other, well within Python's depth of recursion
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

    controller: Law | Controller | None = None
    """The user's own, in place of that of `[controller]`."""

    @property
    def title(self) -> str:
        return self.tables.title or self.name

    def path(self, written: str) -> Path:
        return self.moved.get(written) or _beside(self.folder, written)

    def named_files(self) -> list[str]:
        """As they are written, without the folders of libraries."""
        return [holder[key] for holder, key in file_keys(self.document, _FILE_KEYS)]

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


def file_keys(
    document: Document, keys: tuple[str, ...] = (*_FILE_KEYS, *_FOLDER_KEYS)
) -> Iterator[tuple[Any, str | int]]:
    """Where a scenario names a file or a folder: what holds the name, and under which key."""
    tables: list[Any] = [document.get("plant"), document.get("controller")]
    if isinstance(tables[0], dict) and isinstance(tables[0].get("parts"), dict):
        tables += tables[0]["parts"].values()
    if isinstance(document.get("controllers"), dict):
        tables += document["controllers"].values()
    if isinstance(document.get("profiles"), list):
        tables += document["profiles"]
    for table in tables:
        if isinstance(table, dict):
            yield from _file_keys_of(table, keys)


def _file_keys_of(table: Document, keys: tuple[str, ...]) -> Iterator[tuple[Any, str | int]]:
    for key in keys:
        value = table.get(key)
        if isinstance(value, str):
            yield table, key
        elif isinstance(value, list):
            yield from ((value, i) for i, item in enumerate(value) if isinstance(item, str))


def read_scenario(
    source: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    controller: Law | Controller | None = None,
) -> Scenario:
    """With a `controller` of the user's, the scenario needs to name none."""
    overrides = dict(overrides or {})
    content = source
    name = "scenario"
    origin = "scenario"
    folder = Path.cwd()
    chain = []
    if not isinstance(content, Mapping):
        path = _find(os.fspath(content))
        name = path.stem
        origin = str(path)
        folder = path.absolute().parent
        chain = [path.resolve()]
        content = _parsed(path)
    with blaming(origin):
        document = plain(content)
    if "extends" in overrides:
        document["extends"] = plain(overrides.pop("extends"))
    document = _extended(document, origin, folder, chain)
    controller = write_systems(document, controller)
    if controller is not None and "controllers" not in document:
        table = document.setdefault("controller", {})
        if isinstance(table, dict):
            table.setdefault("kind", "python")
    return replace(_checked(name, origin, folder, document, overrides), controller=controller)


def _extended(document: Document, origin: str, folder: Path, chain: list[Path]) -> Document:
    """`chain` holds the files that have led here."""
    written = document.pop("extends", None)
    if written is None:
        return document
    if not isinstance(written, str):
        raise InputError(f"{origin}: extends: is {shown(written)}. Write a file or a shipped name.")
    try:
        path = shipped_scenarios().get(written) or _find(str(_beside(folder, written)))
    except InputError as error:
        raise InputError(f"{origin}: extends: {error}") from error
    if path.resolve() in chain or len(chain) > _LONGEST_CHAIN:
        files = " extends ".join(each.name for each in (*chain, path))
        raise InputError(f"{origin}: extends: goes in a circle: {files}. Remove one of these.")
    home = path.absolute().parent
    with blaming(str(path)):
        base = _extended(plain(_parsed(path)), str(path), home, [*chain, path.resolve()])
        _check_format(base.get("format", FORMAT))
    if home != folder:
        for holder, key in file_keys(base):
            holder[key] = str(_beside(home, holder[key]))
    return merged(base, document)


def _beside(folder: Path, written: str) -> Path:
    """A path in a scenario is relative to its file, and may have been typed on Windows."""
    if folder == SCENARIOS and (built := example_fmu(written)):
        return built
    path = folder / os.path.expanduser(written)  # noqa: PTH111 (this one never raises)
    return path if os.path.exists(path) else folder / written.replace("\\", "/")  # noqa: PTH110


def _parsed(path: Path) -> Document:
    text = read_text(path, limits.FILE_BYTES)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = ""
        if "'\\'" in str(error):
            hint += " Write a path with / or in 'single quotes'."
        if _UNQUOTED_UNIT.search(text):
            hint += ' Write a number with a unit in quotes, as "1.12 mH".'
        if re.search("[\xa0\u202f\u200b“”]", text):
            hint += " It has no-break spaces or curly quotes, as a web page does. Type plain ones."
        raise InputError(f"{path}: is not valid TOML: {error}.{hint}") from error


def _find(source: str) -> Path:
    path = Path(source)
    shipped = shipped_scenarios()
    if path.suffix.lower() in (".fmu", ".ssp"):
        kind = "an FMU" if path.suffix.lower() == ".fmu" else "an SSP archive"
        raise InputError(f"{source} is {kind}. 'kpcosim init {source}' writes a scenario for it.")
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
    units = SignalUnits()
    tables = _tables(origin, document, units)
    return Scenario(name, origin, folder, document, tables, units.needed)


def _tables(origin: str, document: Document, units: SignalUnits) -> ScenarioFile:
    try:
        tables = ScenarioFile.model_validate(document, context=units)
    except ValidationError as error:
        lines = [f"{origin}: {problem}" for problem in messages.problems(error, document)]
        raise InputError("\n".join(lines[:_MOST_PROBLEMS])) from None
    with blaming(origin):
        tables.check_periods()
    return tables


def _check_format(version: Any) -> None:
    if type(version) is int and version > FORMAT:
        raise KeyProblem(
            "format", f"is {version}, and this kpcosim reads format {FORMAT}. Upgrade kpcosim."
        )
    if type(version) is not int or version != FORMAT:
        raise KeyProblem("format", f"is {shown(version)}. Write format = {FORMAT}.")
