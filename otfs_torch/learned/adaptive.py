"""Adaptive EP whose every step a network tunes, from the state of the frame."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from otfs_torch._checks import check_count, check_number, is_traced
from otfs_torch._tensors import clamped
from otfs_torch.detectors.adaptive import DEFAULT_DAMPING, AdaptiveEPDetector, AdaptiveState
from otfs_torch.detectors.ep_loop import EPState
from otfs_torch.detectors.tracking.base import Tuning
from otfs_torch.detectors.tracking.hardware import FAULTS, TRACKERS
from otfs_torch.estimation.reception import EstimatedOperator
from otfs_torch.learned.correction import Correction, check_width, factor, log_feature
from otfs_torch.learned.steps import MOST_ITERATIONS, Factors, denoised, learned_prior
from otfs_torch.linear.iterative_solver import DEFAULT_TOLERANCE
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.modem.constellations import Constellation

# Stored models depend on all of these.
_FEATURES = 15 + 2 * len(TRACKERS)
# The network sees a frame's size only within these limits, so that larger ones are nothing new.
_FEWEST_SYMBOLS, _MOST_SYMBOLS = 64, 1024
# How far the log-odds of a fault can be moved.
_LOGIT_REACH = 8
# A clipped peak can leave a few wrong symbols that nothing else in the frame contradicts. So the
# LLRs have a learned limit, which starts here.
_FIRST_LIMIT = 20.0


class AdaptiveNeuralDetector(AdaptiveEPDetector):
    """`AdaptiveEPDetector` with learned tuning. Untrained, it decides as that detector does.

    After each step, a network sees a few statistics of the frame: its SINR, how sure the symbols
    are, how well both residuals fit, and the faults found so far. It sets EP's damping and
    variances, and each fault's prior odds, step length and error variance. A second one scales and
    limits the last LLRs. Neither sees a symbol, so one set of weights runs on any grid and
    constellation. `load_model("general")` has trained ones. Behind a
    `JointEstimator`, only the second network acts.

    `detector(y, operator, constellation, noise_var, prior=None)` takes the received cells
    `[B, M, N]` (`[B, N, M]` for OFDM) to LLRs `[B, K·bits_per_symbol]`; see `Detector.forward`.

    Args:
        iterations: the number of LMMSE steps, at least 2.
        damping: what the learned damping starts from.
        adapt_to: the faults to estimate, as for `AdaptiveEPDetector`.
        hidden: the width of the networks.
        gradient_limit: for training. A frame on which the iteration does not settle has a gradient
            that is mere noise, and thousands of times the others'. With a limit g, a frame's
            gradient u at one step's settings is scaled by `g²/(g² + |u|²)`, and none passes through
            the networks' inputs. Two over the batch's size suits a mean cross-entropy.
        solver: `"auto"`, `"cg"`, `"banded"`, `"blocks"` or `"dense"`; see `Equalizer`.
        tolerance: where conjugate gradients stop, as a share of the estimate's RMS error.
        cg_steps: the most steps of one solve, or None for as many as `tolerance` needs.

    Example:
        >>> import torch, otfs_torch as ot
        >>> link = ot.Link(ot.Grid(16, 8, "cp", 2), detector=ot.AdaptiveNeuralDetector(3))
        >>> paths = ot.Paths(torch.tensor([1, 0.5j]), torch.tensor([0, 2]), torch.tensor([0, 1.5]))
        >>> received = ot.DDChannel(link.grid)(link.transmit(torch.zeros(4, 256)), paths, 0.1)
        >>> classical = ot.Link(link.grid, detector=ot.AdaptiveEPDetector(3))
        >>> llr, fixed = (each.receive(received, paths, 0.1) for each in (link, classical))
        >>> torch.allclose(llr.sigmoid(), fixed.sigmoid(), atol=1e-3), llr.requires_grad
        (True, True)
    """

    def __init__(
        self,
        iterations: int = 10,
        damping: float = DEFAULT_DAMPING,
        *,
        adapt_to: Sequence[str] = FAULTS,
        hidden: int = 48,
        gradient_limit: float | None = None,
        solver: str = "auto",
        tolerance: float = DEFAULT_TOLERANCE,
        cg_steps: int | None = None,
    ) -> None:
        check_number(
            "iterations", check_count("iterations", iterations, 2), maximum=MOST_ITERATIONS
        )
        super().__init__(
            iterations,
            damping,
            adapt_to=adapt_to,
            solver=solver,
            tolerance=tolerance,
            cg_steps=cg_steps,
        )
        self.hidden = check_width(hidden)
        if gradient_limit is not None:
            check_number("gradient_limit", gradient_limit, positive=True)
        self.gradient_limit = gradient_limit
        outputs = len(Tuning._fields) * len(TRACKERS) + len(Factors._fields) + 2
        self.between = Correction(_FEATURES, hidden, outputs, iterations - 1)
        self.last = Correction(_FEATURES, hidden, 3)
        self.first_trust = nn.Parameter(torch.zeros(()))

    def begin(
        self,
        y: Tensor,
        operator: LinkOperator,
        constellation: Constellation,
        noise_var: Tensor,
        prior: Tensor | None,
    ) -> EPState:
        state = super().begin(y, operator, constellation, noise_var, prior)
        learned = _State(**vars(state))
        learned.packed = self.between.pack()
        if state.leverage is None:
            learned.trust = factor(self.first_trust).to(noise_var.dtype)
        return learned

    def equalize(self, state: EPState) -> None:
        assert isinstance(state, _State)
        super().equalize(state)
        state.evidence = state.evidence.scaled(state.trust)
        if state.step == self.iterations - 1:
            self.denoise(state)
            trust, shift, limit = self.last(self._inputs(state))
            state.evidence = state.evidence.scaled(factor(trust))
            # From −1 to 3. The frames that need the linear share are too rare to defend it.
            state.shift = shift.tanh() * (2 + shift.tanh())
            state.limit = _FIRST_LIMIT * factor(limit)

    def pass_on(self, state: EPState) -> None:
        assert isinstance(state, _State)
        if state.leverage is not None:
            # A frame on which a joint estimator fails to lock gives no gradient, so training
            # would tune these steps until many did.
            super().pass_on(state)
            return
        outputs, count = self.between(self._inputs(state), state.step, state.packed), len(TRACKERS)
        if self._limits_gradient and outputs.requires_grad:
            outputs.register_hook(self._limited)
        logits = _LOGIT_REACH * (outputs[:count] / 2).tanh()
        steps, variances, others = factor(outputs[count:], reach=1.5).tensor_split(
            (count, 2 * count)
        )
        learned, variances_left = Factors(*others[:-2]), others[-2:]
        state.mean, state.variance = learned_prior(state, *denoised(state), learned, self.damping)
        state.trust = learned.trust
        tunings = map(Tuning, logits, steps, variances.square())
        self.adapt(state, dict(zip(TRACKERS, tunings, strict=True)), *variances_left)

    def llrs(self, state: EPState) -> Tensor:
        assert isinstance(state, _State)
        llr = self._calibrated(self._demapped(state), state, state.shift)
        if state.prior is None:
            return _softly_limited(llr, state.limit)
        return state.prior + _softly_limited(llr - state.prior, state.limit)

    @property
    def _limits_gradient(self) -> bool:
        return self.training and self.gradient_limit is not None and not is_traced()

    def _inputs(self, state: AdaptiveState) -> list[Tensor]:
        features = _features(state)
        return [value.detach() for value in features] if self._limits_gradient else features

    def _limited(self, gradient: Tensor) -> Tensor:
        assert self.gradient_limit is not None
        return gradient / (1 + (gradient / self.gradient_limit).square().sum(0))


class _State(AdaptiveState):
    """`trust` is a factor on the next step's precision, and `shift` is `mixed_with_linear`'s."""

    packed: tuple[Tensor, ...]
    trust: float | Tensor = 1
    shift: float | Tensor = 0
    limit: float | Tensor = _FIRST_LIMIT

    def __init__(self, **attributes: object) -> None:
        vars(self).update(attributes)


def _softly_limited(llr: Tensor, limit: float | Tensor) -> Tensor:
    """The LLRs of bits that are flipped with the odds exp(−limit)."""
    # Beyond this the result is the limit, and a difference of large numbers would round.
    llr = clamped(llr, -1e3, 1e3)
    return softplus(llr + limit) - softplus(llr - limit) - limit


def _features(state: AdaptiveState) -> list[Tensor]:
    """Each is `[B, 1]` and of order 1."""
    received, sent, excess = state.residuals
    equalizer, operator = state.equalizer, state.equalizer.operator
    levels = log_feature(equalizer.pool(state.linear.precision))
    sinr = levels.mean(-1, keepdim=True)
    precision, prior = (3 * sinr).exp(), state.variance.mean(-1, keepdim=True)
    trackers = state.hardware.trackers.values()
    harms = torch.stack([tracker.error_power for tracker in trackers]) * precision
    size = min(max(operator.num_symbols, _FEWEST_SYMBOLS), _MOST_SYMBOLS)
    of_link = (
        math.log(size / 256) / 2,
        min(state.constellation.bits_per_symbol, 8) / 3 - 1.5,
        float(state.linear.precision.shape[-1] == operator.num_symbols),
        isinstance(operator, EstimatedOperator) + float(state.leverage is not None),
        float(operator.layout.num_tx > 1),
    )
    return [
        sinr - 1.3,
        3 * (levels - sinr).abs().mean(-1, keepdim=True),
        log_feature(prior * precision),
        log_feature(clamped(sent.variance / prior, 1e-3), 1),
        log_feature(clamped(sent.slope, 1e-4, 3), 1),
        clamped(sent.slope, high=2),
        2 * clamped(sent.misfit, 0.05, 20).log(),
        clamped(received.free, 0.01).log() / 2 + 0.5,
        2 * clamped(excess, 0.1, 10).log(),
        clamped(state.hardware.noise.level, -3, 3),
        *(torch.full_like(sinr, value) for value in of_link),
        *(tracker.probability for tracker in trackers),
        *(clamped(10 * harms, high=1e3).log1p() / 2),
    ]
