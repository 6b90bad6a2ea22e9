"""The verdict at one period and one operating point, from the loop's measured ring-down.

A loop is stable if its response to a pulse dies away, at an amplitude at which it is linear. Any
swing that then stays is below that amplitude, and so comes from rounding or a dead band.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from kpcosim.analysis.measured.amplitude import ADVICE, LOWEST_STEP, USUAL, amplitude
from kpcosim.analysis.measured.bench import LONGER, MOST_SAMPLES, Bench, rounds
from kpcosim.analysis.measured.modes import Mode, growth_rate
from kpcosim.analysis.measured.ring_down import LINEAR, FreeResponse, RingDown, commands
from kpcosim.analysis.measured.swing import Swing, has_run_away
from kpcosim.analysis.verdict.limited_outputs import LimitedOutput, limited_in_run
from kpcosim.errors import SimulationError
from kpcosim.simulation.simulation import Trajectory

Verdict = Literal["stable", "unstable", "unknown"]

_LONGER_RECORDS = 2  # so the longest lasts 16 times the scenario's time
_GONE = 3.0  # time constants in a record, with fewer of which a mode asks for a longer one
_FALLEN = 0.3  # of its motion half a record before: more than beats of several modes explain
_DRIFT = 0.1  # time constants in the scenario's time, below which a state of the plant drifts
_SHARP = 3e-4  # the most distortion under which a faint slow mode still shows
_STILL = 1e-8  # of u: with less change over half a run, nothing drifts


@dataclass(frozen=True)
class Trial:
    verdict: Verdict
    reason: str
    decay_rate: float | None = None
    """In 1/s, where two amplitudes give the same."""

    is_clear: bool = True
    """False if a longer record may give another verdict."""

    may_hide_mode: bool = False
    """True if a slower mode may lie under what is left of the response."""

    lifetime: float = 0.0
    """The seconds for which a response can be seen."""

    lasting_swing: dict[str, float] | None = None
    drifts: bool = False
    """True if a state keeps moving, so slowly that it is taken as constant."""

    limited: tuple[LimitedOutput, ...] = ()
    diverged_at: float = math.inf


_UNCLEAR = Trial("unknown", "a disturbance neither grows nor dies away clearly", is_clear=False)
_SATURATED = Trial(
    "unknown",
    "the input saturates in a simulation. The load may be too large, a protection may have "
    "tripped, or a start-up may outlast the stop time",
)
_CREEPING = Trial(
    "unknown",
    "long after a disturbance the output has moved away from its rest. A slow mode may grow, as "
    "that of an integrator with the wrong sign does",
)


def trial(bench: Bench, *, thorough: bool) -> Trial:
    """A `thorough` one seeks the slowest mode too. Raises SimulationError if a run fails."""
    if bench.settling.run.outcome.status != "completed":
        return _broken_off(RingDown(bench, bench.samples))
    lengths = _record_lengths(bench)
    creeps = False
    shorter = None
    found = _UNCLEAR
    for samples in lengths:
        ring_down = RingDown(bench, samples, shorter)
        before = found
        found = _judged(ring_down)
        has_grown = before.verdict == "unstable" and before.decay_rate is not None
        if has_grown and found.verdict == "unknown" and ring_down.pair.distortion > LINEAR:
            return before  # its growing mode has taken the longer record out of the linear range
        shorter = ring_down.pair if found.verdict == "stable" else None
        if not found.is_clear or (thorough and found.may_hide_mode):
            continue
        is_blurred = found.verdict == "stable" and found.decay_rate is None
        may_be_fooled = thorough and is_blurred and samples < lengths[-1]
        if not (may_be_fooled and ring_down.creeps_away(lengths[-1])):
            break
        creeps = True
    if creeps and found.verdict == "unknown":
        return _CREEPING
    if found.verdict == "stable" and not bench.settling.is_at_rest:
        reason = "a simulation has not settled at its end, so the stop time is too short to tell"
        return replace(found, verdict="unknown", reason=reason)
    return found


def _record_lengths(bench: Bench) -> list[int]:
    """In samples, in the order in which they are tried."""
    lengths = [bench.samples]
    if not bench.settling.is_at_rest:  # no longer one could make it stable
        return lengths
    for _ in range(_LONGER_RECORDS):
        if lengths[-1] <= min(bench.affordable_samples, MOST_SAMPLES / LONGER):
            lengths.append(lengths[-1] * LONGER)
    return lengths


def _broken_off(ring_down: RingDown) -> Trial:
    """Of a loop that never gets to its operating point. A crash alone is no instability."""
    run = ring_down.bench.settling.run
    if growth := ring_down.growth():
        return replace(_growing(growth), diverged_at=run.outcome.time)
    _check_divergence(ring_down.bench, run)
    return Trial("unstable", "a simulation from its start diverges", diverged_at=run.outcome.time)


def _check_divergence(bench: Bench, run: Trajectory) -> None:
    """Raises SimulationError unless that is why the run broke off."""
    if run.outcome.status == "failed" and not has_run_away(bench, run):
        raise SimulationError(f"at a period of {bench.period:.4g} s: {run.outcome.message}")


def _judged(ring_down: RingDown) -> Trial:
    """What grows inside a dead band is no instability, if the loop is stable above that."""
    bench = ring_down.bench
    is_linear = ring_down.kept_pair is not None or ring_down.usual_distortion <= LINEAR
    growth = None if is_linear else ring_down.growth()
    if not growth:
        return _by_linear_pair(ring_down)
    control = bench.scenario.controller
    may_have_dead_band = rounds(control) or control.has_users_code
    if may_have_dead_band and ring_down.pair.step > 0 and ring_down.pair.distortion <= LINEAR:
        above = _by_linear_pair(ring_down)
        if above.lasting_swing:
            return above
    return _growing(growth)


def _by_linear_pair(ring_down: RingDown) -> Trial:
    bench = ring_down.bench
    pair = ring_down.pair
    if pair.distortion > LINEAR:
        return _never_linear(ring_down)

    free = ring_down.free_response()
    swing = Swing(bench, ring_down.run(amplitude(pair.step - 1)))
    has_swing = free.is_rough and any(swing.spans.values())
    if has_swing and free.is_erased and swing.is_wide and swing.may_be_ripple:
        has_swing = False  # the plant's own ripple, which the pulse has left as it was
    is_sharp = pair.distortion <= _SHARP and not (has_swing or rounds(bench.scenario.controller))
    found = _by_modes(bench, free, is_sharp)
    if found.verdict == "unknown" and swing.is_wide and free.fall > _FALLEN:
        found = _oscillating(is_clear=ring_down.samples > bench.samples)
    if found.verdict != "stable":
        return found
    if swing.is_saturated:
        return _SATURATED
    if has_swing:
        if swing.is_wide:
            return _oscillating()
        found = replace(found, lasting_swing=swing.spans)
    if ring_down.is_open:
        found = replace(found, reason=f"{found.reason}, though the controller does not answer it")
    limited = limited_in_run(bench.experiment.controller, swing.run)
    return replace(found, lifetime=free.lifetime, limited=limited)


def _by_modes(bench: Bench, free: FreeResponse, is_sharp: bool) -> Trial:
    """A stable loop gets no decay rate unless the response `is_sharp`: noise may hide a mode."""
    drifts = bench.experiment.plant.foreign and _input_drifts(bench)
    modes = [mode for mode in free.modes if not (drifts and _is_drift(bench, mode))]
    slow = [mode for mode in modes if mode.decay * free.lifetime < _GONE]
    rates = [mode.decay for mode in modes if mode.is_confirmed]
    if free.has_died_out:
        rate = min((rate for rate in rates if rate > 0), default=free.envelope_rate)
    elif free.modes and all(mode.is_confirmed for mode in slow):
        growth = growth_rate(modes)
        rate = -growth if growth else min(rates, default=None)
    elif free.fall < _FALLEN or (free.fall > 1 / _FALLEN and free.envelope_rate):
        rate = free.envelope_rate
    else:
        return _UNCLEAR

    if rate is not None and rate < 0 and not free.has_died_out:
        is_clear = rate * free.lifetime < -_GONE
        return replace(_growing(-rate), is_clear=is_clear) if free.fall > 1 else _UNCLEAR
    is_slow = rate is not None and rate * free.lifetime < _GONE and not free.has_died_out
    is_clear = free.fall < _FALLEN or not is_slow
    has_offset = free.has_offset and not (is_slow or drifts)
    if not is_sharp or (rate or 0.0) <= 0:
        rate = None
    reason = "a disturbance dies away"
    if rate is not None:
        reason += f", and its slowest mode decays at {rate:.4g} 1/s"
    if has_offset:
        reason += ". It leaves an offset that is not seen to move, which counts as a neutral mode"
    return Trial(
        "stable",
        reason,
        rate,
        is_clear=is_clear,
        may_hide_mode=has_offset or not (free.has_died_out or drifts),
        drifts=drifts and not is_slow,
    )


def _never_linear(ring_down: RingDown) -> Trial:
    """No pulse is above the rounding and below the limits. What the usual one leaves decides."""
    for run in (ring_down.run(USUAL), ring_down.run(-USUAL)):
        if run.outcome.status != "completed":
            _check_divergence(ring_down.bench, run)
            reason = f"it diverges after a disturbance of {USUAL:.0%}"
            if _survives_less(ring_down):
                advice = "A protection may trip: move its threshold away, to measure the loop"
                return Trial("unknown", f"{reason}, and survives a smaller one. {advice}")
            return Trial("unstable", reason)
        swing = Swing(ring_down.bench, run)
        if swing.is_saturated:
            return _SATURATED
        if swing.is_wide or swing.is_many_counts:
            return _oscillating()
    return Trial("unknown", f"no amplitude of a test signal gives a linear answer. {ADVICE}")


def _survives_less(ring_down: RingDown) -> bool:
    """Whether a smaller pulse than the usual one leaves no more than rounding does."""
    for step in range(-1, LOWEST_STEP - 1, -1):
        runs = [ring_down.run(sign * amplitude(step)) for sign in (1, -1)]
        if all(run.outcome.status == "completed" for run in runs):
            swings = [Swing(ring_down.bench, run) for run in runs]
            return not any(swing.is_wide or swing.is_many_counts for swing in swings)
    return False


def _growing(growth: float) -> Trial:
    return Trial("unstable", f"a disturbance grows at {growth:.4g} 1/s", -growth)


def _oscillating(*, is_clear: bool = True) -> Trial:
    return Trial("unstable", "it keeps up a wide oscillation by itself", is_clear=is_clear)


def _input_drifts(bench: Bench) -> bool:
    """Whether u still moves along a straight line, where the regulated output is at rest."""
    u = commands(bench.settling.run)
    third, fourth, fifth = (part.mean(axis=0) for part in np.array_split(u, 5)[2:])
    first_change = fourth - third
    last_change = fifth - fourth
    is_steady = abs(last_change - first_change) < _DRIFT * abs(last_change)
    return bool((is_steady & (abs(last_change) > _STILL * abs(fifth))).any())


def _is_drift(bench: Bench, mode: Mode) -> bool:
    """A battery that feeds a power load has such a mode: it runs down ever faster."""
    is_slow = abs(mode.decay) * bench.scenario.clock.stop_time < _DRIFT
    return is_slow and not mode.oscillates and not (mode.is_confirmed and mode.decay > 0)
