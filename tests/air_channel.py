"""A radio channel in NumPy that shares no code with the library."""

import numpy as np


def over_the_air(
    samples, paths, *, start=0, offset=0.0, snr_db=None, drift=0.0, leakage_db=None, seed=0
):
    """`paths` are (gain, delay in samples, Doppler in cycles a sample). The SNR is as received.

    The transmitter adds a carrier of `leakage_db` over its signal while it is on.
    """
    rng = np.random.default_rng(seed)
    active = np.mean(np.abs(samples) ** 2) * sum(abs(gain) ** 2 for gain, _, _ in paths)
    if leakage_db is not None:
        samples = samples + carrier(samples, leakage_db)
    sent = np.concatenate([np.zeros(start), samples, np.zeros(64)])
    time, frequency = np.arange(len(sent)), np.fft.fftfreq(len(sent))
    received = np.zeros(len(sent), complex)
    for gain, delay, doppler in paths:
        echo = np.fft.ifft(np.fft.fft(sent) * np.exp(-2j * np.pi * frequency * delay))
        received += gain * echo * np.exp(2j * np.pi * (doppler + offset) * time)
    if drift:
        received = resampled(received, time * (1 + drift))
    if snr_db is not None:
        noise = rng.normal(size=len(time)) + 1j * rng.normal(size=len(time))
        received += noise * np.sqrt(active * 10 ** (-snr_db / 10) / 2)
    return received


def carrier(samples, level_db):
    """A constant of `level_db` over the signal's power, from its first sample to its last."""
    on = np.zeros(len(samples), bool)
    on[np.flatnonzero(samples)[0] : np.flatnonzero(samples)[-1] + 1] = True
    return on * np.exp(1j) * np.sqrt(np.mean(np.abs(samples[on]) ** 2) * 10 ** (level_db / 10))


def resampled(samples, times):
    nearest, result = np.round(times).astype(int), np.zeros(len(times), complex)
    for shift in range(-40, 41):
        index = nearest + shift
        inside = (index >= 0) & (index < len(samples))
        result += inside * samples[index % len(samples)] * np.sinc(times - index)
    return result
