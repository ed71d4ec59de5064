"""Spectrum masks and the precoders that obey them."""

from otfs_torch.precoding.base import Precoder
from otfs_torch.precoding.masks import band_mask, bin_frequencies, subcarrier_mask
from otfs_torch.precoding.nslp import NSLPPrecoder
from otfs_torch.precoding.spread import SpreadPrecoder
from otfs_torch.precoding.subcarriers import SubcarrierPrecoder
from otfs_torch.precoding.water_filling import WaterFillingPrecoder

__all__ = [
    "NSLPPrecoder",
    "Precoder",
    "SpreadPrecoder",
    "SubcarrierPrecoder",
    "WaterFillingPrecoder",
    "band_mask",
    "bin_frequencies",
    "subcarrier_mask",
]
