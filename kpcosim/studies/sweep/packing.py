"""All that a worker needs of the files which a scenario names, in any of its tables."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from kpcosim.base.keys import blaming
from kpcosim.fmi.description import Description
from kpcosim.host import projects
from kpcosim.host.installed import users_import_path
from kpcosim.host.surroundings import PATH, key_of, normalized
from kpcosim.plants.fmu import FmuPlant, FmuTable
from kpcosim.scenario.control import by_name
from kpcosim.scenario.reading import Scenario, file_keys
from kpcosim.studies.sweep.jobs import JobInputs, Surroundings, TablePath
from kpcosim.studies.sweep.snapshot import Snapshot

MODELICA_KEYS = ("modelica", "model", "libraries", "backend")

_PLANT = ("plant",)


def tables_with_files(scenario: Scenario) -> Iterator[tuple[TablePath, dict[str, Any], list[str]]]:
    """Each such table: where it is, its keys, and its files and folders as they are written."""
    named = list(file_keys(scenario.document))
    if not named:
        return
    given = by_name(scenario.tables, scenario.controller)
    replaced = [("controllers", name) if name else ("controller",) for name in given]
    for place, table in _tables(scenario.document, ()):
        holders = {id(table), *(id(value) for value in table.values() if isinstance(value, list))}
        files = [holder[key] for holder, key in named if id(holder) in holders]
        if files and place not in replaced:
            yield place, table, files


def _tables(value: Any, place: TablePath) -> Iterator[tuple[TablePath, dict[str, Any]]]:
    if isinstance(value, dict):
        yield place, value
        for key, item in value.items():
            yield from _tables(item, (*place, key))
    elif isinstance(value, list):
        for index, item in enumerate(value):
            if isinstance(item, dict):
                yield from _tables(item, (*place, index))


def pack(
    scenario: Scenario, plant: FmuPlant | None, common: JobInputs, snapshot: Snapshot
) -> JobInputs:
    """`common` with this scenario's files. Modelica is built here, and travels as its FMU."""
    moved = {}
    prebuilt = {}
    sources: dict[str, Path] = {}
    texts: dict[TablePath, list[str]] = {}
    for place, table, files in tables_with_files(scenario):
        if "modelica" in table or "fmu" in table:
            description, backend = _fmu(scenario, place, table, plant)
            if backend is None:
                moved[table["fmu"]] = snapshot.attach(description.path)
            elif place != _PLANT:
                prebuilt[place] = snapshot.attach(description.path)
            # Our back end reads a model's tables at the build. Other FMUs read them as they run.
            strings = [each for each in description.variables if each.type == "String"]
            if strings and backend != "embedded":
                texts[place] = [str(text) for each in strings for text in each.start_values()]
        elif place[:1] == ("profiles",):
            moved |= {file: snapshot.attach(scenario.path(file)) for file in files}
        else:
            sources |= {file: normalized(scenario.path(file)) for file in files}

    surroundings = None
    if sources or texts or common.controller:
        surroundings = _surroundings(sources, texts, snapshot)
    return replace(
        common,
        moved=moved,
        built=snapshot.attach(plant.description.path) if plant and plant.backend else None,
        backend=plant.backend if plant else None,
        prebuilt=prebuilt,
        surroundings=surroundings,
    )


def _fmu(
    scenario: Scenario, place: TablePath, table: dict[str, Any], plant: FmuPlant | None
) -> tuple[Description, str | None]:
    """With the back end that built it, if one did."""
    if place == _PLANT and plant is not None:
        return plant.description, plant.backend
    keys = {key: table[key] for key in ("fmu", *MODELICA_KEYS) if key in table}
    for key in keys.keys() & {"fmu", "modelica"}:
        keys[key] = str(scenario.path(keys[key]))
    if "libraries" in keys:
        keys["libraries"] = [str(scenario.path(library)) for library in keys["libraries"]]
    if keys.get("backend", "auto") == "auto" and scenario.tables.plant.backend == "openmodelica":
        keys["backend"] = "openmodelica"  # as a controller's table does in a run
    with blaming(scenario.origin):
        return FmuTable(**keys).load(".".join(map(str, place)))


def _surroundings(
    sources: dict[str, Path], texts: dict[TablePath, list[str]], snapshot: Snapshot
) -> Surroundings:
    projects.leave()  # or the folder of the last law would pass for a part of the import path
    # What these import or include shows as a case runs, and is then sent too.
    keys = [key_of(PATH, path) for path in sources.values()]
    snapshot.send([key_of(PATH, Path.cwd()), *keys])
    return Surroundings(
        directory=str(Path.cwd()),
        import_path=users_import_path(),
        sources={written: str(path) for written, path in sources.items()},
        fingerprints=[snapshot.fingerprint(key) for key in keys],
        texts=texts,
    )
