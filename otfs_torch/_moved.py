"""Keeps the module paths of release 0.1, which pickles name, leading to their classes."""

import sys


def keep_old_paths(package: str, modules: str, now_in: str = "") -> None:
    """Let `package`'s former `modules`, parted by spaces, be itself or its module `now_in`."""
    for name in modules.split():
        sys.modules[f"{package}.{name}"] = sys.modules[package + now_in]
