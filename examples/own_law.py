"""A control law of your own: run it, and find its margins."""

import kpcosim


class DampedIntegrator(kpcosim.Law):
    """u = x − resistance I, with ẋ = ki (V* − V)."""

    ki = 150.0  # 1/s
    resistance = 0.5  # ohm

    def init(self, samples):
        return samples["u"] + self.resistance * samples["I"]

    def rates(self, x, samples):
        return self.ki * (samples["voltage_reference"] - samples["V"][: self.size])

    def output(self, x, samples):
        return x - self.resistance * samples["I"]


scenario = {
    "grid": {
        "converter": "buck",
        "nodes": 1,
        "inductance": "330 uH",
        "capacitance": "1 mF",
        "load_power": "100 W",
    },
    "controller": {"voltage_reference": "24 V"},
    "sampling": {"frequency": "20 kHz", "delay_periods": 1},
    "simulation": {"stop_time": "80 ms"},
    "events": [{"time": "5 ms", "load_power": "150 W"}],
}
print(kpcosim.run(scenario, controller=DampedIntegrator(), out="results/own-law"))
print(kpcosim.margin(scenario, controller=DampedIntegrator()))
