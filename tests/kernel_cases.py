"""Running one job on the kernels and on plain PyTorch."""

import os
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode


class KernelLog(TorchDispatchMode):
    """The `names` of this package's operators that were called."""

    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "otfs_torch":
            self.names.add(func.overloadpacket.__name__)
        return func(*args, **kwargs or {})


def plainly():
    return patch.dict(os.environ, OTFS_TORCH_KERNELS="0")


def assert_both_paths_agree(job, kernels, error=1e-9):
    """`job()` gives tensors, from the same global draws. It must call all the `kernels`."""
    torch.manual_seed(0)
    with KernelLog() as log:
        fused = job()
    assert set(kernels) <= log.names
    torch.manual_seed(0)
    with plainly(), KernelLog() as log:
        plain = job()
    assert not log.names
    for ours, theirs in zip(fused, plain, strict=True):
        assert (ours - theirs).abs().max() <= error * theirs.abs().max()


def with_gradients(outputs, leaves):
    """The outputs, and the gradients of a random mixture of them."""
    return [*outputs, *torch.autograd.grad(outputs, leaves, list(map(torch.randn_like, outputs)))]
