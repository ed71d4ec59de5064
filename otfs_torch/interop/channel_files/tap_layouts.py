"""From an array as it was saved to complex taps `[channel, tx, rx, time, lag]`."""

import math
from pathlib import Path

import numpy as np

from otfs_torch._checks import warn
from otfs_torch.interop.channel_files.variables import Array

AXES = ("channel", "rx", "tx", "time", "lag", "frequency", "re_im")
_STANDARD = ("channel", "time", "lag")
_ORDER = ("channel", "tx", "rx", "time", "lag")
# A shorter array is a list of echoes, whose last may well be strong.
_FEWEST_WRAPPED = 16
# Noise rises through this many taps in a row once in 120 times.
_SHORTEST_RISE = 5
# A last tap that is 60 dB down does no harm wherever it lies.
_HARMLESS_SHARE = 1e-6


def standard_layout(array: Array, axes: tuple[str, ...] | None, file: Path) -> Array:
    """`array` as `[channel, tx, rx, time, lag or frequency]`. Axes of one name join in order."""
    shape = list(array.shape)
    if axes is None:
        _check_for_pairs(array, file)
        is_vector = array.ndim == 1 or (array.ndim == 2 and 1 in shape)
        axes = ("lag",) if is_vector else _STANDARD if array.ndim == 3 else ()
    if axes and array.ndim > len(axes):
        # MATLAB gives a vector two axes, and Sionna gives each single antenna one.
        array = np.atleast_1d(array.squeeze())
    elif file.suffix.lower() == ".mat" and set(axes[array.ndim :]) <= {"rx", "tx"}:
        # MATLAB drops a last axis of length 1, which is where its channel models put antennas.
        axes = axes[: array.ndim]
    names = ["lag" if axis == "frequency" else axis for axis in axes]
    repeats = any(names.count(axis) > 1 for axis in ("time", "lag", "re_im"))
    if len(names) != array.ndim or "lag" not in names or repeats:
        raise ValueError(
            f"{file} has shape {shape}, and axes must name each of its axes in order: [time, lag] "
            "for one varying channel, [channel, lag] for constant ones, or [channel, time, lag]. "
            "Antennas are rx and tx, or further channel axes. frequency may replace lag, and re_im "
            f"holds real and imaginary parts; got {list(axes) or None}"
        )
    if "re_im" in names:
        pairs = np.moveaxis(array, names.index("re_im"), 0)
        if len(pairs) != 2 or np.iscomplexobj(pairs):
            raise ValueError(
                f"re_im must name an axis of length 2 in a real array, and {file} has "
                f"{array.dtype} of shape {shape}"
            )
        array = pairs[0] + 1j * pairs[1]
        names.remove("re_im")
    named = list(zip(names, array.shape, strict=True))
    sizes = [math.prod(size for name, size in named if name == axis) for axis in _ORDER]
    order = np.argsort([_ORDER.index(name) for name in names], kind="stable")
    return array.transpose(order).reshape(sizes)


def impulse_response(bins: Array, bin_order: str) -> Array:
    """The taps of `H[k] = Σ_j g[j]·exp(−j2π·kj/K)` along the last axis, still wrapped round."""
    return np.fft.ifft(np.fft.ifftshift(bins, -1) if bin_order == "centered" else bins)


def warn_if_wrapped(taps: Array, file: Path) -> None:
    """An inverse FFT puts a path's early tail at the array's end, rising towards the last tap."""
    profile, count = np.square(np.abs(taps)).mean((0, 1)), taps.shape[-1]
    if count < _FEWEST_WRAPPED or count // 2 <= profile.argmax() < count - 1:
        return
    tail, floor = profile[-max(_SHORTEST_RISE, count // 16) :], np.median(profile[count // 2 :])
    rises_smoothly = (np.diff(tail) > 0).all()
    # Noise or a window leaves only the last few taps above the floor, here by 10 and 5 dB.
    stands_out = tail[-1] > max(tail[-2], 10 * floor) and tail[-2] > max(tail[-3], 3 * floor)
    if (rises_smoothly or stands_out) and tail[-1] > _HARMLESS_SHARE * profile.sum():
        warn(
            f"{file}: the last taps rise towards the end, as early taps do that an inverse FFT has "
            f"wrapped round, and they would act as late echoes. Set early_taps={count // 4} to "
            "move them before lag 0, or early_taps=0 if they are echoes"
        )


def _check_for_pairs(array: Array, file: Path) -> None:
    """Without `axes`, real and imaginary parts would pass for two taps or two channels."""
    if np.iscomplexobj(array) or array.ndim != 3 or 2 not in array.shape:
        return
    parts = ["time", "lag"]
    parts.insert(2 - array.shape[::-1].index(2), "re_im")
    doubt = (
        f"{file} is real and has shape {list(array.shape)}; set axes to [{', '.join(parts)}] if "
        "the axis of length 2 holds real and imaginary parts, or else to [channel, time, lag]"
    )
    if array.shape[-1] == 2 and array.shape[1] > 1:
        raise ValueError(doubt)
    warn(doubt)
