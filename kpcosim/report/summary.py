"""The keys that every `summary.json` begins with."""

from kpcosim import __version__
from kpcosim.base.records import Record
from kpcosim.simulation.outcome import Status

RESULT_FORMAT = 1


class Summary(Record):
    format: int = RESULT_FORMAT
    kpcosim: str = __version__
    command: str
    name: str
    title: str
    status: Status = "completed"
    message: str = ""
    """What went wrong, or nothing."""

    warnings: list[str]
    interrupted: bool = False
