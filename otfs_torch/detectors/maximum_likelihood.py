"""Exhaustive detection, as a yardstick on tiny grids."""

import torch
from torch import Tensor

from otfs_torch._checks import check_memory
from otfs_torch._tensors import power
from otfs_torch.detectors.base import Detector
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.modem.constellations import Constellation, bit_llrs, label_logits

# Each further bit doubles the memory and the time.
_MOST_BITS = 24


class MLDetector(Detector):
    """Exact LLRs from `exp(−‖y − A·x‖²/σ²)` summed over every frame x that could have been sent.

    It works on any link whose frames have at most 24 bits.

    `detector(y, operator, constellation, noise_var, prior=None)` takes the received cells
    `[B, M, N]` (`[B, N, M]` for OFDM) to LLRs `[B, K·bits_per_symbol]`; see `Detector.forward`.

    Example:
        >>> import torch, otfs_torch as ot
        >>> link = ot.Link(ot.Grid(3, 2, "cp", 2), detector=ot.MLDetector())
        >>> paths = ot.Paths(torch.tensor([1, 0.5j]), torch.tensor([0, 2]), torch.tensor([0, 0.5]))
        >>> bits = torch.randint(2, (4, link.num_bits))
        >>> received = ot.DDChannel(link.grid)(link.transmit(bits), paths, 1e-3)
        >>> int(((link.receive(received, paths, 1e-3) > 0) != bits).sum())
        0
    """

    def detect(
        self,
        y: Tensor,
        operator: LinkOperator,
        constellation: Constellation,
        noise_var: Tensor,
        prior: Tensor | None,
    ) -> Tensor:
        num_bits = operator.num_symbols * constellation.bits_per_symbol
        if num_bits > _MOST_BITS:
            raise ValueError(
                f"MLDetector tries every frame, so it takes at most {_MOST_BITS} bits a frame; "
                f"{num_bits} bits would need 2^{num_bits + 3} bytes. Use EPDetector"
            )
        check_memory(
            f"2^{num_bits} candidates for {len(y):,} frames",
            32 * len(y) * 2**num_bits,
            "use a smaller batch",
        )
        matrix = operator.to_dense().to(torch.complex128)
        points = constellation.points(torch.float64, y.device)
        # With x split in halves, the cross term of all pairs is one matrix product.
        half = operator.num_symbols // 2
        first = y.flatten(-2).unsqueeze(1) - _images(matrix[..., :half], points)
        second = _images(matrix[..., half:], points)
        distance = power(first).sum(-1, keepdim=True) + power(second).sum(-1).unsqueeze(1)
        distance = distance - 2 * (first @ second.mH).real
        logits = (-distance.flatten(1) / noise_var).mT
        if prior is not None:
            logits = logits + label_logits(prior.mT)
        return torch.stack(bit_llrs(logits), -1).to(noise_var.dtype)


def _images(matrix: Tensor, points: Tensor) -> Tensor:
    """matrix·x for every x, `[B, candidates, cells]`, the first symbol changing slowest."""
    images = matrix.new_zeros(len(matrix), 1, matrix.shape[1])
    for column in matrix.unbind(-1):
        choices = points.unsqueeze(-1) * column.unsqueeze(1)
        images = (images.unsqueeze(2) + choices.unsqueeze(1)).flatten(1, 2)
    return images
