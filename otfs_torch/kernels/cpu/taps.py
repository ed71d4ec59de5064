"""A time-varying filter and its gradient, consecutive samples to a vector."""

from otfs_torch.kernels.cpu.lanes import conj, plus_product
from otfs_torch.kernels.cpu.memory import Array, entries, lane_count
from otfs_torch.kernels.cpu.runs import load, store


def apply_taps(signal: Array, gains: Array, lags: Array, adjoint: bool, result: Array) -> None:
    (rows, length), frames = signal.shape, len(gains)
    # Frame by frame, so that the rows that share their gains find them in the cache.
    for frame in range(frames):
        taps = entries(gains) + frame * len(lags) * length
        for row in range(frame, rows, frames):
            given = entries(signal) + row * length
            for at in range(0, length, lane_count(signal)):
                summed = load(given, length, length)
                for tap in range(len(lags)):
                    gain, source = taps + tap * length, at + (lags[tap] if adjoint else -lags[tap])
                    factor = conj(load(gain, source, length)) if adjoint else load(gain, at, length)
                    summed = plus_product(summed, factor, load(given, source, length))
                store(entries(result) + row * length, at, length, summed)


def correlate(output: Array, signal: Array, lags: Array, frames: int, result: Array) -> None:
    rows, length = signal.shape
    for frame in range(frames):
        for tap in range(len(lags)):
            target = entries(result) + (frame * len(lags) + tap) * length
            for at in range(0, length, lane_count(signal)):
                summed = load(target, length, length)
                for row in range(frame, rows, frames):
                    earlier = load(entries(signal) + row * length, at - lags[tap], length)
                    later = load(entries(output) + row * length, at, length)
                    summed = plus_product(summed, later, conj(earlier))
                store(target, at, length, summed)
