"""Mapping bits to symbols, and soft demapping. Pickles name their classes by this path."""

from otfs_torch.modem.constellations.base import (
    QAM,
    Constellation,
    SoftSymbols,
    bit_llrs,
    label_logits,
    moments,
)
from otfs_torch.modem.constellations.listed import (
    APSK,
    BPSK,
    PSK,
    CustomConstellation,
    usual_constellation,
)
from otfs_torch.modem.constellations.trainable import TrainableConstellation

__all__ = [
    "APSK",
    "BPSK",
    "PSK",
    "QAM",
    "Constellation",
    "CustomConstellation",
    "SoftSymbols",
    "TrainableConstellation",
    "bit_llrs",
    "label_logits",
    "moments",
    "usual_constellation",
]
