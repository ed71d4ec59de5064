"""Seeded frames as a torch dataset and a Lightning data module."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import lightning
import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from otfs_torch._checks import check_choice, check_count
from otfs_torch.channel.models import SPLITS
from otfs_torch.experiments.frames import Frames
from otfs_torch.experiments.scenarios import ScenarioLike, load_scenario
from otfs_torch.experiments.sweeps.settings import snr_range

if TYPE_CHECKING:
    ScenarioArgument = ScenarioLike
else:
    # Shown a class, LightningCLI reads a scenario's file itself, and loses its name and folder.
    ScenarioArgument = str | Mapping[str, Any]


class FrameDataset(Dataset[Frames]):
    """Batches of a scenario's frames. Item i is always the same batch of `batch_size` frames.

    Use it with `DataLoader(dataset, batch_size=None)`. The splits never share a frame. Each batch
    is one draw, so another `batch_size` gives other frames, unless the set is `fixed`.

    Args:
        scenario: a `Scenario`, or what `load_scenario` takes.
        num_bits: in one frame; `link.num_bits`.
        snr_db: one value, or a range that each frame draws from.
        batch_size: frames in one item.
        num_batches: the dataset's length.
        split: `"train"`, `"validation"` or `"test"`.
        seed: another one gives other frames.
        dtype: complex64 or complex128.
        device: where the frames are drawn.
        fixed: cut the batches from one sequence that `batch_size` does not change. It is the
            sequence that a benchmark of the same seed and split runs.
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        num_bits: int,
        snr_db: float | tuple[float, float],
        batch_size: int = 32,
        num_batches: int = 1000,
        split: str = "train",
        seed: int = 0,
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str = "cpu",
        *,
        fixed: bool = False,
    ) -> None:
        self.scenario = load_scenario(scenario)
        self.num_bits = check_count("num_bits", num_bits)
        self.snr_db = snr_range(snr_db)
        self.batch_size = check_count("batch_size", batch_size)
        self.num_batches = check_count("num_batches", num_batches)
        self.split = check_choice("split", split, SPLITS)
        self.seed = check_count("seed", seed, 0)
        self.dtype, self.device, self.fixed = dtype, device, fixed

    def __len__(self) -> int:
        return self.num_batches

    def __getitem__(self, index: int) -> Frames:
        if not -self.num_batches <= index < self.num_batches:
            raise IndexError(f"index {index} is outside a dataset of {self.num_batches} batches")
        index, size = index % self.num_batches, self.batch_size
        options: dict[str, Any] = {"seed": self.seed, "split": self.split}
        options |= {"dtype": self.dtype, "device": self.device}
        if self.fixed:
            numbers = range(index * size, (index + 1) * size)
            return self.scenario.numbered_frames(numbers, self.num_bits, self.snr_db, **options)
        return self.scenario.draw(size, self.num_bits, self.snr_db, index=(index,), **options)


class FrameDataModule(lightning.LightningDataModule):
    """Fresh frames for every training step, and fixed ones for validation and testing.

    A training batch depends on the seed, the batches done so far and the process's rank. So ranks
    draw different frames, and a resumed run goes on with the frames of an unbroken one. Frames are
    drawn on the trainer's device, in its precision. All of them change with `batch_size`.

    Args:
        batches_per_epoch: training batches between validations.
        validation_frames: how many, rounded up to whole batches on every rank.

    The other arguments are those of `FrameDataset`.
    """

    def __init__(
        self,
        scenario: ScenarioArgument,
        num_bits: int,
        snr_db: float | tuple[float, float],
        batch_size: int = 32,
        batches_per_epoch: int = 100,
        validation_frames: int = 512,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self._example = FrameDataset(scenario, num_bits, snr_db, batch_size, seed=seed)
        self.batches_per_epoch = check_count("batches_per_epoch", batches_per_epoch)
        self.validation_frames = check_count("validation_frames", validation_frames)

    def train_dataloader(self) -> DataLoader[Frames]:
        return self._loader("train", self.batches_per_epoch)

    def val_dataloader(self) -> DataLoader[Frames]:
        return self._loader("validation", self._fixed_batches())

    def test_dataloader(self) -> DataLoader[Frames]:
        return self._loader("test", self._fixed_batches())

    def _fixed_batches(self) -> int:
        ranks = 1 if self.trainer is None else self.trainer.world_size
        return -(-self.validation_frames // (self._example.batch_size * ranks))

    def _loader(self, split: str, count: int) -> DataLoader[Frames]:
        trainer, example = self.trainer, self._example
        is_double = trainer is not None and trainer.precision == "64-true"
        dataset = FrameDataset(
            example.scenario,
            example.num_bits,
            example.snr_db,
            example.batch_size,
            2**62,
            split,
            example.seed,
            torch.complex128 if is_double else torch.complex64,
            "cpu" if trainer is None else trainer.strategy.root_device,
        )
        sampler = _RankSampler(trainer, count, endless=split == "train")
        # Its own generator, or the loader would draw a seed from the global one.
        batches = self._batches(dataset)
        return DataLoader(batches, batch_size=None, sampler=sampler, generator=torch.Generator())

    def _batches(self, plain: FrameDataset) -> Dataset[Any]:
        return plain


class _RankSampler(DistributedSampler[int]):
    """Gives each rank its own batches. Lightning leaves a sampler of this type in place."""

    def __init__(self, trainer: Any, count: int, endless: bool) -> None:
        self._trainer, self._count, self._endless = trainer, count, endless
        self._drawn = 0
        self.shuffle = False

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[int]:
        trainer = self._trainer
        rank, ranks = (0, 1) if trainer is None else (trainer.global_rank, trainer.world_size)
        for position in range(self._count):
            if self._endless and trainer is not None:
                # Read afresh each time: this count is what a checkpoint restores.
                position = trainer.fit_loop.epoch_loop.batch_progress.total.processed
            elif self._endless:
                position, self._drawn = self._drawn, self._drawn + 1
            yield position * ranks + rank
