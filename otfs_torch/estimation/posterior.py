"""The posterior of the channel's coefficients under a Gaussian prior."""

import torch
from torch import Tensor

from otfs_torch._tensors import inverse_cholesky_factor, matmul, power


def gaussian_posterior(gram: Tensor, matched: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """The mean `[B, D, R]` and total variance `[B]` of θ, as `PilotReception.posterior`.

    It solves for `root⁻¹·θ`, whose prior is white, so a prior variance of 0 does no harm.
    """
    frames, delays, rank = root.shape[:3]
    if root.ndim == 3:
        root = torch.diag_embed(root).to(gram.dtype)

    def colour(rows: Tensor) -> Tensor:
        """rootᴴ·rows, for `[B, D·R, n]`."""
        return matmul(root.mH, rows.unflatten(1, (delays, rank))).flatten(1, 2)

    system = colour(colour(gram).mH)
    diagonal = system.diagonal(dim1=-2, dim2=-1).real.detach()
    ridge = 1 + 16 * torch.finfo(diagonal.dtype).eps * diagonal
    factor = inverse_cholesky_factor(system + torch.diag_embed(ridge))
    spread = matmul(root, factor.mH.unflatten(1, (delays, rank))).flatten(1, 2)
    mean = matmul(spread, matmul(factor, colour(matched.unsqueeze(-1))))
    return mean.view(frames, delays, rank), power(spread).sum((1, 2))
