"""The log of training steps whose losses stay on a GPU until the run has to wait for it anyway."""

import math

import lightning
import torch
from torch import Tensor


class HeldLog:
    """Collects each step's loss, to check and log all of them after one host read.

    It also stands in for Lightning's `LearningRateMonitor`, which copies each rate to the device.
    """

    def __init__(self) -> None:
        self._losses: list[Tensor] = []
        self._steps: list[int] = []
        self._rows: dict[int, dict[str, float]] = {}

    def add(self, loss: Tensor, trainer: lightning.Trainer) -> None:
        step, every = trainer.global_step, trainer.log_every_n_steps  # type: ignore[attr-defined]
        self._losses.append(loss.detach())
        self._steps.append(step)
        if every and (step + 1) % every == 0:
            self._rows[step] = {**_rates(trainer), "epoch": trainer.current_epoch}

    def release(self, trainer: lightning.Trainer, check_values: bool) -> None:
        """Give the loggers their rows, each at its own step, and the progress bar the last loss.

        Raises:
            FloatingPointError: a loss is not finite, and `check_values` is set.
        """
        if not self._losses:
            return
        losses = list(zip(self._steps, torch.stack(self._losses).tolist(), strict=True))
        # Where gradients accumulate, a step's last batch is the one that is logged.
        rows, by_step = self._rows, dict(losses)
        self._losses, self._steps, self._rows = [], [], {}
        for logger in trainer.loggers:
            for step, row in rows.items():
                logger.log_metrics({**row, "loss": by_step[step]}, step=step)
            logger.save()
        trainer.progress_bar_metrics["loss"] = losses[-1][1]
        for step, loss in losses:
            if check_values and not math.isfinite(loss):
                raise FloatingPointError(f"the loss is {loss} at step {step}")


def _rates(trainer: lightning.Trainer) -> dict[str, float]:
    """By the names that `LearningRateMonitor` gives to named groups."""
    return {
        f"lr-{type(optimizer).__name__}/{group.get('name', f'pg{number}')}": group["lr"]
        for optimizer in trainer.optimizers
        for number, group in enumerate(optimizer.param_groups, 1)
    }
