"""Pilot frames at several antennas, as more frames of a problem with more delays."""

import torch
from torch import Tensor

from otfs_torch._tensors import clamped, power, scatter
from otfs_torch.channel.mimo import AnyChannel, MIMOChannel
from otfs_torch.estimation.estimates import ChannelEstimate, mean_power, reshaped
from otfs_torch.estimation.pilot_model import PilotModel
from otfs_torch.estimation.reception import PilotReception, Unknowns
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.modem.antennas import AntennaLayout
from otfs_torch.modem.constellations import SoftSymbols
from otfs_torch.modem.footprints import probe_symbols


class AntennaReception(PilotReception):
    """Each receive antenna is a frame of its own, and θ holds each stream's delays in turn.

    It is built from `y` `[F, rx·rows, columns]` and `noise_var` `[F]` of F frames, and B is F·rx.
    Soft data stays `[F, tx·K]`. The antennas of a frame share one noise variance.
    """

    layout: AntennaLayout
    _noise_is_measured = False

    def __init__(
        self, layout: AntennaLayout, model: PilotModel, y: Tensor, noise_var: Tensor | None
    ) -> None:
        self._antennas = len(y), layout.num_rx
        grids = y.reshape(-1, *layout.single.cell_shape)
        # Each stream's share of what an antenna receives, as the last estimate had it.
        self._shares = y.real.new_full((len(grids), layout.num_tx), 1 / layout.num_tx)
        known = None if noise_var is None else self._by_antenna(noise_var)
        super().__init__(layout, model, grids, known)

    @property
    def pair_power(self) -> Tensor:
        return (self.channel_power.unsqueeze(-1) * self._shares).flatten()

    def pooled(self, scores: Tensor) -> Tensor:
        apart = scores.reshape(*self._antennas, -1)
        return apart.sum(1, keepdim=True).expand_as(apart).reshape(scores.shape)

    def per_frame(self, values: Tensor) -> Tensor:
        return values.expand(len(self.y)).reshape(self._antennas).mean(1)

    def per_pair(self, values: Tensor) -> Tensor:
        return values.unsqueeze(-1).expand_as(self._shares).flatten()

    def over_streams(self, values: Tensor) -> Tensor:
        return values.reshape(self._shares.shape).sum(-1)

    def link_channel(self, channel: AnyChannel) -> MIMOChannel:
        antennas, streams = self._shares.shape
        allowed = [(antennas, streams)] + ([(antennas,)] if streams == 1 else [])
        if isinstance(channel, MIMOChannel) or channel.batch_shape not in allowed:
            raise ValueError(
                f"the estimator must return a channel of the batch shape {list(allowed[-1])}, "
                f"which is frames times receive antennas{', by streams' * (streams > 1)}, as "
                f"model.channel does; got {type(channel).__name__} of {list(channel.batch_shape)}"
            )
        return MIMOChannel(reshaped(channel, (*self._antennas, streams)))

    def problem(self, estimate: ChannelEstimate) -> tuple[Tensor, LinkOperator, Tensor]:
        problem = super().problem(estimate)
        # The error is shared out evenly, so a stream that has not been found keeps its chance.
        error = estimate.error_var.reshape(-1, 1) / self.layout.num_tx
        found = mean_power(self.link_channel(estimate.channel).channel).flatten(0, 1) + error
        found = clamped(found.to(self._shares.dtype), torch.finfo(self._shares.dtype).eps ** 2)
        self._shares = found / found.sum(-1, keepdim=True)
        return problem

    def measure_noise(self, left: Tensor) -> None:
        """Set `noise_var` from the power `[F]` that a linear step on `estimate` leaves in a cell.

        It replaces `account_for`, which subtracts the power of the unknown data. EP overstates
        that power where it is told of too little noise, and the two errors sustain each other.
        """
        assert self.estimate is not None
        left = self._by_antenna(left)
        self._set_noise(left - self._shared_noise(self.estimate.error_var), left)
        self._noise_is_measured = True

    def account_for(self, cost: Tensor, leverage: Tensor, unknowns: Unknowns) -> None:
        if not self._noise_is_measured:
            super().account_for(cost, leverage, unknowns)

    def _by_antenna(self, values: Tensor) -> Tensor:
        frames, antennas = self._antennas
        return values.unsqueeze(1).expand(frames, antennas, *values.shape[1:]).flatten(0, 1)

    def _shared_noise(self, noise_var: Tensor) -> Tensor:
        return self._by_antenna(self.per_frame(noise_var))

    def _by_stream(self, values: Tensor) -> Tensor:
        """`[F, tx·K]` as `[B, tx]`, averaged over each stream."""
        return self._by_antenna(values.unflatten(-1, (self.layout.num_tx, -1)).mean(-1))

    def _mean_variance(self, variance: Tensor) -> Tensor:
        return (self._shares * self._by_stream(variance)).sum(-1)

    def _cell_variances(self, variance: Tensor) -> Tensor:
        apart = self._by_antenna(variance.unflatten(-1, (self.layout.num_tx, -1)))
        mixed, cells = (self._shares.unsqueeze(-1) * apart).sum(1), self.layout.symbols.stream.cells
        assert cells is not None
        return scatter(mixed, cells, self.layout.grid.num_cells)

    def _fitted_power(self, error_var: Tensor, data: SoftSymbols | None) -> Tensor:
        share, errors = self.layout.data_gain**2, error_var.view(len(self.y), -1)
        if data is None:
            return errors.sum(-1) * (1 - share)
        known = share * self._by_stream(power(data[0])) + 1 - share
        return (errors * known).mean(-1) * errors.shape[-1]

    def _gram(self, delayed: Tensor, weight: Tensor, products: Tensor, weights: Tensor) -> Tensor:
        # The costly part is the same at every antenna.
        gram = self.model.gram(delayed, weight.new_ones(1, 1, 1), products, weights)
        return (gram.unsqueeze(1) * weight.unflatten(0, self._antennas)).flatten(0, 1)

    def _received_variance(self, operator: LinkOperator, variance: Tensor) -> Tensor:
        errors = variance.clamp_min(torch.finfo(variance.dtype).eps ** 2).sqrt()
        probes = errors * probe_symbols(operator.num_symbols, self.y)
        return self._by_antenna(power(operator(probes)).mean((1, 2)))
