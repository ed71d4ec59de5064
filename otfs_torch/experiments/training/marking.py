"""Telling a detector what it is trained on, so that it knows where it can be trusted."""

from collections.abc import Iterable

from torch import nn

from otfs_torch._config import describe
from otfs_torch.experiments.training.trials import Trial
from otfs_torch.learned.distortion import LearnedDistortion
from otfs_torch.learned.neural import NeuralDetector
from otfs_torch.link import Link
from otfs_torch.link_parts import has_weights
from otfs_torch.model_files import mark_as_mixed, mark_as_trained


def mark_training(link: Link, trials: Iterable[Trial], is_mixed: bool) -> None:
    """The parts of `link`'s detector that learn now belong to `trials`."""
    detector, orders, amplifiers = link.detector, set(), []
    needs_shared_variances = True
    for trial in trials:
        orders.add(trial.system.link.constellation.order)
        if (amplifier := describe(trial.scenario.amplifier)) not in amplifiers:
            amplifiers.append(amplifier)
        # One link on which each symbol has a variance of its own settles it.
        if isinstance(detector, NeuralDetector) and _learns(detector.steps):
            if needs_shared_variances:
                mark_as_trained(trial.system.link)
            needs_shared_variances = detector.needs_shared_variances
    distortion = getattr(detector, "distortion", None)
    if isinstance(distortion, LearnedDistortion) and _learns(distortion):
        distortion.trained_behind = amplifiers[0] if len(amplifiers) == 1 else None
    if has_weights(detector) and not _learns(detector):
        return
    mark_as_mixed(link, {"orders": sorted(orders), "amplifiers": amplifiers} if is_mixed else None)
    if is_mixed and isinstance(detector, NeuralDetector) and detector.order is not None:
        detector.order = orders.pop() if len(orders) == 1 else None


def _learns(part: object) -> bool:
    return isinstance(part, nn.Module) and any(weight.requires_grad for weight in part.parameters())
