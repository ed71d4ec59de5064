"""Sums over the times of a time-frequency plane, consecutive frequencies to a vector."""

from otfs_torch.kernels.cpu.memory import Array, entries, lane_count
from otfs_torch.kernels.cpu.runs import load, store


def fading_sums(snr: Array, variance: Array, explained: Array, rest: Array) -> None:
    frames, times, size = snr.shape
    for frame in range(frames):
        plane, row = entries(snr) + frame * times * size, frame * size
        for at in range(0, size, lane_count(snr)):
            prior = load(entries(variance) + row, at, size)
            above = below = load(plane, size, size)
            for time in range(times):
                level = load(plane + time * size, at, size)
                share = 1 / (1 + prior * level)
                above, below = above + level * share, below + share
            store(entries(explained) + row, at, size, above)
            store(entries(rest) + row, at, size, below)


def fading_sums_backward(
    snr: Array,
    variance: Array,
    of_explained: Array,
    of_rest: Array,
    for_snr: bool,
    of_snr: Array,
    of_variance: Array,
) -> None:
    frames, times, size = snr.shape
    for frame in range(frames):
        plane, row = frame * times * size, frame * size
        for at in range(0, size, lane_count(snr)):
            prior = load(entries(variance) + row, at, size)
            above = load(entries(of_explained) + row, at, size)
            below = load(entries(of_rest) + row, at, size)
            summed = load(entries(snr), size, size)
            for start in range(plane, plane + times * size, size):
                level = load(entries(snr) + start, at, size)
                share = 1 / (1 + prior * level)
                summed -= (level * share) * (above * level + below) * share
                if for_snr:
                    store(
                        entries(of_snr) + start, at, size, share * share * (above - below * prior)
                    )
            store(entries(of_variance) + row, at, size, summed)
