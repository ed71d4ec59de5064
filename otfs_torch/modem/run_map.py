"""Rows for a waveform that has no delay rows."""

import torch
from torch import Tensor

from otfs_torch.grid import Grid
from otfs_torch.modem.symbol_map import SymbolMap

# How many neighbours share a variance. With far fewer the LLRs come out too unsure. With far more,
# a few wrong symbols hide among the others, and come out too sure.
_SHARING = 16


class RunMap(SymbolMap):
    """Symbols on `cells`, of which neighbours meet the same fading, so that runs of them are rows.

    No row crosses from one of the `blocks` equal parts into the next.

    Attributes:
        row_length: the symbols in a row.
    """

    cells: Tensor

    def __init__(self, grid: Grid, cells: Tensor, blocks: int = 1) -> None:
        super().__init__(grid, len(cells))
        self.cells, count = cells, self.num_symbols // blocks
        self.row_length = max(n for n in range(1, 3 * _SHARING // 2) if count % n == 0)
        self.row_period = self.num_rows = self.num_symbols // self.row_length
        self._reach = min(_SHARING // self.row_length, count // self.row_length - 1) // 2

    def row_centres(self) -> Tensor:
        """The mean cell of each row, float64 `[rows]`."""
        return self.cells.view(self.num_rows, -1).double().mean(-1)

    def pool(self, values: Tensor) -> Tensor:
        rows = super().pool(values)
        if not self._reach:
            return rows
        # Where the count of symbols allows only short rows, each borrows from its neighbours.
        ring = torch.cat([rows[:, -self._reach :], rows, rows[:, : self._reach]], -1)
        return torch.nn.functional.avg_pool1d(ring, 2 * self._reach + 1, 1)
