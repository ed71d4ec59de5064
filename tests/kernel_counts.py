"""Counts what one training step of the main job asks of a GPU, on the imitated device.

`python tests/kernel_counts.py` prints `{"kernels": n, "host_reads": n, "uploads": n}`. The step is
the second of `train("blind-32x16")`, from drawing its frames to the end of its callbacks and logs.

- A kernel is any dispatched operation with a tensor on the device that is not a view. Allocations
  count, and so do lazy conjugates, which CUDA mostly has to write out. A library call, such as a
  Cholesky factorisation, an FFT or a foreach operation, counts once and may launch several.
- A host read is anything at which CUDA would wait: a value or a copy for the host, a result whose
  shape depends on values, or a check of LAPACK's error codes.
- An upload is a copy from the host, which a CUDA graph cannot hold.
"""

import json
import tempfile

import lightning
import second_device
import torch
from second_device import NAME, aten
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from otfs_torch.experiments import load_recipe, train

_READS = {
    aten._local_scalar_dense,
    aten.item,
    aten.is_nonzero,
    aten.equal,
    aten.allclose,
    aten.nonzero,
    aten.masked_select,
    aten.bincount,
    aten._unique,
    aten._unique2,
    aten.unique_dim,
    aten.unique_consecutive,
    aten._linalg_check_errors,
    # These check their error codes inside.
    aten._linalg_eigh,
    aten._linalg_svd,
    aten.linalg_eig,
    aten.linalg_pinv,
    aten.linalg_lstsq,
    aten.cholesky,
    aten.cholesky_inverse,
    aten.cholesky_solve,
}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_LAZY = {aten._conj, aten._neg_view}


class Counter(TorchDispatchMode):
    """Adds to `counts` what runs within it."""

    def __init__(self):
        super().__init__()
        self.counts = {"kernels": 0, "host_reads": 0, "uploads": 0}

    def __enter__(self):
        second_device.state.update(host_reads=0, uploads=0)
        return super().__enter__()

    def __exit__(self, *error):
        for name in ("host_reads", "uploads"):
            self.counts[name] += second_device.state[name]
        return super().__exit__(*error)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        given, made = _tensors((args, kwargs)), _tensors(result)
        if any(map(_is_on_device, given + made)):
            for name in _costs(func, args, kwargs, given, made):
                self.add(name, func)
        return result

    def add(self, name, func):
        self.counts[name] += 1


def _tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


def _is_on_device(tensor):
    return tensor.device.type == NAME


def _costs(func, args, kwargs, given, made):
    kind = func.overloadpacket
    if kind in _LAZY or not (func.is_view or kind is aten._unsafe_view):
        yield "kernels"
    is_masked = kind in _INDEXING and any(i.dtype == torch.bool for i in _tensors(args[1]))
    is_repeated = func is aten.repeat_interleave.Tensor and kwargs.get("output_size") is None
    if kind in _READS or is_masked or is_repeated or not all(map(_is_on_device, made)):
        yield "host_reads"
    # An operation takes a single number from the host as an argument, with no copy.
    elif any(
        not _is_on_device(tensor) and (tensor.ndim or kind in (aten._to_copy, aten.copy_))
        for tensor in given
    ):
        yield "uploads"


class _CountedError(Exception):
    """Ends the run, whose validation and files are not needed."""


class _SecondStep(lightning.Callback):
    """Counts from the start of one step to that of the next. The first sets up Adam's state."""

    def __init__(self, counter):
        self.counter = counter

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 1:
            self.counter.__enter__()
        elif trainer.global_step == 2:
            self.counter.__exit__(None, None, None)
            raise _CountedError


def training_step(changes=None, counter=None):
    """The counts of a logged step, with `changes` to the recipe. Install the device first."""
    counter = counter or Counter()
    settings = {
        **second_device.TRAINER,
        "training.validation_frames": 1,
        "trainer.log_every_n_steps": 1,
        "trainer.callbacks": [_SecondStep(counter)],
        "benchmark": False,
        **(changes or {}),
    }
    with tempfile.TemporaryDirectory() as folder:
        try:
            train(load_recipe("blind-32x16", settings), folder)
        except _CountedError:
            return counter.counts
    raise AssertionError("the run ended before its third step")


if __name__ == "__main__":
    second_device.install()
    print(json.dumps(training_step()))
