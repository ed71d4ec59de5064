"""A power spectral density in physical units."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch._checks import check_type
from otfs_torch.precoding.masks import Band, checked_bands, within_bands


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A power spectral density, whose integral is the mean power of a sample.

    Attributes:
        frequencies: `[F]` in Hz around the carrier, rising.
        density: `[..., F]` in power per Hz.
    """

    frequencies: Tensor
    density: Tensor

    def __post_init__(self) -> None:
        check_frequencies(self.frequencies)
        check_type("density", self.density, Tensor)
        if self.density.shape[-1:] != self.frequencies.shape or self.density.is_complex():
            raise ValueError(
                f"density must be real with shape [..., {len(self.frequencies)}], "
                f"got {self.density.dtype} of shape {list(self.density.shape)}"
            )

    def power(self, bands: Sequence[Band] | None = None) -> Tensor:
        """The power `[...]` in the `(low, high)` bands in Hz, edges included; by default in all."""
        if len(self.frequencies) < 2:
            raise ValueError("the spectrum must have at least 2 frequencies to hold any power")
        steps = self.frequencies.diff()
        widths = (torch.cat([steps[:1], steps]) + torch.cat([steps, steps[-1:]])) / 2
        if bands is not None:
            widths = widths * within_bands(self.frequencies, checked_bands("bands", bands))
        return (self.density * widths).sum(-1)


def check_frequencies(frequencies: Tensor) -> None:
    check_type("frequencies", frequencies, Tensor)
    if frequencies.ndim != 1 or not frequencies.is_floating_point():
        raise ValueError(
            f"frequencies must be real with shape [F], got {frequencies.dtype} of shape "
            f"{list(frequencies.shape)}"
        )


def centred_frequencies(size: int, sample_rate: float, device: torch.device) -> Tensor:
    """The frequencies of a `size`-point DFT after `fftshift`."""
    index = torch.arange(size, dtype=torch.float64, device=device) - size // 2
    return index * (sample_rate / size)


def decibels(ratio: Tensor) -> Tensor:
    """10·log10, with 0 at the dtype's floor so that it and its gradient stay finite."""
    return 10 * ratio.clamp_min(torch.finfo(ratio.dtype).tiny).log10()
