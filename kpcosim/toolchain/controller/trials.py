"""Running what was exported: the C on test vectors or in a loop, and the FMU on test vectors."""

import subprocess
import sys
import tempfile
from collections.abc import Mapping
from ctypes import c_void_p
from pathlib import Path
from typing import Any

import numpy as np

from kpcosim.errors import BuildError
from kpcosim.native.compiler import FLAGS, load_library, run_compiler
from kpcosim.signals import Matrix, Vector
from kpcosim.toolchain.controller.c_source import REPLAY, VECTORS, render
from kpcosim.toolchain.controller.definition import Definition


def replay_c(definition: Definition, files: Mapping[str, bytes]) -> Matrix:
    """Build and run the replay program as its user would. Returns u, a row for each vector."""
    with tempfile.TemporaryDirectory(prefix="kpcosim-") as scratch:
        for name, content in files.items():
            Path(scratch, name).write_bytes(content)
        program = Path(scratch, "replay.exe" if sys.platform == "win32" else "replay")
        sources = [Path(scratch, name) for name in (REPLAY, f"{definition.name}.c")]
        run_compiler([*FLAGS, *sources, "-o", program, "-lm"])
        try:
            done = subprocess.run([program, VECTORS, "u.csv"], cwd=scratch, capture_output=True)
        except OSError as error:
            raise BuildError(
                f"The replay program cannot be started ({error.strerror}). CC must compile for "
                "this machine, and TMPDIR must be a folder from which programs may run."
            ) from error
        if done.returncode not in (0, 1):
            raise BuildError(
                f"The replay program ended with code {done.returncode}. "
                + done.stderr.decode(errors="replace")
            )
        return np.loadtxt(Path(scratch, "u.csv"), delimiter=",", ndmin=2)


def replay_fmu(definition: Definition, archive: bytes, vectors: Matrix) -> Matrix:
    """Step the FMU through FMPy as any master would. Returns u, a row for each vector."""
    import fmpy
    from fmpy.fmi1 import FMICallException

    size = definition.controller.size
    u = np.full((len(vectors), size), np.nan)
    with tempfile.TemporaryDirectory(prefix="kpcosim-") as scratch:
        path = Path(scratch, "controller.fmu")
        path.write_bytes(archive)
        folder = fmpy.extract(path, Path(scratch, "unpacked"))
        description = fmpy.read_model_description(path)
        known = {variable.name: variable.valueReference for variable in description.modelVariables}
        references = [known[column] for column in definition.signals.columns()]
        inputs, outputs = references[:-size], references[-size:]
        fmu = fmpy.instantiate_fmu(folder, description, "CoSimulation")
        try:
            fmu.setupExperiment(startTime=0.0)
            fmu.enterInitializationMode()
            fmu.exitInitializationMode()
            for k, row in enumerate(vectors):
                time, *values = row[:-size].tolist()
                fmu.setReal(inputs, values)
                fmu.doStep(time, definition.period)
                u[k] = fmu.getReal(outputs)
        except FMICallException:
            pass  # the rows that are left count as infinitely wrong
        finally:
            fmu.freeInstance()
    return u


class LinkedController:
    """The exported C as a `Controller`. It loads its library in the process that runs it."""

    def __init__(self, definition: Definition, sources: Mapping[str, str]) -> None:
        controller = definition.controller
        self._files = {**sources, "linked.c": render("linked.c", definition)}
        self._measured, self._reference = list(controller.measured), definition.reference
        state = controller.references.size + controller.memory.size
        self._sizes = (state, controller.measured.size, controller.size)
        self._real = np.float32 if definition.real == "float" else np.float64
        load_library(self._files)  # compiled here, where no time limit runs

    def init(self, samples: Mapping[str, Vector]) -> Any:
        library = load_library(self._files)
        library.kp_init.argtypes = library.kp_step.argtypes = (c_void_p,) * 3
        state, measured, u = arrays = [np.zeros(size, self._real) for size in self._sizes]
        measured[:] = np.concatenate([samples[name] for name in self._measured])
        reference = samples[self._reference].astype(self._real)
        library.kp_init(state.ctypes.data, measured.ctypes.data, reference.ctypes.data)
        addresses = [c_void_p(array.ctypes.data) for array in arrays]
        return library.kp_step, addresses, state[: len(reference)], measured, u

    def step(self, memory: Any, samples: Mapping[str, Vector]) -> tuple[Any, Vector]:
        step, addresses, reference, measured, u = memory
        reference[:] = samples[self._reference]
        measured[:] = np.concatenate([samples[name] for name in self._measured])
        step(*addresses)
        return memory, u
