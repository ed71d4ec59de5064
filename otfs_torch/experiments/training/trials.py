"""One system in one scenario, as training runs it."""

from dataclasses import dataclass

from torch import Tensor

from otfs_torch.experiments.frames import Frames
from otfs_torch.experiments.scenarios import Scenario
from otfs_torch.experiments.systems import System
from otfs_torch.experiments.training.lost_blocks import block_loss


@dataclass(frozen=True)
class Trial:
    """Sends frames through `system` and `scenario`."""

    system: System
    scenario: Scenario

    def llrs(self, frames: Frames, all_layers: bool = False) -> Tensor:
        """As `System.receive` gives them."""
        return self.system.receive(self._send(frames)[1], frames, all_layers=all_layers)

    def block_losses(self, frames: Frames, all_layers: bool) -> tuple[Tensor, Tensor]:
        """The losses `[P, B·streams]` of `System.detect`'s LLRs, and those LLRs."""
        bits, received = self._send(frames)
        llr = self.system.detect(received, frames, all_layers=all_layers)
        rate = frames.bits.shape[-1] / bits.shape[-1]
        return block_loss(self.by_stream(llr), self.by_stream(bits), rate), llr

    def by_stream(self, values: Tensor) -> Tensor:
        """`[..., B, n]` with a row for each stream that is decoded on its own."""
        return values.unflatten(-1, (self.system.num_streams, -1)).flatten(-3, -2)

    def _send(self, frames: Frames) -> tuple[Tensor, Tensor]:
        """The link's bits, and the received waveforms."""
        bits = self.system.encode(frames.bits)
        sent = self.system.link.transmit(bits, frames.channel)
        return bits, self.scenario.propagate(sent, frames)
