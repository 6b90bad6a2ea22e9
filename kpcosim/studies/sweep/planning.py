"""From cases to jobs: each case is checked and named by a hash, and each FMU is built once."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from kpcosim.errors import BuildError, InputError, KpcosimError
from kpcosim.numerics.cache import digest
from kpcosim.protocols import Progress
from kpcosim.scenario.plant_file import nominal_plant
from kpcosim.scenario.reading import Scenario, blaming
from kpcosim.scenario.setup import Setup, assemble
from kpcosim.studies.provenance import FmuIdentity, fmu_identity
from kpcosim.studies.sweep.cases import Cases
from kpcosim.studies.sweep.evaluation import invalid
from kpcosim.studies.sweep.jobs import Job, Kit, Parcel, Row

_TRIED_FIRST = 32


@dataclass(frozen=True, slots=True)
class Task:
    identity: str
    """A hash of all that decides its row."""

    case: int
    kit: Kit
    timeout: float
    samples: float
    margin: bool = False


@dataclass
class Plan:
    scenario: Scenario
    cases: Cases
    runs: tuple[str, ...]
    tasks: dict[int, Task] = field(default_factory=dict)
    refused: dict[int, Row] = field(default_factory=dict)
    """Each case is in one of these two."""

    contents: dict[str, bytes] = field(default_factory=dict)
    fmus: list[FmuIdentity] = field(default_factory=list)
    first: Setup | None = None
    """Of one valid case."""

    def job(self, task: Task) -> Job:
        return Job(task.kit, self.cases.values(task.case), task.timeout, task.margin)


def make_plan(scenario: Scenario, cases: Cases, runs: Sequence[str], progress: Progress) -> Plan:
    """Raises if no case is valid, as with a misspelt key."""
    planner = _Planner(Plan(scenario, cases, tuple(runs)), progress)
    last = len(cases) - 1
    spread = dict.fromkeys(i * last // (_TRIED_FIRST - 1) for i in range(_TRIED_FIRST))
    for case in spread:
        planner.add(case)
    plan = planner.plan
    # One complaint whatever the values: there is no need to hear it from all the others.
    if plan.tasks or len({row.reason for row in plan.refused.values()}) > 1:
        for case in range(len(cases)):
            progress("checking the cases", case / len(cases))
            if case not in spread:
                planner.add(case)
    if not plan.tasks:
        assert planner.first_error
        raise planner.first_error
    return plan


class _Planner:
    def __init__(self, plan: Plan, progress: Progress) -> None:
        self.plan, self.progress = plan, progress
        self.first_error: KpcosimError | None = None
        self._kits: dict[str, Kit] = {}
        self._unbuildable: dict[str, KpcosimError] = {}
        self._parcels: dict[Path, Parcel] = {}

    def add(self, case: int) -> None:
        plan = self.plan
        try:
            scenario = plan.scenario.changed(plan.cases.values(case))
            kit = self._kit(scenario)
        except (InputError, BuildError) as error:
            self.first_error = self.first_error or error
            wrong = isinstance(error, InputError)
            row = invalid(error, plan.scenario.origin) if wrong else Row("failed", str(error))
            plan.refused[case] = row
            return
        tables = scenario.tables
        stated = json.dumps(tables.model_dump(mode="json", exclude={"title"}), sort_keys=True)
        identity = digest([kit.version, *kit.runs, stated, *(p.sha256 for p in kit.parcels)])[:32]
        samples = tables.simulation.stop_time / tables.sampling.period
        plan.tasks[case] = Task(identity, case, kit, tables.plant.timeout, samples)

    def _kit(self, scenario: Scenario) -> Kit:
        plant = _plant_signature(scenario)
        if plant in self._unbuildable:
            raise self._unbuildable[plant].with_traceback(None)
        signature = repr((plant, _named_files(scenario)))
        if signature not in self._kits:
            try:
                self._kits[signature] = self._new_kit(scenario)
            except (InputError, BuildError) as error:
                of_the_model = str(error).startswith(f"{scenario.origin}: plant.modelica: ")
                if of_the_model or isinstance(error, BuildError):
                    self._unbuildable[plant] = error
                raise
        return self._kits[signature]

    def _new_kit(self, scenario: Scenario) -> Kit:
        plan = self.plan
        self.progress("building the plant", 0.0)
        setup = assemble(scenario)
        file = setup.foreign
        if file is None and plan.runs != ("surrogate",):
            assert setup.model is not None
            with blaming(scenario.origin):
                file = nominal_plant(scenario, setup.model, setup.start_state)
        plan.first = plan.first or setup
        if (identity := fmu_identity(file)) and identity not in plan.fmus:
            plan.fmus.append(identity)
        return Kit(
            document=plan.scenario.document,
            runs=plan.runs,
            files={name: self._parcel(scenario.path(name)) for name in _named_files(scenario)},
            built=self._parcel(file.description.path) if file and file.backend else None,
            backend=file.backend if file else None,
        )

    def _parcel(self, path: Path) -> Parcel:
        """Read once, so that a file which changes during the sweep does not change the sweep."""
        if path not in self._parcels:
            try:
                data = path.read_bytes()
            except OSError as error:
                raise InputError(f"{path}: cannot be read: {error.strerror}.") from error
            parcel = self._parcels[path] = Parcel(path.name, hashlib.sha256(data).hexdigest())
            self.plan.contents[parcel.sha256] = data
        return self._parcels[path]


def _named_files(scenario: Scenario) -> list[str]:
    """Those that a run reads. Modelica files are read by the build alone."""
    fmu, profiles = scenario.tables.plant.fmu, scenario.tables.profiles or []
    return [*([] if fmu is None else [fmu]), *(profile.file for profile in profiles)]


def _plant_signature(scenario: Scenario) -> str:
    """Cases that agree in this have the same FMU."""
    tables = scenario.tables
    plant, grid, linear = tables.plant, tables.grid, tables.port_hamiltonian
    parts: list[object] = [plant.fmu, plant.modelica, plant.model, plant.libraries, plant.backend]
    parts.append(plant.interface)
    if grid and not plant.foreign:
        parts += [grid.converter, grid.nodes, grid.lines]
    if linear and not plant.foreign:
        with suppress(TypeError, IndexError):  # no matrix, which `assemble` will say
            parts += [len(linear.B), len(linear.B[0])]  # type: ignore[arg-type, index]
    return repr(parts)
