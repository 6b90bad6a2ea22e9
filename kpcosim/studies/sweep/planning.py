"""From cases to jobs: each case is checked and named by a hash, and each FMU is built once."""

import json
import pickle
from collections.abc import Sequence
from contextlib import suppress

from kpcosim.base.keys import blaming
from kpcosim.base.protocols import Progress
from kpcosim.errors import BuildError, InputError, KpcosimError
from kpcosim.host.cache import digest
from kpcosim.host.installed import kpcosim_version, package_versions
from kpcosim.host.pickling import dumps
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.grid import grid_structure
from kpcosim.scenario.reading import Scenario
from kpcosim.simulation.experiment import Experiment
from kpcosim.studies.provenance import FmuIdentity, fmu_identity
from kpcosim.studies.sweep.cases import Cases
from kpcosim.studies.sweep.evaluation import invalid
from kpcosim.studies.sweep.jobs import Job, JobInputs, Row
from kpcosim.studies.sweep.packing import MODELICA_KEYS, pack, tables_with_files
from kpcosim.studies.sweep.snapshot import Snapshot

_TRIED_FIRST = 32  # cases, spread over the sweep. If all have one fault, the others are not tried


class Plan:
    """Each case is in `jobs` or in `refused`. Raises if none is valid, as with a misspelt key."""

    def __init__(
        self, scenario: Scenario, cases: Cases, runs: Sequence[str], progress: Progress
    ) -> None:
        self.scenario = scenario
        self.cases = cases
        self.runs = tuple(runs)
        self.jobs: dict[int, Job] = {}
        self.refused: dict[int, Row] = {}
        self.snapshot = Snapshot()
        self.fmus: list[FmuIdentity] = []
        self.first: Experiment | None = None  # of one valid case
        self._progress = progress
        self._first_error: KpcosimError | None = None
        self._inputs: dict[str, JobInputs] = {}
        self._unbuildable: dict[str, KpcosimError] = {}
        self._packages = digest(package_versions())

        controller = None
        if scenario.controller is not None:
            controller = self.snapshot.add(_pickled(scenario.controller), "controller.pickle")
        self._common = JobInputs(scenario.document, self.runs, kpcosim_version(), controller)

        last = len(cases) - 1
        spread = dict.fromkeys(i * last // (_TRIED_FIRST - 1) for i in range(_TRIED_FIRST))
        for case in spread:
            self._add(case)
        # One complaint whatever the values: there is no need to hear it from all the others.
        if self.jobs or len({row.reason for row in self.refused.values()}) > 1:
            for case in range(len(cases)):
                progress("checking the cases", case / len(cases))
                if case not in spread:
                    self._add(case)
        if self._first_error and not self.jobs:
            raise self._first_error

    def _add(self, case: int) -> None:
        try:
            scenario = self.scenario.changed(self.cases.overrides(case))
            inputs = self._shared_inputs(scenario)
        except (InputError, BuildError) as error:
            self._first_error = self._first_error or error
            if isinstance(error, InputError):
                self.refused[case] = invalid(error, self.scenario.origin)
            else:
                self.refused[case] = Row("failed", str(error))
            return
        tables = scenario.tables
        stated = json.dumps(tables.model_dump(mode="json", exclude={"title"}), sort_keys=True)
        identity = digest([stated, self._packages, *_identifying(inputs)])[:32]
        samples = tables.simulation.stop_time / tables.shortest_period
        self.jobs[case] = Job(identity, case, inputs, tables.plant.timeout, samples)

    def _shared_inputs(self, scenario: Scenario) -> JobInputs:
        plant = _plant_signature(scenario)
        if plant in self._unbuildable:
            raise self._unbuildable[plant].with_traceback(None)
        signature = repr((plant, _files_signature(scenario)))
        if signature not in self._inputs:
            try:
                self._inputs[signature] = self._new_inputs(scenario)
            except (InputError, BuildError) as error:
                of_the_model = getattr(error.__cause__, "key", None) == "plant.modelica"
                if of_the_model or isinstance(error, BuildError):
                    self._unbuildable[plant] = error
                raise
        return self._inputs[signature]

    def _new_inputs(self, scenario: Scenario) -> JobInputs:
        self._progress("building the plant", 0.0)
        experiment = assemble(scenario)
        plant = experiment.plant
        if self.runs != ("surrogate",):
            with blaming(scenario.origin):
                plant = plant.with_fmu()
        self.first = self.first or experiment
        identity = fmu_identity(plant.loaded)
        if identity and identity not in self.fmus:
            self.fmus.append(identity)
        return pack(scenario, plant.loaded, self._common, self.snapshot)


def _pickled(controller: object) -> bytes:
    try:
        return dumps(controller)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"The controller must go to the workers, and cannot be pickled: {error}. Open files, "
            "locks and libraries in its init method, not in its constructor."
        ) from error


def _identifying(inputs: JobInputs) -> list[str]:
    """What decides a row, besides its tables and what the user's code reads as it runs."""
    parts = [inputs.version, *inputs.runs, *inputs.files]
    if surroundings := inputs.surroundings:
        parts += [surroundings.directory, *surroundings.import_path]
        parts += [*surroundings.sources.values(), *surroundings.fingerprints]
    return parts


def _files_signature(scenario: Scenario) -> list[object]:
    """Cases that agree in this have the same files, and build the same from them."""
    return [
        (place, files, [table.get(key) for key in MODELICA_KEYS])
        for place, table, files in tables_with_files(scenario)
    ]


def _plant_signature(scenario: Scenario) -> str:
    """Cases that agree in this have the same FMU."""
    tables = scenario.tables
    plant = tables.plant
    grid = tables.grid
    linear = tables.port_hamiltonian
    parts: list[object] = [plant.fmu, plant.modelica, plant.model, plant.libraries, plant.backend]
    parts.append(plant.interface)
    if grid and not plant.foreign:
        parts += grid_structure(tables)
    if linear and not plant.foreign:
        with suppress(TypeError, IndexError):  # no matrix, which `assemble` will say
            parts += [len(linear.B), len(linear.B[0])]  # type: ignore[arg-type, index]
    return repr(parts)
