"""`python train.py [RECIPE] [--key value ...]`, the same as `otfs-torch train`."""

import sys

from otfs_torch.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main(["train", *sys.argv[1:]]))
