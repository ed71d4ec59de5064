"""Expectation propagation that estimates the hardware from each frame while it detects."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch._checks import check_choice
from otfs_torch._tensors import clamped
from otfs_torch.detectors.ep_loop import EPLoop, EPState
from otfs_torch.detectors.ep_messages import Evidence
from otfs_torch.detectors.tracking.base import Tuning
from otfs_torch.detectors.tracking.hardware import FAULTS, HardwareEstimate, Residuals
from otfs_torch.detectors.tracking.residuals import ReceivedResidual, SentResidual, scaled_by_group
from otfs_torch.estimation.reception import Amplified, EstimatedOperator
from otfs_torch.linear.equalizer import Equalizer
from otfs_torch.linear.iterative_solver import DEFAULT_TOLERANCE
from otfs_torch.linear.operator import LinkOperator, floored
from otfs_torch.modem.constellations import Constellation

# The trackers need the symbols to settle early, and at plain EP's 0.7 impulses make more errors.
DEFAULT_DAMPING = 0.9


@dataclass(eq=False)
class AdaptiveState(EPState):
    """An `EPState` whose `body` and `equalizer` are corrected for the estimated `hardware`.

    Attributes:
        echoes: those of the pilot, or None without one.
        stated: the equalizer for the stated noise.
        stated_first: step 0's evidence under that noise.
        sent: what the last linear step expected of the transmitter, or None if nothing.
        residuals: of the last step that was denoised.
    """

    def __post_init__(self) -> None:
        self.hardware: HardwareEstimate
        self.echoes: Tensor | None
        self.stated: Equalizer
        self.stated_first: Evidence
        self.sent: Amplified | None = None
        self.residuals: Residuals


class AdaptiveEPDetector(EPLoop):
    """EP that is told nothing of the hardware, and estimates it from each frame's own decisions.

    It assumes `r = q(exp(jφ)·H·a(s + ν·conj(s)) + w + i)`: an amplifier's curve a, a random walk φ,
    impulses i, noise w of any level, and IQ imbalance ν and `q(r) = r + κ·conj(r)`. After each EP
    step, each of these takes one Newton step on the likelihood. The result is shrunk by the
    posterior probability that the fault is there at all, so on ideal hardware it acts as
    `EPDetector` does. It has no weights, and works on any link.

    `detector(y, operator, constellation, noise_var, prior=None)` takes the received cells
    `[B, M, N]` (`[B, N, M]` for OFDM) to LLRs `[B, K·bits_per_symbol]`; see `Detector.forward`.

    Args:
        iterations: the number of LMMSE steps.
        damping: the weight of the new prior against the last one.
        adapt_to: the faults to estimate, of `"noise"` (its variance), `"impulses"`, `"phase"`,
            `"iq"` and `"amplifier"`. `["phase"]` is EP with decision-directed phase tracking.
        solver: `"auto"`, `"cg"`, `"banded"`, `"blocks"` or `"dense"`; see `Equalizer`.
        tolerance: where conjugate gradients stop, as a share of the estimate's RMS error.
        cg_steps: the most steps of one solve, or None for as many as `tolerance` needs.

    Example:
        >>> import torch, otfs_torch as ot
        >>> link = ot.Link(ot.Grid(32, 16, "cp", 2), ot.QAM(64), ot.AdaptiveEPDetector())
        >>> paths = ot.Paths(torch.tensor([1, 0.5j]), torch.tensor([0, 2]), torch.tensor([0, 1.5]))
        >>> bits = torch.randint(2, (4, link.num_bits))
        >>> mixer = ot.IQImbalance(gain_db=1, phase_deg=8)
        >>> received = mixer(ot.DDChannel(link.grid)(link.transmit(bits), paths, 1e-4))
        >>> int(((link.receive(received, paths, 1e-4) > 0) != bits).sum())
        0
    """

    def __init__(
        self,
        iterations: int = 10,
        damping: float = DEFAULT_DAMPING,
        *,
        adapt_to: Sequence[str] = FAULTS,
        solver: str = "auto",
        tolerance: float = DEFAULT_TOLERANCE,
        cg_steps: int | None = None,
    ) -> None:
        super().__init__(iterations, damping, solver=solver, tolerance=tolerance, cg_steps=cg_steps)
        listed = [adapt_to] if isinstance(adapt_to, str) else adapt_to
        chosen = {check_choice("a fault in adapt_to", fault, FAULTS) for fault in listed}
        self.adapt_to = tuple(fault for fault in FAULTS if fault in chosen)

    def begin(
        self,
        y: Tensor,
        operator: LinkOperator,
        constellation: Constellation,
        noise_var: Tensor,
        prior: Tensor | None,
    ) -> EPState:
        plain = super().begin(y, operator, constellation, noise_var, prior)
        known = plain.body, plain.equalizer, plain.mean, plain.variance
        state = AdaptiveState(constellation, prior, y, *known)
        known_of_frame = state.equalizer, _symbol_error(state), state.leverage is not None
        state.hardware = HardwareEstimate(self.adapt_to, *known_of_frame)
        _keep_as_received(state)
        _assume_noise(state)
        return state

    def set_problem(
        self, state: EPState, y: Tensor, operator: LinkOperator, noise_var: Tensor
    ) -> None:
        assert isinstance(state, AdaptiveState)
        super().set_problem(state, y, operator, noise_var)
        _keep_as_received(state)
        _correct(state)

    def equalize(self, state: EPState) -> None:
        assert isinstance(state, AdaptiveState)
        state.sent = state.amplified
        super().equalize(state)
        if state.step == 0:
            state.stated_first = state.first.scaled(
                state.equalizer.noise_var / state.stated.noise_var
            )

    def denoise(self, state: EPState) -> None:
        """Also sets `residuals`."""
        assert isinstance(state, AdaptiveState)
        super().denoise(state)
        assert state.posterior is not None
        received = _received_residual(state)
        excess = received.noise_var / (state.stated.noise_var * state.hardware.noise.level.exp())
        state.residuals = Residuals(received, SentResidual(state.evidence, state.posterior), excess)

    def pass_on(self, state: EPState) -> None:
        assert isinstance(state, AdaptiveState)
        super().pass_on(state)
        self.adapt(state, defaultdict(Tuning))

    def adapt(
        self,
        state: AdaptiveState,
        tuning: Mapping[str, Tuning],
        rest: float | Tensor = 1.0,
        noise: float | Tensor = 1.0,
    ) -> None:
        """Updates `state.hardware`, and with it the next linear step's problem.

        `tuning` changes each tracker's update, and `rest` and `noise` are factors on the
        distortion that the next step cannot cancel and on its noise variance.
        """
        hardware = state.hardware
        hardware.update(state.residuals, tuning)
        # A known channel holds the phase at the frame's start. An estimated one holds its mean.
        is_known = not isinstance(state.stated.operator, EstimatedOperator)
        if is_known and state.step == self.iterations - 2 and state.mean is not None:
            state.mean = state.mean * hardware.anchor()
        _correct(state, noise)
        if hardware.distortion is not None:
            expected = state.stated.operator.layout.send(hardware.distortion)
            state.amplified = Amplified(1.0, expected, rest * hardware.rest)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, adapt_to={self.adapt_to}"


class _OtherNoise(Equalizer):
    """`stated` for another noise variance, without its set-up: only σ²/v decides a solve."""

    def __init__(self, stated: Equalizer, noise_var: Tensor) -> None:
        self.operator, self.solver, self.noise_var = stated.operator, stated.solver, noise_var
        self.ratio = stated.noise_var / noise_var

    def pooled_step(
        self, body: Tensor, mean: Tensor | None, variance: Tensor, start: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        estimate, precision = super().pooled_step(body, mean, variance * self.ratio, start)
        return estimate, precision * self.ratio


def _keep_as_received(state: AdaptiveState) -> None:
    state.stated, state.echoes = state.equalizer, None
    operator = state.equalizer.operator
    if operator.layout.pilot_cells is not None:
        state.echoes = operator.propagate(operator.layout.send(operator.layout.pilot_body()))
    state.hardware.receive(state.body if state.echoes is None else state.body + state.echoes)


def _assume_noise(state: AdaptiveState, factor: float | Tensor = 1.0) -> Tensor:
    """Sets the equalizer for the estimated noise times `factor`. Returns the stated over that."""
    stated, level = state.stated, state.hardware.noise.level
    noise_var = floored(stated.noise_var * factor * level.exp(), stated.operator)
    state.equalizer = equalizer = _OtherNoise(stated, noise_var)
    return equalizer.ratio


def _correct(state: AdaptiveState, noise: float | Tensor = 1.0) -> None:
    body = state.hardware.corrected()
    state.body = body if state.echoes is None else body - state.echoes
    state.first = state.stated_first.scaled(_assume_noise(state, noise))


def _received_residual(state: AdaptiveState) -> ReceivedResidual:
    """Of the linear step's posterior mean, which `Evidence` has divided its prior out of."""
    linear, spread, operator = state.linear, state.equalizer.spread, state.equalizer.operator
    precision, variance = linear.precision, state.variance
    if precision.shape[-1] != variance.shape[-1] > 1:
        precision, variance = spread(precision), spread(variance)
    rest = 0 if state.sent is None else state.sent.rest
    used = (variance + rest) * precision / (1 + variance * precision)
    cells = state.body.shape[-1]
    free = clamped(1 - used.mean(-1, keepdim=True) * (operator.num_symbols / cells), 1 / cells)
    if (leverage := state.leverage) is not None:
        # The channel's estimate has shrunk the residual, and `linear` is corrected for that.
        kept = 1 - leverage.unsqueeze(-1)
        used, free = used * kept, free * kept.square()
    step = linear.estimate if state.mean is None else linear.estimate - state.mean
    step = scaled_by_group(step, used)
    data = operator.symbols.forward(step if state.mean is None else state.mean + step)
    if (distortion := state.hardware.distortion) is not None:
        data = torch.add(data, distortion, alpha=1 / operator.layout.data_gain)
    fit = operator.layout.collect(operator.response.forward(operator.layout.send(data)))
    return ReceivedResidual.of(state.body - fit, free, _symbol_error(state))


def _symbol_error(state: EPState) -> Tensor:
    distance = 6 / state.constellation.order  # Squared, between neighbours of a large square QAM.
    return distance * state.equalizer.operator.power().unsqueeze(-1)
