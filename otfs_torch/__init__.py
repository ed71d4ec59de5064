"""Differentiable OTFS links in PyTorch."""

from typing import TYPE_CHECKING

from otfs_torch import functional, spectrum
from otfs_torch._version import __version__
from otfs_torch.channel.dd_channel import DDChannel
from otfs_torch.channel.descriptions import LowRankTaps, Paths, Taps
from otfs_torch.channel.fading import FadingChannel
from otfs_torch.channel.impairments import (
    ADC,
    CarrierOffset,
    ImpulsiveNoise,
    IQImbalance,
    PhaseNoise,
    RappAmplifier,
)
from otfs_torch.channel.mimo import MIMOChannel
from otfs_torch.channel.models import ChannelModel
from otfs_torch.channel.path_models import FixedPaths, RandomPaths
from otfs_torch.channel.profiles import DelayProfile
from otfs_torch.channel.response import to_taps
from otfs_torch.channel.response_base import Response
from otfs_torch.channel.uplink import Uplink, User
from otfs_torch.detectors.adaptive import AdaptiveEPDetector
from otfs_torch.detectors.base import Detector
from otfs_torch.detectors.distortion import BussgangDistortion, Distortion, KnownDistortion
from otfs_torch.detectors.ep import EPDetector
from otfs_torch.detectors.ep_loop import EPLoop, EPState
from otfs_torch.detectors.ep_messages import Evidence
from otfs_torch.detectors.lmmse import LMMSEDetector
from otfs_torch.detectors.maximum_likelihood import MLDetector
from otfs_torch.detectors.message_passing import MPDetector
from otfs_torch.detectors.mrc import MRCDetector
from otfs_torch.detectors.one_tap import OneTapDetector
from otfs_torch.estimation.estimators import ChannelEstimator, LMMSEEstimator, ThresholdEstimator
from otfs_torch.estimation.joint import JointEstimator
from otfs_torch.estimation.pilot_model import PilotModel
from otfs_torch.estimation.reception import ChannelEstimate, EstimatedOperator, PilotReception
from otfs_torch.grid import Grid
from otfs_torch.learned.adaptive import AdaptiveNeuralDetector
from otfs_torch.learned.cnn import CNNDetector
from otfs_torch.learned.distortion import LearnedDistortion
from otfs_torch.learned.estimator import NeuralEstimator
from otfs_torch.learned.neural import NeuralDetector
from otfs_torch.linear.couplings import Couplings
from otfs_torch.linear.equalizer import Equalizer
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.link import Link
from otfs_torch.modem.afdm import AFDM, OCDM
from otfs_torch.modem.constellations import (
    APSK,
    BPSK,
    PSK,
    QAM,
    Constellation,
    CustomConstellation,
    TrainableConstellation,
)
from otfs_torch.modem.dft_s_ofdm import DFTsOFDM
from otfs_torch.modem.layout import Layout
from otfs_torch.modem.otsm import OTSM
from otfs_torch.modem.pilots import EmbeddedPilot, Pilot, ScatteredPilot
from otfs_torch.modem.pulses import raised_cosine_pulse
from otfs_torch.modem.sparsity import BodyTaps
from otfs_torch.modem.superimposed import SuperimposedPilot
from otfs_torch.modem.symbol_map import DataCells, SymbolMap
from otfs_torch.modem.transforms import ISFFT, SFFT, Demodulator, Heisenberg, Modulator, Wigner
from otfs_torch.modem.waveforms import OFDM, OTFS, Waveform
from otfs_torch.precoding.base import Precoder
from otfs_torch.precoding.masks import band_mask, bin_frequencies, subcarrier_mask
from otfs_torch.precoding.nslp import NSLPPrecoder
from otfs_torch.precoding.spread import SpreadPrecoder
from otfs_torch.precoding.subcarriers import SubcarrierPrecoder
from otfs_torch.precoding.water_filling import WaterFillingPrecoder

if TYPE_CHECKING:
    from otfs_torch.model_files import load_model, model_info, save_model

__all__ = [
    "ADC",
    "AFDM",
    "APSK",
    "BPSK",
    "ISFFT",
    "OCDM",
    "OFDM",
    "OTFS",
    "OTSM",
    "PSK",
    "QAM",
    "SFFT",
    "AdaptiveEPDetector",
    "AdaptiveNeuralDetector",
    "BodyTaps",
    "BussgangDistortion",
    "CNNDetector",
    "CarrierOffset",
    "ChannelEstimate",
    "ChannelEstimator",
    "ChannelModel",
    "Constellation",
    "Couplings",
    "CustomConstellation",
    "DDChannel",
    "DFTsOFDM",
    "DataCells",
    "DelayProfile",
    "Demodulator",
    "Detector",
    "Distortion",
    "EPDetector",
    "EPLoop",
    "EPState",
    "EmbeddedPilot",
    "Equalizer",
    "EstimatedOperator",
    "Evidence",
    "FadingChannel",
    "FixedPaths",
    "Grid",
    "Heisenberg",
    "IQImbalance",
    "ImpulsiveNoise",
    "JointEstimator",
    "KnownDistortion",
    "LMMSEDetector",
    "LMMSEEstimator",
    "Layout",
    "LearnedDistortion",
    "Link",
    "LinkOperator",
    "LowRankTaps",
    "MIMOChannel",
    "MLDetector",
    "MPDetector",
    "MRCDetector",
    "Modulator",
    "NSLPPrecoder",
    "NeuralDetector",
    "NeuralEstimator",
    "OneTapDetector",
    "Paths",
    "PhaseNoise",
    "Pilot",
    "PilotModel",
    "PilotReception",
    "Precoder",
    "RandomPaths",
    "RappAmplifier",
    "Response",
    "ScatteredPilot",
    "SpreadPrecoder",
    "SubcarrierPrecoder",
    "SuperimposedPilot",
    "SymbolMap",
    "Taps",
    "ThresholdEstimator",
    "TrainableConstellation",
    "Uplink",
    "User",
    "WaterFillingPrecoder",
    "Waveform",
    "Wigner",
    "__version__",
    "band_mask",
    "bin_frequencies",
    "functional",
    "load_model",
    "model_info",
    "raised_cosine_pulse",
    "save_model",
    "spectrum",
    "subcarrier_mask",
    "to_taps",
]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Model files need YAML and safetensors, so their functions are loaded on first use."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from otfs_torch import model_files

        return getattr(model_files, name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
