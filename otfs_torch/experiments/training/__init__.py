"""Training a link with Lightning."""

from otfs_torch.experiments.training.run import UnmetLimitsError, train

__all__ = ["UnmetLimitsError", "train"]
