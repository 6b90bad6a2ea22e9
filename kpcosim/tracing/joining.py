"""Several kernels as one."""

from collections import deque
from collections.abc import Callable, Hashable, Sequence
from functools import partial

import casadi as ca
import numpy as np

from kpcosim.tracing.differences import NumericKernel
from kpcosim.tracing.kernel import Kernel
from kpcosim.tracing.methods import Array
from kpcosim.tracing.traced import Traced

Call = Callable[..., Sequence[Array]]
"""A kernel, or what stands in for one while it is traced."""

_joined: deque[tuple[Hashable, list[ca.Function], Kernel]] = deque(maxlen=32)


def joined(
    purpose: Hashable,
    parts: Sequence[Kernel],
    definition: Callable[..., Sequence[Array]],
    input_sizes: list[int],
    output_sizes: list[int],
) -> Kernel:
    """The kernel of `definition(calls, *vectors)`, with a call for each of the parts.

    Its coefficients are those of the parts, so other gains trace and compile nothing. `purpose`
    must tell apart all that the definition reads besides. If a part is a Python function, so is
    the whole.
    """
    if any(isinstance(part, NumericKernel) for part in parts):
        return NumericKernel(partial(definition, parts), input_sizes, output_sizes)
    functions = [part.function for part in parts]
    numbers = np.concatenate([part.coefficients for part in parts])
    identities = [id(function) for function in functions]
    for known_purpose, known_functions, kernel in reversed(tuple(_joined)):
        if known_purpose == purpose and [id(known) for known in known_functions] == identities:
            found: Kernel = kernel.with_coefficients(numbers)
            return found

    coefficients = [ca.SX.sym("coefficient", len(part.coefficients)) for part in parts]
    calls = [partial(_symbolic, *pair) for pair in zip(functions, coefficients, strict=True)]
    vectors = [Traced(ca.SX.sym("argument", size), (size,)) for size in input_sizes]
    results = [Traced.of(result).column for result in definition(calls, *vectors)]
    arguments = [*(vector.value for vector in vectors), ca.vertcat(ca.SX(0, 1), *coefficients)]
    kernel = Kernel(ca.Function("kernel", arguments, results), numbers)
    _joined.append((purpose, functions, kernel))
    return kernel


def _symbolic(function: ca.Function, coefficients: ca.SX, *vectors: Array) -> list[Traced]:
    results = function.call([*(Traced.of(vector).column for vector in vectors), coefficients])
    return [Traced(result, (result.numel(),)) for result in results]
