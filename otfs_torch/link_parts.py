"""Which parts of a `Link` go together."""

from collections.abc import Callable

from torch import Tensor, nn

from otfs_torch._checks import check_type
from otfs_torch.channel.mimo import antenna_counts
from otfs_torch.detectors.base import Detector
from otfs_torch.estimation.estimators import ChannelEstimator, LMMSEEstimator, ThresholdEstimator
from otfs_torch.estimation.joint import JointEstimator
from otfs_torch.grid import Grid
from otfs_torch.modem.afdm import AFDM
from otfs_torch.modem.constellations import Constellation
from otfs_torch.modem.otsm import OTSM
from otfs_torch.modem.pilots import Pilot
from otfs_torch.modem.superimposed import SuperimposedPilot
from otfs_torch.modem.waveforms import Waveform
from otfs_torch.precoding.base import Precoder


def default_estimator(pilot: Pilot | None) -> ChannelEstimator | None:
    if pilot is None:
        return None
    return JointEstimator() if isinstance(pilot, SuperimposedPilot) else LMMSEEstimator()


def has_weights(part: object) -> bool:
    return isinstance(part, nn.Module) and next(part.parameters(), None) is not None


def estimates_channel(detector: object) -> bool:
    return isinstance(detector, Detector) and detector.estimates_channel


def is_replaced(estimator: ChannelEstimator | None, detector: object) -> bool:
    """Whether `estimator` does more than the default one, and `detector` would not use it."""
    is_default = type(estimator) is LMMSEEstimator and not (
        estimator.rounds or estimator.sparse_doppler
    )
    refines = estimates_channel(detector)
    return refines and estimator is not None and not is_default


def checked_antennas(
    num_tx: int | None, num_rx: int | None, precoder: Precoder | None
) -> tuple[int, int] | tuple[None, None]:
    """Both counts, or neither."""
    counts = antenna_counts(num_tx, num_rx)
    if any(counts) and precoder is not None and precoder.needs_channel:
        raise ValueError(
            f"{type(precoder).__name__} adapts to the channel between two single antennas, so it "
            "does not go with num_tx and num_rx; use a precoder that does not adapt"
        )
    return counts


def check_parts(
    grid: Grid,
    waveform: Waveform,
    constellation: Constellation | None,
    detector: Callable[..., Tensor] | None,
    precoder: Precoder | None,
    pilot: Pilot | None,
    estimator: ChannelEstimator | None,
) -> None:
    parts = {
        "constellation": (constellation, Constellation),
        "precoder": (precoder, Precoder),
        "pilot": (pilot, Pilot),
        "estimator": (estimator, ChannelEstimator),
    }
    for name, (part, kind) in parts.items():
        if part is not None:
            check_type(name, part, kind)
    if detector is not None and (not callable(detector) or isinstance(detector, type)):
        raise TypeError(f"detector must be a detector instance or a function, got {detector!r}")
    if estimator is not None and pilot is None:
        raise ValueError("an estimator needs a pilot, and pilot is None")
    if is_replaced(estimator, detector):
        raise ValueError(
            "a detector with refine_channel_at estimates the channel itself, so the estimator "
            f"{estimator!r} would be ignored; leave one of the two out"
        )
    if isinstance(estimator, ThresholdEstimator) and isinstance(waveform, (AFDM, OTSM)):
        raise ValueError(
            "ThresholdEstimator reads paths from the delay-Doppler grid, so it needs "
            "waveform='otfs'; use LMMSEEstimator"
        )
    if precoder is None:
        return
    if precoder.grid != grid:
        raise ValueError(f"the precoder was built for {precoder.grid}, and the link has {grid}")
    precoder.check_waveform(waveform)
    if pilot is None or isinstance(pilot, SuperimposedPilot):
        return
    if precoder.narrowed(waveform) is None:
        raise ValueError(
            "a pilot would break the precoder's mask; use a SuperimposedPilot, or this pilot "
            "behind a SubcarrierPrecoder on OTFS or OFDM"
        )
    if isinstance(estimator, ThresholdEstimator):
        raise ValueError(
            "ThresholdEstimator reads whole delays from the grid's rows, and behind a mask they "
            "fall between the rows; use LMMSEEstimator or JointEstimator"
        )
