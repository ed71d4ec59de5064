"""The base of the detectors that are built on the LMMSE step."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from otfs_torch._checks import check_type
from otfs_torch.detectors.base import Detector
from otfs_torch.detectors.distortion import Distortion
from otfs_torch.detectors.ep_messages import Evidence
from otfs_torch.linear.equalizer import Equalizer, Solver
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.modem.constellations import Constellation

_SMALLEST_VARIANCE = 1e-7


class EqualizingDetector(Detector, ABC):
    def __init__(
        self, solver: str, tolerance: float, cg_steps: int | None, distortion: Distortion | None
    ) -> None:
        super().__init__()
        if distortion is not None:
            check_type("distortion", distortion, Distortion)
        self._solver = Solver(solver, tolerance, cg_steps)
        self.distortion = distortion

    @abstractmethod
    def _detect(
        self,
        y: Tensor,
        operator: LinkOperator,
        constellation: Constellation,
        noise_var: Tensor,
        prior: Tensor | None,
    ) -> Tensor: ...

    def _first_prior(
        self, equalizer: Equalizer, constellation: Constellation, prior: Tensor | None
    ) -> tuple[Tensor | None, Tensor]:
        if prior is None:
            return None, torch.ones_like(equalizer.noise_var)
        mean, variance = constellation.soft_symbols(prior)
        return mean, equalizer.pool(variance).clamp_min(_SMALLEST_VARIANCE)

    def _equalize(
        self,
        equalizer: Equalizer,
        body: Tensor,
        mean: Tensor | None,
        variance: Tensor,
        start: Tensor | None = None,
        belief: tuple[Tensor, Tensor] | None = None,
    ) -> Evidence:
        """`Equalizer.__call__` behind the amplifier. `belief` is the symbols' latest posterior."""
        if self.distortion is None:
            return Evidence(equalizer, *equalizer(body, mean, variance, start))
        operator = equalizer.operator
        if belief is None:
            zeros = body.new_zeros(len(body), operator.num_symbols)
            belief = (zeros if mean is None else mean), variance
        sent = operator._front_end.send(operator._symbols.forward(belief[0]))
        load = operator.num_symbols / operator.grid.num_cells
        expected, rest = self.distortion(sent, load * belief[1].mean(-1, keepdim=True))
        if expected is not None:
            body = body - operator._propagate(expected)
        # What remains of the distortion takes the symbols' route, so it is noise on the symbols.
        gain = self.distortion.gain()
        estimate, precision = equalizer(
            body,
            None if mean is None else gain * mean,
            gain**2 * variance + rest,
            None if start is None else gain * start,
        )
        return Evidence(equalizer, estimate / gain, gain**2 * precision / (1 + rest * precision))

    def _settings(self) -> dict[str, Any]:
        solver = self._solver
        return {"solver": solver.method, "tolerance": solver.tolerance, "cg_steps": solver.cg_steps}
