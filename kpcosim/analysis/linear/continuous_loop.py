"""The loop under the continuous law, where there is one, at the sampled loop's equilibrium."""

import numpy as np

from kpcosim.analysis.linear.load_sets import LoadSet
from kpcosim.analysis.linear.state_space import LinearSystem, reaching_output
from kpcosim.base.signals import Layout, Vector

_NEWTON_STEPS = 20
_AT_REST = 1e-6  # of the terms of an equation
_FLOOR = 1e-3  # the size of a signal that rests at zero
_STANDSTILL = 1e-7  # a mode that moves less in one period may be a neutral one


def continuous_law(loads: LoadSet) -> tuple[LinearSystem, Layout] | None:
    """From the signals that it measures to u. None if there is no such law that rests there.

    The law is dc/dt = G(c, m, dm/dt, r) and u = O(c, m, r). Gauss-Newton steps find the state c at
    which it rests with the sampled loop's u.
    """
    point = loads.loop().point
    law = loads.free_control.continuous
    if law is None:
        return None
    m = point.y[point.outputs.indices(law.measured)]
    r = law.references.join(loads.signals)
    c: Vector = law.start(m, r)[0]
    cuts = np.cumsum([len(c), len(m), len(m)])
    u = point.rest.u
    for _ in range(_NEWTON_STEPS):
        Gc, Gm, Gslope, _ = np.hsplit(law.rates.jacobian(c, m, 0 * m, r), cuts)
        Oc, Om, _ = np.hsplit(law.output.jacobian(c, m, r), cuts[:2])
        # The state less Gslope m does not depend on the rate of m.
        whole = LinearSystem(Gc, Gm + Gc @ Gslope, Oc, Om + Oc @ Gslope)
        if not whole.finite:
            break
        live = reaching_output([whole])
        (rates,) = law.rates(c, m, 0 * m, r)
        (output,) = law.output(c, m, r)
        errors = np.append(rates[live], output - u)
        by_state = np.vstack([Gc[live], Oc])[:, live]
        by_measured = np.vstack([Gm[live], Om])
        terms = abs(by_state) @ (abs(c[live]) + _FLOOR) + abs(by_measured) @ (abs(m) + _FLOOR)
        if (abs(errors) <= _AT_REST * terms).all():
            return whole.with_states(live), law.measured
        weights = 1 / np.where(terms > 0, terms, np.inf)
        c[live] -= np.linalg.lstsq(weights[:, None] * by_state, weights * errors)[0]
    return None


def continuous_loop(loads: LoadSet) -> LinearSystem | None:
    """As `SingleRateLoop.closed`, with no hardware.

    None if there is no such law, or if its algebraic loop has no solution.
    """
    found = continuous_law(loads)
    if found is None:
        return None
    law, measured = found
    point = loads.loop().point
    plant = point.plant.with_outputs(point.outputs.indices(measured)).dense()
    n = plant.order + law.order
    size = plant.B.shape[1]
    x, c, added = np.vsplit(np.eye(n + size), [plant.order, n])
    without_feedthrough = law.C @ c + law.D @ plant.C @ x + added
    try:
        u = np.linalg.solve(np.eye(size) - law.D @ plant.D, without_feedthrough)
    except np.linalg.LinAlgError:
        return None
    rates = [plant.A @ x + plant.B @ u, law.A @ c + law.B @ (plant.C @ x + plant.D @ u)]
    return LinearSystem.split(np.vstack([*rates, u]), n, size).dense()


def continuous_decay_rate(loads: LoadSet, closed: LinearSystem | None) -> float | None:
    """In 1/s. It has the sampled loop's equilibria, and so its neutral modes. They are left out."""
    if closed is None:
        return None
    loop = loads.loop()
    poles = np.linalg.eigvals(closed.A)
    near_zero = int((abs(poles) * loop.period < _STANDSTILL).sum())
    neutral = min(loop.neutral_modes, near_zero)
    poles = poles[np.argsort(abs(poles))][neutral:]
    return float(-poles.real.max()) if len(poles) else None
