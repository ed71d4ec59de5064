"""A second device with real values, which behaves as CUDA does where that can hurt.

Its tensors wrap CPU data. It refuses to mix with the CPU or to become a NumPy array, draws other
numbers from a seed, rounds matrix products as TF32 does, and has CUDA's gaps in deterministic
kernels. `install` changes torch for good, so call it in a process of its own.
"""

import sys

import lightning
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

NAME = "imitated"
aten = torch.ops.aten
_CPUGenerator = torch.Generator
_PRODUCTS = {aten.mm: 0, aten.bmm: 0, aten.mv: 0, aten.addmm: 1, aten.baddbmm: 1, aten.addmv: 1}
_TAKE_CPU_TENSORS = (
    aten.copy_,
    aten._to_copy,
    aten.index,
    aten.index_put_,
    aten._index_put_impl_,
)
TRAINER = {
    "trainer.accelerator": NAME,
    "trainer.strategy": {"type": "SingleDeviceStrategy", "device": f"{NAME}:0"},
}
# The last two count the transfers that no dispatch mode sees.
state = {"has_float64": True, "rounded_products": 0, "host_reads": 0, "uploads": 0}
_libraries = []


def to_tf32(values):
    """Single precision with its mantissa rounded to 10 bits."""
    if values.dtype == torch.complex64:
        return torch.view_as_complex(to_tf32(torch.view_as_real(values.resolve_conj())))
    if values.dtype != torch.float32:
        return values
    bits = values.resolve_neg().contiguous().view(torch.int32)
    return ((bits + 0x1000) & ~0x1FFF).view(torch.float32)


def _with_tf32(func, args):
    first = _PRODUCTS.get(func.overloadpacket)
    if first is None or torch.backends.cuda.matmul.fp32_precision != "tf32":
        return args
    state["rounded_products"] += args[first].dtype in (torch.float32, torch.complex64)
    return (*args[:first], *map(to_tf32, args[first:]))


class TF32(TorchDispatchMode):
    """Rounds the CPU's matrix products whenever CUDA's would be."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return func(*_with_tf32(func, args), **kwargs or {})


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        if not state["has_float64"] and host.dtype in (torch.float64, torch.complex128):
            raise TypeError("this device doesn't support float64")
        wrapper = torch.Tensor._make_wrapper_subclass(
            cls,
            host.shape,
            strides=host.stride(),
            storage_offset=host.storage_offset(),
            dtype=host.dtype,
            device=f"{NAME}:0",
        )
        wrapper.host = host
        return wrapper

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, *args, **kwargs or {})

    def tolist(self):
        state["host_reads"] += 1
        return self.host.tolist()

    def __repr__(self):
        return f"OnDevice({self.host!r})"

    def __reduce_ex__(self, protocol):
        return self.host.clone().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        copy = self.detach().clone()
        return torch.nn.Parameter(copy, self.requires_grad) if self.requires_grad else copy


class _Generator(_CPUGenerator):
    def __new__(cls, device="cpu"):
        if torch.device(device).type != NAME:
            return _CPUGenerator(device)
        return super().__new__(cls)

    def __init__(self, device):
        pass

    @property
    def device(self):
        return torch.device(NAME, 0)

    def manual_seed(self, seed):
        return super().manual_seed(seed ^ 0x5EED)


def _run(func, *args, **kwargs):
    if func.overloadpacket is aten.to:  # Inference mode hands it over whole.
        return func.decompose(*args, **kwargs)
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    if func.overloadpacket not in _TAKE_CPU_TENSORS:
        assert all(isinstance(t, OnDevice) or not t.ndim for t in tensors), f"{func} mixes devices"
    if torch.are_deterministic_algorithms_enabled() and (
        func is aten.median.dim or (func is aten.cumsum.default and args[0].is_floating_point())
    ):
        raise RuntimeError(f"{func} does not have a deterministic implementation")
    leaves = torch.device(kwargs.get("device") or NAME).type != NAME
    if kwargs.get("device") is not None:
        kwargs["device"] = torch.device("cpu")
    given = {id(t.host if isinstance(t, OnDevice) else t): t for t in tensors}
    plain, options = tree_map(lambda v: v.host if isinstance(v, OnDevice) else v, (args, kwargs))
    result = func(*_with_tf32(func, plain), **options)

    def wrap(value):
        if not isinstance(value, torch.Tensor) or leaves:
            return value
        if func._schema.is_mutable and id(value) in given:
            return given[id(value)]
        # A wrapper cannot carry the lazy conjugate's bit.
        host = value.resolve_conj().resolve_neg()
        is_inference = args[0].is_inference() if func.is_view else torch.is_inference_mode_enabled()
        with torch.inference_mode(is_inference):
            return OnDevice(host)

    return tree_map(wrap, result)


def _copy_from(source, target, non_blocking=False):
    if isinstance(source, OnDevice) != isinstance(target, OnDevice):
        state["host_reads" if isinstance(source, OnDevice) else "uploads"] += 1
    host = target.host if isinstance(target, OnDevice) else target
    host.copy_(source.host if isinstance(source, OnDevice) else source)
    return target


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if kwargs.get("device") is not None and torch.device(kwargs["device"]).type == NAME:
            return _run(func, *args, **kwargs)
        return func(*args, **kwargs)


class Accelerator(lightning.pytorch.accelerators.CPUAccelerator):
    def setup_device(self, device):
        pass

    @staticmethod
    def get_parallel_devices(devices):
        return [torch.device(NAME, 0)]


def install():
    """Add the device to torch, and to Lightning as an accelerator."""
    torch.utils.backend_registration._setup_privateuseone_for_python_backend(NAME)
    library = torch.library.Library("aten", "IMPL")
    # CUDA has one kernel for the last, which torch takes apart for a device that has none.
    for op in (aten.empty.memory_format, aten.empty_strided.default, aten.silu_backward.default):
        library.impl(op, lambda *a, op=op, **k: _run(op, *a, **k), "PrivateUse1")
    library.impl("_copy_from", _copy_from, "PrivateUse1")
    _libraries.append(library)
    torch.Generator = _Generator
    # On CUDA, optimisers and gradient clipping work on whole lists of tensors by default.
    for name in ("torch.optim.optimizer", "torch.utils._foreach_utils"):
        sys.modules[name]._foreach_supported_types.append(OnDevice)
    _Factories().__enter__()
    lightning.pytorch.accelerators.AcceleratorRegistry.register(NAME, Accelerator)


def install_with_tf32():
    install()
    torch.set_float32_matmul_precision("high")


def install_without_float64():
    install()
    state["has_float64"] = False
