"""A callback that keeps torch to one thread while a CPU trains."""

from typing import Any

import lightning
import torch


class OneThread(lightning.Callback):
    """More threads gain little on tensors this small, and spin when a core is busy."""

    def __init__(self) -> None:
        self._before: int | None = None

    def setup(self, trainer: lightning.Trainer, pl_module: Any, stage: str) -> None:
        if trainer.strategy.root_device.type == "cpu" and self._before is None:
            self._before = torch.get_num_threads()
            torch.set_num_threads(1)

    def teardown(self, *_: Any, **__: Any) -> None:
        if self._before is not None:
            torch.set_num_threads(self._before)
            self._before = None

    def on_exception(self, *_: Any, **__: Any) -> None:
        self.teardown()
