"""The learned detector: expectation propagation, unrolled."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from otfs_torch._checks import check_count, check_number, is_traced, warn
from otfs_torch.detectors.base import floored
from otfs_torch.detectors.distortion import Distortion
from otfs_torch.detectors.ep import DEFAULT_DAMPING
from otfs_torch.detectors.ep_messages import Evidence, hedged
from otfs_torch.detectors.equalizing import EqualizingDetector
from otfs_torch.estimation.reception import ChannelEstimate, SoftSymbols
from otfs_torch.learned.correction import check_width
from otfs_torch.learned.graph import PairGraph, exact_edges, shared_edges
from otfs_torch.learned.refiner import ChannelRefiner
from otfs_torch.learned.steps import StepNetworks, step_features
from otfs_torch.linear.equalizer import DEFAULT_TOLERANCE, Equalizer
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.modem.constellations import Constellation, bit_llrs, moments

_MOST_NEIGHBOURS = 4096
_MOST_ITERATIONS = 1000
_MOST_ROW_DAMPING = 0.9


class NeuralDetector(EqualizingDetector):
    """Unrolled EP with learned parts. Untrained, it equals `EPDetector` of the same settings.

    It is called as every `Detector` is. Its networks see only local, normalised quantities, so one
    set of weights runs on any grid. The parts, by the names that `freeze` takes:

    - `steps`: each step's damping and variances, from the state of the iteration.
    - `graph`: messages between the symbols that the channel couples most strongly.
    - `distortion`: with `LearnedDistortion()`, a time-domain model of the transmitter's distortion.
    - `refiner`: estimates the channel anew from pilot and soft data, unless the channel is given.

    `graph` and `refiner` pass no gradient through their networks' inputs.

    Args:
        iterations: the number of LMMSE steps.
        damping: what the learned damping starts from.
        learn_steps: switches `steps` on.
        graph_neighbours: above 0, switches `graph` on with this many neighbours for each symbol.
            They come from the exact covariance with the dense solver, and from `operator.couplings`
            otherwise.
        refine_channel_at: switches `refiner` on before these steps. They start with step 0, which
            has only the pilot.
        hidden: the width of the networks.
        order: the constellation size that it is trained for. Another one draws a warning.

    The other arguments are those of `LMMSEDetector`.

    Attributes:
        needs_shared_variances: whether `steps` was trained only where symbols share a variance.
            Such steps do harm where each symbol has its own, as with the dense solver or OFDM, so
            there the detector warns and takes EP's steps, unless it is being trained.
            `load_model` and `Autoencoder` set it.
    """

    needs_shared_variances = False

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
    ) -> None:
        super().__init__(solver, tolerance, cg_steps, distortion)
        self.iterations = check_count("iterations", iterations)
        self.damping = check_number("damping", damping, positive=True, maximum=1)
        self.learn_steps = learn_steps
        self.graph_neighbours = check_count("graph_neighbours", graph_neighbours, 0)
        self.hidden = check_width(hidden)
        self.order = None if order is None else check_count("order", order, 2)
        check_number("graph_neighbours", graph_neighbours, maximum=_MOST_NEIGHBOURS)
        check_number("iterations", iterations, maximum=_MOST_ITERATIONS)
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

    def mark_trained_on(self, operator: LinkOperator) -> None:
        """Set `needs_shared_variances` for weights that are trained on links like `operator`."""
        self.needs_shared_variances = self._solver.shares_variances(operator)

    def _steps_for(self, operator: LinkOperator) -> StepNetworks | None:
        steps = self.steps
        if not steps or not self.needs_shared_variances or self._solver.shares_variances(operator):
            return steps
        if self.training and torch.is_grad_enabled() and steps.last.bias.requires_grad:
            self.needs_shared_variances = False
            return steps
        if not is_traced():
            warn(
                "this link is unlike the detector's training: each symbol has a variance of its "
                "own here, as with the dense solver or OFDM, so it takes EP's steps in place of "
                "its learned ones. Fine-tune it on this link"
            )
        return None

    def _detect(
        self,
        y: Tensor,
        operator: LinkOperator,
        constellation: Constellation,
        noise_var: Tensor,
        prior: Tensor | None,
    ) -> Tensor:
        if self.order not in (None, constellation.order) and not is_traced():
            warn(f"this detector was trained for {self.order} points, not {constellation.order}")
        reception, steps = operator._reception, self._steps_for(operator)
        equalizer = Equalizer(self._solver, operator, noise_var)
        mean, variance = self._first_prior(equalizer, constellation, prior)
        estimate: Tensor | None = None
        belief: SoftSymbols | None = None
        channel: ChannelEstimate | None = None
        trust: Tensor | None = None
        shift: float | Tensor = 0
        for step in range(self.iterations):
            if self.refiner and reception is not None and step in self.refine_channel_at:
                channel = self.refiner(reception, channel, belief, step)
                y, operator, total = reception.problem(channel)
                noise_var = floored(total.unsqueeze(-1), operator)
                equalizer = Equalizer(self._solver, operator, noise_var)
            if step == 0 or step in self.refine_channel_at:
                body = operator._front_end.from_cells(y)
            linear = self._equalize(equalizer, body, mean, variance, estimate, belief)
            estimate, is_last = linear.estimate, step == self.iterations - 1
            if step == 0:
                first = linear
            is_checked = step > 0 and equalizer.pools_rows
            evidence, misfit = linear, None
            if is_checked or is_last:
                misfit = linear.misfit(linear.belief(constellation, prior))
                if is_checked:
                    evidence = linear.checked(misfit, first)
                if is_last and steps is not None:
                    factor, shift = steps.finish(step_features(linear, variance, misfit))
                    evidence = evidence.scaled(factor)
            if trust is not None:
                evidence = evidence.scaled(trust)
            logits = None
            if self.graph is not None:
                logits = constellation.logits_from_evidence(*evidence.natural(), prior)
                logits = self._with_graph(logits, linear, (mean, variance), y, constellation, step)
            if is_last:
                break
            if logits is None:
                belief = evidence.belief(constellation, prior)
            else:
                belief = moments(logits, constellation.points(y.dtype, y.device))
            features = []
            if steps is not None:
                misfit = linear.misfit(belief) if misfit is None else misfit
                features = step_features(linear, variance, misfit)
            mean, variance, trust = self._pass_on(evidence, mean, variance, belief, features, step)
        if logits is None:
            llr = constellation.llr_from_evidence(*evidence.natural(), prior)
        else:
            llr = torch.stack(bit_llrs(logits), -1).flatten(-2)
        if self.iterations == 1 or not evidence.needs_hedge:
            return llr
        return hedged(llr, constellation.llr_from_evidence(*first.natural(), prior), shift)

    def _with_graph(
        self,
        logits: Tensor,
        linear: Evidence,
        gaussian: tuple[Tensor | None, Tensor],
        y: Tensor,
        constellation: Constellation,
        step: int,
    ) -> Tensor:
        """`logits` corrected by the graph. `gaussian` is the prior that gave the `linear` step."""
        assert self.graph is not None
        equalizer, estimate = linear.equalizer, linear.estimate
        precision, variance = (
            equalizer.spread(part).expand(estimate.shape)
            for part in (linear.precision, gaussian[1])
        )
        if equalizer.inverse is not None:
            edges = exact_edges(equalizer.inverse, self.graph_neighbours)
        else:
            # E symbols on one observation give each of them E·(E − 1) neighbours in all.
            count = math.ceil(0.5 + math.sqrt(self.graph_neighbours + 0.25))
            graph = equalizer.operator.couplings(y, count)
            edges = shared_edges(graph, variance / (1 + variance * precision), equalizer.noise_var)
        mean = torch.zeros_like(estimate) if gaussian[0] is None else gaussian[0]
        return self.graph(
            logits, edges, (estimate, precision), (mean, variance), constellation, step
        )

    def _pass_on(
        self,
        evidence: Evidence,
        mean: Tensor | None,
        variance: Tensor,
        belief: SoftSymbols,
        features: list[Tensor],
        step: int,
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The next step's prior mean and variance, and a factor on its precision.

        Without `features`, they are EP's.
        """
        doubt, slope = evidence.equalizer.pool(belief[1]), evidence.in_units(belief[1])
        damping: tuple[float | Tensor, float | Tensor] = self.damping, self.damping
        trust = None
        if self.steps is not None and features:
            # Left free, training drives the rows' variances apart, for hardly fewer errors and
            # half as many conjugate-gradient steps again.
            rows = evidence.equalizer.pools_rows
            most = max(self.damping, _MOST_ROW_DAMPING) if rows else 1
            learned = self.steps.update(features, slope, doubt / variance, step, by_frame=rows)
            slope, doubt, trust = slope * learned.slope, doubt * learned.variance, learned.trust
            damping = (
                self.damping * learned.mean_damping,
                (self.damping * learned.variance_damping).clamp_max(most),
            )
        return *evidence.next_prior((mean, variance), belief[0], doubt, slope, damping), trust

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}"
