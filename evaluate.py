"""Evaluate a trained model, run a sweep or time the solvers: `python evaluate.py --help`."""

import sys

from unfolded_bossamp.cli import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
