"""Prints the CPU seconds of one iteration of whatshow's MP, for each line read from stdin.

It runs in that package's own environment, and calls only what its README describes.
"""

import sys
import time

import numpy as np
from whatshow_phy_mod_otfs import OTFS, OTFSDetector, OTFSResGrid  # type: ignore[import-not-found]


def main() -> None:
    rng, noise_var = np.random.default_rng(0), 0.5
    points = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / np.sqrt(2)
    gains = (rng.normal(size=4) + 1j * rng.normal(size=4)) / np.sqrt(8)
    places = np.arange(4)
    sent = OTFSResGrid(64, 16)
    sent.setPulse2Recta()
    sent.map(rng.choice(points, 64 * 16))
    link = OTFS()
    link.modulate(sent)
    link.setChannel(gains, places, places)
    link.passChannel(noise_var)
    received = link.demodulate()

    def seconds(iterations: int) -> float:
        detector = OTFSDetector(points)
        detector.useMPBase(n_ite=iterations)
        start = time.process_time()
        detector.detect(received, gains, places, places, noise_var)
        return time.process_time() - start

    for _ in sys.stdin:
        print((seconds(3) - seconds(1)) / 2, flush=True)


if __name__ == "__main__":
    main()
