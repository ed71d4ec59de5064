"""Checkpoints that survive a kill or a full disk, and the best model so far."""

import io
import math
import time
import zipfile
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor

from otfs_torch._config import Reader
from otfs_torch._files import write_atomically
from otfs_torch.model_files import MODEL_FILE, save_model

CHECKPOINT_FILE = "last.ckpt"
_FORMAT_VERSION = 1


class AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content.getvalue())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))


def read_checkpoint(path: Path) -> dict[str, Any]:
    """A checkpoint that `Keeper` wrote. Reading one never runs code."""
    content = io.BytesIO(path.read_bytes())
    try:
        # torch.load does not look at the archive's checksums.
        if zipfile.ZipFile(content).testzip() is not None:
            raise zipfile.BadZipFile
        content.seek(0)
        checkpoint = dict(torch.load(content, map_location="cpu", weights_only=True))
        state = dict(checkpoint["callbacks"][Keeper.__name__])
    except Exception as error:
        raise ValueError(f"{path} is damaged, or is not an otfs_torch checkpoint") from error
    Reader(str(path)).without_version(state, _FORMAT_VERSION)
    return checkpoint


class Keeper(Checkpoint):
    """Saves `last.ckpt` after every epoch, and the model whenever its `val_score` is the best."""

    def __init__(self, folder: Path, info: dict[str, Any], checkpoints: bool = True) -> None:
        self.folder, self.info, self.checkpoints = folder, info, checkpoints
        self.best_score = math.inf
        self.best_metrics: dict[str, float] = {}
        self.best_weights: dict[str, Tensor] = {}
        self.best_step = self.scored_step = 0
        self._stopped_early = False
        self._earlier_seconds = 0.0
        self._started = time.monotonic()

    def on_fit_start(self, trainer: lightning.Trainer, module: Any) -> None:
        # Lightning forgets that a callback ended the run, and would train on.
        trainer.should_stop = trainer.should_stop or self._stopped_early

    def on_train_batch_end(
        self, trainer: lightning.Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        # Or the next step would report these weights' NaN as bad input to the link. On a GPU it
        # checks nothing, since each check would make the device wait.
        if module.link.check_values and module.device.type == "cpu":
            _check_weights(trainer, module)

    def on_validation_start(self, trainer: lightning.Trainer, module: Any) -> None:
        _check_weights(trainer, module)

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        # A new run's sanity check is a whole validation, in which the untrained model competes.
        if trainer.sanity_checking and trainer.global_step:
            return
        _check_weights(trainer, module)
        metrics = {k: float(v) for k, v in trainer.callback_metrics.items() if k.startswith("val_")}
        score, self.scored_step = metrics["val_score"], trainer.global_step
        if trainer.sanity_checking:
            for logger in trainer.loggers:
                logger.log_metrics(metrics, step=0)
        if math.isnan(score):
            raise FloatingPointError(f"the validation score is nan at step {trainer.global_step}")
        if score < self.best_score:
            self.best_score, self.best_metrics, self.best_step = score, metrics, trainer.global_step
            self.best_weights = {k: v.cpu().clone() for k, v in module.link.state_dict().items()}
            self.save(trainer, module)

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        _check_weights(trainer, module)
        self._stopped_early = trainer.should_stop
        if self.checkpoints:
            trainer.save_checkpoint(self.folder / CHECKPOINT_FILE, weights_only=False)

    def save(self, trainer: lightning.Trainer, module: Any, **info: Any) -> None:
        """Write the module's link as the run's model."""
        if trainer.is_global_zero:
            step = self.best_step if self.best_weights else trainer.global_step
            progress = {"step": step, **self.best_metrics, "seconds": round(self._seconds())}
            save_model(module.link, self.folder / MODEL_FILE, {**self.info, **progress, **info})

    def state_dict(self) -> dict[str, Any]:
        return {
            "format_version": _FORMAT_VERSION,
            "best_score": self.best_score,
            "best_metrics": self.best_metrics,
            "best_weights": self.best_weights,
            "best_step": self.best_step,
            "scored_step": self.scored_step,
            "stopped_early": self._stopped_early,
            "seconds": self._seconds(),
            # For layers of the user's own that draw, such as dropout.
            "random_state": torch.get_rng_state(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.best_score, self.best_metrics = state["best_score"], state["best_metrics"]
        self.best_weights, self.best_step = state["best_weights"], state["best_step"]
        self.scored_step, self._stopped_early = state["scored_step"], state["stopped_early"]
        self._earlier_seconds = state["seconds"]
        torch.set_rng_state(state["random_state"])

    def _seconds(self) -> float:
        return self._earlier_seconds + time.monotonic() - self._started


def _check_weights(trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
    if not torch.nn.utils.get_total_norm(list(module.parameters())).isfinite():
        raise FloatingPointError(f"a weight is not finite at step {trainer.global_step}")
