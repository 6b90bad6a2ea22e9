"""Python functions as kernels that the solvers in C can call."""

import ctypes
from collections.abc import Callable, Sequence
from ctypes import POINTER, c_double, c_int, c_void_p
from dataclasses import replace
from typing import Any

import numpy as np

from kpcosim.base.failures import Failure
from kpcosim.base.signals import Vector
from kpcosim.errors import SimulationError
from kpcosim.host.abi import KernelStruct

_Arrays = POINTER(POINTER(c_double))
_Evaluate = ctypes.CFUNCTYPE(None, _Arrays, _Arrays, c_void_p)

_FAILED = "a Python function failed"  # as `kp_run_kernel` words it


class Callbacks:
    """Keeps the callbacks of one solver alive, and the exception that cannot pass through C.

    C sets `pending` before each call, and a function that returns clears it. A SimulationError
    refuses one point, so the solver may try another. Any other exception refuses all that follow.
    """

    def __init__(self) -> None:
        self.pending = c_int()
        self._kept: list[object] = []
        self._error: BaseException | None = None

    def kernel(
        self, function: Callable[..., Sequence[Vector]], input_sizes: Sequence[int], size: int
    ) -> KernelStruct:
        """Of a function of vectors that returns one vector of `size` values, in a sequence."""

        def evaluate(inputs: Any, outputs: Any, work: int | None) -> None:
            if self._is_aborted:
                return
            try:
                vectors = [np.array(inputs[i][:n]) for i, n in enumerate(input_sizes)]
                (answer,) = function(*vectors)
                values = np.ascontiguousarray(answer, dtype=float).reshape(size)
                ctypes.memmove(outputs[0], values.ctypes.data, values.nbytes)
                self.pending.value = 0
            except BaseException as error:
                self._error = error

        callback = _Evaluate(evaluate)
        self._kept.append(callback)
        return KernelStruct(ctypes.cast(callback, c_void_p))

    def explain(self, failure: Failure) -> Failure:
        """The function's own failure, if that is what stopped the solver. Raises other errors."""
        if self._is_aborted:
            error = self._error
            self._error = None
            assert error is not None
            raise error
        if isinstance(self._error, SimulationError) and failure.detail == _FAILED:
            return replace(self._error.failure, time=failure.time)
        return failure

    @property
    def _is_aborted(self) -> bool:
        return self._error is not None and not isinstance(self._error, SimulationError)
