"""A Python function in the place of a kernel, with its Jacobian by differences."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from kpcosim.base.signals import Vector
from kpcosim.errors import SimulationError
from kpcosim.host.abi import KernelStruct
from kpcosim.tracing.kernel import Entries, Kernel

_STEP = 1e-6  # of a value's size: small, so that a limit nearby is not felt
_LEAST_SIZE = 0.1  # so that a value at zero has a step too


class NumericKernel(Kernel):
    can_compile = False

    def __init__(
        self, function: Callable[..., Sequence[Any]], inputs: list[int], outputs: list[int]
    ) -> None:
        self._function = function
        self.input_sizes = inputs
        self.output_sizes = outputs
        self.coefficients = np.zeros(0)

    def __reduce__(self) -> tuple[Any, ...]:
        return NumericKernel, (self._function, self.input_sizes, self.output_sizes)

    def __call__(self, *vectors: Vector) -> list[Vector]:
        answers = self._function(*(np.array(vector, dtype=float) for vector in vectors))
        return [np.array(answer, dtype=float, ndmin=1) for answer in answers]

    def pattern(self, output: int, argument: int) -> csr_array:
        return csr_array(np.ones((self.output_sizes[output], self.input_sizes[argument]), bool))

    def _slopes(self, vectors: Sequence[Vector], coefficients: Vector | None) -> Entries:
        """By central differences, in one argument's element at a time."""
        point = np.concatenate(vectors)
        cuts = np.cumsum(self.input_sizes)[:-1]
        jacobian = np.zeros((sum(self.output_sizes), len(point)))
        for j, value in enumerate(point):
            ahead = point.copy()
            behind = point.copy()
            step = _STEP * (abs(value) + _LEAST_SIZE)
            ahead[j] = value + step
            behind[j] = value - step
            after = np.concatenate(self(*np.split(ahead, cuts)))
            before = np.concatenate(self(*np.split(behind, cuts)))
            if not len(after) == len(before) == len(jacobian):
                raise SimulationError("the controller's answer changes its size")
            jacobian[:, j] = (after - before) / (ahead[j] - behind[j])
        rows, columns = np.nonzero(jacobian)
        return jacobian[rows, columns], (rows, columns)

    def native(self) -> KernelStruct:
        raise NotImplementedError("a Python function cannot be compiled")
