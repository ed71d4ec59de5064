"""The learned detector: expectation propagation, unrolled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from otfs_torch._checks import check_count, check_number, check_type, is_traced, warn
from otfs_torch.detectors.distortion import Distortion
from otfs_torch.detectors.ep_loop import DEFAULT_DAMPING, EPLoop, EPState
from otfs_torch.estimation.reception import ChannelEstimate, EstimatedOperator
from otfs_torch.learned.correction import Packed, check_width
from otfs_torch.learned.graph import PairGraph, exact_edges, shared_edges
from otfs_torch.learned.refiner import ChannelRefiner
from otfs_torch.learned.steps import (
    MOST_ITERATIONS,
    Factors,
    StepNetworks,
    denoised,
    learned_prior,
    progress,
    step_features,
)
from otfs_torch.learned.streams import StreamNetworks
from otfs_torch.linear.dense_solver import DenseSolver
from otfs_torch.linear.iterative_solver import DEFAULT_TOLERANCE
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.linear.solver_choice import choose_solver
from otfs_torch.modem.constellations import Constellation, SoftSymbols, bit_llrs, moments

# Refuses a mistyped setting before its memory is allocated.
_MOST_NEIGHBOURS = 4096


@dataclass(eq=False)
class _State(EPState):
    """`trust` is a factor on the next step's precision, and `logits` are the graph's."""

    steps: StepNetworks | None = None
    streams: StreamNetworks | None = None
    packed: Packed | None = None
    channel: ChannelEstimate | None = None
    trust: Tensor | None = None
    logits: Tensor | None = None
    shift: float | Tensor = 0


class NeuralDetector(EPLoop):
    """Unrolled EP with learned parts. Untrained, it equals `EPDetector` of the same settings.

    An LMMSE step gives `r = x + CN(0, τ)`, and a denoiser the posterior mean μ and variance v. With
    `α = v/τ`, the next step has the prior mean `(μ − α·r) / (1 − α)` and variance `v / (1 − α)`,
    both damped. The networks see only local, normalised quantities, so one set of weights runs on
    any grid. The parts, by the names that a recipe's `freeze` takes:

    - `steps`: factors on each step's α, v, τ and damping, from the state of the iteration.
    - `graph`: messages between the symbols that the channel couples most strongly.
    - `distortion`: with `LearnedDistortion()`, a time-domain model of the transmitter's distortion.
    - `refiner`: estimates the channel anew from pilot and soft data, unless the channel is given.
    - `streams`: with several streams, the weights of their pairs, and factors for each of them.

    It works on any link, but `refiner` needs a pilot, and `graph` needs the dense solver or a link
    that `MPDetector` takes. Those two pass no gradient through their networks' inputs, and the
    refiner's estimate passes one to the transmitter only if the pilot learns.

    `detector(y, operator, constellation, noise_var, prior=None)` takes the received cells
    `[B, M, N]` (`[B, N, M]` for OFDM) to LLRs `[B, K·bits_per_symbol]`; see `Detector.forward`.

    Args:
        iterations: the number of LMMSE steps.
        damping: what the learned damping starts from.
        learn_steps: switches `steps` on.
        graph_neighbours: above 0, switches `graph` on with this many neighbours for each symbol.
            They come from the exact covariance with the dense solver, and from `operator.couplings`
            otherwise.
        refine_channel_at: switches `refiner` on before these steps. They start with step 0, which
            has only the pilot.
        distortion: a `Distortion`, which says what is known of the transmitter's amplifier.
        hidden: the width of the networks.
        order: the constellation size that it is trained for. Another one draws a warning.
        solver: `"auto"`, `"cg"`, `"blocks"` or `"dense"`, which `Equalizer` describes.
        tolerance: where conjugate gradients stop, as a share of the estimate's RMS error.
        cg_steps: the most steps of one solve, or None for as many as `tolerance` needs.
        layer_llrs: while it is being trained, return the LLRs of every iteration as `[L, B, bits]`,
            so that the loss supervises each.
        pair_streams: with several streams, denoise each symbol jointly with those of the other
            streams in its place. That saves errors and overconfidence where streams overlap.
        learn_streams: switches `streams` on. It needs `pair_streams`.

    Attributes:
        needs_shared_variances: whether `steps` was trained only where symbols share a variance.
            Such steps do harm where each symbol has its own, as with the dense solver or OFDM, so
            there the detector warns and takes EP's steps, unless it is being trained.
            `load_model` and `Autoencoder` set it.

    Example:
        >>> import torch, otfs_torch as ot
        >>> link = ot.Link(ot.Grid(16, 8, "cp", 2), detector=ot.NeuralDetector(iterations=3))
        >>> paths = ot.Paths(torch.tensor([1, 0.5j]), torch.tensor([0, 2]), torch.tensor([0, 1.5]))
        >>> received = ot.DDChannel(link.grid)(link.transmit(torch.zeros(4, 256)), paths, 0.1)
        >>> classical = ot.Link(link.grid, detector=ot.EPDetector(iterations=3))
        >>> llr, ep_llr = (each.receive(received, paths, 0.1) for each in (link, classical))
        >>> torch.allclose(llr, ep_llr, atol=0.01), llr.requires_grad
        (True, True)
    """

    needs_shared_variances = False
    learn_streams = False  # A pickle of an earlier release has none.

    def __init__(
        self,
        iterations: int = 10,
        damping: float = DEFAULT_DAMPING,
        *,
        learn_steps: bool = True,
        graph_neighbours: int = 0,
        refine_channel_at: Sequence[int] = (),
        distortion: Distortion | None = None,
        hidden: int = 16,
        order: int | None = None,
        solver: str = "auto",
        tolerance: float = DEFAULT_TOLERANCE,
        cg_steps: int | None = None,
        layer_llrs: bool = False,
        pair_streams: bool = True,
        learn_streams: bool = False,
    ) -> None:
        check_number("iterations", check_count("iterations", iterations), maximum=MOST_ITERATIONS)
        super().__init__(
            iterations,
            damping,
            solver=solver,
            tolerance=tolerance,
            cg_steps=cg_steps,
            distortion=distortion,
            pair_streams=pair_streams,
        )
        check_type("layer_llrs", layer_llrs, bool)
        self.layer_llrs = layer_llrs
        self.learn_steps = learn_steps
        self.graph_neighbours = check_count("graph_neighbours", graph_neighbours, 0)
        self.hidden = check_width(hidden)
        self.order = None if order is None else check_count("order", order, 2)
        check_number("graph_neighbours", graph_neighbours, maximum=_MOST_NEIGHBOURS)
        for step in refine_channel_at:
            check_count("a step in refine_channel_at", step, 0)
            check_number("a step in refine_channel_at", step, maximum=iterations - 1)
        self.refine_channel_at = tuple(sorted(set(refine_channel_at)))
        if refine_channel_at and self.refine_channel_at[0]:
            raise ValueError(
                f"refine_channel_at must include step 0, got {list(refine_channel_at)}"
            )
        self.steps = StepNetworks(hidden, iterations) if learn_steps else None
        self.graph = PairGraph(hidden, iterations) if graph_neighbours else None
        self.refiner = ChannelRefiner(hidden, self.refine_channel_at) if refine_channel_at else None
        check_type("learn_streams", learn_streams, bool)
        if learn_streams and not pair_streams:
            raise ValueError("learn_streams weighs the streams' pairs, so it needs pair_streams")
        self.learn_streams = learn_streams
        self.streams = StreamNetworks(hidden, iterations) if learn_streams else None

    @property
    def estimates_channel(self) -> bool:
        return self.refiner is not None

    def constructor_arguments(self) -> dict[str, Any]:
        """Leaves out the switches that stored runs lack, so that they resume, while unused."""
        unused = {name: ... for name in ("layer_llrs", "learn_streams") if not getattr(self, name)}
        return super().constructor_arguments() | unused

    def mark_trained_on(self, operator: LinkOperator) -> None:
        """Set `needs_shared_variances` for weights that are trained on links like `operator`."""
        self.needs_shared_variances = self._shares_variances(operator)

    def _shares_variances(self, operator: LinkOperator) -> bool:
        is_dense = choose_solver(self.solver, operator) is DenseSolver
        return operator.symbols.shares_variances and not is_dense

    def _steps_for(
        self, operator: LinkOperator
    ) -> tuple[StepNetworks | None, StreamNetworks | None]:
        """`steps` and `streams`, or neither where they would do harm."""
        parts = self.steps, self.streams if self.learn_streams else None
        if not any(parts) or not self.needs_shared_variances or self._shares_variances(operator):
            return parts
        learns = any(w.requires_grad for part in parts if part for w in part.parameters())
        if self.training and torch.is_grad_enabled() and learns:
            self.needs_shared_variances = False
            return parts
        if not is_traced():
            warn(
                "this link is unlike the detector's training: each symbol has a variance of its "
                "own here, as with the dense solver or OFDM, so it takes EP's steps in place of "
                "its learned ones. Fine-tune it on this link"
            )
        return None, None

    def begin(
        self,
        y: Tensor,
        operator: LinkOperator,
        constellation: Constellation,
        noise_var: Tensor,
        prior: Tensor | None,
    ) -> EPState:
        if self.order not in (None, constellation.order) and not is_traced():
            warn(f"this detector was trained for {self.order} points, not {constellation.order}")
        state = super().begin(y, operator, constellation, noise_var, prior)
        known = state.body, state.equalizer, state.mean, state.variance
        steps, streams = self._steps_for(operator)
        packed = None if steps is None else steps.pack()
        return _State(constellation, prior, y, *known, steps=steps, streams=streams, packed=packed)

    def observe(self, state: EPState) -> None:
        assert isinstance(state, _State)
        operator, is_due = state.equalizer.operator, state.step in self.refine_channel_at
        if self.refiner is None:
            super().observe(state)
        elif is_due and isinstance(operator, EstimatedOperator):
            reception = operator.reception
            state.channel = self.refiner(reception, state.channel, state.posterior, state.step)
            self.set_problem(state, *reception.problem(state.channel))

    def equalize(self, state: EPState) -> None:
        assert isinstance(state, _State)
        super().equalize(state)
        if state.steps is not None and state.step == self.iterations - 1:
            factor, state.shift = state.steps.finish(self._features(state, None))
            state.evidence = state.evidence.scaled(factor)
        if state.trust is not None:
            state.evidence = state.evidence.scaled(state.trust)
        if state.streams is not None and state.pairs is not None:
            own = state.streams.weigh(state.pairs, self._features(state, None), state.step)
            state.evidence = state.evidence.scaled(own)
        if self.graph is not None:
            state.logits = self._graph_logits(state)

    def denoise(self, state: EPState) -> None:
        assert isinstance(state, _State)
        if state.logits is None:
            super().denoise(state)
        else:
            points = state.constellation.points(state.y.dtype, state.y.device)
            state.posterior = moments(state.logits, points)

    def pass_on(self, state: EPState) -> None:
        assert isinstance(state, _State)
        streams = None if state.pairs is None else state.streams
        if (state.steps is None and streams is None) or state.posterior is None:
            super().pass_on(state)
            return
        (variance, slope), rows = denoised(state), state.equalizer.solver.pools_rows
        features = self._features(state, state.posterior, progress(variance, state.variance))
        found = []
        if state.steps is not None:
            found.append(state.steps.update(features, slope, state.step, rows, state.packed))
        if streams is not None and state.pairs is not None:
            found.append(streams.update(state.pairs, features, slope, state.step))
        learned = found[0] if len(found) == 1 else Factors(*map(torch.mul, *found))
        after = learned_prior(state, variance, slope, learned, self.damping)
        (state.mean, state.variance), state.trust = after, learned.trust

    def llrs(self, state: EPState) -> Tensor:
        assert isinstance(state, _State)
        if state.logits is None:
            llr = self._demapped(state)
        else:
            llr = torch.stack(bit_llrs(state.logits), -1).flatten(-2)
        return self._calibrated(llr, state, state.shift)

    def _features(
        self, state: EPState, posterior: SoftSymbols | None, *ratios: Tensor
    ) -> list[Tensor]:
        linear, misfit = state.linear, state.misfit
        if misfit is None:
            misfit = linear.misfit(posterior or linear.posterior(state.constellation, state.prior))
        return step_features(linear, state.variance, misfit, *ratios)

    def _graph_logits(self, state: EPState) -> Tensor:
        assert self.graph is not None
        equalizer, constellation = state.equalizer, state.constellation
        estimate = state.linear.estimate
        if state.pairs is None:
            logits = constellation.logits_from_evidence(*state.evidence.natural(), state.prior)
        else:
            logits = constellation.logits_beside(*state.pairs.beside(state.evidence, state.prior))
        precision, variance = (
            equalizer.spread(part).expand(estimate.shape)
            for part in (state.linear.precision, state.variance)
        )
        if (covariance := equalizer.solver.covariance) is not None:
            edges = exact_edges(covariance, self.graph_neighbours)
        else:
            # E symbols on one observation give each of them E·(E − 1) neighbours in all.
            count = math.ceil(0.5 + math.sqrt(self.graph_neighbours + 0.25))
            graph = equalizer.operator.couplings(state.y, count)
            edges = shared_edges(graph, variance / (1 + variance * precision), equalizer.noise_var)
        mean = torch.zeros_like(estimate) if state.mean is None else state.mean
        return self.graph(
            logits, edges, (estimate, precision), (mean, variance), constellation, state.step
        )

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}"
