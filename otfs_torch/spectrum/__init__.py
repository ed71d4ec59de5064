"""Power spectra, DAC filters, leakage and peak power."""

from otfs_torch.spectrum.closed_forms import (
    cep_ofdm_components,
    cep_ofdm_psd,
    ofdm_psd,
    otfs_psd,
    squared_dirichlet,
    zero_setting_pattern,
)
from otfs_torch.spectrum.dac import DAC
from otfs_torch.spectrum.density import Spectrum
from otfs_torch.spectrum.exact import exact_psd
from otfs_torch.spectrum.leakage import (
    aclr_db,
    cosine_similarity,
    mask_margin_db,
    nmse_db,
    null_depth_db,
    out_of_band_db,
)
from otfs_torch.spectrum.peaks import ccdf, papr_db
from otfs_torch.spectrum.periodograms import Periodogram, amplified_psd, frame_spectrum, periodogram

__all__ = [
    "DAC",
    "Periodogram",
    "Spectrum",
    "aclr_db",
    "amplified_psd",
    "ccdf",
    "cep_ofdm_components",
    "cep_ofdm_psd",
    "cosine_similarity",
    "exact_psd",
    "frame_spectrum",
    "mask_margin_db",
    "nmse_db",
    "null_depth_db",
    "ofdm_psd",
    "otfs_psd",
    "out_of_band_db",
    "papr_db",
    "periodogram",
    "squared_dirichlet",
    "zero_setting_pattern",
]
