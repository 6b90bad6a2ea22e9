"""A Gymnasium environment in which an agent sets a converter's voltage. Install gymnasium first.

The agent sees what the sensors give, and its action passes the scenario's delay and limits.
"""

import warnings

import gymnasium
import numpy as np

import kpcosim

VOLTAGE = 12.0  # V
CURRENT = 10.0  # A, by which the observation is scaled
COLLAPSE_PENALTY = 500.0  # more than a whole episode can cost, or to collapse early would pay
SCENARIO = {
    "grid": {
        "converter": "buck",
        "nodes": 1,
        "source_voltage": "24 V",
        "inductance": "1 mH",
        "capacitance": "2 mF",
        "load_conductance": "0.4 S",
    },
    # It sets the start and the limits of u. The agent then takes its place.
    "controller": {
        "kind": "linear",
        "numerator": [20.0],
        "denominator": [1.0, 0.0],
        "voltage_reference": VOLTAGE,
    },
    "sampling": {
        "frequency": "10 kHz",
        "delay_periods": 1,
        "sensors": {"V": {"noise": "10 mV"}, "I": {"noise": "20 mA"}},
    },
    "simulation": {"stop_time": "50 ms"},
}


class ConverterEnvironment(gymnasium.Env):
    """Hold the voltage under a power load that each episode draws."""

    def __init__(self):
        self.loop = kpcosim.start(SCENARIO)
        self.lowest, self.highest = self.loop.input_limits
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, shape=(1,), dtype=np.float32)
        self.observation_space = gymnasium.spaces.Box(-5.0, 5.0, shape=(2,), dtype=np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.loop.reset(seed=int(self.np_random.integers(2**31)))
        self.loop.set(load_power=self.np_random.uniform(0.0, 40.0))
        return self.observation(), {}

    def step(self, action):
        u = self.lowest + (action + 1) / 2 * (self.highest - self.lowest)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            self.loop.step(u=u)
        if self.loop.status == "failed":  # a fault of the plant, which no agent should learn from
            raise kpcosim.SimulationError(self.loop.message)
        terminated = self.loop.status == "diverged"
        truncated = self.loop.status == "completed"
        error = min(abs(self.loop["V[1]"] / VOLTAGE - 1), 1.0)
        reward = -COLLAPSE_PENALTY if terminated else -error
        return self.observation(), reward, terminated, truncated, {"time": self.loop.time}

    def observation(self):
        measured = self.loop.measured
        scaled = np.concatenate([measured["V"] / VOLTAGE - 1, measured["I"] / CURRENT])
        return scaled.clip(-5.0, 5.0).astype(np.float32)

    def close(self):
        self.loop.close()


def episode(environment, gain):
    """The return of a policy that damps the filter by the change of the voltage."""
    observation, _ = environment.reset(seed=1)
    last = observation[0]
    total = 0.0
    while True:
        action = np.clip([-gain * (observation[0] - last)], -1.0, 1.0)
        last = observation[0]
        observation, reward, terminated, truncated, _ = environment.step(action)
        total += reward
        if terminated or truncated:
            return total


if __name__ == "__main__":
    with ConverterEnvironment() as environment:
        for gain in (0.0, 15.0):
            print(f"gain {gain:g}: return {episode(environment, gain):.2f}")
