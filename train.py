"""Train an unfolded solver: `python train.py --help`."""

import sys

from unfolded_bossamp.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
