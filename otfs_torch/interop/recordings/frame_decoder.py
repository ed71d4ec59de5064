"""Synchronized frames to their packets, with more effort for those that fail their checksum."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from otfs_torch.detectors.ep import EPDetector
from otfs_torch.detectors.lmmse import LMMSEDetector
from otfs_torch.estimation.estimators import LMMSEEstimator
from otfs_torch.interop.recordings import packets
from otfs_torch.interop.recordings.frame_format import FrameFormat, frame_band, frame_link
from otfs_torch.interop.recordings.leakage import without_leakage
from otfs_torch.interop.recordings.synchronizer import Burst
from otfs_torch.link_parts import is_replaced
from otfs_torch.modem.constellations import Constellation

_CELLS_PER_BATCH = 2**14


class FrameDecoder:
    """Tries the cheap receiver on every frame, and the thorough one on those that fail.

    Each takes a frame first as it came, because removing leakage costs time and adds some noise.
    """

    def __init__(
        self,
        frame: FrameFormat,
        detector: Callable[..., Tensor] | None,
        constellation: Constellation | None,
    ) -> None:
        stages: list[dict[str, Any]] = [
            {"detector": LMMSEDetector() if detector is None else detector},
            {
                "detector": EPDetector() if detector is None else detector,
                "estimator": LMMSEEstimator(rounds=2),
            },
        ]
        if is_replaced(stages[-1]["estimator"], detector):
            stages.pop()  # The detector aids its own estimate with the data.
        alphabets = [{}] if constellation is None else [{"constellation": constellation}, {}]
        # A link's checks would blame leakage on the channel, so they wait until it is gone.
        self._attempts = [
            (frame_link(frame, **stage, **points, check_values=cleans), cleans)
            for stage in stages
            for cleans in (False, True)
            for points in alphabets
        ]
        packets.payload_length(min(link.num_bits for link, _ in self._attempts))
        self._frame, self._batch = frame, max(1, _CELLS_PER_BATCH // frame.grid.num_cells)

    def decode(self, bursts: list[Burst]) -> list[packets.Packet | None]:
        """One packet for each burst, or None where every attempt failed."""
        found: list[packets.Packet | None] = [None] * len(bursts)
        for link, cleans in self._attempts:
            pending = [index for index, packet in enumerate(found) if packet is None]
            for first in range(0, len(pending), self._batch):
                batch = pending[first : first + self._batch]
                llr = link.receive(torch.stack([self._waveform(bursts[i], cleans) for i in batch]))
                for index, bits in zip(batch, llr > 0, strict=True):
                    found[index] = packets.from_bits(bits)
        return found

    def _waveform(self, burst: Burst, cleans: bool) -> Tensor:
        if not cleans:
            return burst.waveform
        offset = burst.offset * frame_band(self._frame).ratio
        return without_leakage(burst.waveform, offset, self._frame)
