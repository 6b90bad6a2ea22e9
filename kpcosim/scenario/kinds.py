"""The values of `controller.kind`. A new law is a file in `laws/`, and a line here."""

from kpcosim.laws import consensus, droop, python, stabilizing
from kpcosim.laws.table import ControllerTable
from kpcosim.sampling.fmu_table import ControllerFmuTable

KINDS: dict[str, type[ControllerTable]] = {
    "stabilizing": stabilizing.StabilizingTable,
    "consensus": consensus.ConsensusTable,
    "droop": droop.DroopTable,
    "python": python.PythonTable,
    "fmu": ControllerFmuTable,
}
