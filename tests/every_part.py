"""One small instance of every layer and of every kind of link, for the contract tests."""

import torch
from explicit_sums import perturbed
from own_blocks import Chirps, Layered, Overlaid, ScaledPrior

import otfs_torch as ot
from otfs_torch import spectrum

CP, RCP, ZP = (ot.Grid(10, 4, padding, 2) for padding in ("cp", "rcp", "zp"))
MASK = torch.fft.fftfreq(40).abs() < 0.35
PILOT = ot.EmbeddedPilot(2, 1)
MODEL = ot.RandomPaths(2, 2, 1)
CG = {"solver": "cg", "cg_steps": 2}


class Apply(torch.nn.Module):
    """A module called through a function, so that every layer takes just tensors."""

    def __init__(self, part, call):
        super().__init__()
        self.part, self.call = part, call

    def forward(self, *tensors):
        return self.call(self.part, *tensors)


def complex_inputs(*shapes):
    return [torch.randn(3, *shape, dtype=torch.complex64) for shape in shapes]


def _precoder(precoder):
    both_ways = Apply(precoder, lambda part, x: part.adjoint(part(x) ** 2))
    return both_ways, complex_inputs((precoder.num_symbols,))


def _spread(spreading="frequency"):
    return ot.SpreadPrecoder(RCP, MASK, taper_db=3, reserved=2, trainable=True, spreading=spreading)


def _paths(delay, roll_off=0.0):
    def call(layer, waveform, noise, gain, delay, doppler):
        return layer(waveform, ot.Paths(gain, delay, doppler, roll_off), 0.1, noise=noise)

    inputs = [*complex_inputs((48,), (48,), (2,)), delay, torch.rand(3, 2)]
    return Apply(ot.DDChannel(CP), call), inputs


def _taps(call, *shapes):
    layer = Apply(ot.DDChannel(CP, check_values=False), lambda part, s, *rest: part(s, call(*rest)))
    return layer, complex_inputs((48,), *shapes)


def _low_rank(lags):
    return _taps(
        lambda w, basis: ot.LowRankTaps(w, basis.view(-1, 2, 48)[0], -1), (2, lags), (2, 48)
    )


def _mapper(constellation):
    def call(part, bits, noise):
        return part.demap(part(bits) + noise, 0.5)

    return Apply(constellation, call), [torch.randint(2, (3, 8)).float(), *complex_inputs((2,))]


LAYERS = {
    "ISFFT": lambda: (ot.ISFFT(), complex_inputs((10, 4))),
    "SFFT": lambda: (ot.SFFT(), complex_inputs((4, 10))),
    "Heisenberg": lambda: (ot.Heisenberg(CP, "raised-cosine", True), complex_inputs((4, 10))),
    "Wigner": lambda: (ot.Wigner(CP, "raised-cosine", True), complex_inputs((48,))),
    "Modulator": lambda: (ot.Modulator(RCP, "raised-cosine"), complex_inputs((10, 4))),
    "Demodulator": lambda: (ot.Demodulator(ZP), complex_inputs((40,))),
    "QAM": lambda: _mapper(ot.QAM(16)),
    "TrainableConstellation": lambda: _mapper(ot.TrainableConstellation(16)),
    "APSK": lambda: _mapper(ot.APSK(16)),
    "CustomConstellation": lambda: _mapper(ot.CustomConstellation(ot.PSK(16).points())),
    "raised-cosine paths": lambda: _paths(2 * torch.rand(3, 2), 0.25),
    "RappAmplifier, a range": lambda: (
        Apply(ot.RappAmplifier((1, 6)), lambda part, s, each: part(s, backoff_db=each)),
        [*complex_inputs((48,)), 1 + 5 * torch.rand(3)],
    ),
    "whole paths": lambda: _paths(torch.randint(3, (3, 2))),
    "fractional paths": lambda: _paths(2 * torch.rand(3, 2)),
    "taps": lambda: _taps(lambda taps: ot.Taps(taps, -1), (48, 3)),
    "low-rank taps": lambda: _low_rank(3),
    "long low-rank taps": lambda: _low_rank(40),
    "RappAmplifier": lambda: (ot.RappAmplifier(), complex_inputs((48,))),
    "RappAmplifier, AM/PM": lambda: (
        Apply(ot.RappAmplifier(phase_deg=(0, 20)), lambda part, s, each: part(s, phase_deg=each)),
        [*complex_inputs((48,)), 20 * torch.rand(3)],
    ),
    "IQImbalance": lambda: (
        Apply(ot.IQImbalance((-1, 1), 5), lambda part, s, each: part(s, gain_db=each)),
        [*complex_inputs((48,)), torch.rand(3)],
    ),
    "ImpulsiveNoise": lambda: (
        Apply(ot.ImpulsiveNoise(0.1, 10), lambda part, s, drawn: part(s, impulses=drawn)),
        complex_inputs((48,), (48,)),
    ),
    "ADC": lambda: (
        Apply(ot.ADC((2, 4)), lambda part, s, each: part(s, bits=each)),
        [*complex_inputs((48,)), torch.arange(2, 5)],
    ),
    "CarrierOffset": lambda: (ot.CarrierOffset(CP), [*complex_inputs((48,)), 99 * torch.rand(3)]),
    "PhaseNoise": lambda: (
        Apply(ot.PhaseNoise(CP, 100), lambda part, s, steps: part(s, steps=steps)),
        [*complex_inputs((48,)), torch.randn(3, 48)],
    ),
    **{
        f"NSLP {mixing}": lambda mixing=mixing: _precoder(ot.NSLPPrecoder(RCP, MASK, mixing))
        for mixing in ("identity", "dft", "learned", "systematic")
    },
    "SpreadPrecoder": lambda: _precoder(_spread()),
    "SpreadPrecoder, time-frequency": lambda: _precoder(_spread("time-frequency")),
    "DAC": lambda: (spectrum.DAC("sinc", 2, 4), complex_inputs((48,))),
    "SubcarrierPrecoder": lambda: _precoder(ot.SubcarrierPrecoder(CP, torch.arange(10) < 7)),
}


def _behind(precoder, pilot=None, **parts):
    return ot.Link(precoder.grid, None, ot.EPDetector(2, **CG), precoder, pilot, **parts)


def _estimating(estimator, pilot=PILOT, **parts):
    return ot.Link(CP, None, ot.LMMSEDetector(), None, pilot, estimator=estimator, **parts)


LINKS = {
    "LMMSE dense": lambda: ot.Link(CP, ot.QAM(16), ot.LMMSEDetector()),
    "LMMSE blocks": lambda: ot.Link(ZP, detector=ot.LMMSEDetector(solver="blocks", cg_steps=2)),
    "LMMSE cg": lambda: ot.Link(ZP, detector=ot.LMMSEDetector(**CG)),
    "EP": lambda: ot.Link(
        CP, ot.TrainableConstellation(4), ot.EPDetector(2, **CG), trainable_pulses=True
    ),
    "EP, amplifier": lambda: ot.Link(
        CP, detector=ot.EPDetector(2, distortion=ot.KnownDistortion(ot.RappAmplifier()))
    ),
    "EP, BPSK": lambda: ot.Link(CP, ot.BPSK(), ot.EPDetector(2, **CG)),
    "MP": lambda: ot.Link(RCP, detector=ot.MPDetector(2)),
    "MRC": lambda: ot.Link(ZP, detector=ot.MRCDetector(1)),
    "one-tap": lambda: ot.Link(RCP, detector=ot.OneTapDetector()),
    "ML": lambda: ot.Link(ot.Grid(2, 2, "cp", 2), detector=ot.MLDetector()),
    "neural": lambda: ot.Link(CP, detector=ot.NeuralDetector(2, **CG)),
    "neural, every part": lambda: ot.Link(
        CP,
        detector=ot.NeuralDetector(
            2, graph_neighbours=3, refine_channel_at=(0, 1), distortion=ot.LearnedDistortion()
        ),
        pilot=PILOT,
    ),
    "adaptive EP": lambda: ot.Link(CP, ot.QAM(16), ot.AdaptiveEPDetector(2), pilot=PILOT),
    "adaptive neural": lambda: ot.Link(ZP, detector=ot.AdaptiveNeuralDetector(2, hidden=4, **CG)),
    "CNN": lambda: ot.Link(CP, detector=ot.CNNDetector(channels=4, blocks=1)),
    "OFDM": lambda: ot.Link(CP, detector=ot.EPDetector(2, **CG), waveform="ofdm"),
    "OFDM, MP": lambda: ot.Link(CP, detector=ot.MPDetector(2), waveform="ofdm"),
    "AFDM": lambda: ot.Link(RCP, None, ot.EPDetector(2, **CG), waveform=ot.AFDM(1, trainable=True)),
    "AFDM, pilot": lambda: ot.Link(RCP, None, ot.MPDetector(2), None, PILOT, waveform="afdm"),
    "OCDM": lambda: ot.Link(RCP, detector=ot.LMMSEDetector(**CG), waveform="ocdm"),
    "OTSM": lambda: ot.Link(ZP, detector=ot.EPDetector(2, **CG), waveform="otsm"),
    "DFT-s-OFDM": lambda: _behind(
        ot.SubcarrierPrecoder(CP, torch.arange(10) < 8), waveform="dft-s-ofdm"
    ),
    "data-aided": lambda: _estimating(ot.LMMSEEstimator(1, sparse_doppler=True)),
    "threshold": lambda: _estimating(ot.ThresholdEstimator()),
    "scattered": lambda: _estimating(None, ot.ScatteredPilot(2, 1, spacing=2), waveform="ofdm"),
    "NSLP identity": lambda: _behind(ot.NSLPPrecoder(RCP, MASK)),
    "NSLP learned": lambda: _behind(ot.NSLPPrecoder(RCP, MASK, "learned")),
    "spread": lambda: _behind(_spread()),
    "water-filling": lambda: _behind(ot.WaterFillingPrecoder(RCP, MASK, 10)),
    "joint": lambda: _behind(
        ot.NSLPPrecoder(RCP, MASK, "dft"), ot.SuperimposedPilot(1, 0.5, early_taps=1)
    ),
    "neural estimator": lambda: _behind(
        _spread("time-frequency"),
        ot.SuperimposedPilot(2, 1, trainable=True),
        estimator=ot.NeuralEstimator(),
    ),
    "embedded pilot under a mask": lambda: _behind(
        ot.SubcarrierPrecoder(CP, torch.arange(10) < 8), PILOT, estimator=ot.JointEstimator()
    ),
    "neural, three streams": lambda: ot.Link(
        CP, detector=ot.NeuralDetector(2, learn_streams=True, **CG), num_tx=3, num_rx=2
    ),
    "two streams, banded": lambda: ot.Link(
        ZP, detector=ot.EPDetector(2, solver="banded"), num_tx=2, num_rx=2
    ),
    "two streams, joint": lambda: _behind(
        ot.NSLPPrecoder(RCP, MASK, "dft"), ot.SuperimposedPilot(1, 0.5), num_tx=2, num_rx=2
    ),
    "a user's blocks": lambda: ot.Link(
        RCP, None, Layered(), None, Overlaid(RCP), estimator=ScaledPrior(), waveform=Chirps()
    ),
}


def _whole_link(link):
    def call(link, bits, noise, gain, delay, doppler):
        paths = ot.Paths(gain, delay, doppler)
        paths = ot.MIMOChannel(paths) if link.num_tx else paths
        received = channel(link.transmit(bits, paths), paths, 0.1, noise=noise)
        return link.receive(received) if link.pilot else link.receive(received, paths, 0.1)

    channel, antennas = ot.DDChannel(link.grid), {"num_tx": link.num_tx, "num_rx": link.num_rx}
    paths = (
        MODEL.sample_mimo(link.grid, 3, **antennas) if link.num_tx else MODEL.sample(link.grid, 3)
    )
    noise = complex_inputs((*paths.tensors()["gain"].shape[1:-2], link.grid.num_samples))
    bits = torch.randint(2, (3, link.num_bits)).float()
    return Apply(link, call), [bits, *noise, *paths.tensors().values()]


PARTS = LAYERS | {
    f"link: {name}": lambda b=build: _whole_link(b()) for name, build in LINKS.items()
}


def build(name):
    """A module and its inputs, which all have a batch axis of 3. Zero weights are moved off 0."""
    module, inputs = PARTS[name]()
    return perturbed(module, 0.01), inputs
