"""The loop under the continuous law, where there is one, at the sampled loop's equilibrium."""

import numpy as np

from kpcosim.analysis.linear.load_sets import LoadSet
from kpcosim.analysis.linear.state_space import LinearSystem, reaching_output
from kpcosim.base.signals import Layout, Vector

_NEWTON_STEPS = 20


def continuous_law(loads: LoadSet) -> tuple[LinearSystem, Layout] | None:
    """From the signals that it measures to u. None if there is no such law that rests there."""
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
        # The state less Gslope y does not depend on the rate of y.
        whole = LinearSystem(Gc, Gm + Gc @ Gslope, Oc, Om + Oc @ Gslope)
        if not whole.finite:
            break
        live = reaching_output([whole])
        errors = np.append(law.rates(c, m, 0 * m, r)[0][live], law.output(c, m, r)[0] - u)
        slopes = np.vstack([Gc[live], Oc])[:, live]
        terms = abs(slopes) @ (abs(c[live]) + 1e-3) + abs(np.vstack([Gm[live], Om])) @ (
            abs(m) + 1e-3
        )
        if (abs(errors) <= 1e-6 * terms).all():
            return whole.with_states(live), law.measured
        weights = 1 / np.where(terms > 0, terms, np.inf)
        c[live] -= np.linalg.lstsq(weights[:, None] * slopes, weights * errors)[0]
    return None


def continuous_loop(loads: LoadSet) -> LinearSystem | None:
    """As `LinearLoop.closed`. None too if the algebraic loop has no solution."""
    if (found := continuous_law(loads)) is None:
        return None
    loop = loads.loop()
    (law, measured) = found
    plant = loop.point.plant.with_outputs(loop.point.outputs.indices(measured)).dense()
    n = plant.order + law.order
    size = plant.B.shape[1]
    x, c, added = np.vsplit(np.eye(n + size), [plant.order, n])
    try:
        u = np.linalg.solve(np.eye(size) - law.D @ plant.D, law.C @ c + law.D @ plant.C @ x + added)
    except np.linalg.LinAlgError:
        return None
    rates = [plant.A @ x + plant.B @ u, law.A @ c + law.B @ (plant.C @ x + plant.D @ u)]
    return LinearSystem.split(np.vstack([*rates, u]), n, size).dense()


def continuous_decay_rate(loads: LoadSet, closed: LinearSystem | None) -> float | None:
    """The two loops have the same equilibria, and so as many neutral modes, which are left out."""
    if closed is None:
        return None
    loop = loads.loop()
    poles = np.linalg.eigvals(closed.A)
    resting = min(loop.neutral_modes, int((abs(poles) * loop.period < 1e-7).sum()))
    poles = poles[np.argsort(abs(poles))][resting:]
    return float(-poles.real.max()) if len(poles) else None
