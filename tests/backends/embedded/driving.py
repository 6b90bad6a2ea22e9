"""Building a model from its text, and driving the FMU with stock FMPy."""

import ctypes
import tempfile
from contextlib import contextmanager

import fmpy
import numpy as np
from fmpy.fmi2 import FMU2Model, FMU2Slave, fmi2CallbackFunctions, fmi2CallbackLoggerTYPE

from kpcosim.backends.embedded.export import export
from kpcosim.backends.source import ModelicaSource


def build(folder, text, model="M"):
    (folder / "M.mo").write_text(text, encoding="utf-8")
    return export(ModelicaSource(folder / "M.mo", model))


def model(body, before=""):
    """The model M, whose body starts on line 2."""
    return f"model M\n{body}\nend M;\n{before}"


class Instance:
    """FMPy's instance, with variables by name and the log in a list."""

    def __init__(self, folder, interface):
        self.description = fmpy.read_model_description(folder, validate=False)
        self.variables = {x.name: x for x in self.description.modelVariables}
        self.log = []
        self.time = 0.0
        self.callbacks = fmi2CallbackFunctions()
        self.callbacks.logger = fmi2CallbackLoggerTYPE(lambda *a: self.log.append(a[-1].decode()))
        self.fmu = {"cs": FMU2Slave, "me": FMU2Model}[interface](
            guid=self.description.guid,
            modelIdentifier=self.description.coSimulation.modelIdentifier,
            unzipDirectory=folder,
        )
        self.fmu.instantiate(callbacks=self.callbacks)

    def references(self, names):
        return [self.variables[name].valueReference for name in names]

    def __getitem__(self, name):
        """A scalar, or the elements of an array."""
        if name not in self.variables:
            names = [x for x in self.variables if x.startswith(f"{name}[") and x.endswith("]")]
            return np.array([self[x] for x in names or [self.variables[name]]])
        return getattr(self.fmu, f"get{self.variables[name].type}")(self.references([name]))[0]

    def set(self, values):
        for name, value in values.items():
            if np.ndim(value):
                self.set({f"{name}[{i}]": x for i, x in enumerate(value, 1)})
            else:
                setter = getattr(self.fmu, f"set{self.variables[name].type}")
                setter(self.references([name]), [value])

    def start(self, values=None, tolerance=None, time=0.0):
        self.time = time
        self.fmu.setupExperiment(tolerance=tolerance, startTime=time)
        self.set(values or {})
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()
        if isinstance(self.fmu, FMU2Model):
            self.fmu.newDiscreteStates()
            self.fmu.enterContinuousTimeMode()
        return self

    def step(self, h, count=1):
        for _ in range(count):
            self.fmu.doStep(self.time, h)
            self.time += h
        return self

    def rates(self, x):
        rates = np.zeros(len(x))
        self.fmu.setContinuousStates((ctypes.c_double * len(x))(*x), len(x))
        self.fmu.getDerivatives(np.ctypeslib.as_ctypes(rates), len(x))
        return rates


@contextmanager
def opened(path, interface="cs"):
    with tempfile.TemporaryDirectory() as folder:
        instance = Instance(fmpy.extract(path, folder), interface)
        try:
            yield instance
        finally:
            instance.fmu.freeInstance()
