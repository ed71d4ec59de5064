"""The base of the detectors that are built on the LMMSE step."""

from typing import Any

import torch
from torch import Tensor

from otfs_torch._checks import check_type
from otfs_torch.detectors.base import Detector
from otfs_torch.detectors.distortion import Distortion
from otfs_torch.detectors.ep_messages import Evidence
from otfs_torch.estimation.reception import Amplified
from otfs_torch.linear.equalizer import (
    Equalizer,
    checked_options,
    warn_unconverged,
)
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.modem.constellations import Constellation


class EqualizingDetector(Detector):
    """Holds the arguments of its `Equalizer`, and a model of the transmitter's distortion."""

    _has_warned = False

    def __init__(
        self, solver: str, tolerance: float, cg_steps: int | None, distortion: Distortion | None
    ) -> None:
        super().__init__()
        if distortion is not None:
            check_type("distortion", distortion, Distortion)
        self.solver, self.tolerance, self.cg_steps = checked_options(solver, tolerance, cg_steps)
        self.distortion = distortion

    def __setstate__(self, state: dict[str, Any]) -> None:
        if old := state.pop("_solver", None):  # A pickle of release 0.1.
            state.update(solver=old.method, tolerance=old.tolerance, cg_steps=old.cg_steps)
        super().__setstate__(state)

    def _equalizer(self, operator: LinkOperator, noise_var: Tensor) -> Equalizer:
        return Equalizer(
            operator,
            noise_var,
            solver=self.solver,
            tolerance=self.tolerance,
            cg_steps=self.cg_steps,
            on_failure=self._warn_once,
        )

    def _warn_once(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn_unconverged()

    def _first_prior(
        self, equalizer: Equalizer, constellation: Constellation, prior: Tensor | None
    ) -> tuple[Tensor | None, Tensor]:
        if prior is None:
            return None, torch.ones_like(equalizer.noise_var)
        mean, variance = constellation.soft_symbols(prior)
        return mean, equalizer.pooled_prior(variance)

    def _linear_step(
        self,
        equalizer: Equalizer,
        body: Tensor,
        mean: Tensor | None,
        variance: Tensor,
        start: Tensor | None = None,
        amplified: Amplified | None = None,
    ) -> Evidence:
        """`Equalizer.pooled_step` behind the amplifier, of which the prior tells by default."""
        operator = equalizer.operator
        amplified = amplified or self._amplified(operator, mean, variance)
        if amplified is None:
            return Evidence(equalizer, *equalizer.pooled_step(body, mean, variance, start))
        gain, expected, rest = amplified
        layout = operator.layout
        if layout.pilot_cells is not None:
            # The pilot's echoes were subtracted at their full size.
            excess = (gain - 1) * layout.send(layout.pilot_body())
            expected = excess if expected is None else expected + excess
            rest = rest / layout.data_gain**2
        if expected is not None:
            body = body - operator.propagate(expected)
        # What remains of the distortion takes the symbols' route, so it is noise on the symbols.
        estimate, precision = equalizer.pooled_step(
            body,
            None if mean is None else gain * mean,
            gain**2 * variance + rest,
            None if start is None else gain * start,
        )
        return Evidence(equalizer, estimate / gain, gain**2 * precision / (1 + rest * precision))

    def _amplified(
        self, operator: LinkOperator, mean: Tensor | None, variance: Tensor
    ) -> Amplified | None:
        """What `distortion` expects of symbols with this mean and variance."""
        if self.distortion is None:
            return None
        frames, layout = operator.num_frames, operator.layout
        if mean is None:
            mean = variance.new_zeros(frames, operator.num_symbols, dtype=operator.dtype)
        sent = layout.send(layout.body(mean))
        load = (
            layout.data_gain**2 * operator.num_symbols / (layout.num_tx * operator.grid.num_cells)
        )
        expected, rest = self.distortion(sent, load * variance.mean(-1, keepdim=True))
        if (
            rest.shape not in ((), (frames, 1))
            or getattr(expected, "shape", sent.shape) != sent.shape
        ):
            raise ValueError(
                f"{type(self.distortion).__name__} must return a mean of shape {list(sent.shape)} "
                f"or None, and a power of shape {[frames, 1]}"
            )
        return Amplified(self.distortion.gain(), expected, rest)
