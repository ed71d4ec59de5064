"""Soft demapping for any points, and its shorter way for square QAM."""

import math

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from otfs_torch._checks import (
    check_bits,
    check_count,
    check_memory,
    check_prior,
    check_signal,
    check_type,
    expands_to,
    is_readable,
)
from otfs_torch._tensors import full_precision, log_sum_exp, power, real_dtype, widened
from otfs_torch.kernels.operators import uses_kernels
from otfs_torch.kernels.pairs import Neighbours, fused_pairs
from otfs_torch.kernels.posteriors import fused_llrs, fused_moments

# The logits for each neighbour that `logits_beside` holds at once. It changes no result.
_MOST_LOGITS = 64
_ORDERS = (4, 16, 64, 256, 1024)
# Keeps logits finite in float32 when the variance is 0.
_SMALLEST_VARIANCE = 1e-20

# The bits' LLRs of symbols, and of their neighbours.
Priors = tuple[Tensor, Tensor] | None
# The means and variances of symbols, each `[B, K]`.
SoftSymbols = tuple[Tensor, Tensor]


class Constellation(nn.Module):
    """Labelled points of zero mean and unit mean energy. Subclasses supply `points`.

    Calling it maps bits `[..., K·bits_per_symbol]` (bool, integer or float) to symbols `[..., K]`.
    The symbols are complex128 if the bits or the module are float64, and complex64 otherwise.
    An LLR is `log P(1)/P(0)`.

    Args:
        order: the number of points, a power of 2.
    """

    _anchor: Tensor

    def __init__(self, order: int) -> None:
        super().__init__()
        if check_count("order", order, 2) & (order - 1):
            raise ValueError(f"order must be a power of 2, got {order}")
        self.order = int(order)
        self.bits_per_symbol = self.order.bit_length() - 1
        # Follows `.to()`, so that integer bits know their symbols' precision.
        self.register_buffer("_anchor", torch.zeros(0), persistent=False)

    def zeros(self, *shape: int) -> Tensor:
        """Real zeros in the module's precision and on its device."""
        return self._anchor.new_zeros(shape)

    def points(
        self, dtype: torch.dtype | None = None, device: torch.device | None = None
    ) -> Tensor:
        """The `[order]` complex points. Point i carries i in binary, the first bit highest."""
        raise NotImplementedError

    def forward(self, bits: Tensor, *, check_values: bool = True) -> Tensor:
        check_type("bits", bits, Tensor)
        if bits.is_complex():
            raise TypeError(f"bits must be bool, integer or float, got {bits.dtype}")
        width = self.bits_per_symbol
        if bits.ndim == 0 or bits.shape[-1] % width:
            raise ValueError(f"bits must have shape [..., K·{width}], got {list(bits.shape)}")
        if check_values:
            check_bits("bits", bits)
        groups = bits.long().unflatten(-1, (bits.shape[-1] // width, width))
        labels = groups[..., 0]
        for position in range(1, width):
            labels = torch.add(groups[..., position], labels, alpha=2)
        dtype = torch.float64 if bits.dtype == torch.float64 else self._anchor.dtype
        return self.points(dtype, bits.device)[labels]

    def demap(
        self, symbols: Tensor, noise_var: float | Tensor, prior: Tensor | None = None
    ) -> Tensor:
        """Exact LLRs `[..., K·bits_per_symbol]` of `symbols = x + CN(0, noise_var)`, `[..., K]`.

        `noise_var` broadcasts against `symbols`. With `prior` LLRs the result is a posteriori:
        subtract them to get the extrinsic part.
        """
        return self.llr_from_evidence(*self._evidence(symbols, noise_var, prior))

    def denoise(
        self, symbols: Tensor, noise_var: float | Tensor, prior: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of each x, both `[..., K]`. Arguments as for `demap`."""
        return self.moments_from_evidence(*self._evidence(symbols, noise_var, prior))

    def soft_symbols(self, llr: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance `[..., K]` of symbols whose bits are independent with `llr`."""
        check_type("llr", llr, Tensor)
        if llr.ndim == 0 or llr.shape[-1] % self.bits_per_symbol:
            raise ValueError(
                f"llr must have shape [..., K·{self.bits_per_symbol}], got {list(llr.shape)}"
            )
        llr = llr.to(real_dtype(llr.dtype))
        flat = llr.new_zeros(*llr.shape[:-1], llr.shape[-1] // self.bits_per_symbol)
        return self.moments_from_evidence(torch.complex(flat, flat), flat, llr)

    def logits_from_evidence(
        self, weighted: Tensor, precision: Tensor, prior: Tensor | None = None
    ) -> Tensor:
        """`2·Re(conj(weighted)·x) − precision·|x|²` for each point x, as `[order, ..., K]`.

        For an observation z of variance v, `weighted` is z/v and `precision` is 1/v. Evidence in
        this form adds up over observations. The points come first because a short last axis is
        slow on CPU.
        """
        points = _leading(self._points_like(weighted), weighted)
        logits = torch.addcmul(-power(points) * precision, 2 * points.real, weighted.real.clone())
        logits = torch.addcmul(logits, 2 * points.imag, weighted.imag.clone())
        if prior is None:
            return logits
        return logits + label_logits(self._by_symbol(prior).movedim(-1, 0))

    def moments_from_evidence(
        self, weighted: Tensor, precision: Tensor, prior: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """`denoise`, for evidence in the form of `logits_from_evidence`."""
        if self._has_plain_logits and _can_fuse(weighted, precision, prior):
            return fused_moments(weighted, precision, self._points_like(weighted), False)
        logits = self.logits_from_evidence(weighted, precision, prior)
        return moments(logits, self._points_like(weighted))

    def llr_from_evidence(
        self, weighted: Tensor, precision: Tensor, prior: Tensor | None = None
    ) -> Tensor:
        """`demap`, for evidence in the form of `logits_from_evidence`."""
        if self._has_plain_logits and _can_fuse(weighted, precision, prior):
            return fused_llrs(weighted, precision, self._points_like(weighted), False)
        logits = self.logits_from_evidence(weighted, precision, prior)
        return torch.stack(bit_llrs(logits), -1).flatten(-2)

    def logits_beside(
        self, weighted: Tensor, precision: Tensor, neighbours: Neighbours, priors: Priors = None
    ) -> Tensor:
        """`logits_from_evidence` of symbols whose `neighbours` are summed over their points.

        `priors` are the LLRs `[..., K·bits_per_symbol]` of the symbols, and with a first axis of
        n those of the neighbours.
        """
        own, others = priors or (None, None)
        offset, slope, tight, share = neighbours
        check_memory(
            f"the pairs of {weighted.numel():,} symbols with {self.order} points",
            4 * max(self.order, _MOST_LOGITS) * offset.numel() * precision.itemsize,
            "use a smaller batch, or pair_streams=False",
        )

        def messages(points: Tensor) -> Tensor:
            seen = torch.addcmul(offset, points, slope)
            fits = self._log_partition(seen, tight, None if others is None else others[None])
            return (share * fits).sum(1)

        runs = _leading(self._points_like(weighted), offset).split(
            max(1, _MOST_LOGITS // self.order)
        )
        # Kept for the backward pass, all those logits would take gigabytes.
        recomputes = len(runs) > 1 and torch.is_grad_enabled() and is_readable(weighted)
        found = [
            checkpoint(messages, run, use_reentrant=False, preserve_rng_state=False)
            if recomputes
            else messages(run)
            for run in runs
        ]
        return self.logits_from_evidence(weighted, precision, own) + torch.cat(found)

    def moments_beside(
        self, weighted: Tensor, precision: Tensor, neighbours: Neighbours, priors: Priors = None
    ) -> tuple[Tensor, Tensor]:
        """Each symbol's mean and variance under `logits_beside`."""
        if self._fuses_pairs(weighted, precision, neighbours, priors):
            return self._fused_pairs(weighted, precision, neighbours, False)[:2]
        logits = self.logits_beside(weighted, precision, neighbours, priors)
        return moments(logits, self._points_like(weighted))

    def llr_beside(
        self, weighted: Tensor, precision: Tensor, neighbours: Neighbours, priors: Priors = None
    ) -> Tensor:
        """The LLRs `[..., K·bits_per_symbol]` under `logits_beside`."""
        if self._fuses_pairs(weighted, precision, neighbours, priors):
            return self._fused_pairs(weighted, precision, neighbours, True)[2]
        logits = self.logits_beside(weighted, precision, neighbours, priors)
        return torch.stack(bit_llrs(logits), -1).flatten(-2)

    def _log_partition(self, weighted: Tensor, precision: Tensor, prior: Tensor | None) -> Tensor:
        return log_sum_exp(self.logits_from_evidence(weighted, precision, prior))

    def _fuses_pairs(
        self, weighted: Tensor, precision: Tensor, neighbours: Neighbours, priors: Priors
    ) -> bool:
        inputs = weighted, precision, *neighbours, *self.parameters()
        needs_graph = torch.is_grad_enabled() and any(part.requires_grad for part in inputs)
        is_plain = self._has_plain_logits and priors is None and not needs_graph
        return is_plain and _can_fuse(weighted, precision, None)

    def _fused_pairs(
        self, weighted: Tensor, precision: Tensor, neighbours: Neighbours, for_llrs: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        levels = self._levels(precision) if isinstance(self, QAM) else None
        points = self._points_like(weighted)
        return fused_pairs(weighted, precision, neighbours, points, levels, for_llrs)

    @property
    def _has_plain_logits(self) -> bool:
        return type(self).logits_from_evidence is Constellation.logits_from_evidence

    def _points_like(self, like: Tensor) -> Tensor:
        return self.points(like.dtype, like.device)

    def _evidence(
        self, symbols: Tensor, noise_var: float | Tensor, prior: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        weighted, precision = _evidence(symbols, noise_var)
        if prior is not None:
            check_prior(prior, (*symbols.shape[:-1], symbols.shape[-1] * self.bits_per_symbol))
            prior = prior.to(precision.dtype)
        return weighted, precision, prior

    def _by_symbol(self, llr: Tensor) -> Tensor:
        return llr.unflatten(-1, (llr.shape[-1] // self.bits_per_symbol, self.bits_per_symbol))

    def extra_repr(self) -> str:
        return f"order={self.order}"


class QAM(Constellation):
    """Square QAM with the Gray labels of 3GPP TS 38.211: even bits on I, odd bits on Q.

    Bits `[..., K·log2(order)]` become symbols `[..., K]` of mean energy 1.

    Args:
        order: 4, 16, 64, 256 or 1024.

    Example:
        >>> import torch
        >>> from otfs_torch import QAM
        >>> QAM(16)(torch.tensor([0, 1, 1, 0])) * 10**0.5
        tensor([3.-1.j])
    """

    def __init__(self, order: int) -> None:
        if check_count("order", order) not in _ORDERS:
            raise ValueError(
                f"order must be one of {_ORDERS}, got {order}; PSK and APSK have others"
            )
        super().__init__(order)

    def points(
        self, dtype: torch.dtype | None = None, device: torch.device | None = None
    ) -> Tensor:
        bits = _label_bits(self.bits_per_symbol, device or self._anchor.device)
        real = real_dtype(dtype or self._anchor.dtype)
        return torch.complex(self._amplitude(bits[0::2], real), self._amplitude(bits[1::2], real))

    def moments_from_evidence(
        self, weighted: Tensor, precision: Tensor, prior: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        if _can_fuse(weighted, precision, prior):
            return fused_moments(weighted, precision, self._levels(precision), True)
        if self.order == 4:
            axes = torch.view_as_real(weighted.resolve_conj()) * math.sqrt(2)
            signs = (axes if prior is None else axes - self._by_symbol(prior) / 2).tanh()
            mean = torch.view_as_complex(signs * math.sqrt(0.5))
            return mean, 1 - power(torch.view_as_complex(signs)) / 2
        levels, logits = self._axis_logits(weighted, precision, prior)
        means, energy = _average([levels, levels.square()], logits.softmax(0))
        variances = (energy - means.square()).clamp_min(0)
        return torch.complex(means[0], means[1]), variances[0] + variances[1]

    def llr_from_evidence(
        self, weighted: Tensor, precision: Tensor, prior: Tensor | None = None
    ) -> Tensor:
        if _can_fuse(weighted, precision, prior):
            return fused_llrs(weighted, precision, self._levels(precision), True)
        llrs = bit_llrs(self._axis_logits(weighted, precision, prior)[1])
        return torch.stack([llr[axis] for llr in llrs for axis in (0, 1)], -1).flatten(-2)

    def _log_partition(self, weighted: Tensor, precision: Tensor, prior: Tensor | None) -> Tensor:
        return log_sum_exp(self._axis_logits(weighted, precision, prior)[1]).sum(0)

    def _levels(self, like: Tensor) -> Tensor:
        return self._amplitude(_label_bits(self.bits_per_symbol // 2, like.device), like.dtype)

    def _amplitude(self, bits: Tensor, dtype: torch.dtype) -> Tensor:
        signs = 1 - 2 * bits
        level = signs[-1]
        for depth in range(1, len(bits)):
            level = signs[-1 - depth] * (2**depth - level)
        return level.to(dtype) * math.sqrt(1.5 / (self.order - 1))

    def _axis_logits(
        self, weighted: Tensor, precision: Tensor, prior: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """I and Q are two real problems: the levels, and logits `[levels, 2, ..., K]`."""
        axes = torch.stack([weighted.real, weighted.imag])
        width, levels = self.bits_per_symbol // 2, self._levels(axes)
        column = _leading(levels, axes)
        logits = torch.addcmul(-column.square() * precision, 2 * column, axes)
        if prior is not None:
            by_axis = self._by_symbol(prior).movedim(-1, 0).unflatten(0, (width, 2))
            logits = logits + label_logits(by_axis)
        return levels, logits


def moments(logits: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of `points` `[order]` under `logits` `[order, ...]`."""
    real, imag, energy = _average([points.real, points.imag, power(points)], logits.softmax(0))
    return torch.complex(real, imag), (energy - real.square() - imag.square()).clamp_min(0)


def bit_llrs(logits: Tensor) -> list[Tensor]:
    """Marginalise `[2^b, ...]` label logits into b LLR tensors, the highest bit first."""
    llrs = []
    while len(logits) > 1:
        halves = logits.unflatten(0, (2, len(logits) // 2))
        if len(logits) == 2:
            totals = halves.squeeze(1)
        elif len(logits) == 4:  # Much faster than logsumexp.
            totals = torch.logaddexp(halves[:, 0], halves[:, 1])
        else:
            totals = halves.logsumexp(1)
        llrs.append(totals[1] - totals[0])
        logits = torch.logaddexp(halves[0], halves[1]) if len(logits) > 2 else halves[0]
    return llrs


def _can_fuse(weighted: Tensor, precision: Tensor, prior: Tensor | None) -> bool:
    return (
        prior is None
        and uses_kernels(weighted)
        and isinstance(precision, Tensor)
        and (precision.dtype, weighted.is_complex()) == (real_dtype(weighted.dtype), True)
        and weighted.ndim > 0
        and expands_to(precision.shape, weighted.shape)
    )


def _evidence(symbols: Tensor, noise_var: float | Tensor) -> tuple[Tensor, Tensor]:
    check_signal("symbols", symbols, (None,), "symbols")
    variance = torch.as_tensor(noise_var, dtype=real_dtype(symbols.dtype), device=symbols.device)
    if is_readable(variance) and not (variance >= 0).all():
        raise ValueError(f"noise_var must be at least 0, got {variance.min().item():g}")
    if not expands_to(variance.shape, symbols.shape):
        raise ValueError(
            f"noise_var must broadcast to the symbols' shape {list(symbols.shape)}, "
            f"got {list(variance.shape)}"
        )
    precision = variance.clamp_min(_SMALLEST_VARIANCE).reciprocal()
    return symbols * precision, precision


def _label_bits(width: int, device: torch.device) -> Tensor:
    shifts = torch.arange(width - 1, -1, -1, device=device)
    return (torch.arange(2**width, device=device) >> shifts.unsqueeze(-1)) & 1


def label_logits(llrs: Tensor) -> Tensor:
    """`[b, ...]` LLRs to `[2^b, ...]` log priors, the likeliest label at 0 to keep precision."""
    logits = llrs.new_zeros(1, *llrs.shape[1:])
    for llr in llrs.unbind():
        pair = torch.stack([(-llr).clamp_max(0), llr.clamp_max(0)])
        logits = (logits.unsqueeze(1) + pair).flatten(0, 1)
    return logits


def _leading(values: Tensor, like: Tensor) -> Tensor:
    return values.reshape(-1, *[1] * like.ndim)


def _average(tables: list[Tensor], weights: Tensor) -> tuple[Tensor, ...]:
    """Σ_i table[i]·weights[i] for each table."""
    with full_precision(weights):
        sums = torch.tensordot(widened(torch.stack(tables)), widened(weights), 1)
    return sums.to(weights.dtype).unbind()
