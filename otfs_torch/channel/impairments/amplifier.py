"""A power amplifier that compresses large samples, and turns their phase."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from otfs_torch._checks import check_number, check_signal
from otfs_torch._tensors import power
from otfs_torch.channel.ranges import Range, ends, float_range, for_each_frame, shown, varies

# A range of back-offs is averaged over two curves, and one more for each such step. That keeps the
# variance between the curves within 0.1%, which a step of 8 dB does not.
_DB_PER_CURVE = 6
# The same for a range of phases.
_DEGREES_PER_CURVE = 90


class RappAmplifier(nn.Module):
    """A solid-state amplifier on each sample: `a(s) = c·s·exp(jθ) / (1 + (|s|/A)^2p)^(1/2p)`.

    c is set so that a CN(0, 1) input leaves with power 1. The phase follows the modified Rapp
    model, `θ = 2·phase_deg·|s|⁴ / (A⁴ + |s|⁴) − θ₀`. θ₀ takes out the mean turn, as a channel
    estimate would, so that the Bussgang gain is real. The shape is kept.

    Args:
        backoff_db: the saturation power A² over the unit input power. With a range `(low, high)`,
            each frame has a back-off of its own, drawn evenly in dB, and its own c.
        smoothness: p. A large one approaches a hard limiter.
        phase_deg: the AM/PM conversion: how far a sample of amplitude A is turned against a small
            one. It has either sign, up to 90°, and may be a range too.

    Attributes:
        bussgang_gain: g in `a(s) = g·s + d`, where d is uncorrelated with a CN(0, 1) input. For
            a range it is the mean over the frames.
        distortion_power: the power of d, `1 − g²`.

    Example:
        >>> from otfs_torch import RappAmplifier
        >>> amplifier = RappAmplifier(backoff_db=3)
        >>> round(amplifier.bussgang_gain, 2), round(amplifier.distortion_power, 3)
        (0.99, 0.019)
        >>> round(RappAmplifier(backoff_db=3, phase_deg=10).distortion_power, 3)
        0.027
    """

    # Older pickles have none.
    phase_deg: Range = 0.0

    def __init__(
        self, backoff_db: Range = 3.0, smoothness: float = 2.0, phase_deg: Range = 0.0
    ) -> None:
        super().__init__()
        self.backoff_db = float_range("backoff_db", backoff_db, minimum=-30, maximum=100)
        self.smoothness = check_number("smoothness", smoothness, minimum=0.5, maximum=100)
        self.phase_deg = float_range("phase_deg", phase_deg, minimum=-90, maximum=90)
        if self._varies:
            self.bussgang_gain: float = self._sample_ranges()
        else:
            self.bussgang_gain = self._measure_curve()
        self.distortion_power = max(0.0, 1 - self.bussgang_gain**2)

    def constructor_arguments(self) -> dict[str, Any]:
        """Records leave `phase_deg` out while it is 0."""
        return {} if self._turns else {"phase_deg": ...}

    def forward(
        self,
        waveform: Tensor,
        *,
        backoff_db: Tensor | None = None,
        phase_deg: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """`waveform` is `[..., T]`.

        `backoff_db` and `phase_deg` `[...]` give each frame's, in place of a draw.
        """
        check_signal("waveform", waveform, (None,), "samples")
        energy = power(waveform)
        if backoff_db is None and phase_deg is None and not self._varies:
            backoff = ends(self.backoff_db)[0]
            output = waveform * (self._scale * self._compression(energy, backoff))
            if not self._turns:
                return output
            return _turned(
                output, _turn(energy, backoff, ends(self.phase_deg)[0]) - self._mean_turn
            )
        each = for_each_frame("backoff_db", self.backoff_db, backoff_db, waveform, generator)
        real = energy.dtype
        output = waveform * (self._scales(each).to(real) * self._compression(energy, each.to(real)))
        if phase_deg is None and not self._turns:
            return output
        phase = for_each_frame("phase_deg", self.phase_deg, phase_deg, waveform, generator)
        turn = _turn(energy, each.to(real), phase.to(real))
        return _turned(output, turn - self._mean_turns(each, phase).to(real))

    def moments(self, samples: Tensor) -> tuple[Tensor, Tensor | float]:
        """The mean and variance of `a(samples)` over the ranges of the settings, in their shape."""
        if not self._varies:
            return self(samples), 0.0
        mean = square = torch.zeros_like(samples.real)
        energy = power(samples)
        for index, (share, backoff, scale) in enumerate(self._curves):
            gain = scale * self._compression(energy, backoff)
            if self._turns:
                phase, mean_turn = self._phases[index]
                gain = _turned(gain, _turn(energy, backoff, phase) - mean_turn)
            # Relative to the input, so that the variance is no small difference of large numbers.
            excess = gain - 1
            mean, square = mean + share * excess, square + share * _squared(excess)
        return samples * (1 + mean), energy * (square - _squared(mean)).clamp_min(0)

    def hardest(self) -> "RappAmplifier":
        """The amplifier at its lowest back-off and largest turn, where it leaks the most."""
        if not self._varies:
            return self
        phase = max(ends(self.phase_deg), key=abs)
        return RappAmplifier(ends(self.backoff_db)[0], self.smoothness, phase)

    @property
    def _varies(self) -> bool:
        return varies(self.backoff_db) or varies(self.phase_deg)

    @property
    def _turns(self) -> bool:
        return any(ends(self.phase_deg))

    def _measure_curve(self) -> float:
        """Keep c and θ₀ of the one curve, and give its Bussgang gain."""
        backoff, phase = ends(self.backoff_db)[0], ends(self.phase_deg)[0]
        # |s|² is exponential; the rule is a trapezoid in its logarithm.
        energy = np.exp(np.linspace(-25, 4, 4000))
        weights = energy * np.exp(-energy)
        weights /= weights.sum()
        compression = self._compression(torch.from_numpy(energy), backoff).numpy()
        self._scale = 1 / math.sqrt(np.sum(weights * energy * compression**2))
        if self._turns:
            turn = _turn(torch.from_numpy(energy), backoff, phase).numpy()
            compression = compression * np.exp(1j * turn)
        gain = np.sum(weights * energy * compression)
        self._mean_turn = float(np.angle(gain))
        return self._scale * float(abs(gain))

    def _sample_ranges(self) -> float:
        """Keep the curves that stand for the ranges, and give their mean Bussgang gain."""
        # The phase changes more steeply with the back-off than the gain does.
        step = _DB_PER_CURVE / 2 if self._turns else _DB_PER_CURVE
        shares, backoffs, phases = zip(
            *(
                (share * part, backoff, phase)
                for share, backoff in _nodes(self.backoff_db, step)
                for part, phase in _nodes(self.phase_deg, _DEGREES_PER_CURVE)
            ),
            strict=True,
        )
        settings = torch.tensor([backoffs, phases], dtype=torch.float64, device="cpu")[..., None]
        scales, mean_turns = self._scales(settings[0]), self._mean_turns(*settings)
        # Each curve's share of the ranges, its back-off and its c; then its phase and its θ₀.
        self._curves = list(zip(shares, backoffs, scales[:, 0].tolist(), strict=True))
        self._phases = list(zip(phases, mean_turns[:, 0].tolist(), strict=True))
        return float(
            sum(
                share * RappAmplifier(backoff, self.smoothness, phase).bussgang_gain
                for share, backoff, phase in zip(shares, backoffs, phases, strict=True)
            )
        )

    def _gaussian_energies(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """Values of |s|² for a CN(0, 1) input, and their weights up to a factor."""
        # The trapezoid errs by exp(−2π²/(p·step)), so these few nodes give c to 1e-8.
        count = math.ceil(29 * max(4, self.smoothness))
        energy = torch.linspace(-25, 4, count, dtype=torch.float64, device=device).exp()
        return energy, energy * (-energy).exp()

    def _scales(self, backoff_db: Tensor) -> Tensor:
        """c for each of the back-offs `[..., 1]`."""
        energy, weights = self._gaussian_energies(backoff_db.device)
        output = weights * energy * self._compression(energy, backoff_db).square()
        return (output.sum(-1, keepdim=True) / weights.sum()).rsqrt()

    def _mean_turns(self, backoff_db: Tensor, phase_deg: Tensor) -> Tensor:
        """θ₀ for each of the settings `[..., 1]`."""
        energy, weights = self._gaussian_energies(backoff_db.device)
        output = weights * energy * self._compression(energy, backoff_db)
        return _turned(output, _turn(energy, backoff_db, phase_deg)).sum(-1, keepdim=True).angle()

    def _compression(self, energy: Tensor, backoff_db: float | Tensor) -> Tensor:
        drive = _log_drive(energy, backoff_db) * self.smoothness
        return (nn.functional.softplus(drive, threshold=40) / (-2 * self.smoothness)).exp()

    def extra_repr(self) -> str:
        phase = f", phase_deg={shown(self.phase_deg)}" if self._turns else ""
        return f"backoff_db={shown(self.backoff_db)}, smoothness={self.smoothness:g}{phase}"


def _log_drive(energy: Tensor, backoff_db: float | Tensor) -> Tensor:
    """log(|s|²/A²). In logarithms, a high power of a large sample cannot overflow."""
    return (energy * 10 ** (-backoff_db / 10)).clamp_min(1e-30).log()


def _turn(energy: Tensor, backoff_db: float | Tensor, phase_deg: float | Tensor) -> Tensor:
    """θ + θ₀, in radians."""
    return (2 * _log_drive(energy, backoff_db)).sigmoid() * (phase_deg * (math.pi / 90))


def _turned(values: Tensor, angle: Tensor) -> Tensor:
    return values * torch.complex(angle.cos(), angle.sin())


def _squared(values: Tensor) -> Tensor:
    return power(values) if values.is_complex() else values.square()


def _nodes(setting: Range, step: float) -> list[tuple[float, float]]:
    """The shares and values of a Gauss-Legendre rule for the mean over a range."""
    low, high = ends(setting)
    if low == high:
        return [(1.0, low)]
    nodes, weights = np.polynomial.legendre.leggauss(2 + math.ceil((high - low) / step))
    values = low + (high - low) * (nodes + 1) / 2
    return list(zip((weights / 2).tolist(), values.tolist(), strict=True))
