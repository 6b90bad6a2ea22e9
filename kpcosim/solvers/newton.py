"""Newton's method of `newton.c`, on a slope that is a Python function."""

import ctypes
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.errors import SimulationError
from kpcosim.host.abi import FailureStruct
from kpcosim.solvers.callbacks import Callbacks
from kpcosim.solvers.sources import allocate, library
from kpcosim.solvers.sparsity import plan


class Newton:
    """Solves (x1 - x0)/period = slope(x0, x1) to round-off, for the root next to x0.

    `pattern` says where ∂slope/∂x1 may be nonzero, and `nominals` has the size of each state.
    """

    def __init__(
        self,
        slope: Callable[[Vector, Vector], Vector],
        pattern: Any,
        nominals: Vector,
        period: float,
    ) -> None:
        self._nominals = np.array(nominals, dtype=float)
        size = len(self._nominals)
        self._plan = plan(pattern)
        self._failure = FailureStruct()
        self._callbacks = Callbacks()
        kernel = self._callbacks.kernel(lambda x0, x1: [slope(x0, x1)], [size, size], size)
        self._memory = allocate(library().kp_stepper_bytes, self._plan.ctypes)
        library().kp_stepper_open(
            self._memory.ctypes,
            ctypes.byref(kernel),
            ctypes.byref(self._callbacks.pending),
            ctypes.byref(self._failure),
            self._plan.ctypes,
            self._nominals.ctypes,
            ctypes.c_double(period),
        )

    def step(self, x0: Vector) -> Vector:
        """x1, or a SimulationError."""
        x = np.array(x0, dtype=float).reshape(len(self._nominals))
        if library().kp_stepper_step(self._memory.ctypes, x.ctypes):
            failure = replace(self._failure.read(), time=None)
            raise SimulationError(self._callbacks.explain(failure))
        return x
