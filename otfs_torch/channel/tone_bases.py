"""The few tones that carry Rayleigh fading, also where each frame has its own Doppler spectrum."""

import math

import torch
from torch import Tensor

from otfs_torch._tensors import phasor

# Interpolation then errs by less than 1e-7, the rounding of single precision. With 4 it does not.
_INTERPOLATION_SPARE = 5


def jakes_nodes(cycles: float, spare: float) -> Tensor:
    """Doppler shifts, as shares of the largest, whose equal tones have the Jakes autocorrelation.

    They are the Gauss-Chebyshev nodes: Q of them match J0(x) to within 2·|J_2Q(x)|, so Gaussian
    gains on them are Rayleigh fading of rank Q. Q is chosen for lags of up to `cycles` periods of
    the largest shift. A `spare` of 2 keeps the error below 2e-3, and 6 below 1e-10.
    """
    return _angles(_node_count(cycles, spare), None).cos()


class SharedTones:
    """Tones that stand for any tone of a `band`, in cycles a sample, during `times` in samples.

    As a function of f, `exp(j2π·f·(t − t_mid))` is interpolated between Chebyshev nodes. The
    tones depend on no draw, so frames of different speeds and shifts can share a batch.

    Attributes:
        count: the number of tones, Q.
    """

    def __init__(self, band: tuple[float, float], times: tuple[float, float]) -> None:
        self._centre, self._reach = sum(band) / 2, (band[1] - band[0]) / 2
        self._middle = sum(times) / 2
        # The rule is asymptotic, and a band of less than one cycle needs a node more.
        self.count = _node_count(self._reach * (times[1] - times[0]), _INTERPOLATION_SPARE) + 1

    def frequencies(self, device: torch.device) -> Tensor:
        """`[Q]`, in cycles a sample."""
        return self._centre + self._reach * _angles(self.count, device).cos()

    def weights(self, frequency: Tensor) -> Tensor:
        """The weights `[..., Q, R]` that sum the Q tones to those of `frequency` `[..., R]`."""
        device = frequency.device
        place = ((frequency - self._centre) / (self._reach or 1)).clamp(-1, 1)
        degree = torch.arange(self.count, dtype=torch.float64, device=device)
        at_nodes = (_angles(self.count, device).unsqueeze(-1) * degree).cos()
        at_places = (degree.unsqueeze(-1) * place.acos().unsqueeze(-2)).cos()
        lagrange = (2 * at_nodes @ at_places - 1) / self.count
        back = phasor(-self._middle * self.frequencies(device), torch.complex128).unsqueeze(-1)
        return lagrange * back * phasor(self._middle * frequency, torch.complex128).unsqueeze(-2)


def _node_count(cycles: float, spare: float) -> int:
    phase = 2 * math.pi * cycles
    return math.ceil(phase / 2 + spare * math.pow(phase, 1 / 3)) + 1


def _angles(count: int, device: torch.device | None) -> Tensor:
    return (torch.arange(count, dtype=torch.float64, device=device) + 0.5) * math.pi / count
