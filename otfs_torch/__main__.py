"""`python -m otfs_torch`, the same as `otfs-torch`."""

from otfs_torch.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
