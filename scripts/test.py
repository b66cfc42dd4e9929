"""Set up .venv if need be, and run the tests. Arguments go to pytest."""

import os
import sys

from environment import ROOT, hand_over, prepare

if __name__ == "__main__":
    prepare("dev")
    os.chdir(ROOT)
    hand_over("-m", "pytest", "--numprocesses=2", "--dist=worksteal", *sys.argv[1:])
