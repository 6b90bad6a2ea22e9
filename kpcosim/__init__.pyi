from .errors import BuildError as BuildError
from .errors import InputError as InputError
from .errors import KpcosimError as KpcosimError
from .errors import SimulationError as SimulationError
from .laws.law import Law as Law
from .protocols import Controller as Controller
from .report.result import Result as Result
from .studies.compare.result import CompareResult as CompareResult
from .studies.compare.study import compare as compare
from .studies.export.result import ExportResult as ExportResult
from .studies.export.study import export as export
from .studies.loading import load_result as load_result
from .studies.margin.result import MarginResult as MarginResult
from .studies.margin.study import margin as margin
from .studies.models.inspection import inspect as inspect
from .studies.models.result import InspectResult as InspectResult
from .studies.models.study import build as build
from .studies.models.study import init as init
from .studies.passivity.result import CheckResult as CheckResult
from .studies.passivity.study import check as check
from .studies.procedure import Interrupted as Interrupted
from .studies.run.result import RunResult as RunResult
from .studies.run.study import run as run
from .studies.sweep.result import SweepResult as SweepResult
from .studies.sweep.study import sweep as sweep

__version__: str
