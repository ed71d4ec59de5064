"""What all detectors share: their call, its checks, and the noise floor."""

from typing import Any

from torch import Tensor, nn

from otfs_torch._checks import check_prior, check_type
from otfs_torch.linear.operator import LinkOperator, check_received, floored
from otfs_torch.modem.constellations import Constellation
from otfs_torch.modem.stream_map import StreamMap


def refuse_antennas(detector: nn.Module, operator: LinkOperator) -> None:
    if isinstance(operator.symbols, StreamMap):
        raise ValueError(
            f"{type(detector).__name__} works on one delay-Doppler grid, so it takes no link with "
            "num_tx or num_rx; use LMMSEDetector, EPDetector, MPDetector or NeuralDetector"
        )


class Detector(nn.Module):
    """Finds the bits' LLRs from `y = A·x + w`, where A is a `LinkOperator`.

    A detector of your own subclasses this and defines `detect`, whose arguments have then been
    checked. A `Link` also takes any module or function that is called as `forward` is.

    Attributes:
        overconfident: whether its LLRs are known to be too sure, which a benchmark then leaves
            unremarked.

    Example:
        >>> import torch, otfs_torch as ot
        >>> class Linear(ot.Detector):
        ...     def detect(self, y, operator, constellation, noise_var, prior):
        ...         estimate, error_var = ot.Equalizer(operator, noise_var)(y)
        ...         return constellation.demap(estimate, error_var, prior)
        >>> link = ot.Link(ot.Grid(16, 8, "cp", 2), detector=Linear())
        >>> paths, bits = ot.RandomPaths(3, 2, 1).sample(link.grid, 4), torch.randint(2, (4, 256))
        >>> received = ot.DDChannel(link.grid)(link.transmit(bits), paths, 1e-5)
        >>> int(((link.receive(received, paths, 1e-5) > 0) != bits).sum())
        0
    """

    overconfident = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # Release 0.1 called the method `_detect`, and its subclasses may define or extend that.
        names = {"detect", "_detect"}
        members = next(vars(base) for base in cls.__mro__ if names & vars(base).keys())
        for missing in names - members.keys():
            setattr(cls, missing, members.get("detect") or members["_detect"])

    @property
    def estimates_channel(self) -> bool:
        """Whether it estimates the channel from the pilot itself, in the estimator's place."""
        return False

    def forward(
        self,
        y: Tensor,
        operator: LinkOperator,
        constellation: Constellation,
        noise_var: float | Tensor,
        prior: Tensor | None = None,
    ) -> Tensor:
        """LLRs `[B, K·bits_per_symbol]`, as `log P(1)/P(0)`, of the x in `y = operator(x) + w`.

        Args:
            y: the received grid, `[B, M, N]` for OTFS and `[B, N, M]` for OFDM. With antennas
                their grids lie one below the other, as in `[B, rx·M, N]`.
            operator: the link.
            constellation: the symbols' alphabet.
            noise_var: of one cell of w, a number or `[B]`. Noise more than 60 dB below the
                channel's power (100 dB in double precision) is taken to be at that level.
            prior: LLRs in the shape of the result, which is then a posteriori.
        """
        check_type("operator", operator, LinkOperator)
        check_received(y, operator)
        variance = floored(noise_var, operator)
        shape = (len(y), operator.num_symbols * constellation.bits_per_symbol)
        if prior is not None:
            check_prior(prior, shape)
            prior = prior.to(variance.dtype)
        if not len(y):
            return y.real.new_zeros(shape)
        return self.detect(y, operator, constellation, variance, prior)

    def detect(
        self,
        y: Tensor,
        operator: LinkOperator,
        constellation: Constellation,
        noise_var: Tensor,
        prior: Tensor | None,
    ) -> Tensor:
        """`forward` on at least one frame, with `noise_var` as `[B, 1]` and above 0.

        A detector of L layers may return the LLRs of each, as `[L, B, K·bits_per_symbol]` or as a
        list. `Link.receive` then gives the last, and `Autoencoder` trains on all of them.
        """
        raise NotImplementedError(f"{type(self).__name__} must define detect")

    _detect = detect
