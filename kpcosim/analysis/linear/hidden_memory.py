"""Memory that does not reach u at a point, as that of a controller whose output is on a limit."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from kpcosim.analysis.linear.rest import Cycle
from kpcosim.analysis.linear.state_space import chained, reaching_output
from kpcosim.base.signals import Vector
from kpcosim.numerics.matrices import Mask, diagonal, solver, upstream

_LEAST_DECAY = 1e-12  # in a step: less is the round-off of an integrator's pole at 1


def settled_memory(cycle: Cycle, memory: Vector, measured: Vector) -> Vector:
    """With its hidden entries where they come to rest under these samples, by one Newton step.

    Entries that never rest, such as a counter or an integrator that winds up, stay as they are.
    """
    steps = cycle.linearized(memory, measured)
    hidden = np.flatnonzero(~reaching_output(steps))
    slopes = csr_array(chained(steps).A)[hidden][:, hidden]
    if not (len(hidden) and np.isfinite(slopes.data).all()):
        return memory
    settles = np.flatnonzero(_settling(slopes))
    if not len(settles):
        return memory
    entries = hidden[settles]
    later, _ = cycle.advance(memory, measured)
    solve = solver(diagonal(np.ones(len(entries))) - slopes[settles][:, settles])
    settled = memory.copy()
    settled[entries] += solve((later - memory)[entries])
    return settled if np.isfinite(settled).all() else memory


def _settling(slopes: csr_array) -> Mask:
    """The entries whose own modes decay, and on which no other kind of entry acts."""
    links = abs(slopes)
    links.eliminate_zeros()
    _, groups = connected_components(links, connection="strong")
    radii = links.diagonal()
    for group in np.flatnonzero(np.bincount(groups) > 1):
        members = np.flatnonzero(groups == group)
        radii[members] = abs(np.linalg.eigvals(slopes[members][:, members].toarray())).max()
    return ~upstream(links.T, radii > 1 - _LEAST_DECAY)
