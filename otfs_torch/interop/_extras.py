"""Importing the optional packages, only when they are needed."""

import importlib
from types import ModuleType

import torch

_PACKAGES = {"sionna": "sionna-no-rt", "sigmf": "sigmf", "matlab": "scipy h5py"}


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the extra otfs-torch[{extra}] ({error}); "
            f"install it with: pip install {_PACKAGES[extra]}"
        ) from error


def import_sionna() -> ModuleType:
    """`sionna.phy`, with torch's random state left as it was. A plain import reseeds it."""
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        return import_extra("sionna.phy", "sionna", "Using Sionna or its LDPC code")
