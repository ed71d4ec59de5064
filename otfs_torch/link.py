"""Bits to waveform, and waveform to LLRs."""

import math
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor, nn

from otfs_torch._checks import (
    check_finite,
    check_prior,
    check_signal,
    check_type,
    expands_to,
    is_readable,
    noise_variance,
    warn,
)
from otfs_torch._tensors import complex_dtype, real_dtype
from otfs_torch.channel.dd_channel import check_channel
from otfs_torch.channel.limits import warn_of_grid_limits
from otfs_torch.channel.mimo import AnyChannel, MIMOChannel, pairs_of
from otfs_torch.channel.response import build_response
from otfs_torch.detectors.ep import EPDetector
from otfs_torch.detectors.ep_loop import EPLoop
from otfs_torch.estimation.antenna_reception import AntennaReception
from otfs_torch.estimation.estimates import ChannelEstimate, unscaled
from otfs_torch.estimation.estimators import ChannelEstimator
from otfs_torch.estimation.pilot_model import PilotModel
from otfs_torch.estimation.reception import PilotReception
from otfs_torch.grid import Grid
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.link_parts import check_parts, checked_antennas, default_estimator
from otfs_torch.modem.antennas import AntennaLayout
from otfs_torch.modem.constellations import QAM, Constellation
from otfs_torch.modem.layout import Layout, whitened
from otfs_torch.modem.named_waveforms import NAMED, checked_waveform
from otfs_torch.modem.pilots import Pilot, is_plain_value
from otfs_torch.modem.pulses import Pulse
from otfs_torch.modem.superimposed import SuperimposedPilot, occupied_bins
from otfs_torch.modem.symbol_map import DataCells, SymbolMap
from otfs_torch.modem.waveforms import Waveform
from otfs_torch.precoding.base import Precoder


class Link(nn.Module):
    """A transmitter and its receiver. The channel between them is `DDChannel`'s job.

    Symbols fill the data cells in row-major order, with mean energy 1, so the SNR Es/N0 is
    `1 / noise_var`.

    Args:
        grid: the frame.
        constellation: QPSK by default.
        detector: anything callable as a `Detector` is; `EPDetector()` by default.
        precoder: maps the symbols to the grid, for instance under a spectrum mask.
        pilot: lets `receive` estimate the channel and the noise.
        estimator: how it does so. The default is `JointEstimator()` behind a `SuperimposedPilot`,
            and `LMMSEEstimator()` behind any other.
        waveform: a `Waveform`, or `"otfs"`, `"ofdm"`, `"dft-s-ofdm"`, `"otsm"`, `"ocdm"` or
            `"afdm"`. Each sends M·N symbols in the same bandwidth.
        transmit_pulse: as for `Heisenberg`.
        receive_pulse: as for `Wigner`. The receiver whitens the noise behind it.
        trainable_pulses: make both pulses parameters.
        check_values: look for NaN and for bits that are not 0 or 1. Switching it off saves host
            reads on a GPU.
        num_tx: the transmit antennas. Each sends a stream of its own with Es = 1, and waveforms
            are `[..., num_tx, T]`. There may be more of them than `num_rx`.
        num_rx: the receive antennas. Received waveforms are `[..., num_rx, T]`, and the channel is
            a `MIMOChannel`. If one count is left out it is 1. With neither, there is no such axis.

    Attributes:
        num_symbols: the data symbols in one frame, of all streams.
        num_bits: the data bits in one frame, stream by stream.

    Example:
        >>> import torch, otfs_torch as ot
        >>> grid = ot.Grid(16, 8, "cp", 2)
        >>> link = ot.Link(grid, ot.QAM(16))
        >>> paths = ot.Paths(torch.tensor([1, 0.5j]), torch.tensor([0, 2]), torch.tensor([0, 1.5]))
        >>> bits = torch.randint(2, (4, link.num_bits))
        >>> received = ot.DDChannel(grid)(link.transmit(bits), paths, noise_var=1e-4)
        >>> bool(((link.receive(received, paths, noise_var=1e-4) > 0) == bits).all())
        True
    """

    # A pickle of an earlier release has neither.
    num_tx: int | None = None
    num_rx: int | None = None

    def __init__(
        self,
        grid: Grid,
        constellation: Constellation | None = None,
        detector: nn.Module | Callable[..., Tensor] | None = None,
        precoder: Precoder | None = None,
        pilot: Pilot | None = None,
        *,
        estimator: ChannelEstimator | None = None,
        waveform: str | Waveform = "otfs",
        transmit_pulse: str | Tensor = "rectangular",
        receive_pulse: str | Tensor = "rectangular",
        trainable_pulses: bool = False,
        check_values: bool = True,
        num_tx: int | None = None,
        num_rx: int | None = None,
    ) -> None:
        super().__init__()
        check_type("grid", grid, Grid)
        self.waveform = checked_waveform(waveform, grid)
        check_parts(grid, self._waveform, constellation, detector, precoder, pilot, estimator)
        self.grid = grid
        self.num_tx, self.num_rx = checked_antennas(num_tx, num_rx, precoder)
        self.constellation = QAM(4) if constellation is None else constellation
        self.detector = EPDetector() if detector is None else detector
        self.precoder = precoder
        self.pilot: Pilot | None
        if pilot is not None and is_plain_value(pilot):
            # A frozen dataclass cannot be a submodule, since `train()` would write to it.
            vars(self)["pilot"] = pilot
        else:
            self.pilot = pilot
        self.estimator = default_estimator(pilot) if estimator is None else estimator
        self.transmit_pulse = Pulse(grid, transmit_pulse, "transmit", trainable_pulses)
        self.receive_pulse = Pulse(grid, receive_pulse, "receive", trainable_pulses)
        self.trainable_pulses = trainable_pulses
        self.check_values = check_values
        self._plan_cells()
        self.num_symbols = len(self._data.index)
        if precoder is not None and "_narrow" not in self._modules:
            self.num_symbols = precoder.num_symbols
        self.num_symbols *= self.num_tx or 1
        self.num_bits = self.num_symbols * self.constellation.bits_per_symbol

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if (cells := self._buffers.pop("_cells", None)) is not None:  # A pickle of release 0.1.
            self._plan_cells()
            self.to(cells.device)

    @property
    def waveform_name(self) -> str:
        """`"otfs"`, another built-in waveform's name, or the `Waveform.name` of your own."""
        return self._waveform.name

    @property
    def bits_per_sample(self) -> float:
        """The rate: data bits over the samples of a frame, prefixes included."""
        return self.num_bits / self.grid.num_samples

    @property
    def pilot_overhead(self) -> float:
        """The share of the grid's usable cells that pilot and guard take."""
        return 1 - len(self._data.index) / int(self._waveform.usable_cells(self.grid).sum())

    def transmit(self, bits: Tensor, channel: AnyChannel | None = None) -> Tensor:
        """Bits `[..., num_bits]` (bool, integer or float) to the waveform `[..., T]`.

        With antennas it is `[..., num_tx, T]`. `channel` is for a precoder that adapts to it; the
        others ignore it.
        """
        check_type("bits", bits, Tensor)
        if bits.shape[-1:] != (self.num_bits,):
            raise ValueError(f"bits must have shape [..., {self.num_bits}], got {list(bits.shape)}")
        symbols = self.constellation(bits, check_values=self.check_values)
        if self.precoder is None or not self.precoder.needs_channel or not symbols.numel():
            layout = self.layout(symbols.dtype)
            sent = layout.send(layout.body(symbols))
            return sent.unflatten(-1, (self.num_tx, self.grid.num_samples)) if self.num_tx else sent
        self._check_channel(channel, symbols)
        layout = self.layout(symbols.dtype, channel, bits.shape[:-1])
        body = layout.body(symbols.reshape(-1, self.num_symbols))
        return layout.send(body.view(*bits.shape[:-1], -1))

    def receive(
        self,
        received: Tensor,
        channel: AnyChannel | None = None,
        noise_var: float | Tensor | None = None,
        prior: Tensor | None = None,
        *,
        all_layers: bool = False,
    ) -> Tensor:
        """The waveform `[..., T]` to LLRs `[..., num_bits]`, as `log P(1)/P(0)`.

        Args:
            received: the channel's output, which with antennas is `[..., num_rx, T]`.
            channel: the true channel, or None to estimate it from the pilot.
            noise_var: a number or one per frame, or None to estimate it from the pilot.
            prior: LLRs `[..., num_bits]` from a decoder. The result then includes them.
            all_layers: if the detector gives the LLRs of each of its L layers, return
                `[L, ..., num_bits]` and not just the last. L is 1 for other detectors.
        """
        layout, y, variance, scale = self._observe(received, channel, noise_var)
        shape = (*self._batch_of(received), self.num_bits)
        if prior is not None:
            prior = self._checked_prior(prior, shape).reshape(-1, self.num_bits)
        if not len(y):
            llr = received.real.new_zeros(1, 0, self.num_bits)
        elif channel is None:
            reception = self._reception(layout, y, variance)
            estimate = self._estimate(reception, prior, isinstance(self.detector, EPLoop))
            llr = self._detect(*reception.problem(estimate), prior)
        else:
            if self.check_values:
                warn_of_grid_limits(channel, self.grid, noise_var)
            if variance is None:
                variance = self._noise(layout, y)
            operator = LinkOperator.through(layout, channel, shape[:-1], y, scale)
            llr = self._detect(operator.without_pilot(y), operator, variance, prior)
        return llr.reshape(len(llr), *shape) if all_layers else llr[-1].reshape(shape)

    def forward(
        self,
        received: Tensor,
        channel: AnyChannel | None = None,
        noise_var: float | Tensor | None = None,
        prior: Tensor | None = None,
        *,
        all_layers: bool = False,
    ) -> Tensor:
        """The same as `receive`."""
        if all_layers:  # A subclass's `receive` may not take the argument.
            return self.receive(received, channel, noise_var, prior, all_layers=True)
        return self.receive(received, channel, noise_var, prior)

    def estimate_channel(
        self, received: Tensor, noise_var: float | Tensor | None = None
    ) -> ChannelEstimate:
        """The estimator's view of waveforms `[..., T]`, after its data-aided rounds.

        With antennas they are `[..., num_rx, T]`, and the channel is a `MIMOChannel`.
        """
        layout, y, variance, scale = self._observe(received, None, noise_var)
        if not len(y):
            raise ValueError(f"received must hold a frame, got shape {list(received.shape)}")
        reception = self._reception(layout, y, variance)
        found, batch = self._estimate(reception, None), self._batch_of(received)
        return ChannelEstimate(
            cast(Any, unscaled(reception.link_channel(found.channel), scale, batch)),
            (reception.per_frame(found.error_var) / scale / scale).view(batch),
            (reception.per_frame(found.noise_var) / scale / scale).view(batch),
        )

    def operator(self, channel: AnyChannel, dtype: torch.dtype | None = None) -> LinkOperator:
        """The matrix-free map from data symbols to the received grid, through `channel`.

        Its B frames are the channel's batch axes, flattened. `dtype` follows the channel's.
        """
        like = next(iter(channel.tensors().values()))
        check_channel(channel, self.grid, like, self.check_values)
        self._check_antennas(channel)
        dtype, batch = complex_dtype(dtype or like.dtype), channel.batch_shape
        layout, like = self.layout(dtype, channel, batch), like.new_zeros(0, dtype=dtype)
        return LinkOperator.through(layout, channel, batch, like, check_values=self.check_values)

    def layout(
        self, dtype: torch.dtype, channel: AnyChannel | None = None, batch: tuple[int, ...] = ()
    ) -> Layout:
        """The frame for one call, in the complex `dtype`, from the weights as they are now.

        A precoder that adapts gets the `channel`, for frames of the shape `batch`, flattened.
        """
        grid, waveform, precoder, model = (
            self.grid,
            self._waveform,
            self.precoder,
            self._pilot_model,
        )
        symbols, pilot, gain = self._symbol_map(dtype), None, 1.0
        if model is not None and isinstance(self.pilot, SuperimposedPilot):
            body = self.pilot.body(model.chirp(dtype), symbols)
            pilot, gain = waveform.demodulate(body[None], grid)[0], (1 - self.pilot.power) ** 0.5
        elif model is not None:
            pilot = model.values(dtype, self.pilot)
        if precoder is not None and precoder.needs_channel and channel is not None:
            response = build_response(channel, grid, batch, dtype)
            symbols = precoder.symbol_map(dtype, waveform, response)
        pulses = self.transmit_pulse(dtype), whitened(self.receive_pulse(dtype), grid)
        if self.num_tx is None or self.num_rx is None:
            return Layout(grid, waveform, symbols, pilot, *pulses, gain)
        single = Layout(grid, waveform, symbols, None, *pulses, gain)
        folded = None if pilot is None else pilot.flatten(0, -2)
        return AntennaLayout.of(single, self.num_tx, self.num_rx, folded)

    def constructor_arguments(self) -> dict[str, Any]:
        """The arguments that no attribute of their name holds, for model files."""
        return {
            "transmit_pulse": self.transmit_pulse.start,
            "receive_pulse": self.receive_pulse.start,
            **({"num_tx": ..., "num_rx": ...} if self.num_tx is None else {}),
        }

    @property
    def _waveform(self) -> Waveform:
        """The one whose cells the pilot lies on and the detector gets."""
        if (narrow := self._modules.get("_narrow")) is not None:
            return cast(Waveform, narrow)
        return NAMED[self.waveform] if isinstance(self.waveform, str) else self.waveform

    def _plan_cells(self) -> None:
        grid, pilot, precoder, occupied = self.grid, self.pilot, self.precoder, None
        is_superimposed = isinstance(pilot, SuperimposedPilot)
        if precoder is not None and pilot is not None and not is_superimposed:
            self._narrow = precoder.narrowed(self._waveform)
        waveform = self._waveform
        self._data, model = DataCells(waveform.usable_cells(grid)), None
        if pilot is not None:
            if is_superimposed or precoder is not None:
                source = precoder if is_superimposed and precoder else waveform
                like = next(iter([*source.parameters(), *source.buffers()]), torch.zeros(0))
                self._data.to(like.device)
                occupied = occupied_bins(self._symbol_map(complex_dtype(like.dtype)), like)
            model = PilotModel(grid, pilot, waveform, occupied, self.num_tx or 1)
            self._data = DataCells(model.is_data)
        self._pilot_model = model

    def _symbol_map(self, dtype: torch.dtype) -> SymbolMap:
        if self.precoder is None or "_narrow" in self._modules:
            return self._waveform.symbol_map(self.grid, self._data)
        return self.precoder.symbol_map(dtype, self._waveform)

    def _observe(
        self, received: Tensor, channel: AnyChannel | None, noise_var: float | Tensor | None
    ) -> tuple[Layout, Tensor, Tensor | None, Tensor]:
        """Check the input. Returns y and the noise variance times a safe scale, and that scale."""
        axes, meaning = [self.grid.num_samples], "samples, prefixes included"
        if self.num_rx is not None:
            axes, meaning = [self.num_rx, *axes], f"rx, {meaning}"
        check_signal("received", received, axes, meaning)
        batch = self._batch_of(received)
        if self.pilot is None and (channel is None or noise_var is None):
            missing = "channel" if channel is None else "noise_var"
            raise ValueError(f"{missing} is None, and the link has no pilot to estimate it from")
        if self.check_values:
            check_finite("received", received)
        if channel is not None or (self.precoder is not None and self.precoder.needs_channel):
            self._check_channel(channel, received)
        frames = received.reshape(-1, math.prod(axes))
        scale = _safe_scale(frames)
        variance = None
        if noise_var is not None:
            variance = noise_variance(noise_var, batch, frames.device, self.check_values)
            variance = (variance.reshape(-1) * scale * scale).clamp_max(1e30).to(scale.dtype)
        layout = self.layout(received.dtype, channel if len(frames) else None, batch)
        return layout, layout.demodulate(frames * scale.unsqueeze(-1)), variance, scale

    def _check_channel(self, channel: AnyChannel | None, frames: Tensor) -> None:
        if channel is None:
            raise ValueError("channel is None, and the precoder adapts to the channel")
        check_channel(channel, self.grid, frames, self.check_values)
        self._check_antennas(channel)
        if not expands_to(channel.batch_shape, self._batch_of(frames)):
            raise ValueError(
                f"the channel's batch shape {list(channel.batch_shape)} does not match the "
                f"frames' {list(self._batch_of(frames))}"
            )

    def _check_antennas(self, channel: AnyChannel) -> None:
        is_mimo, got = isinstance(channel, MIMOChannel), pairs_of(channel).batch_shape
        if self.num_rx is None and is_mimo:
            raise ValueError(
                f"the MIMOChannel's [..., rx, tx] is {list(got)}, and the link has no antenna "
                f"axis; build it with num_rx={got[-2]}, num_tx={got[-1]}"
            )
        if self.num_rx is not None and not (is_mimo and got[-2:] == (self.num_rx, self.num_tx)):
            raise ValueError(
                f"the link needs a MIMOChannel whose [..., rx, tx] is [..., {self.num_rx}, "
                f"{self.num_tx}], got {type(channel).__name__} of {list(got)}"
            )

    def _batch_of(self, waveforms: Tensor) -> torch.Size:
        return waveforms.shape[: -1 if self.num_rx is None else -2]

    def _checked_prior(self, prior: Tensor, shape: tuple[int, ...]) -> Tensor:
        check_prior(prior, shape)
        if self.check_values:
            check_finite("prior", prior)
        return prior

    def _reception(self, layout: Layout, y: Tensor, variance: Tensor | None) -> PilotReception:
        assert self._pilot_model is not None
        if not self._pilot_model.is_measurable:
            raise ValueError(
                f"{type(self.pilot).__name__}.pattern gives only zeros, so the channel and the "
                "noise cannot be estimated"
            )
        known = self._pilot_model, y, variance
        is_folded = isinstance(layout, AntennaLayout)
        reception = (AntennaReception if is_folded else PilotReception)(cast(Any, layout), *known)
        if self.check_values and is_readable(y) and reception.is_misfit():
            warn(
                "the pilot's echoes do not fit its limits: the channel has more Doppler or delay "
                "than max_doppler and max_delay allow, or noise_var is too low"
            )
        return reception

    def _noise(self, layout: Layout, y: Tensor) -> Tensor:
        reception = self._reception(layout, y, None)
        if not isinstance(self.pilot, SuperimposedPilot):
            return reception.per_frame(reception.noise_var)
        # Only the detected data can be told from the noise.
        return reception.per_frame(self._estimate(reception, None).noise_var)

    def _estimate(
        self, reception: PilotReception, prior: Tensor | None, loop_follows: bool = False
    ) -> ChannelEstimate:
        """The final estimate, or only the first if an EP `loop_follows` that goes on with it."""
        assert self.estimator is not None
        if self.estimator.every_step and prior is not None:
            data = self.constellation.soft_symbols(prior.to(reception.noise_var.dtype))
            estimate: ChannelEstimate = self.estimator(reception, data)
        else:
            estimate = self.estimator(reception)
        if not isinstance(estimate, ChannelEstimate) or any(
            getattr(part, "shape", ()) not in ((), (1,), reception.noise_var.shape)
            for part in (estimate.error_var, estimate.noise_var)
        ):
            raise ValueError(
                f"{type(self.estimator).__name__} must return a ChannelEstimate whose error_var "
                f"and noise_var have shape {list(reception.noise_var.shape)}"
            )
        if self.estimator.every_step:
            reception.estimator = self.estimator
            if not loop_follows:
                loop = self.detector if isinstance(self.detector, EPLoop) else EPDetector()
                y, operator, noise_var = reception.problem(estimate)
                loop(y, operator, self.constellation, noise_var, prior)
                estimate = reception.estimate or estimate
        for _ in range(self.estimator.rounds):
            llr = self._detect(*reception.problem(estimate), prior)[-1]
            data = self.constellation.soft_symbols(llr.to(estimate.noise_var.dtype))
            estimate = self.estimator(reception, data)
            if reception.noise_is_estimated:
                reception.update_noise(estimate.channel, data)
                estimate = self.estimator(reception, data)
        return estimate

    def _detect(
        self, y: Tensor, operator: LinkOperator, noise_var: Tensor, prior: Tensor | None
    ) -> Tensor:
        """The LLRs of each layer, `[L, B, num_bits]`."""
        extra = {} if prior is None else {"prior": prior}
        found = self.detector(y, operator, self.constellation, noise_var, **extra)
        llr = _as_layers(found, (len(y), self.num_bits))
        if self.check_values and is_readable(llr) and llr.detach().sum().isnan():
            _warn_of_nan(llr)
        return llr

    def extra_repr(self) -> str:
        pilot = f", pilot={self.pilot}" if vars(self).get("pilot") else ""
        antennas = f", num_tx={self.num_tx}, num_rx={self.num_rx}" if self.num_tx else ""
        return f"{self.grid}, waveform={self.waveform_name!r}{pilot}{antennas}"


def _as_layers(llr: Any, shape: tuple[int, int]) -> Tensor:
    if isinstance(llr, (list, tuple)) and llr:
        return torch.cat([_as_layers(layer, shape) for layer in llr])
    if not isinstance(llr, Tensor) or llr.shape[-2:] != shape or llr.ndim > 3 or not len(llr):
        got = list(llr.shape) if isinstance(llr, Tensor) else type(llr).__name__
        raise ValueError(
            f"the detector must return LLRs of shape {list(shape)}, got {got}; those of several "
            "layers go in a list, or along a first axis"
        )
    return llr if llr.ndim == 3 else llr.unsqueeze(0)


def _warn_of_nan(llr: Tensor) -> None:
    if count := int(llr.isnan().any(-1).any(0).sum()):
        warn(
            f"the LLRs of {count} of {llr.shape[1]} frames are NaN: a matrix could not be "
            "factorised, or the detector overflowed; try complex128",
            RuntimeWarning,
        )


def _safe_scale(frames: Tensor) -> Tensor:
    """For each frame, the power of 2¹⁶ that keeps its squares in range; 1 for ordinary levels."""
    peak = torch.view_as_real(frames.detach().resolve_conj()).flatten(1).abs().amax(-1)
    exponent = (peak.where(peak > 0, 1).log2() / 16).round()
    limit = 7 if real_dtype(frames.dtype) == torch.float32 else 31
    return torch.exp2(-16 * exponent.clamp(-limit, limit))
