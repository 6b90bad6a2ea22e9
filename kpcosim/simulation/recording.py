"""A run's rows and peaks, in memory that outlives a child process that crashes."""

from collections.abc import Sequence

from kpcosim.base.signals import Matrix
from kpcosim.host.isolation import Allocator
from kpcosim.simulation.peaks import Detection, Peaks

# The places in `marks`.
ROWS_DONE = 0
TIME = 1


class Recording:
    """`marks` holds the number of finished rows and the time that the run has reached."""

    def __init__(
        self, rows: int, columns: Sequence[str], detection: Detection | None, zeros: Allocator
    ) -> None:
        self.columns = list(columns)
        self.peaks = Peaks.empty(detection, zeros) if detection else None
        self._table = zeros((rows, len(columns)))
        self._marks = zeros((2,))

    @property
    def table(self) -> Matrix:
        return self._table.array

    @property
    def marks(self) -> Matrix:
        return self._marks.array

    @property
    def time(self) -> float:
        return float(self.marks[TIME])

    @property
    def rows(self) -> Matrix:
        """The rows that are finished."""
        return self.table[: int(self.marks[ROWS_DONE])]
