"""Exported files, opened as their users would."""

import ctypes
import runpy
import shutil
import subprocess

import numpy as np
import onnxruntime
import pytest

WARNINGS = ["-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Wconversion", "-Werror"]


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def run(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[:3000]
    return done.stdout


class CFile:
    """The functions of a C file. Each returns its status, and then its arrays."""

    def __init__(self, file, outputs, dtype=np.float64, command=("cc", "-std=c99"), name=None):
        library = file.with_suffix(".so")
        run(*command, *WARNINGS, "-c", "-fPIC", file, "-o", file.with_suffix(".o"))
        # Linking with -ffast-math would make the whole process flush small numbers to zero.
        run(command[0], "-shared", file.with_suffix(".o"), "-o", library, "-lm")
        self.library = ctypes.CDLL(str(library))
        self.name = name or file.stem
        self.d = outputs
        self.dtype = dtype

    def call(self, ending, *arguments):
        real = np.ctypeslib.as_ctypes_type(self.dtype)
        given = [
            each.ctypes
            if isinstance(each, np.ndarray)
            else (ctypes.c_size_t if isinstance(each, int) else real)(each)
            for each in arguments
        ]
        return getattr(self.library, self.name + ending)(*given)

    def point(self, x, *t):
        y = np.empty(self.d, self.dtype)
        return self.call("", self.real(x), *t, y), y

    def batch(self, x, *t):
        y = np.empty((len(x), self.d), self.dtype)
        covered = np.full(len(x), 7, np.uint8)
        return self.call("_batch", len(x), self.real(x), *t, y, covered), y, covered

    def trajectory(self, x, times):
        y = np.empty((len(times), self.d), self.dtype)
        return self.call("_trajectory", self.real(x), len(times), self.real(times), y), y

    def jacobian(self, x, *t):
        y = np.empty(self.d, self.dtype)
        dy_dx = np.empty((self.d, len(x)), self.dtype)
        return self.call("_jacobian", self.real(x), *t, y, dy_dx), y, dy_dx

    def real(self, values):
        return np.ascontiguousarray(values, self.dtype)


def onnx_function(file, dtype=np.float64):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(file, options)

    def function(*arguments):
        feed = {name: np.asarray(value, dtype) for name, value in zip(("x", "t"), arguments)}
        (y,) = session.run(None, feed)
        return y

    return function


def python_function(file):
    return runpy.run_path(str(file))[file.stem]
