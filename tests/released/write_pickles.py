"""Wrote `pickled_links.pt` in a checkout of commit 0a6b263: whole objects, by `torch.save`."""

import sys

import torch

import otfs_torch as ot
from otfs_torch import experiments, interop


def main(path):
    torch.manual_seed(0)
    cp, rcp, pilot = ot.Grid(10, 4, "cp", 2), ot.Grid(10, 4, "rcp", 2), ot.EmbeddedPilot(2, 1)
    learned = ot.NeuralDetector(
        2,
        hidden=2,
        graph_neighbours=2,
        refine_channel_at=(0, 1),
        distortion=ot.LearnedDistortion(2),
    )
    known = ot.EPDetector(2, solver="cg", distortion=ot.KnownDistortion(ot.RappAmplifier()))
    links = [
        ot.Link(cp, detector=learned, pilot=pilot),
        ot.Link(cp, None, ot.MRCDetector(2), None, pilot, estimator=ot.ThresholdEstimator()),
        ot.Link(
            cp, None, ot.MPDetector(2), None, ot.ScatteredPilot(2, 1, spacing=2), waveform="ofdm"
        ),
        ot.Link(rcp, None, known, ot.NSLPPrecoder(rcp, torch.arange(40) < 28, "learned")),
        ot.Link(cp, detector=ot.CNNDetector(channels=2, blocks=1)),
        ot.Link(cp, ot.TrainableConstellation(4), ot.LMMSEDetector(), trainable_pulses=True),
        ot.Link(cp, detector=ot.OneTapDetector()),
        ot.Link(ot.Grid(2, 2, "cp", 2), detector=ot.MLDetector()),
    ]
    cases = []
    for link in links:
        paths = ot.RandomPaths(2, 2, 1).sample(link.grid, 2)
        with torch.no_grad():
            sent = link.transmit(torch.randint(2, (2, link.num_bits)))
            received = ot.DDChannel(link.grid)(sent, paths, 0.1)
            told = (None if link.pilot else paths), 0.1
            cases.append((link, (received, *told), link.receive(received, *told)))
    scenario = experiments.load_scenario("reference-8x8")
    others = [
        links[0].estimate_channel(cases[0][1][0]),
        experiments.benchmark(scenario, {"EP": ot.EPDetector(2)}, snr_db=[6], frames=8),
        experiments.load_recipe("reference-8x8"),
        experiments.Autoencoder(
            ot.Link(scenario.grid, None, ot.NeuralDetector(2, hidden=2)), scenario
        ),
        interop.LDPCCode(0.5),
        interop.FrameFormat(),
    ]
    torch.save({"links": cases, "others": others}, path)


if __name__ == "__main__":
    main(sys.argv[1])
