"""A graph network between the symbols that the channel couples most strongly."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from otfs_torch._checks import check_memory
from otfs_torch._tensors import power
from otfs_torch.learned.correction import Correction, factor, log_feature
from otfs_torch.linear.couplings import Couplings
from otfs_torch.modem.constellations import Constellation

# A message is divided by 1 − |correlation|². Stored models depend on this cap.
_STRONGEST_CORRELATION = 0.995
# Bounds a message, so that one sure neighbour cannot outvote all else. Stored models depend on it.
_MESSAGE_RANGE = 30


@dataclass(frozen=True, eq=False)
class Edges:
    """P directed pairs of symbols in each frame, and the correlation of their errors: `[B, P]`."""

    source: Tensor
    target: Tensor
    correlation: Tensor


def exact_edges(covariance: Tensor, count: int) -> Edges:
    """Each symbol's `count` most correlated others, from a posterior `covariance` `[B, K, K]`."""
    frames, size, _ = covariance.shape
    scale = covariance.diagonal(dim1=-2, dim2=-1).real.rsqrt()
    with torch.no_grad():
        strength = power(covariance) * scale.square().unsqueeze(1)
        strength = strength.masked_fill(torch.eye(size, dtype=torch.bool, device=scale.device), -1)
        source = strength.topk(min(count, size - 1), -1).indices
    target = torch.arange(size, device=scale.device).repeat_interleave(source.shape[-1])
    entries = (covariance.gather(-1, source) * scale.unsqueeze(-1)).flatten(1).conj()
    source = source.flatten(1)
    return Edges(source, target.expand(frames, -1), entries * scale.gather(1, source))


def shared_edges(graph: Couplings, error_var: Tensor, noise_var: Tensor) -> Edges:
    """The pairs that share an observation, with the correlation that it alone would cause."""
    count = graph.symbol.shape[1]
    deviation = error_var.sqrt().gather(1, graph.symbol.flatten(1)).view(graph.symbol.shape)
    scaled = graph.gain * deviation
    scaled = scaled * (noise_var + power(scaled).sum(1)).rsqrt().unsqueeze(1)
    pairs = [(i, j) for i in range(count) for j in range(count) if i != j] or [(0, 0)]
    source, target = (list(ends) for ends in zip(*pairs, strict=True))
    correlation = -scaled[:, source].conj() * scaled[:, target] * (count > 1)
    ends = graph.symbol[:, source].flatten(1), graph.symbol[:, target].flatten(1)
    return Edges(*ends, correlation.flatten(1))


class PairGraph(nn.Module):
    """Corrects each symbol's logits with messages from its neighbours.

    EP sees the other symbols as Gaussian. A message undoes that for one neighbour: for each point
    that the target could be, it asks how near the neighbour would then lie to a point of its own
    (the pair correction of Cseke and Heskes, "Approximate Marginals in Latent Gaussian Models").
    Plain sums of such messages count evidence twice, so networks weight each edge and each node.
    """

    def __init__(self, hidden: int, stages: int) -> None:
        super().__init__()
        self.edge = Correction(8, hidden, 1, stages)
        self.node = Correction(5, hidden, 2, stages)

    def forward(
        self,
        logits: Tensor,
        edges: Edges,
        evidence: tuple[Tensor, Tensor],
        prior: tuple[Tensor, Tensor],
        constellation: Constellation,
        stage: int,
    ) -> Tensor:
        """`logits` `[order, B, K]` corrected. `evidence` and `prior` are EP's, each `[B, K]`."""
        check_memory(
            f"graph messages for {len(logits)} points on {edges.source.numel():,} edges",
            16 * len(logits) ** 2 * edges.source.numel(),
            "use a smaller batch, or no graph",
        )
        strength = power(edges.correlation)
        limit = (_STRONGEST_CORRELATION / strength.clamp_min(_STRONGEST_CORRELATION)).sqrt()
        strength = strength * limit.square()
        messages = _messages(
            edges, edges.correlation * limit, strength, evidence, prior, constellation
        )

        def total(values: Tensor) -> Tensor:
            zeros = values.new_zeros(*values.shape[:-1], logits.shape[-1])
            return zeros.scatter_add(-1, edges.target.expand(values.shape), values)

        with torch.no_grad():
            posterior = logits.softmax(0)
            uncertainty = log_feature(1.001 - posterior.amax(0)) + 1
            trust = log_feature(evidence[1]) - 0.5
            crowding = total(strength)
            at_target = posterior.gather(-1, edges.target.expand(messages.shape))
            dissent = (-(at_target * messages).sum(0)).log1p()
            of_source = [uncertainty, trust, log_feature(evidence[1] * prior[1])]
            features = [3 * strength - 1, dissent, (-messages.amin(0)).log1p() - 1]
            features += [values.gather(1, edges.source) for values in of_source]
            features += [values.gather(1, edges.target) for values in (uncertainty, crowding - 1)]
        (weight,) = self.edge(features, stage)
        # A weight below 0 or above 1 makes the iteration chaotic.
        weight = weight.tanh()
        correction = total(weight.where(weight >= 0, weight / 10) * messages)
        with torch.no_grad():
            shift = ((logits + correction).softmax(0) - posterior).abs().sum(0)
            features = [uncertainty, trust, crowding - 1, total(dissent).log1p(), shift]
        own, others = self.node(features, stage)
        return factor(own, reach=1) * logits + factor(others, reach=0.5) * correction


def _messages(
    edges: Edges,
    correlation: Tensor,
    strength: Tensor,
    evidence: tuple[Tensor, Tensor],
    prior: tuple[Tensor, Tensor],
    constellation: Constellation,
) -> Tensor:
    """The log-likelihood `[order, B, P]` that each source gives each point of its target."""
    (estimate, precision), (prior_mean, prior_var) = evidence, prior
    variance = prior_var / (1 + prior_var * precision)
    mean = prior_mean + variance * precision * (estimate - prior_mean)
    own_mean, own_var = mean.gather(1, edges.source), variance.gather(1, edges.source)
    slope = correlation * (own_var / variance.gather(1, edges.target)).sqrt()
    points = constellation.points(mean.dtype, mean.device).view(-1, 1, 1)
    move = slope * (points - mean.gather(1, edges.target))
    # The source's evidence once the target is fixed, written so that no large terms cancel.
    sharpening = strength / (own_var * (1 - strength))
    tight = sharpening + 1 / own_var
    weighted = (estimate * precision).gather(1, edges.source) + sharpening * own_mean + tight * move
    logits = constellation.logits_from_evidence(
        weighted, precision.gather(1, edges.source) + sharpening
    )
    messages = logits.logsumexp(0) - tight * (power(move) + 2 * (own_mean.conj() * move).real)
    messages = messages - messages.amax(0)
    return _MESSAGE_RANGE * (messages / _MESSAGE_RANGE).tanh()
