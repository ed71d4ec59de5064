"""A convolutional detector, the usual data-driven baseline."""

import torch
from torch import Tensor, nn

from otfs_torch._checks import check_count, check_memory, check_number
from otfs_torch._tensors import gather, scatter
from otfs_torch.detectors.base import refuse_antennas
from otfs_torch.detectors.equalizing import EqualizingDetector
from otfs_torch.learned.correction import log_feature
from otfs_torch.linear.iterative_solver import DEFAULT_TOLERANCE
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.modem.constellations import Constellation

# Four complex inputs and the precision.
_PLANES = 9
# The most that the network adds to an LLR. Stored models depend on it.
_LLR_RANGE = 8


class CNNDetector(EqualizingDetector):
    """A residual CNN on the delay-Doppler grid, with circular padding.

    The received grid alone cannot tell a CNN the channel. So it also sees the LMMSE estimate with
    its precision and soft symbols, and the matched filter of what those symbols leave unexplained.
    Its outputs a and b correct each LMMSE LLR L to `L·exp(tanh a) + c·tanh b`, where the bound c
    falls at low SNR. It needs OTFS or OTSM without a precoder, and must be trained.

    `detector(y, operator, constellation, noise_var, prior=None)` takes the received cells
    `[B, M, N]` to LLRs `[B, K·bits_per_symbol]`; see `Detector.forward`.

    Args:
        order: the size of the constellation, which must be the link's.
        channels: feature maps in each layer.
        blocks: residual blocks of two 3 × 3 convolutions.

    Example:
        >>> import torch, otfs_torch as ot
        >>> link = ot.Link(ot.Grid(16, 8, "cp", 2), detector=ot.CNNDetector(order=4, channels=8))
        >>> paths = ot.Paths(torch.tensor([1, 0.5j]), torch.tensor([0, 2]), torch.tensor([0, 1.5]))
        >>> bits = torch.randint(2, (4, link.num_bits))
        >>> received = ot.DDChannel(link.grid)(link.transmit(bits), paths, 1e-3)
        >>> int(((link.receive(received, paths, 1e-3) > 0) != bits).sum())
        0
    """

    def __init__(self, order: int = 4, channels: int = 32, blocks: int = 3) -> None:
        super().__init__("auto", DEFAULT_TOLERANCE, None, None)
        self.order = check_count("order", order, 2)
        self.channels = check_count("channels", channels)
        self.blocks = check_count("blocks", blocks)
        check_number("channels", channels, maximum=1024)
        check_number("blocks", blocks, maximum=100)
        weights = 2 * blocks * 9 * channels**2
        check_memory(f"training {weights:,} weights", 16 * weights, "use fewer channels or blocks")
        self.stem = _convolution(_PLANES, channels)
        self.body = nn.ModuleList(
            nn.Sequential(
                nn.SiLU(),
                _convolution(channels, channels),
                nn.SiLU(),
                _convolution(channels, channels),
            )
            for _ in range(blocks)
        )
        self.head = nn.Sequential(nn.SiLU(), nn.Conv2d(channels, 2 * (order.bit_length() - 1), 1))

    def detect(
        self,
        y: Tensor,
        operator: LinkOperator,
        constellation: Constellation,
        noise_var: Tensor,
        prior: Tensor | None,
    ) -> Tensor:
        refuse_antennas(self, operator)
        symbols, grid = operator.symbols, operator.grid
        if not symbols.on_delay_rows or symbols.cells is None:
            raise ValueError(
                "CNNDetector needs OTFS without a precoder, or OTSM; use NeuralDetector"
            )
        if constellation.order != self.order:
            raise ValueError(
                f"this CNNDetector was built for {self.order} points, got {constellation.order}"
            )
        equalizer = self._equalizer(operator, noise_var)
        start = self._first_prior(equalizer, constellation, prior)
        evidence = self._linear_step(equalizer, operator.layout.from_cells(y), *start)
        estimate, precision = evidence.estimate, equalizer.spread(evidence.precision)
        soft, _ = evidence.posterior(constellation, prior)
        level = operator.power().unsqueeze(-1) + noise_var
        unexplained = operator.adjoint(y - operator(soft)) / (level * noise_var).sqrt()
        on_symbols = [_bounded(estimate), soft, _bounded(unexplained)]
        planes = [part for values in on_symbols for part in (values.real, values.imag)]
        planes.append(log_feature(precision).expand(soft.shape))
        received = y.flatten(1) * level.rsqrt()
        inputs = scatter(torch.stack(planes, 1), symbols.cells, grid.num_cells)
        inputs = torch.cat([inputs, torch.stack([received.real, received.imag], 1)], 1)
        features = self.stem(inputs.unflatten(-1, grid.shape).to(self.stem.weight.dtype))
        for block in self.body:
            features = features + block(features)
        outputs = gather(self.head(features).flatten(2).to(noise_var.dtype), symbols.cells)
        shift, scale = (half.mT.flatten(1) for half in outputs.chunk(2, 1))
        llr = constellation.llr_from_evidence(*evidence.natural(), prior)
        # Far below any SNR that it was trained at, the network must not outvote the evidence.
        reach = _LLR_RANGE * precision.mean(-1, keepdim=True).clamp_max(1)
        return llr * scale.tanh().exp() + reach * shift.tanh()


def _convolution(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1, padding_mode="circular")


def _bounded(values: Tensor) -> Tensor:
    return torch.complex(values.real.clamp(-4, 4), values.imag.clamp(-4, 4))
