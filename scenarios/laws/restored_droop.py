import numpy as np

import kpcosim


class RestoredDroop(kpcosim.Law):
    """A virtual resistor damps each buck converter, and an integrator restores the mean voltage."""

    resistance = 1.0  # ohm
    ki = 2.0  # 1/s

    def init(self, samples):
        return samples["u"] - samples["voltage_reference"] + self.resistance * samples["I"]

    def rates(self, x, samples):
        u = self.output(x, samples)
        error = np.mean(samples["voltage_reference"] - samples["V"][: self.size])
        return self.ki * (error + self.limited(u) - u)  # what a limit cuts off winds nothing up

    def output(self, x, samples):
        return samples["voltage_reference"] - self.resistance * samples["I"] + x
