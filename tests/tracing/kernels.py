import casadi as ca
import numpy as np

from kpcosim.tracing.kernel import Kernel


def kernel_of(definition, sizes):
    """`definition` takes CasADi columns of these sizes, and returns some."""
    vectors = [ca.SX.sym(f"in{i}", size) for i, size in enumerate(sizes)]
    outputs = [ca.densify(ca.vec(ca.SX(column))) for column in definition(*vectors)]
    return Kernel(ca.Function("kernel", [*vectors, ca.SX(0, 1)], outputs), np.zeros(0))
