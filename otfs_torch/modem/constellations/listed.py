"""Constellations that are a fixed list of points: PSK, APSK, and the user's own."""

import cmath
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from otfs_torch._checks import check_count, check_number
from otfs_torch._tensors import constants, real_dtype
from otfs_torch.modem.constellations.base import QAM, Constellation

# The largest QAM's. A detector holds a logit for each point of each symbol.
_MOST_POINTS = 1024
# Points that were typed with two decimals stay below this mean, over their RMS size.
_LARGEST_MEAN = 0.03
# DVB-S2's points by label: the ring, and the angle in degrees.
_DVB_POINTS = {
    16: (
        (1, 45), (1, -45), (1, 135), (1, -135), (1, 15), (1, -15), (1, 165), (1, -165),
        (1, 75), (1, -75), (1, 105), (1, -105), (0, 45), (0, -45), (0, 135), (0, -135),
    ),
    32: (
        (1, 45), (1, 75), (1, -45), (1, -75), (1, 135), (1, 105), (1, -135), (1, -105),
        (2, 22.5), (2, 67.5), (2, -45), (2, -90), (2, 135), (2, 90), (2, -157.5), (2, -112.5),
        (1, 15), (0, 45), (1, -15), (0, -45), (1, 165), (0, 135), (1, -165), (0, -135),
        (2, 0), (2, 45), (2, -22.5), (2, -67.5), (2, 157.5), (2, 112.5), (2, 180), (2, -135),
    ),
}  # fmt: skip
# DVB-S2's radii for code rate 3/4, over the inner one.
_DVB_RATIOS = {16: (2.85,), 32: (2.84, 5.27)}
_GRAY_RINGS = {64: 4, 128: 4, 256: 8}


class _Listed(Constellation):
    """The points are kept as Python numbers, so that no cast of the module rounds them."""

    def __init__(self, points: Sequence[complex]) -> None:
        super().__init__(len(points))
        size = _rms(points)
        self._axes = tuple(axis / size for point in points for axis in (point.real, point.imag))

    def points(
        self, dtype: torch.dtype | None = None, device: torch.device | None = None
    ) -> Tensor:
        like = self.zeros()
        axes = constants(
            self._axes, real_dtype(dtype or like.dtype), torch.device(device or like.device)
        )
        return torch.complex(axes[0::2], axes[1::2])


class PSK(_Listed):
    """Phase-shift keying with Gray labels: `exp(j2π·m/order)` carries the bits of `m XOR ⌊m/2⌋`.

    Bits `[..., K·log2(order)]` become symbols `[..., K]` of energy 1. `PSK(4)` lies on the axes;
    the QPSK of 3GPP is `QAM(4)`.

    Args:
        order: a power of 2, from 2 to 1024.

    Example:
        >>> import torch
        >>> from otfs_torch import PSK
        >>> PSK(8)(torch.tensor([0, 0, 1, 0, 1, 1])).angle().rad2deg()
        tensor([45., 90.])
    """

    def __init__(self, order: int) -> None:
        _check_order("order", check_count("order", order, 2))
        super().__init__([_on_circle(360 * place / order) for place in _gray_places(order)])


class BPSK(PSK):
    """`PSK(2)`: bits `[..., K]` become the symbols `1 − 2·bit`, `[..., K]`.

    Example:
        >>> import torch
        >>> from otfs_torch import BPSK
        >>> BPSK()(torch.tensor([0, 1]))
        tensor([ 1.+0.j, -1.+0.j])
    """

    def __init__(self) -> None:
        super().__init__(2)


class APSK(_Listed):
    """Points on rings, whose peaks are lower than QAM's.

    Bits `[..., K·log2(order)]` become symbols `[..., K]` of mean energy 1. Orders 16 and 32 have
    the rings of 4 + 12 and 4 + 12 + 16 points and the labels of DVB-S2. Orders 64, 128 and 256 have
    R = 4, 4 and 8 rings of P points each, at the angles `2π(m + ½)/P`. Their first bits are the
    Gray code of the ring, and the others that of m.

    Args:
        order: 16, 32, 64, 128 or 256.
        ratios: the radius of each further ring over the innermost. By default they are DVB-S2's for
            code rate 3/4, (2.85) and (2.84, 5.27). From order 64 on, ring r has a radius in
            proportion to `√(−ln(1 − (r + ½)/R))`, as a Gaussian's quantiles do.

    Example:
        >>> from otfs_torch import APSK
        >>> radii = APSK(16, ratios=[3.15]).points().abs()
        >>> round(float(radii.max() / radii.min()), 2)
        3.15
    """

    def __init__(self, order: int, ratios: tuple[float, ...] | None = None) -> None:
        if check_count("order", order) in _DVB_POINTS:
            places, usual = _DVB_POINTS[order], _DVB_RATIOS[order]
        elif order in _GRAY_RINGS:
            places, usual = _gray_rings(order)
        else:
            raise ValueError(f"order must be one of {(*_DVB_POINTS, *_GRAY_RINGS)}, got {order}")
        given = None if ratios is None else tuple(check_number("ratios", one) for one in ratios)
        radii = (1, *(usual if given is None else given))
        if len(radii) != len(usual) + 1 or any(a >= b for a, b in pairwise(radii)):
            raise ValueError(
                f"ratios must list the outer rings of {order}-APSK, rising from above 1, such as "
                f"{[round(ratio, 2) for ratio in usual]}, got {list(radii[1:])}"
            )
        super().__init__([radii[ring] * _on_circle(angle) for ring, angle in places])
        self.ratios = given


class CustomConstellation(_Listed):
    """Points of your own, centred and scaled to a mean energy of 1.

    Bits `[..., K·log2(order)]` become symbols `[..., K]`. The detectors count on a mean of 0, so
    points whose mean is more than 3% of their RMS size are refused.

    Args:
        points: 2, 4, 8 … 1024 distinct points, as a tensor, an array or a list. Each is a number, a
            pair `[I, Q]`, or text such as `"1-3j"`.
        labels: the number that each point carries in binary, the first bit highest. By default
            point i carries i.

    Example:
        >>> import torch
        >>> from otfs_torch import CustomConstellation
        >>> pam = CustomConstellation([-3, -1, 1, 3], labels=[0, 1, 3, 2])
        >>> pam(torch.tensor([1, 0, 0, 1])).real * 5**0.5
        tensor([ 3.0000, -1.0000])
    """

    def __init__(self, points: Any, labels: tuple[int, ...] | None = None) -> None:
        listed = points.tolist() if hasattr(points, "tolist") else points
        if not isinstance(listed, (list, tuple)):
            raise TypeError(f"points must be a list of points in [brackets], got {points!r}")
        values = [_point(index, value) for index, value in enumerate(listed)]
        _check_order("the number of points", len(values))
        if labels is not None:
            values = _by_label(values, labels)
        if len(set(values)) < len(values):
            twice = next(value for value in values if values.count(value) > 1)
            raise ValueError(f"points must be distinct, and {twice:g} is there twice")
        mean = sum(values) / len(values)
        if abs(mean) > _LARGEST_MEAN * _rms(values):
            raise ValueError(
                f"points must have a mean of 0, which the detectors count on, got {mean:.3g}; "
                "subtract it from each"
            )
        super().__init__([value - mean for value in values])
        self._given = [[value.real, value.imag] for value in values]

    def constructor_arguments(self) -> dict[str, Any]:
        """Records hold the points as they were given, as pairs in the order of their labels."""
        return {"points": self._given, "labels": ...}


def usual_constellation(order: int) -> Constellation:
    """What an order alone stands for: BPSK, 8-PSK, 32-APSK, 128-APSK, or else square QAM."""
    if check_count("order", order, 2) == 2:
        return BPSK()
    if order == 8:
        return PSK(8)
    if order in (32, 128):
        return APSK(order)
    if order not in (4, 16, 64, 256, 1024):
        raise ValueError(
            f"order must be a power of 2 up to 256, or 1024, unless a constellation is named, "
            f"got {order}"
        )
    return QAM(order)


def _check_order(name: str, order: int) -> None:
    if not 2 <= order <= _MOST_POINTS or order & (order - 1):
        raise ValueError(f"{name} must be a power of 2 from 2 to {_MOST_POINTS}, got {order}")


def _rms(points: Sequence[complex]) -> float:
    return math.hypot(*map(abs, points)) / math.sqrt(len(points))


def _on_circle(degrees: float) -> complex:
    """Exact on the axes, so that BPSK is real."""
    quarters, rest = divmod(degrees, 90)
    return (1, 1j, -1, -1j)[int(quarters) % 4] * cmath.rect(1, math.radians(rest))


def _gray_places(count: int) -> list[int]:
    """For each label, its place in the Gray code."""
    return sorted(range(count), key=lambda place: place ^ (place >> 1))


def _gray_rings(order: int) -> tuple[tuple[tuple[int, float], ...], tuple[float, ...]]:
    """Each label's ring and angle in degrees, and the outer rings' radii over the innermost."""
    rings = _GRAY_RINGS[order]
    angles = [360 * (place + 0.5) * rings / order for place in _gray_places(order // rings)]
    radii = [math.sqrt(-math.log(1 - (ring + 0.5) / rings)) for ring in range(rings)]
    places = tuple((ring, angle) for ring in _gray_places(rings) for angle in angles)
    return places, tuple(radius / radii[0] for radius in radii[1:])


def _point(index: int, value: Any) -> complex:
    try:
        if isinstance(value, (list, tuple)):
            real, imag = value
            point = complex(float(real), float(imag))
        elif isinstance(value, str):
            # MATLAB writes 1 - 3i, and a paper's table has a longer minus.
            point = complex("".join(value.split()).replace("i", "j").replace("−", "-"))
        else:
            point = complex(value)
    except (TypeError, ValueError, OverflowError):
        point = complex("nan")
    if isinstance(value, bool) or not cmath.isfinite(point):
        raise ValueError(
            f"point {index} must be a finite number, a pair [I, Q] or text such as 1-3j, "
            f"got {value!r}"
        )
    return point


def _by_label(points: list[complex], labels: Any) -> list[complex]:
    listed = labels.tolist() if hasattr(labels, "tolist") else labels
    numbers = [check_count("a label", label, 0) for label in listed]
    if sorted(numbers) != list(range(len(points))):
        raise ValueError(
            f"labels must hold each whole number from 0 to {len(points) - 1} once, got {numbers}"
        )
    return [points[numbers.index(label)] for label in range(len(points))]
