"""The one loop of expectation propagation, whose steps the EP-based detectors override."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from otfs_torch._checks import check_number, check_steps, check_type
from otfs_torch._tensors import power
from otfs_torch.detectors.distortion import Distortion
from otfs_torch.detectors.ep_messages import Evidence, mixed_with_linear
from otfs_torch.detectors.equalizing import EqualizingDetector
from otfs_torch.detectors.stream_pairs import FIRST_PAIRED_STEP, StreamPairs
from otfs_torch.estimation.antenna_reception import AntennaReception
from otfs_torch.estimation.reception import Amplified, EstimatedOperator, PilotReception
from otfs_torch.linear.equalizer import Equalizer
from otfs_torch.linear.iterative_solver import DEFAULT_TOLERANCE
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.modem.constellations import Constellation, SoftSymbols

DEFAULT_DAMPING = 0.7


@dataclass(eq=False)
class EPState:
    """What one call of an `EPLoop` knows so far. A subclass's steps may add attributes.

    Attributes:
        constellation: the symbols' alphabet.
        prior: the bits' prior LLRs, or None.
        y: the received grids, without the pilot.
        body: the same, as samples.
        equalizer: the LMMSE step on the current channel.
        mean: `[B, K]` of the next linear step's prior, or None for 0.
        variance: of that prior, pooled as `Equalizer.pool` describes.
            `pass_on` may also leave it as `[B, K]`.
        step: counts from 0.
        posterior: the denoiser's latest means and variances, or None before its first call.
        linear: the latest linear step's extrinsic `Evidence`.
        first: that of step 0.
        evidence: `linear` as the denoiser gets it, after the check of its precision.
        misfit: `Evidence.misfit` of `linear`, if this step has needed it.
        amplified: what the detector's `distortion` expects from `posterior`, likewise.
        pairs: with `pair_streams`, what `linear` says of the streams' symbols in one place. The
            first two steps have none, unless they are the last.
    """

    constellation: Constellation
    prior: Tensor | None
    y: Tensor
    body: Tensor
    equalizer: Equalizer
    mean: Tensor | None
    variance: Tensor
    step: int = 0
    posterior: SoftSymbols | None = None
    misfit: Tensor | None = None
    amplified: Amplified | None = None
    pairs: StreamPairs | None = None

    def __post_init__(self) -> None:
        self.linear: Evidence
        self.first: Evidence
        self.evidence: Evidence

    @property
    def leverage(self) -> Tensor | None:
        """That of the channel's estimate on a cell, `[B]`, if the estimator has fitted the data."""
        reception = _reception_of(self)
        if reception is None or reception.estimate is None or reception.estimate.leverage is None:
            return None
        return reception.per_frame(reception.estimate.leverage)


class EPLoop(EqualizingDetector):
    """Expectation propagation as steps to override: the base of `EPDetector` and `NeuralDetector`.

    Each iteration calls `observe`, `equalize`, `denoise` and `pass_on`, which update one `EPState`.
    The last stops after `equalize`, and `llrs` gives the result. As it stands it is classical EP.

    Args:
        iterations: the number of LMMSE steps.
        damping: the weight of the new prior against the last one.
        solver: `"auto"`, `"cg"`, `"banded"`, `"blocks"` or `"dense"`; see `Equalizer`.
        tolerance: where conjugate gradients stop, as a share of the estimate's RMS error.
        cg_steps: the most steps of one solve, or None for as many as `tolerance` needs.
        distortion: what the receiver knows of the transmitter's amplifier.
        pair_streams: with several streams, denoise each symbol jointly with those of the other
            streams in its place. That saves errors and overconfidence where streams overlap.

    Attributes:
        layer_llrs: whether, while it is being trained, it returns the LLRs of every iteration.

    Example:
        >>> import torch, otfs_torch as ot
        >>> class Cautious(ot.EPLoop):
        ...     def equalize(self, state):
        ...         super().equalize(state)
        ...         state.evidence = state.evidence.scaled(0.8)
        >>> link = ot.Link(ot.Grid(16, 8, "cp", 2), detector=Cautious(iterations=4))
        >>> paths, bits = ot.RandomPaths(3, 2, 1).sample(link.grid, 4), torch.randint(2, (4, 256))
        >>> received = ot.DDChannel(link.grid)(link.transmit(bits), paths, 1e-5)
        >>> int(((link.receive(received, paths, 1e-5) > 0) != bits).sum())
        0
    """

    layer_llrs = False
    pair_streams = True  # A pickle of an earlier release has none.

    def __init__(
        self,
        iterations: int = 10,
        damping: float = DEFAULT_DAMPING,
        *,
        solver: str = "auto",
        tolerance: float = DEFAULT_TOLERANCE,
        cg_steps: int | None = None,
        distortion: Distortion | None = None,
        pair_streams: bool = True,
    ) -> None:
        super().__init__(solver, tolerance, cg_steps, distortion)
        self.iterations = check_steps("iterations", iterations)
        self.damping = check_number("damping", damping, positive=True, maximum=1)
        check_type("pair_streams", pair_streams, bool)
        self.pair_streams = pair_streams

    def constructor_arguments(self) -> dict[str, Any]:
        """Records leave `pair_streams` out while it is on."""
        return {"pair_streams": ...} if self.pair_streams else {}

    def detect(
        self,
        y: Tensor,
        operator: LinkOperator,
        constellation: Constellation,
        noise_var: Tensor,
        prior: Tensor | None,
    ) -> Tensor:
        state, layers = self.begin(y, operator, constellation, noise_var, prior), []
        groups = state.equalizer.pool(state.variance.new_ones(1, operator.num_symbols)).shape[-1]
        for step in range(self.iterations):
            state.step = step
            self.observe(state)
            self.equalize(state)
            if step == self.iterations - 1:
                break
            if self.layer_llrs and self.training and torch.is_grad_enabled():
                layers.append(self.llrs(state))
            self.denoise(state)
            self.pass_on(state)
            if state.variance.shape[-1] > groups:
                state.variance = state.equalizer.pooled_prior(state.variance)
        return torch.stack([*layers, self.llrs(state)]) if layers else self.llrs(state)

    def begin(
        self,
        y: Tensor,
        operator: LinkOperator,
        constellation: Constellation,
        noise_var: Tensor,
        prior: Tensor | None,
    ) -> EPState:
        """The state before step 0, from the arguments of `detect`."""
        equalizer = self._equalizer(operator, noise_var)
        mean, variance = self._first_prior(equalizer, constellation, prior)
        body = operator.layout.from_cells(y)
        return EPState(constellation, prior, y, body, equalizer, mean, variance)

    def observe(self, state: EPState) -> None:
        """Estimates the channel anew, if the link's estimator runs at `every_step`.

        It gets the extrinsic `mean` and `variance`, as the linear step does. Posterior symbols
        would confirm the estimate that made them. With several antennas the variance is the error
        of `mean` as `posterior` sees it, since damping leaves EP's own far too large.
        """
        reception = _reception_of(state)
        if reception and reception.estimator and state.step and state.mean is not None:
            reception.amplified = self._expected(state)
            variance = state.variance
            if _at_several_antennas(state) and state.posterior is not None:
                error = power(state.posterior[0] - state.mean) + state.posterior[1]
                variance = state.equalizer.pool(error)
            variance = state.equalizer.spread(variance).expand(state.mean.shape)
            estimate = reception.estimator(reception, (state.mean, variance))
            self.set_problem(state, *reception.problem(estimate))

    def set_problem(
        self, state: EPState, y: Tensor, operator: LinkOperator, noise_var: Tensor
    ) -> None:
        """Go on with another channel or noise variance, such as `PilotReception.problem` gives."""
        state.y, state.body = y, operator.layout.from_cells(y)
        state.equalizer = self._equalizer(operator, noise_var)

    def equalize(self, state: EPState) -> None:
        """The LMMSE step: sets `linear`, `evidence` and `pairs`."""
        start = state.linear.estimate if state.step else None
        linear = self._linear_step(
            state.equalizer, state.body, state.mean, state.variance, start, self._expected(state)
        )
        if (leverage := state.leverage) is not None:
            linear = linear.without_leverage(leverage, state.mean)
            self._measure_noise(state, linear, leverage)
        state.evidence = state.linear = linear
        state.misfit = state.amplified = None
        is_due = state.step >= min(FIRST_PAIRED_STEP, self.iterations - 1)
        if self.pair_streams and is_due and state.equalizer.operator.layout.num_tx > 1:
            state.pairs = StreamPairs(linear, state.mean, state.variance)
        if state.step == 0:
            state.first = state.linear
        elif state.equalizer.solver.pools_rows:
            posterior = state.linear.posterior(state.constellation, state.prior)
            state.misfit = state.linear.misfit(posterior)
            state.evidence = state.linear.checked(state.misfit, state.first)

    def _measure_noise(self, state: EPState, linear: Evidence, leverage: Tensor) -> None:
        reception = _at_several_antennas(state)
        # An amplifier's distortion would count as noise.
        if reception is None or self.distortion is not None or state.step == self.iterations - 1:
            return
        if reception.noise_is_estimated and reception.model.is_superimposed:
            left = linear.noise_left(state.body, state.mean, state.variance, leverage)
            reception.measure_noise(left)

    def _expected(self, state: EPState) -> Amplified | None:
        if state.amplified is None and state.posterior is not None:
            state.amplified = self._amplified(state.equalizer.operator, *state.posterior)
        return state.amplified

    def denoise(self, state: EPState) -> None:
        """Sets `posterior` from `evidence` and the constellation."""
        if state.pairs is None:
            state.posterior = state.evidence.posterior(state.constellation, state.prior)
        else:
            paired = state.pairs.beside(state.evidence, state.prior)
            state.posterior = state.constellation.moments_beside(*paired)

    def pass_on(self, state: EPState) -> None:
        """Sets `mean` and `variance` to the damped extrinsic part of `posterior`."""
        assert state.posterior is not None
        evidence, (mean, variance) = state.evidence, state.posterior
        state.mean, state.variance = evidence.next_prior(
            (state.mean, state.variance),
            mean,
            state.equalizer.pool(variance),
            evidence.in_units(variance),
            (self.damping, self.damping),
        )

    def llrs(self, state: EPState) -> Tensor:
        """The LLRs `[B, K·bits_per_symbol]` after this step's `equalize`."""
        return self._calibrated(self._demapped(state), state)

    def _demapped(self, state: EPState) -> Tensor:
        evidence, leverage = state.evidence, state.leverage
        if leverage is not None:
            posterior = evidence.posterior(state.constellation, state.prior)
            evidence = evidence.unless_lost(state.constellation, state.prior, leverage)
            evidence = evidence.unless_falsely_locked(posterior)
        if state.pairs is not None:
            return state.constellation.llr_beside(*state.pairs.beside(evidence, state.prior))
        return state.constellation.llr_from_evidence(*evidence.natural(), state.prior)

    def _calibrated(self, llr: Tensor, state: EPState, shift: float | Tensor = 0) -> Tensor:
        evidence, constellation = state.evidence, state.constellation
        # Three streams or more can be wrong together in a way that no pair of them shows.
        is_crowded = state.pairs is not None and state.equalizer.operator.layout.num_tx > 2
        is_crowded = is_crowded and self.distortion is None  # Distortion is left over too.
        if state.step == 0 or not (evidence.may_settle_wrongly or is_crowded):
            return llr
        linear = constellation.llr_from_evidence(*state.first.natural(), state.prior)
        if evidence.may_settle_wrongly:
            return mixed_with_linear(llr, linear, shift + evidence.linear_shift)
        with torch.no_grad():
            is_wrong = evidence.is_unexplained(state.body, constellation.soft_symbols(llr)[0])
        return torch.where(is_wrong, mixed_with_linear(llr, linear), llr)

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, damping={self.damping:g}"


def _at_several_antennas(state: EPState) -> AntennaReception | None:
    reception, layout = _reception_of(state), state.equalizer.operator.layout
    is_several = layout.num_rx * layout.num_tx > 1
    return reception if is_several and isinstance(reception, AntennaReception) else None


def _reception_of(state: EPState) -> PilotReception | None:
    operator = state.equalizer.operator
    return operator.reception if isinstance(operator, EstimatedOperator) else None
