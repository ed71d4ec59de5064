"""The systematic form of NSLP, in which some rows of each column hold the symbols themselves."""

from collections.abc import Sequence

import torch
from torch import Tensor

from otfs_torch._checks import check_memory
from otfs_torch._tensors import phasor, power
from otfs_torch.grid import Grid

_LARGEST_ERROR = 1e-2


def pivots(vectors: Tensor) -> Tensor:
    """The r columns of `[r, n]` that a pivoted QR takes, in rising order."""
    rest, chosen = vectors.clone(), []
    lengths = power(rest).sum(0)
    for _ in range(len(vectors)):
        # Symmetry makes ties, and both ends of a link must break them alike on any machine.
        best = int((lengths >= lengths.max() * (1 - 1e-6)).byte().argmax())
        unit = rest[:, best] / rest[:, best].norm()
        shares = unit.conj() @ rest
        rest.addr_(unit, shares, alpha=-1)
        lengths = lengths - power(shares)
        chosen.append(best)
    return torch.tensor(sorted(chosen), dtype=torch.long)


def systematic_form(
    grid: Grid, by_column: Tensor, used: Sequence[int], pivoted: bool
) -> tuple[list[Tensor], list[Tensor], float]:
    """Each column's U_k and symbol rows, and the worst condition number of the inverted blocks.

    `by_column` is the mask as `[N, M]`. A column with fewer symbols than bins drops its last rows.
    """
    size = grid.num_delay
    check_memory(
        f"the systematic form on {size} rows",
        16 * size * int(by_column.sum()),
        "use 'identity' or 'dft' mixing",
    )
    delay = torch.arange(size)
    solved: dict[tuple[int, ...], tuple[Tensor, Tensor]] = {}
    matrices, symbol_rows, worst = [], [], 1.0
    for column, (allowed, count) in enumerate(zip(by_column, used, strict=True)):
        subcarriers = allowed.nonzero()[:, 0]
        key = tuple(subcarriers.tolist())
        if key not in solved:
            # Columns differ only by a phase on each row, so those with one pattern share the work.
            basis = phasor((subcarriers[:, None] * delay % size).double() / size, torch.complex128)
            rows = pivots(basis) if pivoted else delay[: len(key)]
            block = basis[:, rows].mT
            solved[key] = rows, torch.linalg.inv_ex(block).inverse
            worst = max(worst, float(torch.linalg.cond(block))) if key else worst
        rows, inverse = solved[key]
        twiddle = phasor(-column * rows.double() / grid.num_cells, torch.complex128)
        matrices.append((inverse * twiddle)[:, :count])
        symbol_rows.append(rows[:count])
    return matrices, symbol_rows, worst


def check_condition(condition_number: float, dtype: torch.dtype) -> None:
    if not condition_number * torch.finfo(dtype).eps < _LARGEST_ERROR:
        advice = "" if torch.finfo(dtype).eps < 1e-15 else "use float64, or "
        raise ValueError(
            f"the systematic form has condition number {condition_number:.2g}, which "
            f"{dtype.to_real()} cannot carry; {advice}use mixing='systematic', which picks "
            "well-conditioned rows"
        )
