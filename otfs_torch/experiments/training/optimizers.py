"""Adam with a rate for each part of a link, and the schedule of those rates."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from otfs_torch._checks import nearest

_WARM_UP = 0.03
_FINAL_RATE = 0.02


def scheduled_adam(link: nn.Module, rates: Mapping[str, float], steps: float) -> Any:
    """What `configure_optimizers` returns. Without an end to the `steps`, the rates stay level.

    `rates` go by dotted name, and that of `""` is for all the other parts.
    """
    groups: dict[str, list[nn.Parameter]] = {}
    for name, parameter in link.named_parameters():
        if parameter.requires_grad:
            part = max((part for part in rates if _is_within(name, part)), key=len)
            groups.setdefault(part, []).append(parameter)
    if not groups:
        raise ValueError("the link has no parameter to train")
    optimizer = torch.optim.Adam(
        {"params": members, "lr": rates[part], "name": part or "link"}
        for part, members in groups.items()
    )
    if not 0 < steps < math.inf:
        return optimizer

    def share(step: int) -> float:
        warm = min(1, (step + 1) / (_WARM_UP * steps + 1))
        falling = (1 + math.cos(math.pi * min(1, step / steps))) / 2
        return warm * (_FINAL_RATE + (1 - _FINAL_RATE) * falling)

    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


def weights_in(link: nn.Module, part: str) -> list[nn.Parameter]:
    """The parameters under a dotted name, which must have some."""
    named = dict(link.named_parameters())
    found = [parameter for name, parameter in named.items() if _is_within(name, part)]
    if not found:
        parts = {".".join(name.split(".")[:depth]) for name in named for depth in (1, 2)}
        raise ValueError(f"the link has no parameters in {part!r}; {nearest(part, sorted(parts))}")
    return found


def _is_within(name: str, part: str) -> bool:
    return not part or name == part or name.startswith(f"{part}.")
