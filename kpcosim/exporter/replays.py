"""Running the exported C, or the exported FMU, on the test vectors."""

import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from kpcosim.base.signals import Matrix
from kpcosim.errors import BuildError
from kpcosim.exporter.c_source import VECTORS
from kpcosim.exporter.definition import Definition
from kpcosim.host.compiler import FLAGS, run_compiler
from kpcosim.host.scratch import Scratch

# The exit codes with which the replay program has run to its end.
_WITHIN_TOLERANCE = 0
_BEYOND_TOLERANCE = 1


def replay_c(files: Mapping[str, bytes], vectors: str = VECTORS) -> Matrix:
    """Build and run the replay program as its user would. Returns u, a row for each vector."""
    with Scratch() as scratch:
        for name, content in files.items():
            Path(scratch, name).write_bytes(content)
        program = Path(scratch, "replay.exe" if sys.platform == "win32" else "replay")
        sources = [Path(scratch, name) for name in files if name.endswith(".c")]
        # Optimizing changes no result, and on a large grid takes longer than the replay.
        run_compiler([*FLAGS, "-O0", *sources, "-o", program, "-lm"])
        try:
            done = subprocess.run([program, vectors, "u.csv"], cwd=scratch, capture_output=True)
        except OSError as error:
            raise BuildError(
                f"The replay program cannot be started ({error.strerror}). CC must compile for "
                "this machine, and TMPDIR must be a folder from which programs may run."
            ) from error
        if done.returncode not in (_WITHIN_TOLERANCE, _BEYOND_TOLERANCE):
            raise BuildError(
                f"The replay program ended with code {done.returncode}. "
                + done.stderr.decode(errors="replace")
            )
        return np.loadtxt(Path(scratch, "u.csv"), delimiter=",", ndmin=2)


def replay_fmu(definition: Definition, archive: bytes, vectors: Matrix) -> Matrix:
    """Step the FMU through FMPy as any master would. Returns u, a row for each vector."""
    import fmpy
    from fmpy.fmi1 import FMICallException

    size = definition.outputs.size
    u = np.full((len(vectors), size), np.nan)
    with Scratch() as scratch:
        path = Path(scratch, "controller.fmu")
        path.write_bytes(archive)
        folder = fmpy.extract(path, Path(scratch, "unpacked"))
        description = fmpy.read_model_description(path)
        known = {variable.name: variable.valueReference for variable in description.modelVariables}
        references = [known[column] for column in definition.columns(definition.signals)]
        inputs = references[:-size]
        outputs = references[-size:]
        fmu = fmpy.instantiate_fmu(folder, description, "CoSimulation")
        try:
            fmu.setupExperiment(startTime=float(vectors[0, 0]))
            fmu.enterInitializationMode()
            fmu.exitInitializationMode()
            for k, row in enumerate(vectors):
                time, *values = row[:-size].tolist()
                fmu.setReal(inputs, values)
                fmu.doStep(time, definition.step_size)
                u[k] = fmu.getReal(outputs)
        except FMICallException:
            pass  # the rows that are left count as infinitely wrong
        finally:
            fmu.freeInstance()
    return u
