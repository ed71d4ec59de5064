"""Small complex-tensor helpers."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, cast

import torch
from torch import Tensor

from otfs_torch._checks import is_traced

# Far more than the channels and detectors of one process have. A CUDA graph that had recorded
# an evicted one would read freed memory.
_KEPT_CONSTANTS = 1024


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """The real dtype to compute in: never half precision, which would ruin phases and nulls."""
    return torch.float64 if dtype in (torch.float64, torch.complex128) else torch.float32


def complex_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.complex128 if dtype in (torch.float64, torch.complex128) else torch.complex64


def full_precision(like: Tensor) -> AbstractContextManager[object]:
    """Switch autocast off, for real matrix products whose small differences matter."""
    if like.device.type == "meta" or not torch.is_autocast_enabled(like.device.type):
        return nullcontext()
    return torch.autocast(like.device.type, enabled=False)


def widened(factor: Tensor) -> Tensor:
    """A factor of a matrix product, in double precision if torch may round single ones.

    TF32 keeps 10 bits, which a solver turns into noise at −30 dB. Widening leaves the user's
    setting alone and also covers the backward pass. A compiled graph cannot read the setting.
    """
    if not torch.compiler.is_compiling():
        backends: list[Any] = [torch.backends.cuda, torch.backends.mkldnn]
        if all(backend.matmul.fp32_precision in ("ieee", "none") for backend in backends):
            return factor
    return factor.to(torch.promote_types(factor.dtype, torch.float64))


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` in full precision, whatever `torch.set_float32_matmul_precision` says."""
    return (widened(left) @ widened(right)).to(left.dtype)


def to_pairs(values: Tensor) -> Tensor:
    """`[...]` to real `[..., 2]`, the form of state that `.to()`, Adam and safetensors keep."""
    values = values.detach().to(complex_dtype(values.dtype)).resolve_conj()
    return torch.view_as_real(values).contiguous().clone()


def from_pairs(pairs: Tensor, dtype: torch.dtype) -> Tensor:
    """Real `[..., 2]` to complex `[...]` in the precision of `dtype`."""
    real = real_dtype(dtype)
    if is_traced():
        return torch.complex(pairs[..., 0].to(real), pairs[..., 1].to(real))
    return torch.view_as_complex(pairs.to(real, copy=True, memory_format=torch.contiguous_format))


def power(values: Tensor) -> Tensor:
    """|z|², without the square root of `abs`, whose gradient is singular at 0."""
    if values.device.type == "cpu":
        return torch.addcmul(values.real.square(), values.imag, values.imag)
    # A third of the operations, gradient included. A CPU is slow to sum so short an axis.
    pairs = torch.view_as_real(values.resolve_conj())
    return (pairs * pairs).sum(-1)


def clamped(values: Tensor, low: float = -math.inf, high: float = math.inf) -> Tensor:
    """`values.clamp(low, high)`, whose gradient takes one operation in place of up to five."""
    return torch.nn.functional.hardtanh(values, low, high)


def affine(values: Tensor, scale: float, offset: float) -> Tensor:
    """`scale·values + offset` in one operation."""
    return torch.add(offset, values, alpha=scale)


def largest(*values: Tensor) -> Tensor:
    """The elementwise maximum of tensors that broadcast together."""
    if values[0].device.type == "cpu":
        return functools.reduce(torch.maximum, values)
    # The gradient of `torch.maximum` takes a dozen operations, to share itself out at ties.
    return torch.stack(torch.broadcast_tensors(*values)).max(0).values


def flushed(probabilities: Tensor) -> Tensor:
    """With a floor far below rounding, since a CPU is 100 times slower on subnormal products."""
    if probabilities.device.type != "cpu":
        return probabilities
    return clamped(probabilities, torch.finfo(probabilities.dtype).eps ** 2)


def log_sum_exp(logits: Tensor) -> Tensor:
    """`logits.logsumexp(0)` of finite logits, without the underflows that are slow on a CPU."""
    if logits.device.type != "cpu":
        return logits.logsumexp(0)
    top = logits.detach().amax(0)
    lowest = math.log(torch.finfo(logits.dtype).tiny) / 2
    return top + clamped(logits - top, lowest).exp().sum(0).log()


def kept_on(device: torch.device, build: Callable[..., Tensor], *arguments: Hashable) -> Tensor:
    """`build(*arguments, device)`, which a GPU runs only once. Never write to the result."""
    if device.type == "cpu" or is_traced():
        return build(*arguments, device)
    if device.index is None:  # It stands for the current one, which may change.
        device = torch.empty(0, device=device).device
    return _kept(build, *arguments, device)


@functools.lru_cache(_KEPT_CONSTANTS)
def _kept(build: Callable[..., Tensor], *arguments: Hashable) -> Tensor:
    # A tensor from inference mode could not serve a later training step.
    with torch.inference_mode(False):
        return build(*arguments)


def constants(values: Sequence[float], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Numbers as a tensor that is `kept_on` the device, since a copy from the host waits."""
    return kept_on(device, _listed, tuple(values), dtype)


def _listed(values: Sequence[float], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)


def inner(left: Tensor, right: Tensor) -> Tensor:
    """Re Σ conj(left)·right over the last axis, which is kept."""
    products = torch.view_as_real(left.resolve_conj()) * torch.view_as_real(right.resolve_conj())
    return products.flatten(-2).sum(-1, keepdim=True)


def phasor(cycles: Tensor, dtype: torch.dtype) -> Tensor:
    """exp(j2π·cycles), computed in float64 and returned in the precision of `dtype`."""
    angle = (2 * math.pi) * cycles.to(torch.float64)
    real = real_dtype(dtype)
    return torch.complex(angle.cos().to(real), angle.sin().to(real))


def tones(frequency: Tensor, start: int, length: int, dtype: torch.dtype) -> Tensor:
    """exp(j2π·f·t) for t = start … start+length−1: `[...]` cycles per sample to `[..., length]`."""
    return outer_tones(*tone_factors(frequency, start, length, dtype), length)


def tone_factors(
    frequency: Tensor, start: int, length: int, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """A coarse and a fine ramp whose outer product is `tones`, for 2√length sines in all."""
    width = int(math.sqrt(length)) + 1
    steps = torch.arange(width, dtype=torch.float64, device=frequency.device)
    frequency = frequency.to(torch.float64).unsqueeze(-1)
    return phasor(frequency * (start + width * steps), dtype), phasor(frequency * steps, dtype)


def outer_tones(coarse: Tensor, fine: Tensor, length: int) -> Tensor:
    return (coarse.unsqueeze(-1) * fine.unsqueeze(-2)).flatten(-2)[..., :length]


def smooth_gains(terms: Tensor, size: int) -> Tensor:
    """complex128 `[..., size]`, whose logarithm is a cosine series with the `terms` `[..., n, 2]`.

    Term k is divided by k, so that a step of an optimiser is a smooth change.
    """
    position = (torch.arange(size, dtype=torch.float64, device=terms.device) + 0.5) / size
    order = torch.arange(1, terms.shape[-2] + 1, dtype=torch.float64, device=terms.device)
    basis = torch.cos(math.pi * position.unsqueeze(-1) * order) / order
    return from_pairs(basis @ terms.double(), torch.float64).exp()


def fft(values: Tensor, dim: int = -1) -> Tensor:
    """The unitary DFT. An empty batch, which MKL rejects, passes through."""
    return torch.fft.fft(values, dim=dim, norm="ortho") if values.numel() else values


def ifft(values: Tensor, dim: int = -1) -> Tensor:
    """The inverse of `fft`."""
    return torch.fft.ifft(values, dim=dim, norm="ortho") if values.numel() else values


def fast_fft_size(length: int) -> int:
    """The smallest FFT size of at least `length` that is a power of 2 times 1, 3, 5 or 9."""
    return min(odd << max(0, (-(-length // odd) - 1).bit_length()) for odd in (1, 3, 5, 9))


def scatter(values: Tensor, index: Tensor, size: int) -> Tensor:
    """Put `[..., K]` values at the K distinct positions `index` of a zero `[..., size]` tensor."""
    zeros = values.new_zeros(*values.shape[:-1], size)
    return zeros.scatter(-1, index.expand(values.shape), values)


def gather(values: Tensor, index: Tensor) -> Tensor:
    """The entries `index` of the last axis; on CPU this is faster than `index_select`."""
    return values.gather(-1, index.expand(*values.shape[:-1], index.shape[-1]))


def running_sum(values: Tensor) -> Tensor:
    """`cumsum` over the last axis, which CUDA refuses when torch must be deterministic."""
    if values.device.type == "cpu" or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(-1)
    return values.cpu().cumsum(-1).to(values.device)


def take_frames(values: Tensor, frames: Tensor) -> Tensor:
    """Some frames of a `[B, ...]` tensor. A tensor shared by all frames, `[1, ...]`, is kept."""
    return values if values.shape[0] == 1 else values.index_select(0, frames)


def gram_jitter(like: Tensor) -> float:
    """A share of the diagonal, so that rounding in a Gram matrix cannot make it indefinite."""
    return 4 * torch.finfo(like.dtype).eps


def cholesky_factor(matrix: Tensor) -> Tensor:
    """L with L·Lᴴ = `matrix` `[..., n, n]`, with no host read. Where that fails, L is NaN."""
    factor, failed = torch.linalg.cholesky_ex(widened(matrix))
    factor = factor.to(matrix.dtype)
    if factor.device.type == "cpu" and not is_traced() and not failed.any():
        return factor
    return factor.masked_fill(failed.bool()[..., None, None], math.nan)


def inverse_cholesky_factor(matrix: Tensor) -> Tensor:
    """W with Wᴴ W = matrix⁻¹, for Hermitian positive definite `[..., n, n]`, with no host read."""
    factor = cholesky_factor(widened(matrix))
    identity = torch.eye(matrix.shape[-1], dtype=factor.dtype, device=matrix.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False).to(matrix.dtype)


def solved(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix⁻¹·right for `[..., n, n]` and `[..., n, k]`, with no host read."""
    return cast(Tensor, torch.linalg.solve_ex(widened(matrix), widened(right))[0]).to(right.dtype)


def hermitian_inverse(matrix: Tensor) -> Tensor:
    """The inverse of Hermitian positive definite `[..., n, n]`, with no host read."""
    if matrix.device.type != "cpu" or is_traced():
        factor = inverse_cholesky_factor(matrix)
        return matmul(factor.mH, factor)
    # Twice as fast, but it waits for its error check on a GPU.
    return torch.cholesky_inverse(cholesky_factor(matrix))
