"""What channel models from measurements share: a digest, and parts for training and testing."""

import copy
import hashlib
import itertools
from abc import ABC
from pathlib import Path
from typing import Self

import torch
from torch import Tensor

from otfs_torch._checks import check_choice, check_number, check_type
from otfs_torch.channel.mean_power import LEAST_SHARE
from otfs_torch.channel.models import SPLITS, ChannelModel, Draws

DEFAULT_SPLIT = (0.7, 0.1, 0.2)


def checked_digest(file: Path, expected: str | None) -> str:
    """The file's SHA-256. It goes into a run's record, so that no run mixes two sets of data."""
    with file.open("rb") as content:
        digest = hashlib.file_digest(content, "sha256").hexdigest()
    if expected is not None:
        check_type("sha256", expected, str)
        if expected.lower() != digest:
            raise ValueError(
                f"{file} has changed: its contents do not match sha256. Restore the file, or "
                "start a new run without that key"
            )
    return digest


class MeasuredChannel(ChannelModel, ABC):
    """The parts are consecutive, since neighbours in a measurement resemble each other."""

    part: str | None = None  # The split that it draws from; None is the whole file.

    def __init__(self, file: Path, split: tuple[float, float, float], normalize: str) -> None:
        self.file = Path(file).expanduser().absolute()
        self.split = tuple(check_number("split", share, minimum=0) for share in split)
        if len(self.split) != len(SPLITS) or not any(self.split):
            raise ValueError(f"split must be the shares of {', '.join(SPLITS)}, got {list(split)}")
        self.normalize = check_choice("normalize", normalize, ("ensemble", "each"))

    def for_split(self, split: str) -> Self:
        model = copy.copy(self)
        model.part = check_choice("split", split, SPLITS)
        if not self.split[SPLITS.index(model.part)]:
            raise ValueError(f"split={list(self.split)} leaves none of {self.file} for {split!r}")
        return model

    @property
    def _num_parts(self) -> int:
        return sum(share > 0 for share in self.split)

    def _share_of(self, count: int) -> slice:
        """This part's items of `count`, which is at least `_num_parts`. No part is left empty."""
        if self.part is None:
            return slice(0, count)
        exact = [count * share / sum(self.split) for share in self.split]
        sizes = [max(1, round(size)) if size else 0 for size in exact]
        sizes[sizes.index(max(sizes))] += count - sum(sizes)
        edges, index = [0, *itertools.accumulate(sizes)], SPLITS.index(self.part)
        return slice(edges[index], edges[index + 1])

    def _gains(self, powers: Tensor, listed: Tensor) -> Tensor:
        """The factors `[R]` that give channels of these `powers` on the grid a mean power of 1.

        `listed` `[R]` are the sums of the powers in the file, which tell a weak channel from one
        whose parts cancel.
        """
        spare = powers - LEAST_SHARE * listed
        if (spare.min() if self.normalize == "each" else spare.sum()) < 0:
            raise ValueError(
                f"{self.file}: channel {int(spare.argmin()) + 1} of the {self.part or 'whole'} "
                "set cancels to nothing in the grid's band, so it cannot be scaled to a power of 1"
            )
        if self.normalize == "each":
            powers = powers.where(powers > 0, torch.inf) * (powers > 0).double().mean()
            gains = powers.rsqrt()
        else:
            gains = powers.mean().rsqrt().expand(powers.shape)
        if not gains.isfinite().all():
            raise ValueError(f"{self.file}: the channels of the {self.part or 'whole'} set are 0")
        return gains

    @staticmethod
    def _pick(draws: Draws, count: int) -> Tensor:
        """One of `count` indices for each frame, on the CPU where the measurements are."""
        uniform = draws.uniform()
        if uniform.is_meta:
            return torch.zeros(draws.num_frames, dtype=torch.long)
        return (uniform * count).long().cpu()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self.file)!r}, split={self.split})"
