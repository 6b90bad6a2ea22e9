"""The values of `controller.kind`. A new law is a file in `laws/`, and a line here."""

from kpcosim.firmware.table import FirmwareTable
from kpcosim.laws import consensus, droop, linear, python, stabilizing
from kpcosim.laws.table import ControllerTable
from kpcosim.sampling.fmu_table import ControllerFmuTable

KINDS: dict[str, type[ControllerTable]] = {
    "stabilizing": stabilizing.StabilizingTable,
    "consensus": consensus.ConsensusTable,
    "droop": droop.DroopTable,
    "linear": linear.LinearTable,
    "python": python.PythonTable,
    "fmu": ControllerFmuTable,
    "c": FirmwareTable,
}


def kind_of(table: type[ControllerTable]) -> str:
    return next(kind for kind, keys in KINDS.items() if keys is table)
