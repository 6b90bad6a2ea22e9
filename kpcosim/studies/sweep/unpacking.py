"""A job's scenario on a worker, with its files around it. `packing` is the other end."""

import pickle
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, chdir, contextmanager
from dataclasses import replace
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

from kpcosim.backends.choice import BuiltFmu
from kpcosim.host import projects
from kpcosim.host.scratch import Scratch
from kpcosim.host.surroundings import VARIABLE, Mirror, fingerprint, state_of
from kpcosim.scenario.overrides import plain
from kpcosim.scenario.reading import Scenario, read_scenario
from kpcosim.studies.sweep.jobs import JobInputs, Surroundings, TablePath, state_file
from kpcosim.studies.sweep.packing import MODELICA_KEYS


@contextmanager
def entered(surroundings: Surroundings, folder: Path) -> Iterator[Mirror]:
    """Among the user's own files if they are here and unchanged, and else among copies."""
    sent = surroundings.sent
    variables = [key for key in sent if key.startswith(VARIABLE)]
    files = [key for key in sent if key not in variables]
    with ExitStack() as stack:
        mirror = Mirror()
        needed = variables
        if any(fingerprint(state_of(key)) != sent[key] for key in files):
            mirror = Mirror(stack.enter_context(Scratch()))
            needed = list(sent)
        for key in needed:
            mirror.restore(key, (folder / state_file(sent[key])).read_bytes())
        stack.enter_context(chdir(mirror.copy_of(surroundings.directory)))
        own_path = list(sys.path)
        users_path = [str(mirror.copy_of(each)) for each in surroundings.import_path]
        sys.path += [each for each in users_path if each not in own_path]
        try:
            yield mirror
        finally:
            projects.leave()
            sys.path[:] = own_path


def scenario_of(
    inputs: JobInputs, values: Mapping[str, Any], folder: Path, mirror: Mirror
) -> Scenario:
    controller = None
    if inputs.controller:
        controller = pickle.loads((folder / inputs.controller).read_bytes())
    scenario = read_scenario(inputs.document, values, controller)
    if inputs.prebuilt:
        document = plain(scenario.document)
        for place, fmu in inputs.prebuilt.items():
            table = _table(document, place)
            for key in MODELICA_KEYS:
                table.pop(key, None)
            table["fmu"] = str(folder / fmu)
        scenario = read_scenario(document, None, controller)

    moved = {written: folder / path for written, path in inputs.moved.items()}
    if inputs.surroundings:
        for written, path in inputs.surroundings.sources.items():
            moved[written] = mirror.copy_of(path)
    built = BuiltFmu(folder / inputs.built, inputs.backend or "") if inputs.built else None
    return replace(scenario, moved=moved, built=built)


def fmu_texts(scenario: Scenario, surroundings: Surroundings) -> list[str]:
    """The values of the FMUs' string parameters, any of which may name a file."""
    texts = []
    for place, start_values in surroundings.texts.items():
        texts += start_values
        texts += _texts_in(_table(scenario.document, place).get("parameters"))
    return [text for text in dict.fromkeys(texts) if text]


def _texts_in(value: Any) -> list[str]:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return [text for item in value for text in _texts_in(item)]
    return [value] if isinstance(value, str) else []


def _table(document: dict[str, Any], place: TablePath) -> dict[str, Any]:
    table: dict[str, Any] = reduce(getitem, place, document)  # type: ignore[arg-type]
    return table
