"""The training script. `python train.py problem=cr` is the same as `lilan train problem=cr`."""

import sys

from lilan.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
