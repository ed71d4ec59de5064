"""Progress on standard error: a live bar on a terminal, and a few plain lines in a log file."""

import contextlib
import datetime
import math
import time
from collections.abc import Iterator
from typing import Any

import lightning
from lightning.pytorch.callbacks import ProgressBar
from rich import progress
from rich.console import Console

_SECONDS_BETWEEN_LINES = 300
_MOST_VALIDATION_LINES = 10
_SECONDS_BETWEEN_READS = 0.25


class Display:
    """One task at a time. Away from a terminal, a long one reports itself every few minutes."""

    def __init__(self, enabled: bool) -> None:
        self._console = Console(stderr=True, quiet=not enabled, soft_wrap=True)
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(20),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(compact=True),
            progress.TextColumn("{task.fields[detail]}", markup=False),
            console=self._console,
            transient=True,
            refresh_per_second=4,
            speed_estimate_period=120,
        )
        self.is_live = enabled and self._console.is_interactive
        self._title = ""
        self._started = self._written = time.monotonic()

    def start(self, title: str, share: float | None = 0) -> None:
        self.stop()
        self._title = title
        self._bar.add_task(title, total=None if share is None else 1, detail="")
        if self.is_live:
            self._bar.start()

    def update(self, share: float | None, detail: str) -> None:
        for task in self._bar.task_ids:
            self._bar.update(task, completed=share, detail=detail)
        if not self.is_live and time.monotonic() > self._written + _SECONDS_BETWEEN_LINES:
            self.write(f"{self._title}: {detail}")

    def write(self, line: str) -> None:
        """A line that stays, with the time since the start."""
        self._written = time.monotonic()
        elapsed = datetime.timedelta(seconds=round(self._written - self._started))
        self._console.print(f"[{elapsed}] {line}", markup=False, highlight=False, emoji=False)

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Without the live bar, its thread and its hold on the standard streams."""
        is_shown = self._bar.live.is_started
        if is_shown:
            self._bar.stop()
        try:
            yield
        finally:
            if is_shown:
                self._bar.start()

    def stop(self) -> None:
        if self._bar.live.is_started:
            self._bar.stop()
        for task in self._bar.task_ids:
            self._bar.remove_task(task)


class TrainingProgress(ProgressBar):
    """One bar for the whole run, and a line for a validation in each tenth of it."""

    def __init__(self) -> None:
        super().__init__()
        self._display = Display(enabled=False)
        self._steps: int | None = None
        self._next_line = 0.0
        self._read_at = 0.0

    def enable(self) -> None:
        self._display = Display(enabled=True)

    def disable(self) -> None:
        self._display = Display(enabled=False)

    def on_fit_start(self, trainer: lightning.Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            self.enable()
        steps = trainer.estimated_stepping_batches
        self._steps = int(steps) if 0 < steps < math.inf else None

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        size = sum(weight.numel() for weight in module.parameters() if weight.requires_grad)
        place = str(trainer.strategy.root_device)
        place += f" in {trainer.world_size} processes" if trainer.world_size > 1 else ""
        place += f", from step {trainer.global_step}" if trainer.global_step else ""
        self._display.write(f"training {size:,} parameters on {place}")
        self._display.start("training", self._share(trainer))

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any, **__: Any) -> None:
        if time.monotonic() > self._read_at + _SECONDS_BETWEEN_READS:
            self._read_at = time.monotonic()
            # A GPU has no loss to show until its first epoch ends.
            loss = trainer.progress_bar_metrics.get("loss")
            shown = "" if loss is None else f"  loss {loss:.4g}"
            self._display.update(self._share(trainer), self._step(trainer) + shown)

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        step = trainer.global_step
        if (trainer.sanity_checking and step) or step < self._next_line:
            return
        # Without a known end, the lines thin out as the run grows.
        gap = step / 4 if self._steps is None else self._steps / _MOST_VALIDATION_LINES
        self._next_line = min(step + gap, self._steps or math.inf)
        shown = {k: v for k, v in trainer.progress_bar_metrics.items() if k.startswith("val_")}
        if shown.get("val_score") == shown.get("val_loss"):
            shown.pop("val_score", None)
        figures = "  ".join(f"{name} {value:.4g}" for name, value in shown.items())
        self._display.write(f"{self._step(trainer)}  {figures}")

    def on_train_end(self, *_: Any, **__: Any) -> None:
        self._next_line = 0
        self._display.stop()

    def on_exception(self, *_: Any, **__: Any) -> None:
        self._display.stop()

    def _share(self, trainer: lightning.Trainer) -> float | None:
        return None if self._steps is None else trainer.global_step / self._steps

    def _step(self, trainer: lightning.Trainer) -> str:
        return f"step {trainer.global_step}" + (f"/{self._steps}" if self._steps else "")
