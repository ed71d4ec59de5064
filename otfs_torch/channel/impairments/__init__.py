"""Hardware impairments as differentiable layers on a waveform `[..., T]`."""

from otfs_torch.channel.impairments.adc import ADC
from otfs_torch.channel.impairments.amplifier import RappAmplifier
from otfs_torch.channel.impairments.impulsive_noise import ImpulsiveNoise
from otfs_torch.channel.impairments.iq_imbalance import IQImbalance
from otfs_torch.channel.impairments.oscillators import CarrierOffset, PhaseNoise

__all__ = ["ADC", "CarrierOffset", "IQImbalance", "ImpulsiveNoise", "PhaseNoise", "RappAmplifier"]
