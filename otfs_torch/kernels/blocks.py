"""Many small Hermitian inverses at once. `linear.factors` serves where a gradient is needed."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from otfs_torch._checks import is_traced
from otfs_torch._tensors import real_dtype
from otfs_torch.kernels.operators import define, fills_half_a_vector, lane_count, uses_kernels

# A vector of wider matrices leaves the cache, and LAPACK is then about as fast.
_WIDEST = 192


@dataclass(frozen=True, eq=False)
class PackedInverses:
    """Inverses as their factors, for vectors of the `shape` `[B, blocks, n]` or its `frames`."""

    packed: Tensor
    shape: torch.Size
    frames: Tensor | None = None

    def __matmul__(self, vectors: Tensor) -> Tensor:
        if self.frames is not None:
            vectors = vectors.new_zeros(self.shape).index_copy(0, self.frames, vectors)
        solved: Tensor = _SOLVE(vectors.expand(self.shape).flatten(0, 1), self.packed)
        return solved.view(self.shape)[slice(None) if self.frames is None else self.frames]

    def select(self, frames: Tensor) -> "PackedInverses":
        return replace(self, frames=frames if self.frames is None else self.frames[frames])

    def dense(self) -> Tensor:
        """`[B, blocks, n, n]`, of all the frames."""
        frames, blocks, size = self.shape
        upper = self.packed.mT.flatten(0, 1)[: frames * blocks]
        rows, columns = torch.triu_indices(size, size, device=upper.device)
        factors = upper.new_zeros(len(upper), size, size)
        factors[:, rows, columns] = upper
        diagonal = factors.diagonal(dim1=-2, dim2=-1)
        roots = diagonal.real.rsqrt().unsqueeze(-1)
        diagonal.fill_(1)
        return torch.cholesky_inverse(roots * factors, upper=True).unflatten(0, (frames, blocks))


def fuses_inverses(gram: Tensor) -> bool:
    """Whether `[B, blocks, n, n]` are small enough, and fill at least half a vector."""
    is_enough = fills_half_a_vector(gram.shape[0] * gram.shape[1], gram)
    return uses_kernels(gram) and not is_traced() and gram.shape[-1] <= _WIDEST and is_enough


def fused_inverses(
    gram: Tensor, ridge: Tensor, jitter: float
) -> tuple[PackedInverses, Tensor, Tensor]:
    """`C = (gram + diag(ridge + jitter·gram's diagonal))⁻¹`, and the diagonals of C·gram and C."""
    ridge = ridge.to(real_dtype(gram.dtype)).expand(
        torch.broadcast_shapes(ridge.shape, gram.shape[:-1])
    )
    packed, gain, variance = _FACTORISE(gram.flatten(0, 1), ridge.flatten(0, 1), jitter)
    return PackedInverses(packed, ridge.shape), gain.view(ridge.shape), variance.view(ridge.shape)


def _outputs(gram: Tensor, ridge: Tensor, _: float) -> list[Tensor]:
    (count, size), lanes = ridge.shape, lane_count(gram)
    packed = gram.new_empty(-(-count // lanes), size * (size + 1) // 2, lanes)
    return [packed, ridge.new_empty(ridge.shape), ridge.new_empty(ridge.shape)]


_FACTORISE = define(
    "blocks.factorise_blocks",
    "(Tensor gram, Tensor ridge, float jitter) -> (Tensor, Tensor, Tensor)",
    _outputs,
)
_SOLVE = define(
    "blocks.solve_blocks",
    "(Tensor vectors, Tensor packed) -> Tensor",
    lambda vectors, _: [vectors.new_empty(vectors.shape)],
)
