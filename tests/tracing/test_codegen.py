import ctypes

import casadi as ca
import numpy as np
import pytest

from kpcosim.tracing.codegen import generate
from tests.tracing.kernels import kernel_of


def compiled(kernel, *vectors):
    outputs = [np.full(size, np.nan) for size in kernel.output_sizes]
    pointers = [
        (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))
        for arrays in ([*vectors, kernel.coefficients], outputs)
    ]
    native = kernel.native()
    evaluate = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(native.evaluate)
    evaluate(*pointers, native.work)
    return outputs


def network(nodes, seed=0):
    """Two kinds of node on a random graph, with a sum over all that feeds back into each."""
    random = np.random.default_rng(seed)
    ends = random.integers(nodes, size=(2 * nodes, 2))
    kinds = random.integers(2, size=nodes)

    def definition(x, y, gain):
        flows = [ca.tanh(x[a] - x[b]) * y[a] for a, b in ends]
        net = [0] * nodes
        for (a, b), flow in zip(ends, flows, strict=True):
            net[a], net[b] = net[a] - flow, net[b] + flow
        mean = sum(ca.fmax(y[i], 0) ** 2 for i in range(nodes)) / nodes
        rates = [
            gain[i] * net[i] + mean if kinds[i] else ca.if_else(x[i] < mean, net[i], 2.5) / gain[i]
            for i in range(nodes)
        ]
        return ca.vertcat(*rates), ca.vertcat(*flows[::-1], mean, 1.0), y[::-1]

    return kernel_of(definition, [nodes] * 3)


@pytest.mark.parametrize("nodes", [3, 45, 150])
def test_the_c_gives_the_interpreters_digits(nodes):
    kernel = network(nodes, seed=nodes)
    vectors = np.random.default_rng(1).normal(size=(3, nodes))
    for ours, interpreted in zip(compiled(kernel, *vectors), kernel(*vectors), strict=True):
        np.testing.assert_array_equal(ours, interpreted)


def test_what_repeats_for_each_node_is_written_once():
    def ring(x, gain):
        flows = gain * (x - ca.vertcat(x[1:], x[0]))
        return [ca.sin(x) + flows - ca.vertcat(flows[-1], flows[:-1])]

    kernels = (kernel_of(ring, [nodes, nodes]) for nodes in (200, 2000))
    small, large = (generate(kernel.function, "f").source for kernel in kernels)
    assert large.count("sin(") == small.count("sin(") < 5


def test_a_long_chain_is_no_loop():
    def chain(x):
        for _ in range(600):
            x = x - 0.001 * x * x
        return [x]

    kernel, start = kernel_of(chain, [1]), np.array([1.0])
    assert compiled(kernel, start)[0] == pytest.approx(1 / (1 + 0.6), rel=1e-3)
