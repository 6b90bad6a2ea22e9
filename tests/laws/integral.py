"""A user's law in which each converter reads only its own node."""

import kpcosim


class Integral(kpcosim.Law):
    def init(self, samples):
        return samples["u"] + samples["I"]

    def rates(self, x, samples):
        return 20 * (samples["voltage_reference"] - samples["V"])

    def output(self, x, samples):
        return x - samples["I"]
