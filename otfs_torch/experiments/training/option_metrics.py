"""Validation figures of a mixture, in all and for each option."""

import torch
from torch import Tensor
from torchmetrics import Metric

from otfs_torch.experiments.mixtures import Combination, Mixture


class OptionMetrics(Metric):
    """The means of `loss` and `ber` over frames, which count equally whatever their bits.

    Those of the frames that took an option are named like `loss/frame.1`.
    """

    full_state_update = False
    sums: Tensor

    def __init__(self, mixture: Mixture) -> None:
        super().__init__()
        labels = [f"/{option.label}" for axis in mixture.axes for option in axis]
        self._rows = {suffix: row for row, suffix in enumerate(["", *labels])}
        # Each row holds a count of draws, and the sums of their two figures.
        empty = torch.zeros(len(self._rows), 3, dtype=torch.float64)
        self.add_state("sums", empty, dist_reduce_fx="sum")

    def update(self, combination: Combination, loss: Tensor, ber: Tensor) -> None:
        """Add one draw by its mean figures. All draws have as many frames."""
        added = torch.zeros_like(self.sums)
        figures = torch.stack([torch.ones_like(loss), loss.detach(), ber.to(loss.dtype)])
        for suffix in ["", *(f"/{option.label}" for option in combination)]:
            added[self._rows[suffix]] = figures
        self.sums = self.sums + added

    def compute(self) -> dict[str, Tensor]:
        counts, means = self.sums[:, 0].tolist(), self.sums[:, 1:] / self.sums[:, :1]
        return {
            f"{name}{suffix}": means[row, column]
            for suffix, row in self._rows.items()
            for column, name in enumerate(("loss", "ber"))
            if counts[row]
        }
