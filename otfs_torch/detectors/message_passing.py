"""Message passing on the sparse link matrix."""

import torch
from torch import Tensor

from otfs_torch._checks import check_count, check_number, check_steps, is_readable, read_interval
from otfs_torch._tensors import power
from otfs_torch.detectors.base import Detector
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.modem.constellations import Constellation

# The stopping rule that `MPDetector` describes. They define the published baseline.
_SURE = 0.99
_NEARLY_DONE = 0.95
_RELAPSE = 0.2


class MPDetector(Detector):
    """Message passing between the received cells and the symbols, on a sparse link matrix.

    Each observation `y_d = A_dc·x_c + ζ_dc` treats all but one of its symbols, and the noise, as
    Gaussian interference ζ. With η the share of symbols whose likeliest point has a probability
    above 0.99, each frame keeps its iterate with the best η, and stops at η = 1, or when the best
    is above 0.95 and η has fallen 0.2 below it. See Raviteja, Phan, Hong and Viterbo, "Interference
    Cancellation and Iterative Detection for Orthogonal Time Frequency Space Modulation".

    It needs rectangular pulses and a sparse matrix: plain OTFS, OFDM, AFDM, OCDM, OTSM with a guard
    on every symbol, a `Waveform` that defines `couplings`, or `NSLPPrecoder` with identity mixing,
    where it works on the spectrum.

    `detector(y, operator, constellation, noise_var, prior=None)` takes the received cells
    `[B, M, N]` (`[B, N, M]` for OFDM) to LLRs `[B, K·bits_per_symbol]`; see `Detector.forward`.

    Args:
        iterations: the most iterations.
        damping: the weight of the new message.
        edges: the entries kept in each row. Fractional Doppler spreads a path over N of them; the
            weakest are dropped and counted as noise.

    Example:
        >>> import torch, otfs_torch as ot
        >>> link = ot.Link(ot.Grid(16, 8, "cp", 2), detector=ot.MPDetector())
        >>> paths = ot.Paths(torch.tensor([1, 0.5j]), torch.tensor([0, 2]), torch.tensor([0, 1.0]))
        >>> bits = torch.randint(2, (4, link.num_bits))
        >>> received = ot.DDChannel(link.grid)(link.transmit(bits), paths, 1e-3)
        >>> int(((link.receive(received, paths, 1e-3) > 0) != bits).sum())
        0
    """

    overconfident = True

    def __init__(self, iterations: int = 50, damping: float = 0.6, edges: int = 32) -> None:
        super().__init__()
        self.iterations = check_steps("iterations", iterations)
        self.damping = check_number("damping", damping, positive=True, maximum=1)
        self.edges = check_count("edges", edges)

    def detect(
        self,
        y: Tensor,
        operator: LinkOperator,
        constellation: Constellation,
        noise_var: Tensor,
        prior: Tensor | None,
    ) -> Tensor:
        state = self._start(y, operator, constellation, noise_var, prior)
        readable = is_readable(y)
        interval = read_interval(y)
        frames = torch.arange(len(y), device=y.device)
        weighted, precision = state["best_weighted"], state["best_precision"]
        for step in range(self.iterations):
            self._iterate(state, constellation, last=step == self.iterations - 1)
            if not readable or step % interval:
                continue
            count = int(state["running"].sum())
            if count == 0:
                break
            # Dropping the finished frames costs a copy, so it waits for a quarter of them.
            if 4 * count <= 3 * len(frames):
                weighted = weighted.index_copy(0, frames, state["best_weighted"])
                precision = precision.index_copy(0, frames, state["best_precision"])
                keep = state["running"][:, 0].nonzero()[:, 0]
                frames, state = frames[keep], {name: part[keep] for name, part in state.items()}
        weighted = weighted.index_copy(0, frames, state["best_weighted"])
        precision = precision.index_copy(0, frames, state["best_precision"])
        return constellation.llr_from_evidence(weighted, precision, prior)

    def _start(
        self,
        y: Tensor,
        operator: LinkOperator,
        constellation: Constellation,
        noise_var: Tensor,
        prior: Tensor | None,
    ) -> dict[str, Tensor]:
        graph = operator.couplings(y, self.edges)
        evidence = y.new_zeros(len(y), operator.num_symbols)
        strength = power(graph.gain)
        state = {
            "y": graph.y.unsqueeze(1),
            "noise": (graph.leftover + noise_var).unsqueeze(1),
            "symbol": graph.symbol.flatten(1),
            "gain": graph.gain,
            "conjugate": graph.gain.conj().resolve_conj(),
            "strength": strength,
            "mean": torch.zeros_like(graph.gain),
            "variance": torch.ones_like(strength),
            "best_weighted": evidence,
            "best_precision": evidence.real.clone(),
            "best_share": torch.full_like(noise_var, -1),
            "running": torch.ones_like(noise_var, dtype=torch.bool),
        }
        if prior is not None:
            by_symbol = prior.unflatten(-1, (operator.num_symbols, -1))
            index = state["symbol"].unsqueeze(-1).expand(-1, -1, by_symbol.shape[-1])
            state["prior"] = prior
            state["edge_prior"] = by_symbol.gather(1, index).view(*strength.shape[:2], -1)
            state["mean"], state["variance"] = constellation.soft_symbols(state["edge_prior"])
        return state

    def _iterate(self, state: dict[str, Tensor], constellation: Constellation, last: bool) -> None:
        # Observations to symbols: what each edge says, with the other edges as interference.
        echo, spread = state["gain"] * state["mean"], state["strength"] * state["variance"]
        others = (spread.sum(1, keepdim=True) - spread).clamp_min(0)
        trust = (others + state["noise"]).reciprocal()
        cleaned = echo + (state["y"] - echo.sum(1, keepdim=True))
        weighted, precision = state["conjugate"] * cleaned * trust, state["strength"] * trust
        symbol = state["symbol"]
        zeros = torch.zeros_like(state["best_weighted"])
        all_weighted = zeros.scatter_add(1, symbol, weighted.flatten(1))
        all_precision = zeros.real.scatter_add(1, symbol, precision.flatten(1))
        self._keep_best(state, constellation, all_weighted, all_precision)
        if last:
            return
        # Symbols to observations. Only two moments of a message are ever used, and both are linear
        # in its probabilities, so damping them equals damping the probabilities.
        mean, variance = constellation.moments_from_evidence(
            all_weighted.gather(1, symbol).view_as(weighted) - weighted,
            all_precision.gather(1, symbol).view_as(precision) - precision,
            state.get("edge_prior"),
        )
        change = mean - state["mean"]
        state["mean"] = torch.add(state["mean"], change, alpha=self.damping)
        mixed = torch.lerp(state["variance"], variance, self.damping)
        state["variance"] = torch.add(mixed, power(change), alpha=self.damping * (1 - self.damping))

    def _keep_best(
        self,
        state: dict[str, Tensor],
        constellation: Constellation,
        weighted: Tensor,
        precision: Tensor,
    ) -> None:
        with torch.no_grad():
            logits = constellation.logits_from_evidence(weighted, precision, state.get("prior"))
            share = (logits.softmax(0).amax(0) > _SURE).to(precision.dtype).mean(-1, keepdim=True)
        best = state["best_share"]
        better = state["running"] & (share > best)
        relapsed = (best > _NEARLY_DONE) & (share < best - _RELAPSE)
        state["best_weighted"] = weighted.where(better, state["best_weighted"])
        state["best_precision"] = precision.where(better, state["best_precision"])
        state["best_share"] = share.where(better, best)
        state["running"] = state["running"] & (share < 1) & ~relapsed

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, damping={self.damping:g}, edges={self.edges}"
