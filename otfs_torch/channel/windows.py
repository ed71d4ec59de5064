"""Ways to apply a channel on a GPU, where each operation is a launch and each read a wait."""

import torch
from torch import Tensor
from torch.nn.functional import pad

# The products of all lags are held at once, in up to 256 MiB of single precision. Past that, one
# operation for each lag is large enough to keep a GPU busy.
_MOST_PRODUCTS = 2**25
# Frames × paths × samples. An FFT for each path costs many times the shifts by the distinct lags,
# so past this it is cheaper to read those. Up to it, a dense solver's 512 probes take about 1 GiB.
_MOST_FILTERED = 2**17


def suits_filter_bank(device: torch.device, samples: int) -> bool:
    """Whether paths with so many `samples` in all their tones are too few to read their lags."""
    return device.type != "cpu" and samples <= _MOST_FILTERED


def suits_windows(waveform: Tensor, lags: list[int], gains: Tensor) -> bool:
    """Whether `windowed_sum` takes these arguments, and is the faster way."""
    if waveform.device.type == "cpu":
        return False
    if not (_are_consecutive(lags) or _are_consecutive(lags[::-1])):
        return False
    shape = torch.broadcast_shapes(waveform.unsqueeze(-2).shape, gains.shape)
    return max(map(abs, lags)) < shape[-1] and shape.numel() <= _MOST_PRODUCTS


def windowed_sum(waveform: Tensor, lags: list[int], gains: Tensor) -> Tensor:
    """`Σ_j gains[j,i]·waveform[i − lags[j]]`, for `[..., B, T]` and `[B, L, T]`."""
    windows = latest_first(waveform, min(lags), max(lags))
    return (windows * (gains.flip(1) if lags[0] < lags[-1] else gains)).sum(-2)


def latest_first(waveform: Tensor, first_lag: int, last_lag: int) -> Tensor:
    """`[..., T]` delayed by each lag from the last down to the first: a view `[..., L, T]`."""
    return pad(waveform, (last_lag, -first_lag)).unfold(-1, waveform.shape[-1], 1)


def lags_on(device: torch.device, lags: list[int]) -> Tensor:
    """`lags` as a tensor. Consecutive ones need no copy from the host."""
    if _are_consecutive(lags):
        return torch.arange(lags[0], lags[-1] + 1, device=device)
    return torch.tensor(lags, device=device)


def _are_consecutive(lags: list[int]) -> bool:
    return lags == list(range(lags[0], lags[0] + len(lags)))
