"""Set up .venv if need be, and run `neuralflow` with the given overrides."""

import sys

from environment import hand_over, prepare

if __name__ == "__main__":
    prepare()
    hand_over("-m", "neuralflow", *sys.argv[1:])
