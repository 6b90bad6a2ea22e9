"""The weighted consensus law, and the implicit midpoint rule on it:

ξ̇ = −Eᵀ M y,   τ ρ̇ = y − ρ,   u = Mᵀ E ξ − K (y − ρ) + feed-forward

This is the paper's output consensus controller for a linear port-Hamiltonian system, in which
τ = 1 s and there is no feed-forward.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from scipy.sparse import csr_array

from kpcosim.base.keys import EdgeList, Gain, NotNegativeValues, Positive, check_edges
from kpcosim.base.quantities import unit
from kpcosim.base.signals import Matrix, Vector
from kpcosim.errors import KeyProblem
from kpcosim.laws.law import Law, Samples
from kpcosim.laws.links import ENABLED, LINK_UP
from kpcosim.laws.table import ControllerTable, IdentifiedPlant, rounded
from kpcosim.numerics.matrices import dense
from kpcosim.plants.graphs import Edges, components, incidence, unreached
from kpcosim.plants.model import PlantModel
from kpcosim.plants.nominal import dot
from kpcosim.plants.ports import Converters, Port
from kpcosim.tracing.methods import Array, Arrays

_FORGETTING = 1e-6  # s: the time constant with which the continuous law clears a link that is down
_NEXT_SAMPLE = 1.5  # periods: two rows that are nearer have no sample between them


class Consensus(Law):
    """The feed-forward is the reference plus R y: V* + R I for buck converters.

    With input limits, what they cut off u is fed back into ξ, so that ξ does not wind up. Both
    ends of a link add the same numbers to their copies of its ξ, which keeps the mean voltage.
    """

    links: Edges
    E: csr_array
    """The links' incidence matrix, with a row for each node."""

    M: Matrix
    """The weights: at rest, linked nodes have equal entries of M y."""

    K: Matrix
    """The damping, in units of u per y: Ω for buck converters."""

    R: Vector
    """In the same unit, for the feed-forward."""

    washout_time: float
    """τ, in s."""

    tracking_time: float
    """In s, with which ξ unwinds while u is on a limit."""

    y: str
    reference: str
    """The names of the passive output, and of the reference in the feed-forward."""

    xi_start: Vector

    limits_itself = True
    holds_when_stopped = False  # its links count as down, which clears their ξ

    def linked_nodes(self) -> Edges:
        return self.links

    def prepare(self, grid: Any) -> None:
        nodes, links = self.E.shape
        self.implicit_signals = (self.y,)
        self.idle_modes = links - nodes + 1  # one for each cycle of the graph
        self.M_inverse = np.linalg.inv(self.M)
        # The fastest mode of the unwinding has this time constant, but is no faster than a link.
        fastest = np.linalg.norm(self.M.T @ self.E, 2) ** 2 if self.limits and links else 1.0
        exchange_time = self.period * self.link_exchange.latency
        self.tracking_gain = 1 / (max(self.tracking_time, exchange_time) * fastest)
        self.continuous_gain = 1 / (self.tracking_time * fastest)

    def init(self, samples: Samples) -> Arrays:
        state = {"xi": self.xi_start, "rho": samples[self.y]}
        if not self.discrete:
            return state
        if self.limits:
            state["excess"] = np.zeros(self.size)
        return state | self.link_exchange.first_memory(self.size)

    def output(self, state: Arrays, samples: Arrays) -> Array:
        return self._unlimited(state, samples[self.y], samples)

    def rates(self, state: Arrays, samples: Samples) -> Arrays:
        y = samples[self.y]
        u = self.output(state, samples)
        excess = u - self.limited(u)
        xi_rate = -self.link_exchange.differences(self._sent(y, excess))  # −Eᵀ M y
        live = self.link_exchange.live(samples)
        if live is not None:
            xi_rate = live * xi_rate - (1 - live) * state["xi"] / _FORGETTING
        return {"xi": xi_rate, "rho": (y - state["rho"]) / self.washout_time}

    def implicit_step(
        self, memory: Arrays, a: Arrays, b: Arrays, c: Arrays, now: Arrays
    ) -> tuple[dict[str, Array], Array]:
        """With Δ a change over δ, σ the mean of a step's two ends, and y_k a mean of two samples:

        Δξ = −Eᵀ M σy,   τ Δρ = σy − σρ,   u = Mᵀ E ξ − K (y − ρ) + feed-forward
        """
        delta = self.period
        y_a = a[self.y]
        y_b = b[self.y]
        y_c = c[self.y]
        sigma_y = (y_a + 2 * y_b + y_c) / 4
        y = (y_b + y_c) / 2

        sent = self._sent(sigma_y, memory.get("excess"))
        carried, differences = self.link_exchange.carry(memory, sent, now)  # Eᵀ M σy
        xi = self.link_exchange.while_up(memory["xi"] - delta * differences, now)

        # The paper's rule with δ/τ for δ, as a change to ρ so that round-off leaves ρ = σy be.
        step = delta / self.washout_time
        rho = memory["rho"] + step / (1 + step / 2) * (sigma_y - memory["rho"])

        state = {"xi": xi, "rho": rho}
        wanted = self._unlimited(state, y, now)
        u = self.limited(wanted)
        if self.limits:
            state["excess"] = wanted - u
        return state | carried, u

    def _sent(self, y: Array, excess: Array) -> Array:
        """M y, which each node sends. What its limits have cut off u counts as more of y."""
        if self.limits:
            gain = self.tracking_gain if self.discrete else self.continuous_gain
            y = y + gain * excess
        return self.M @ y

    def _unlimited(self, state: Arrays, y: Array, now: Arrays) -> Array:
        """u = Mᵀ E ξ − K (y − ρ) + feed-forward"""
        coupling = self.M.T @ (self.E @ self.link_exchange.while_up(state["xi"], now))
        return coupling - self.K @ (y - state["rho"]) + self._feed_forward(now)

    def _feed_forward(self, samples: Arrays) -> Array:
        return samples[self.reference] + self.R * samples[self.y]

    def rest(self, samples: Samples) -> Array:
        """Among linked nodes M y is equal, and u less the feed-forward is Mᵀ E ξ for some ξ."""
        coupling = self.M_inverse.T @ (samples["u"] - self._feed_forward(samples))
        shared = self.M @ samples[self.y]
        parts = []
        for group in self._groups(samples):
            parts += [np.diff(shared[group]), np.ravel(coupling[group].sum())]
        return np.concatenate(parts)

    def _groups(self, signals: Arrays) -> list[Array]:
        """The nodes, from 0, of each set that live links join."""
        live = self.link_exchange.while_up(np.ones(len(self.links)), signals)
        labels = components(self.size, self.links, live)
        return [np.flatnonzero(labels == label) for label in np.unique(labels)]

    def start_at(self, rest: Samples) -> None:
        """The least ξ for which Mᵀ E ξ gives the u of that rest."""
        if len(self.xi_start):
            coupling = rest["u"] - self._feed_forward(rest)
            spread = self.link_exchange.while_up(self.M.T @ dense(self.E), rest)
            self.xi_start = np.linalg.lstsq(spread, coupling)[0]

    def errors(self, samples: Samples) -> dict[str, float]:
        """The worst over the sets of linked converters that run."""
        sharing = [0.0]
        regulation = [0.0]
        runs = samples.get(ENABLED, np.ones(self.size))
        regulates = "voltage_reference" in samples and len(samples.get("V", ())) >= self.size
        for group in self._groups(samples):
            if not runs[group[0]]:
                continue
            y = samples[self.y][group]
            # With M y equal, y is in proportion to M⁻¹ 1.
            shares = self.M_inverse[np.ix_(group, group)].sum(axis=1)
            shares = shares / abs(shares).sum()
            sharing.append(abs(y - shares * (np.sign(shares) @ y)).max())
            if regulates:
                error = samples["V"][group] - samples["voltage_reference"][group]
                regulation.append(abs(shares @ error))
        errors = {"regulation_error": float(np.max(regulation))} if regulates else {}
        return errors | {"sharing_error": float(np.max(sharing))}

    def storage(self, run: Arrays) -> Vector:
        """S_y = ½ (|Eᵀ M y|² + |y − ρ|²_K / τ), with y the mean of a sample and the next.

        A run need not record ρ, so τ Δρ = σy − σρ is solved again here, as one bidiagonal system.
        Where samples were not recorded, the same rule takes one longer step.
        """
        from scipy.linalg import solve_banded

        samples = run[self.y]
        stored = np.zeros(len(run["time"]))
        pairs = np.flatnonzero(np.diff(run["time"]) < _NEXT_SAMPLE * self.period)
        y = (samples[pairs] + samples[pairs + 1]) / 2
        times = run["time"][pairs]

        # For e = y − ρ the rule is e_k + (1 − 2 g) e_{k−1} = g (y_k − y_{k−1}), with this g.
        steps = np.diff(times, prepend=times[0] - self.period)
        gain = 1 / (1 + steps / (2 * self.washout_time))
        bands = np.stack([np.ones(len(y)), np.roll(1 - 2 * gain, -1)])
        rises = gain[:, None] * np.diff(y, axis=0, prepend=samples[:1])
        for entry in self.stated_entries:
            if entry.name == "rho" and run["time"][0] == 0:  # else ρ starts at y, and e at 0
                rises[0] += (2 * gain[0] - 1) * (samples[0] - entry.laid_over(samples[0]))
        e = solve_banded((1, 0), bands, rises, overwrite_b=True, check_finite=False)

        switches = {name: run[name][pairs] for name in (LINK_UP, ENABLED) if name in run}
        differences = self.link_exchange.differences(y @ self.M.T)  # Eᵀ M y
        differences = self.link_exchange.while_up(differences, switches)
        of_links = dot(differences, differences)
        of_washout = dot(e @ self.K, e) / self.washout_time
        stored[pairs] = (of_links + of_washout) / 2
        return stored

    def nominals(self, u: Vector) -> Arrays:
        """An error in ξ counts by what it does to u."""
        return {"xi": max(1.0, abs(u).max()) / abs(self.M).max() / 10, "rho": 1.0}

    def well_posedness(self, step: Array, B: Array, C: Array) -> Array:
        """The paper's A_c, whose block −K/δ has the sign that the law gives it."""
        n, m = B.shape
        delta = self.period
        spread = self.M.T @ self.E
        identity = np.eye(self.size)
        feedback = spread @ spread.T / 4 + (self.K - np.diag(self.R)) / (2 * delta)
        return np.block(
            [
                [step, -B, np.zeros((n, m))],
                [feedback @ C, identity / delta, -self.K / delta],
                [-C / 4, np.zeros((m, m)), identity * (self.washout_time / delta + 1 / 2)],
            ]
        )


class ConsensusTable(ControllerTable):
    assumed_converter = "buck"
    symmetric_gains = ("K",)
    key_notes: ClassVar = {
        "links": "who talks to whom",
        "M": "the weights of the currents",
        "resistance": "ohm; the filters', for the feed-forward",
    }

    links: EdgeList | None = None
    M: Gain
    K: Gain
    resistance: Annotated[NotNegativeValues, unit("Ohm")] | None = None
    washout_time: Annotated[Positive, unit("s")] | None = None
    tracking_time: Annotated[Positive, unit("s")] | None = None

    @classmethod
    def first_keys(cls, plant: IdentifiedPlant) -> dict[str, Any] | None:
        if plant.converter is None or plant.converter.input_unit != "V":
            return None
        with np.errstate(all="ignore"):  # at rest, u = V + R I
            R = np.nan_to_num((plant.u - plant.rest["V"]) / plant.rest["I"], posinf=0.0).clip(0)
        return {
            "voltage_reference": rounded(plant.rest["V"].mean(), 4),
            "links": [[i, i + 1] for i in range(1, len(plant.u))],
            "M": rounded(math.sqrt(plant.damping / plant.washout_time / 4)),
            "K": rounded(plant.damping),
            "washout_time": rounded(plant.washout_time),
            "resistance": np.round(R, 3 - math.floor(math.log10(R.max() or 1))),
        }

    def gains(self) -> dict[str, Any]:
        return {"M": self.M, "K": self.K, "washout_time": self.washout_time or 1.0}

    def references(self, port: Port) -> dict[str, Vector]:
        if isinstance(port, Converters) and self.input_reference is not None:
            raise KeyProblem(
                "controller.input_reference",
                "does nothing in the consensus of buck converters. Write voltage_reference alone.",
            )
        return super().references(port)

    def on_nodes(self, nodes: tuple[int, ...]) -> Self:
        if self.nodes is None or not self.links:
            return self
        places = {node + 1: place for place, node in enumerate(nodes, 1)}
        for pair in self.links:
            if not places.keys() >= set(pair):
                raise KeyProblem(
                    "controller.links",
                    f"{list(pair)} names a node that is not among its nodes, {self.nodes}. Write "
                    "links between those.",
                )
        return self.model_copy(update={"links": [(places[a], places[b]) for a, b in self.links]})

    def link_count(self) -> int:
        return len(self.links or ())

    def law(self, plant: PlantModel, start: Mapping[str, Vector]) -> Consensus:
        port = plant.port
        size = plant.port.size
        links = self.links or []
        if not port.is_linear:
            raise KeyProblem(
                "controller.kind",
                "the consensus law needs buck converters at all nodes, or a plant with y. Write "
                '"stabilizing" or "droop", which take any kind of converter.',
            )
        plant.require(port.measured)
        buses = range(size + 1, size + 1 + (plant.grid.buses if plant.grid else 0))
        for pair in links:
            if pair[0] in buses or pair[1] in buses:
                raise KeyProblem(
                    "controller.links",
                    f"{list(pair)} names a bus, which has no controller. Write nodes from 1 to "
                    f"{size}.",
                )
        check_edges("controller.links", links, size)
        if apart := unreached(size, links):
            numbers = self.nodes or range(1, size + 1)
            first = numbers[0]
            other = numbers[apart[0] - 1]
            raise KeyProblem(
                "controller.links",
                f"the link graph is not connected: node {other} cannot reach node {first}. Add a "
                f"link such as [{first}, {other}].",
            )
        # A weight for each node is positive. A whole matrix need only be invertible.
        is_matrix = np.ndim(self.M) == 2
        M = self.gain("M", size, strictly=None if is_matrix else True)
        if is_matrix and np.linalg.matrix_rank(M) < size:
            raise KeyProblem("controller.M", "is singular. Write an invertible matrix of weights.")
        return Consensus(
            links=tuple(links),
            E=incidence(size, links),
            M=M,
            K=self.gain("K", size, strictly=False),
            R=self.vector("resistance", size, port.resistance.tolist()),
            washout_time=self.washout_time or 1.0,
            tracking_time=self.tracking_time or 0.01,
            y=port.y,
            reference=port.reference,
            xi_start=np.zeros(len(links)),
        )
