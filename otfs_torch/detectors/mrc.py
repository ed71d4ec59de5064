"""The maximal-ratio-combining rake."""

import torch
from torch import Tensor

from otfs_torch._checks import check_choice, check_steps
from otfs_torch._tensors import power
from otfs_torch.detectors.base import Detector, refuse_antennas
from otfs_torch.detectors.one_tap import one_tap_estimate
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.modem.constellations import Constellation

# Rows of a group are updated together. Without padding they would all be, and errors multiply.
_FEWEST_GROUPS = 4
# Each group costs a pass through the channel, and more than this save no errors.
_MOST_GROUPS = 16
# A factor on the precision that makes the denoiser a hard decision.
_HARD = 1e4


class MRCDetector(Detector):
    """A rake that combines the echoes of each delay row by maximal-ratio combining.

    It starts from the one-tap equaliser. With g_j the gain of a delay-time sample's echo j, and e_j
    what the decisions so far leave unexplained there, the sample changes by
    `Σ_j conj(g_j)·e_j / (Σ_j |g_j|² + ridge)`, and its row is decided anew. Rows further apart than
    the padding do not meet, so they are updated together. Each frame keeps the sweep that fits it
    best. See Thaj and Viterbo, "Low Complexity Iterative Rake Decision Feedback Equalizer for
    Zero-Padded OTFS Systems", which has no ridge.

    It needs OTFS or OTSM with rectangular pulses and no precoder. It runs on any padding, but
    relies on zero rows: on small cyclic frames LMMSE does better.

    `detector(y, operator, constellation, noise_var, prior=None)` takes the received cells
    `[B, M, N]` to LLRs `[B, K·bits_per_symbol]`; see `Detector.forward`.

    Args:
        iterations: sweeps over the rows.
        feedback: `"hard"` decisions, as in the paper, or `"soft"` ones, which make fewer errors.

    Example:
        >>> import torch, otfs_torch as ot
        >>> link = ot.Link(ot.Grid(16, 8, "zp", 2), detector=ot.MRCDetector())
        >>> paths = ot.Paths(torch.tensor([1, 0.5j]), torch.tensor([0, 2]), torch.tensor([0, 1.5]))
        >>> bits = torch.randint(2, (4, link.num_bits))
        >>> received = ot.DDChannel(link.grid)(link.transmit(bits), paths, 1e-3)
        >>> int(((link.receive(received, paths, 1e-3) > 0) != bits).sum())
        0
    """

    overconfident = True

    def __init__(self, iterations: int = 10, feedback: str = "soft") -> None:
        super().__init__()
        self.iterations = check_steps("iterations", iterations)
        self.feedback = check_choice("feedback", feedback, ("soft", "hard"))

    def detect(
        self,
        y: Tensor,
        operator: LinkOperator,
        constellation: Constellation,
        noise_var: Tensor,
        prior: Tensor | None,
    ) -> Tensor:
        refuse_antennas(self, operator)
        grid, symbols = operator.grid, operator.symbols
        if not symbols.on_delay_rows or symbols.cells is None:
            raise ValueError(
                "MRCDetector combines delay rows, so it needs OTFS without a precoder, or OTSM; "
                "use EPDetector or LMMSEDetector"
            )
        rake = _Rake(y, operator, noise_var)
        row = symbols.cells // grid.num_doppler
        groups = min(grid.num_delay, max(_FEWEST_GROUPS, min(grid.pad_length + 1, _MOST_GROUPS)))
        sharpen = _HARD if self.feedback == "hard" else 1

        def decide(estimate: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
            scaled = None if prior is None else sharpen * prior
            precision = sharpen * precision
            return constellation.moments_from_evidence(estimate * precision, precision, scaled)

        estimate, precision = one_tap_estimate(y, operator, noise_var)
        decided, decided_var = decide(estimate, precision)
        residual = rake.residual(decided)
        best, least = (estimate, precision), torch.full_like(noise_var, torch.inf)
        for _ in range(self.iterations):
            for group in range(groups):
                change, reliability = rake.combine(residual, decided_var)
                turn = row % groups == group
                estimate = (decided + change).where(turn, estimate)
                precision = reliability[:, row].where(turn, precision)
                decided, decided_var = decide(estimate, precision)
                residual = rake.residual(decided)
            misfit = power(residual).mean(-1, keepdim=True) + rake.level * decided_var.mean(
                -1, True
            )
            better, least = misfit < least, torch.minimum(misfit, least)
            best = estimate.where(better, best[0]), precision.where(better, best[1])
        return constellation.llr_from_evidence(best[0] * best[1], best[1], prior)

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, feedback={self.feedback!r}"


class _Rake:
    """Combines the echoes of each delay-time sample."""

    def __init__(self, y: Tensor, operator: LinkOperator, noise_var: Tensor) -> None:
        self._operator, self._noise = operator, noise_var.unsqueeze(-1)
        self._body = operator.layout.from_cells(y)
        taps = operator.taps(y)
        strength = power(taps.gains)
        energy = strength.new_zeros(self._body.shape)
        energy = energy.scatter_add(1, taps.sources.flatten(1), strength.flatten(1))
        self.level = energy.mean(-1, keepdim=True).clamp_min(1e-20)
        self._energy = (energy + 1e-6 * self.level).unflatten(-1, operator.grid.shape[::-1])
        # The share of a sample's echoes that fall on those of other rows.
        shares = strength.mean(-1) / self.level
        self._overlap = (1 - shares.square().sum(-1)).clamp_min(0).view(-1, 1, 1)

    def residual(self, symbols: Tensor) -> Tensor:
        return self._body - self._operator.to_body(symbols)

    def combine(self, residual: Tensor, decided_var: Tensor) -> tuple[Tensor, Tensor]:
        """The change `[B, K]` that `residual` asks of each symbol, and each row's precision."""
        operator, layout, energy = self._operator, self._operator.layout, self._energy
        level = self.level.unsqueeze(-1)
        # Confident wrong decisions show only in the residual.
        excess = (power(residual).mean(-1).view(-1, 1, 1) - self._noise) / level
        error = torch.maximum(decided_var.mean(-1).view(-1, 1, 1), excess).clamp_min(1e-9)
        # The paper divides by each sample's energy. A ridge spares the fades, but one above the
        # mean energy would let the symbols of a row push each other apart.
        ridge = torch.minimum(self._noise / error, level)
        weight = (energy + ridge).reciprocal()
        weight = weight / (weight * energy).mean(1, keepdim=True)
        gain = weight * energy
        clutter = self._overlap * gain.square() + (gain - 1).square()
        variance = (self._noise * weight * gain + error * clutter).mean(1)
        matched = operator.response.adjoint(layout.collect_adjoint(residual))
        matched = layout.send_adjoint(matched) * weight.flatten(1)
        return operator.symbols.adjoint(matched), variance.reciprocal()
