"""Received pilot frames: the evidence about their channel, and detection with an estimate."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch._checks import check_memory
from otfs_torch._tensors import (
    affine,
    clamped,
    inner,
    largest,
    matmul,
    power,
    scatter,
)
from otfs_torch.channel.descriptions import LowRankTaps
from otfs_torch.channel.mimo import AnyChannel
from otfs_torch.estimation.estimates import ChannelEstimate
from otfs_torch.estimation.memo import Memo
from otfs_torch.estimation.pilot_model import PilotModel
from otfs_torch.estimation.posterior import gaussian_posterior
from otfs_torch.estimation.window_noise import likeliest_noise, median_noise
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.modem.constellations import SoftSymbols
from otfs_torch.modem.layout import Layout

# As a share of the received power. The evidence is divided by the noise, which may be given as 0.
_LEAST_NOISE = 1e-8
# The share left to the channel when `noise_var` passes all that was received, so the pilot counts.
_WEAKEST_SIGNAL = 1e-3
# A share of the received power that may stay unexplained, or frames without noise would warn.
_HARMLESS_MISFIT = 1e-5
# A warning takes this many times the expected noise. At 2, a reduced guard's leakage draws it.
_MISFIT = 10
# The median of fewer cells falls so low by chance that sound frames would warn.
_FEWEST_FOR_MEDIAN = 32
# Until some data is detected, noise cannot be told from it. This share of the received power is the
# first guess; the estimate's own error is larger still.
_FIRST_NOISE = 0.1
# Removing the leverage divides by 1 − leverage.
_MOST_LEVERAGE = 0.5
# The noise is a small difference of large powers while most data is unknown, and may come out
# below 0. It is kept above this share of what the estimate leaves. At 0.1, 64-QAM settles slowly,
# and near 0 the solver takes more steps.
_LEAST_OF_LEFT = 0.02
# In single precision that difference is rounding below this share of the received power.
_RESOLVED_NOISE = 1e-6
# A misfit within this many standard deviations is chance.
_CHANCE_MISFIT = 3


class Amplified(NamedTuple):
    """The amplifier's output is `gain·s + expected`, but for a rest of the power `[B, 1]`."""

    gain: float | Tensor
    expected: Tensor | None
    rest: Tensor


class Unknowns(NamedTuple):
    """What the pilot and the soft data leave open in a data cell, each `[B]`.

    Attributes:
        share: the sent power.
        hidden: that power as it is received.
        total: the same with the noise, and what estimates have left unexplained.
        weight: 1 / total.
    """

    share: Tensor
    hidden: Tensor
    total: Tensor
    weight: Tensor


class EstimatedOperator(LinkOperator):
    """The operator of an estimated channel, which a detector may estimate anew.

    Attributes:
        reception: the `PilotReception` that it was estimated from.
    """

    reception: "PilotReception"


class PilotReception:
    """Received frames with a pilot, as a `ChannelEstimator` gets them from its `Link`.

    The channel is linear in the coefficients θ `[B, D, R]` of `model`. `evidence` says what the
    frames show of θ, `posterior` combines that with a prior, and `model.channel` turns θ into a
    channel. An estimator may also read `y` directly.

    With antennas, each of a frame's receive antennas counts as a frame here, so B is frames times
    `layout.num_rx`, and D counts the delays of every stream. Soft data stays `[frames, K]`, with
    the symbols of all streams.

    Attributes:
        y: the received grids, `[B, rows, columns]`.
        channel_power: `[B]`, the channel's power gain, from the received power and `noise_var`.
            It is summed over the streams.
        noise_is_estimated: whether that was not given.
        layout: the frame, with the sent `pilot_cells`.
        model: the channels that the pilot allows.
        estimator: what an `EPLoop` calls before each step, or None.
        estimate: the last one that went to `problem`, or None.
        unexplained: `[B]`, the power that estimates have left beyond a given `noise_var`.
        amplified: what the detector expects of the transmitter's amplifier, or None.
        memo: for what an estimator needs at every step, and builds only once.
    """

    estimator: "Callable[[PilotReception, SoftSymbols], ChannelEstimate] | None" = None
    estimate: ChannelEstimate | None = None
    amplified: Amplified | None = None

    def __init__(
        self, layout: Layout, model: PilotModel, y: Tensor, noise_var: Tensor | None
    ) -> None:
        self.layout, self.model, self.y = layout, model, y
        self.noise_is_estimated = noise_var is None
        self._pilot_body = layout.pilot_body()
        self._sent_pilot = layout.send(self._pilot_body)
        # An operator's response includes the data's gain, which the pilot does not have.
        self._pilot_as_data = self._sent_pilot / layout.data_gain
        energy = inner(self._pilot_body, self._pilot_body).squeeze()
        cells = layout.num_tx * layout.grid.num_cells
        data_energy = layout.data_gain**2 * layout.symbols.num_symbols
        self._sent_power = affine(energy, 1 / cells, data_energy / cells)
        self._pilot_columns: Tensor | None = None
        self._total = clamped(power(y).mean((1, 2)), 1e-20)
        self._weakest, self._resolved = _WEAKEST_SIGNAL * self._total, _RESOLVED_NOISE * self._total
        self._over_sent_power = self._sent_power.reciprocal()
        noise_var = self.window_noise() if noise_var is None else noise_var
        self.noise_var = largest(noise_var, _LEAST_NOISE * self._total)
        self.unexplained = torch.zeros_like(self._total)
        self.memo = Memo()

    @property
    def noise_var(self) -> Tensor:
        """`[B]`, as given or as estimated. Setting it updates `channel_power`."""
        return self._noise_var

    @noise_var.setter
    def noise_var(self, noise_var: Tensor) -> None:
        self._noise_var = noise_var = self._shared_noise(noise_var)
        self.channel_power = largest(self._total - noise_var, self._weakest) * self._over_sent_power

    @property
    def pair_power(self) -> Tensor:
        """`[B·tx]`: `channel_power`, shared among the streams as the last estimate shares it."""
        return self.channel_power

    def pooled(self, scores: Tensor) -> Tensor:
        """Log-likelihoods `[B or B·tx, ...]`, each summed over its frame's receive antennas.

        The antennas of one array see the same delays and Doppler shifts.
        """
        return scores

    def per_frame(self, values: Tensor) -> Tensor:
        """`[B]`, averaged over each frame's receive antennas."""
        return values

    def per_pair(self, values: Tensor) -> Tensor:
        """`[B]`, repeated for each stream as `[B·tx]`."""
        return values

    def over_streams(self, values: Tensor) -> Tensor:
        """`[B·tx]`, summed over the streams to `[B]`."""
        return values

    def link_channel(self, channel: AnyChannel) -> AnyChannel:
        """An estimator's channel as the link takes one: with antennas, a `MIMOChannel`."""
        return channel

    def window_noise(self) -> Tensor:
        """The likeliest noise variance `[B]` in the pilot's window."""
        model = self.model
        if model.is_superimposed:
            return _FIRST_NOISE * self._total
        known = model.window_modes() if self.layout.is_rectangular else None
        modes = known or model.modes_of(self.pilot_columns()[0].detach())
        leaked = self._leaked_share().double().mean()
        return likeliest_noise(
            self._window(), modes, self._total, self._sent_power, leaked, _LEAST_NOISE
        )

    def is_misfit(self) -> bool:
        """Whether the window holds far more that the model cannot explain than noise would."""
        if self.model.is_superimposed:
            return False
        if not self.noise_is_estimated:
            unexplained, noise = self.window_noise(), self.noise_var
        elif len(self.model.window) >= _FEWEST_FOR_MEDIAN:
            unexplained, noise = self.noise_var, median_noise(self._window())
        else:
            return False
        expected = noise + self.leakage().mean(-1) + _HARMLESS_MISFIT * self._total
        return bool((unexplained > _MISFIT * expected).any())

    def pilot_columns(self) -> Tensor:
        """What each basis channel puts in the pilot's window: `[1, D·R, cells]`."""
        if self._pilot_columns is None:
            self._pilot_columns = self._columns(self._known_waveform(None))[..., self.model.window]
        return self._pilot_columns

    def leakage(self) -> Tensor:
        """The power of unknown data in each cell of the window, `[B, cells]`."""
        return self.channel_power.unsqueeze(-1) * self._leaked_share()

    def _window(self) -> Tensor:
        return self.y.flatten(1)[:, self.model.window]

    def _leaked_share(self) -> Tensor:
        if self.model.is_superimposed:
            return self._total.new_full(self.model.window.shape, self.layout.data_gain**2)
        spread = self.model.interference(self.model.is_data.to(self._total.dtype))
        return spread.flatten()[self.model.window]

    def evidence(
        self, data: SoftSymbols | None = None, unknowns: Unknowns | None = None
    ) -> tuple[Tensor, Tensor]:
        """J `[B, D·R, D·R]` and b `[B, D·R]` of the log-likelihood `2·Re(θᴴb) − θᴴJθ`.

        Without `data` only the pilot's window counts. With the symbols' means and variances
        `[B, K]` the whole frame does, and their variance counts as noise. A caller that already has
        `unknowns(data)` may pass them.
        """
        if self.model.is_superimposed:
            return self._even_evidence(data, (unknowns or self.unknowns(data)).weight)
        if data is None:
            columns, observed, clutter = self.pilot_columns(), self._window(), self.leakage()
        else:
            observed = self.y.flatten(1)
            columns = self._by_antenna(self._columns(self._known_waveform(data)))
            unknown = self._cell_variances(data[1]).view(self.y.shape)
            clutter = self.channel_power.unsqueeze(-1) * self.model.interference(unknown).flatten(1)
            if self.amplified is not None:
                rest = self._by_antenna(self.amplified.rest.reshape(-1, 1))
                clutter = clutter + self.channel_power.unsqueeze(-1) * rest
        self._check_size(columns.shape[1] * max(columns.shape[1:]), len(observed))
        weighted = columns.conj() / (self.noise_var.unsqueeze(-1) + clutter).unsqueeze(1)
        return matmul(weighted, columns.mT), matmul(weighted, observed.unsqueeze(-1)).squeeze(-1)

    def _even_evidence(self, data: SoftSymbols | None, weight: Tensor) -> tuple[Tensor, Tensor]:
        """`evidence` where unknown data disturbs every cell alike."""
        layout, model, sent = self.layout, self.model, self._known_waveform(data)
        size = len(model.delay_prior) * len(model.time_prior)
        products_size = len(model.delay_prior) ** 2 * layout.grid.num_samples // layout.num_rx
        self._check_size(size**2 + products_size, len(self.y))
        weight = weight.view(-1, 1, 1)
        if layout.receive_pulse is not None:
            columns = self._by_antenna(self._columns(sent))
            weighted = columns.conj() * weight
            matched = matmul(weighted, self.y.flatten(1).unsqueeze(-1))
            return matmul(weighted, columns.mT), matched.flatten(1)
        delayed = model.delayed(sent)
        products, weights, table = self.memo.get(model, "tables", self._tables)
        gram = self._gram(delayed, weight, products, weights)
        matched = matmul(self._by_antenna(delayed), table) * weight
        return gram, matched.flatten(1).conj().resolve_conj()

    def _tables(self) -> tuple[Tensor, Tensor, Tensor]:
        """`PilotModel.product_tables`, and the conjugate frames times the basis `[B, T, R]`."""
        layout, model, body = self.layout, self.model, self.layout.from_cells(self.y)
        is_collected = layout.collect_adjoint(torch.ones_like(body[0])).real
        table = layout.collect_adjoint(body).conj().unsqueeze(1) * model.time_basis(body.dtype)
        return *model.product_tables(is_collected), table.mT

    def _known_waveform(self, data: SoftSymbols | None) -> Tensor:
        if data is None:
            return self._sent_pilot
        layout = self.layout
        body = torch.add(self._pilot_body, layout.symbols.forward(data[0]), alpha=layout.data_gain)
        sent = layout.send(body)
        if self.amplified is None:
            return sent
        gain, expected, _ = self.amplified
        return gain * sent if expected is None else gain * sent + expected

    def unknown_share(self, data: SoftSymbols | None) -> Tensor:
        """The sent power `[B]` in a data cell that the pilot and the means of `data` leave out."""
        variance = torch.ones_like(self._total) if data is None else self._mean_variance(data[1])
        share = self.layout.data_gain**2 * variance
        if data is None or self.amplified is None:
            return share
        return self.amplified.gain**2 * share + self._by_antenna(self.amplified.rest.flatten())

    def unknowns(self, data: SoftSymbols | None) -> Unknowns:
        """All that is not known in a data cell, at the present `noise_var`."""
        share = self.unknown_share(data)
        hidden = self.channel_power * share
        noise = self.noise_var if self.noise_is_estimated else self.noise_var + self.unexplained
        total = noise + hidden
        return Unknowns(share, hidden, total, total.reciprocal())

    def leverage(self, error_var: Tensor, data: SoftSymbols | None, unknowns: Unknowns) -> Tensor:
        """`ChannelEstimate.leverage` of a Bayesian estimate from `evidence(data)`.

        `error_var` is `[B]`, or `[B·tx]` for each stream.
        """
        return clamped(self._fitted_power(error_var, data) * unknowns.weight, high=_MOST_LEVERAGE)

    def _fitted_power(self, error_var: Tensor, data: SoftSymbols | None) -> Tensor:
        """The power `[B]` that the estimate's error makes of the known signal in a data cell."""
        share = self.layout.data_gain**2
        known: float | Tensor = 1 - share
        if data is not None:
            known = affine(
                inner(data[0], data[0]).squeeze(-1), share / data[0].shape[-1], 1 - share
            )
        return error_var * known

    def account_for(self, cost: Tensor, leverage: Tensor, unknowns: Unknowns) -> None:
        """Behind a superimposed pilot, set `noise_var`, or `unexplained` if the noise was given.

        `cost` `[B]` is minus an estimate's log-likelihood under the `evidence` of soft data. The
        noise is what that leaves of the frame, less the power of the unknown data.
        """
        if not self.model.is_superimposed:
            return
        layout = self.layout
        cells, symbols = layout.grid.num_cells, layout.symbols.num_symbols // layout.num_tx
        change = unknowns.total * torch.add(cost, leverage, alpha=symbols)
        left = torch.add(self._total, change, alpha=1 / cells)
        noise = torch.add(left, unknowns.hidden, alpha=-symbols / cells)
        if self.noise_is_estimated:
            self._set_noise(noise, left)
        else:
            chance = torch.add(self._resolved, left, alpha=_CHANCE_MISFIT / math.sqrt(symbols))
            self.unexplained = (noise - self.noise_var - chance).relu()

    def _set_noise(self, noise: Tensor, left: Tensor) -> None:
        """`noise` is a difference, which was taken from the power that is `left`."""
        self.noise_var = largest(noise, _LEAST_OF_LEFT * left, self._resolved)

    def posterior(self, gram: Tensor, matched: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        """The mean `[B, D, R]` and total variance `[B]` of θ under a Gaussian prior.

        `root` is the prior's standard deviations `[B, D, R]`, or a square root `[B, D, R, R]` of
        each delay's covariance. With several streams D counts the delays of all, and a `root` for
        one stream's delays is shared out evenly among them.
        """
        streams = self.model.num_streams
        if streams > 1 and streams * root.shape[1] == len(self.model.delay_prior):
            root = torch.cat([root * streams**-0.5] * streams, 1)
        return gaussian_posterior(gram, matched, root)

    def update_noise(self, channel: LowRankTaps, data: SoftSymbols) -> None:
        """Estimate the noise anew from the whole frame, if it was not given."""
        if not self.noise_is_estimated:
            return
        y, operator, _ = self.problem(ChannelEstimate(channel, self.noise_var, self.noise_var))
        unknown = self._received_variance(operator, data[1])
        misfit = self._by_antenna(power(y - operator(data[0])).mean((1, 2)))
        self.noise_var = torch.maximum(misfit + unknown, _LEAST_NOISE * self._total)

    def _received_variance(self, operator: LinkOperator, variance: Tensor) -> Tensor:
        """The power `[B]` in a received cell of symbols that have this `variance`."""
        # The variance of a symbol in a fade adds little to what is received.
        gains = operator.symbols.precision(operator.power_map(), torch.zeros_like(variance[:, :1]))
        return (gains * variance).sum(-1) / self.layout.grid.num_cells

    def problem(self, estimate: ChannelEstimate) -> tuple[Tensor, LinkOperator, Tensor]:
        """What a detector takes: y without the pilot, the operator, and the noise variance."""
        y, channel = (
            self.y.reshape(-1, *self.layout.cell_shape),
            self.link_channel(estimate.channel),
        )
        operator = EstimatedOperator.through(self.layout, channel, y.shape[:1], y)
        operator.reception, self.estimate = self, estimate
        echoes = self.layout.demodulate(operator.response.forward(self._pilot_as_data))
        return y - echoes, operator, self.per_frame(estimate.noise_var + estimate.error_var)

    def _by_antenna(self, values: Tensor) -> Tensor:
        """What each frame has, or what all share, for each of its receive antennas."""
        return values

    def _shared_noise(self, noise_var: Tensor) -> Tensor:
        return noise_var

    def _mean_variance(self, variance: Tensor) -> Tensor:
        """The symbols' variances, averaged as they are received: `[B]`."""
        return variance.mean(-1)

    def _cell_variances(self, variance: Tensor) -> Tensor:
        """The same for each cell that is sent, `[B, M·N]`."""
        cells = self.layout.symbols.cells
        assert cells is not None
        return scatter(variance, cells, self.layout.grid.num_cells)

    def _gram(self, delayed: Tensor, weight: Tensor, products: Tensor, weights: Tensor) -> Tensor:
        return self.model.gram(delayed, weight, products, weights)

    def _columns(self, sent: Tensor) -> Tensor:
        model = self.model
        size = model.delay_prior.numel() * model.time_prior.numel()
        self._check_size(size * self.layout.num_rx * self.layout.grid.num_samples, len(sent))
        return self.layout.demodulate(model.echoes(sent)).flatten(-2)

    def _check_size(self, entries: int, frames: int) -> None:
        check_memory(
            f"channel estimation on {frames:,} frames",
            4 * frames * entries * self.y.dtype.itemsize,
            "use a smaller batch",
        )
