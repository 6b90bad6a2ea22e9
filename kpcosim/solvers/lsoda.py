"""SciPy's LSODA, one step at a time, for machines with no C compiler."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import LSODA
from scipy.sparse.csgraph import reverse_cuthill_mckee

from kpcosim.base.failures import Failure, FailureKind
from kpcosim.base.signals import Vector
from kpcosim.errors import SimulationError
from kpcosim.solvers.sparsity import with_diagonal

_EPSILON = float(np.finfo(float).eps)
# LSODA keeps the step whose error it has estimated, and restarts at order 1 at every sample.
_TOLERANCE_SHARE = 0.03
# As in solver.c, but for steps that cost a hundred times as much.
_PACE_STEPS = 500
_MAX_EFFORT = 1e12


class Lsoda:
    """Steps of `rhs(t, x)`. Inside, the states are in an order that makes the Jacobian banded."""

    def __init__(
        self,
        rhs: Callable[[float, Vector], Vector],
        pattern: Any,
        tolerance: float,
        nominals: Vector,
    ) -> None:
        self._rhs = rhs
        self._nominals = nominals
        stored = with_diagonal(pattern)
        self._order = reverse_cuthill_mckee(stored)
        self._rank = np.argsort(self._order)
        rows, columns = stored.nonzero()
        band = int(np.abs(self._rank[rows] - self._rank[columns]).max())
        self._band = band if 4 * band < len(nominals) and len(nominals) > 20 else None
        self._rtol = max(_TOLERANCE_SHARE * tolerance, 101 * _EPSILON)
        self._atol = self._rtol * nominals[self._order]
        self._solver: Any = None
        self._origin = 0.0  # the caller's time at the solver's 0; its own clock keeps tiny steps
        self._steps = 0
        self._crawled = 0.0

    def restart(self) -> None:
        self._solver = None

    def step(self, t: float, limit: float, x: Vector, shortest: float) -> tuple[float, Vector]:
        """The length of one accepted step, which is `limit` exactly on reaching it, and its end."""
        first_step = None
        while True:
            try:
                taken = self._try(t, limit, x, first_step)
                break
            except (SimulationError, UserWarning) as error:
                # LSODA cannot back away from a point where the model fails, so start it afresh.
                self.restart()
                first_step = (first_step or limit) / 100
                if first_step < shortest:
                    raise self._stalled(t, x) if isinstance(error, Warning) else error from None
        if self._too_slow(taken, limit):
            raise self._stalled(t, x)
        return taken, self._solver.y[self._rank]

    def interpolant(self) -> Callable[[float], Vector]:
        """The state within the last step, by the caller's time."""
        dense = self._solver.dense_output()
        origin = self._origin
        return lambda t: dense(t - origin)[self._rank]

    def _rates(self, own_time: float, y: Vector) -> Vector:
        return self._rhs(self._origin + own_time, y[self._rank])[self._order]

    def _try(self, t: float, limit: float, x: Vector, first_step: float | None) -> float:
        if self._solver is None or limit < 1e-9 * self._solver.t:
            self._solver = LSODA(
                self._rates,
                0.0,
                x[self._order],
                limit,
                first_step=first_step,
                rtol=self._rtol,
                atol=self._atol,
                lband=self._band,
                uband=self._band,
            )
        solver = self._solver
        before = self._solver.t
        self._origin = t - before
        # SciPy has no public way to move the stop, and a new solver would forget its history.
        solver.t_bound = solver._lsoda_solver._integrator.rwork[0] = before + limit
        solver.status = "running"
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "lsoda", UserWarning)  # how it reports a failure
            solver.step()
        if solver.status == "failed":
            raise UserWarning("lsoda")
        return limit if solver.status == "finished" else float(solver.t - before)

    def _too_slow(self, taken: float, limit: float) -> bool:
        self._steps = self._steps + 1
        self._crawled = self._crawled + taken
        if taken == limit:
            self._steps = 0
            self._crawled = 0.0
        elif self._steps % _PACE_STEPS == 0:
            crawled = self._crawled
            self._crawled = 0.0
            return self._steps * _PACE_STEPS * limit > _MAX_EFFORT * crawled
        return False

    def _stalled(self, t: float, x: Vector) -> SimulationError:
        fastest = int(np.argmax(np.abs(self._rhs(t, x)) / (self._nominals + np.abs(x))))
        return SimulationError(Failure(FailureKind.NO_PROGRESS, fastest, float(x[fastest])))
