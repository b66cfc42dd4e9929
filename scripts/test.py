"""Set up .venv if need be, and run the tests. Arguments go to pytest."""

import os
import sys

from environment import ROOT, hand_over, prepare

if __name__ == "__main__":
    prepare("dev")
    os.chdir(ROOT)
    # Two workers with idle BLAS threads would slow each other down.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ[name] = "1"
    # Without bytecode, each of a dozen processes would compile the package anew.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    hand_over("-m", "pytest", "--numprocesses=2", "--dist=worksteal", *sys.argv[1:])
