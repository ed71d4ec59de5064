"""The classes that scenarios, recipes and model files can name. A new part gets a line here."""

import pkgutil

from torch import nn

from otfs_torch.channel.models import ChannelModel
from otfs_torch.detectors.base import Detector
from otfs_torch.detectors.distortion import Distortion
from otfs_torch.estimation.estimators import ChannelEstimator
from otfs_torch.modem.constellations import Constellation
from otfs_torch.modem.pilots import Pilot
from otfs_torch.modem.waveforms import Waveform
from otfs_torch.precoding.base import Precoder

# Public names below `otfs_torch`. They are text so that `interop` loads only when it is needed.
FAMILIES: dict[type, tuple[str, ...]] = {
    ChannelEstimator: ("JointEstimator", "LMMSEEstimator", "NeuralEstimator", "ThresholdEstimator"),
    ChannelModel: (
        "FadingChannel",
        "FixedPaths",
        "RandomPaths",
        "Uplink",
        "interop.PathsFile",
        "interop.ProfileFile",
        "interop.TapsFile",
    ),
    Constellation: ("APSK", "BPSK", "CustomConstellation", "PSK", "QAM", "TrainableConstellation"),
    Detector: (
        "AdaptiveEPDetector",
        "AdaptiveNeuralDetector",
        "CNNDetector",
        "EPDetector",
        "EPLoop",
        "LMMSEDetector",
        "MLDetector",
        "MPDetector",
        "MRCDetector",
        "NeuralDetector",
        "OneTapDetector",
    ),
    Distortion: ("BussgangDistortion", "KnownDistortion", "LearnedDistortion"),
    Pilot: ("EmbeddedPilot", "ScatteredPilot", "SuperimposedPilot"),
    Precoder: ("NSLPPrecoder", "SpreadPrecoder", "SubcarrierPrecoder", "WaterFillingPrecoder"),
    Waveform: ("AFDM", "DFTsOFDM", "OCDM", "OFDM", "OTFS", "OTSM"),
}
# What else a user's argument of the type `nn.Module` can name.
_OTHER_MODULES = (
    "ADC", "CarrierOffset", "DDChannel", "Demodulator", "Heisenberg", "IQImbalance", "ISFFT",
    "ImpulsiveNoise", "Link", "Modulator", "PhaseNoise", "RappAmplifier", "SFFT", "Wigner",
)  # fmt: skip


def has_family(kind: type) -> bool:
    """Whether the settings of a `kind` must say which class they are for."""
    return issubclass(kind, tuple(FAMILIES))


def family_of(base: type) -> dict[str, type]:
    """The listed classes that can stand for `base`, by name, or else `base` alone."""
    listed = [
        pkgutil.resolve_name(f"otfs_torch.{name}")
        for family, names in FAMILIES.items()
        if issubclass(family, base) or issubclass(base, family)
        for name in names
    ]
    if base is nn.Module:
        listed += [pkgutil.resolve_name(f"otfs_torch.{name}") for name in _OTHER_MODULES]
    found = {kind.__name__: kind for kind in listed if issubclass(kind, base)}
    return dict(sorted(found.items())) or {base.__name__: base}
