"""Build `_vectorised.c`, which needs GCC and glibc. Without them there is no such rival."""

import ctypes
import functools
import pathlib
import subprocess
import tempfile

import numpy as np

from examples.benchmarks import _six_models as six

# For each model, its function in C and that function's parameters.
_CALLS = {
    "ten correlated stocks": ("stocks", six.ROOT, six.DRIFTS, six.HOLDINGS),
    "Heston, 64 steps": ("heston", [six.DT, six.KAPPA, six.THETA, six.XI, six.RHO, six.RHO_BAR]),
    "250 loans on one factor": ("loans", [six.LOADING, six.OWN], six.BARRIERS, six.EXPOSURES),
    "100 options on ten stocks": (
        *("options", 0.2 * six.ROOT),
        *(six.STRIKES, six.DEVIATIONS, six.QUANTITIES),
    ),
}


@functools.cache
def _library():
    source = pathlib.Path(__file__).with_suffix(".c")
    flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC"]
    with tempfile.TemporaryDirectory() as folder:
        try:
            subprocess.run(["gcc", *flags, "-c", source, "-o", "rival.o"], cwd=folder, check=True)
            # Linked with -ffast-math, it would change how the whole process rounds.
            link = ["gcc", "-shared", "-fopenmp", "rival.o", "-o", "rival.so", "-lmvec", "-lm"]
            subprocess.run(link, cwd=folder, check=True)
        except (OSError, subprocess.CalledProcessError):
            return None
        return ctypes.CDLL(f"{folder}/rival.so")


def simulator_of(name):
    """A function from `n` to that many losses of the model, or None if there is none."""
    if name not in _CALLS or _library() is None:
        return None
    function, *parameters = _CALLS[name]

    def simulate(n):
        arrays = [np.empty(n, np.float32)] + [np.ravel(x).astype(np.float32) for x in parameters]
        pointers = (x.ctypes.data_as(ctypes.c_void_p) for x in arrays)
        getattr(_library(), function)(ctypes.c_long(n), *pointers)
        return arrays[0]

    return simulate
