"""Random scenarios of the three plant families, and their equations written out once more."""

import numpy as np
from hypothesis import strategies as st

seeds = st.integers(0, 2**32 - 1)


def periods(lowest, highest):
    return st.floats(np.log10(lowest), np.log10(highest)).map(lambda power: 10.0**power)


def definite(rng, size, least=0.3):
    root = rng.normal(size=(size, size))
    product = root @ root.T / size + least * np.eye(size)
    return (product + product.T) / 2


def connected(rng, nodes):
    """A tree, and perhaps one more edge, which closes a cycle."""
    edges = [[int(rng.integers(1, node)), node] for node in range(2, nodes + 1)]
    return edges + [[nodes, 1]] * int(nodes > 2 and rng.random() < 0.5)


def incidence(nodes, edges):
    matrix = np.zeros((nodes, len(edges)))
    for column, (first, second) in enumerate(edges):
        matrix[first - 1, column], matrix[second - 1, column] = -1, 1
    return matrix


def timing(period, samples):
    return {"sampling": {"period": period}, "simulation": {"stop_time": samples * period}}


def linear(seed, kind, period, samples=40):
    """A port-Hamiltonian plant away from rest, with H, R ≻ 0 and B of full column rank."""
    rng = np.random.default_rng(seed)
    m = int(rng.integers(2 if kind == "consensus" else 1, 4))
    n = m + int(rng.integers(0, 3))
    skew = rng.normal(size=(n, n))
    plant = {
        "J": skew - skew.T,
        "R": definite(rng, n),
        "H": definite(rng, n),
        "B": np.linalg.qr(rng.normal(size=(n, m)))[0] * rng.uniform(0.7, 1.5, m),
        "d": rng.normal(size=n),
        "start": rng.normal(size=n),
    }
    if kind == "stabilizing":
        gains = {"K1": definite(rng, m), "K2": definite(rng, m)}
        gains["input_reference"] = rng.normal(size=m)
    else:
        weights = np.diag(rng.uniform(1, 2, m)) + rng.uniform(-0.2, 0.2, (m, m))
        gains = {"links": connected(rng, m), "M": weights, "K": definite(rng, m)}
    controller = {"kind": kind, **gains}
    return {"port_hamiltonian": plant, "controller": controller, **timing(period, samples)}


def grid(seed, converter, period, samples=40, kind=None, nodes=None):
    """A grid whose loads step at the second sample, and keep G − P/V² > 0 with room to spare."""
    rng = np.random.default_rng(seed)
    nodes = nodes or int(rng.integers(1, 5))
    lines, G = connected(rng, nodes), rng.uniform(0.04, 0.1, nodes)
    table = {
        "converter": converter,
        "nodes": nodes,
        "inductance": rng.uniform(1e-3, 3e-3, nodes),
        "capacitance": rng.uniform(2e-3, 7e-3, nodes),
        "load_conductance": G,
        "load_current": rng.uniform(0, 15, nodes),
        "lines": lines,
        "line_resistance": rng.uniform(0.05, 0.1, len(lines)),
        "line_inductance": rng.uniform(1e-6, 3e-6, len(lines)),
    }
    event = {"time": period, "load_current": rng.uniform(0, 15, nodes)}
    if converter == "boost":
        table["source_voltage"] = rng.uniform(250, 300, nodes)
        gains = {"K1": 1e6 * definite(rng, nodes), "K2": 4e7 * definite(rng, nodes)}
    else:
        table["resistance"] = rng.uniform(0.1, 0.5, nodes)
        table["load_power"], event["load_power"] = rng.uniform(0, 0.5, (2, nodes)) * G * 380**2
        gains = {"K1": 0.05 * definite(rng, nodes), "K2": definite(rng, nodes)}
    kind = kind or ("stabilizing" if converter == "boost" else "consensus")
    if kind == "consensus":
        gains = {"links": connected(rng, nodes), "M": rng.uniform(5, 10, nodes)}
        gains["K"] = definite(rng, nodes)
    controller = {"kind": kind, "voltage_reference": 380.0, **gains}
    return {"grid": table, "controller": controller, "events": [event], **timing(period, samples)}


def matrices(scenario):
    """A, B, C and d of ẋ = A x + B u + d, y = C x."""
    J, R, H, B, d = (scenario["port_hamiltonian"][name] for name in "JRHBd")
    return (J - R) @ H, B, B.T @ H, d


def rest(scenario):
    """x*, u* and, under the consensus law, the common value α of M y."""
    A, B, C, d = matrices(scenario)
    law, (n, m) = scenario["controller"], B.shape
    if law["kind"] == "stabilizing":
        return np.linalg.solve(A, -B @ law["input_reference"] - d), law["input_reference"], None
    weights = np.linalg.solve(law["M"], np.ones(m))
    system = np.block(
        [
            [A, B, np.zeros((n, 1))],
            [C, np.zeros((m, m)), -weights[:, None]],
            [np.zeros(n), weights, 0],  # u lies in the range of Mᵀ E
        ]
    )
    x, u, (alpha,) = np.split(np.linalg.solve(system, np.r_[-d, np.zeros(m + 1)]), [n, n + m])
    return x, u, alpha


def signal(table, name):
    return table[[column for column in table if column.partition("[")[0] == name]].to_numpy()


def delta(values, period):
    return np.diff(values, axis=0) / period


def sigma(values):
    return (values[1:] + values[:-1]) / 2


def square(values, weight):
    return np.einsum("ki,ij,kj->k", values, weight, values)
