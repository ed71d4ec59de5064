"""Seeded batches whose frames come from a mixture."""

from collections.abc import Iterator, Sequence

import torch
from torch.utils.data import Dataset

from otfs_torch.experiments.data import FrameDataModule, FrameDataset
from otfs_torch.experiments.frames import Frames
from otfs_torch.experiments.mixtures import Combination, changes_of
from otfs_torch.experiments.training.mixed_trials import MixedTrials


class Draw(Frames):
    """Frames that share one `combination` of a mixture's options."""

    def __init__(self, frames: Frames, combination: Combination) -> None:
        vars(self).update(vars(frames))
        self.combination = combination

    def __str__(self) -> str:
        return ", ".join(option.label for option in self.combination)

    def __getitem__(self, frames: slice) -> "Draw":
        return Draw(super().__getitem__(frames), self.combination)

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Draw":
        return Draw(super().to(device, non_blocking), self.combination)


class MixedFrames:
    """The draws of one batch, all of one size. Its length counts their frames."""

    # Not a list, which Lightning would take apart.
    def __init__(self, draws: Sequence[Draw]) -> None:
        self.draws = draws

    def __len__(self) -> int:
        return sum(map(len, self.draws))

    def __iter__(self) -> Iterator[Draw]:
        return iter(self.draws)

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "MixedFrames":
        """The same draws on another device."""
        return MixedFrames([draw.to(device, non_blocking) for draw in self.draws])


class MixedDataset(Dataset[MixedFrames]):
    """Like `plain`, with the scenario, the bits and the SNR of each draw from `trials`."""

    def __init__(self, plain: FrameDataset, trials: MixedTrials) -> None:
        self.plain, self.trials = plain, trials

    def __len__(self) -> int:
        return len(self.plain)

    def __getitem__(self, index: int) -> MixedFrames:
        plain, mixture = self.plain, self.trials.mixture
        count = plain.batch_size // mixture.frames_per_draw
        combinations = mixture.draw(count, plain.seed, plain.split, (index,))
        return MixedFrames([self._draw(each, (index, n)) for n, each in enumerate(combinations)])

    def _draw(self, combination: Combination, index: tuple[int, int]) -> Draw:
        plain, trial = self.plain, self.trials[combination]
        frames = trial.scenario.draw(
            self.trials.mixture.frames_per_draw,
            trial.system.num_bits,
            changes_of(combination).get("snr_db", plain.snr_db),
            seed=plain.seed,
            split=plain.split,
            index=index,
            dtype=plain.dtype,
            device=plain.device,
        )
        return Draw(frames, combination)


class MixedDataModule(FrameDataModule):
    """A `FrameDataModule` whose batches are `MixedFrames`."""

    def __init__(
        self,
        trials: MixedTrials,
        snr_db: float | tuple[float, float],
        batch_size: int,
        batches_per_epoch: int,
        validation_frames: int,
        seed: int,
    ) -> None:
        home, size = trials.home, trials.mixture.frames_per_draw
        sizes = batch_size, batches_per_epoch, validation_frames
        super().__init__(home.scenario, home.system.num_bits, snr_db, *sizes, seed)
        if batch_size % size:
            raise ValueError(
                f"batch_size must be a multiple of mixture.frames_per_draw={size}, got {batch_size}"
            )
        self.trials = trials

    def _batches(self, plain: FrameDataset) -> MixedDataset:
        return MixedDataset(plain, self.trials)
