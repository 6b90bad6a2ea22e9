"""The values of `controller.kind`. A new law is a file beside this one, and a line here."""

from kpcosim.laws import consensus, droop, fmu, python, stabilizing
from kpcosim.laws.table import ControllerTable

KINDS: dict[str, type[ControllerTable]] = {
    "stabilizing": stabilizing.StabilizingTable,
    "consensus": consensus.ConsensusTable,
    "droop": droop.DroopTable,
    "python": python.PythonTable,
    "fmu": fmu.ControllerFmuTable,
}
