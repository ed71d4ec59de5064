"""The default receivers on seeded random links, against a dense solve in double precision.

    python -m benchmarks.random_links --links 200 [--first 0] [--models]

Each link draws its padding, grid, QAM, SNR, precoder and channel. The default LMMSE must make the
exact solve's errors, and EP and the shipped receivers must not be clearly worse than that, unless
they warn or refuse. Every line that fails is marked, and the exit code is then 1.
"""

import argparse
import math
import random
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

import otfs_torch as ot
from otfs_torch.experiments import Frames, Scenario

MODELS = (
    "paths-32x16", "amplifier-32x16", "pilot-32x16", "notch-32x16", "reference-8x8",
    "reference-8x8-cnn", "general",
)  # fmt: skip
_SHAPES = ((8, 8), (16, 8), (12, 14), (16, 16), (32, 8), (24, 12), (64, 6), (32, 16))
_PRECODERS = {
    "cp": ("none", "none", "ofdm", "subcarriers", "pulses"),
    "rcp": ("none", "none", "identity", "dft", "spread"),
    "zp": ("none",),
}
_SYMBOLS = 8192
# The share by which LMMSE may pass the exact solve's errors, and the others may pass LMMSE's.
_SOLVER_SLACK, _DETECTOR_SLACK = 0.1, 0.25


@dataclass(frozen=True)
class Case:
    """One random link, without its detector."""

    seed: int
    grid: ot.Grid
    channel: ot.ChannelModel
    precoder: str
    order: int
    snr_db: float
    amplifier: ot.RappAmplifier | None = None

    def link(self, detector: torch.nn.Module) -> ot.Link:
        grid = self.grid
        size = grid.num_delay if grid.padding == "cp" else grid.num_cells
        mask = torch.fft.fftfreq(size).abs() < 0.4
        parts = {
            "none": dict,
            "ofdm": lambda: {"waveform": "ofdm"},
            "pulses": lambda: {"transmit_pulse": "raised-cosine"},
            "subcarriers": lambda: {"precoder": ot.SubcarrierPrecoder(grid, mask)},
            "identity": lambda: {"precoder": ot.NSLPPrecoder(grid, mask)},
            "dft": lambda: {"precoder": ot.NSLPPrecoder(grid, mask, "dft")},
            "spread": lambda: {"precoder": ot.SpreadPrecoder(grid, mask, taper_db=3)},
        }
        return ot.Link(grid, ot.QAM(self.order), detector, **parts[self.precoder]())

    def __str__(self) -> str:
        grid = self.grid
        return (
            f"{self.seed}: {grid.num_delay} × {grid.num_doppler} {grid.padding} {grid.pad_length}, "
            f"{self.precoder}, {type(self.channel).__name__}, {self.order}-QAM, {self.snr_db:g} dB"
        )


@dataclass(frozen=True)
class Verdict:
    """A receiver's bit errors beside the exact LMMSE solve's, and what it said, if anything."""

    case: Case
    name: str
    errors: int
    exact: int
    holds: bool
    said: str = ""


def draw_case(seed: int) -> Case:
    rng = random.Random(seed)
    shape, padding = rng.choice(_SHAPES), rng.choice(["cp", "cp", "rcp", "rcp", "zp"])
    grid = ot.Grid(*shape, padding, rng.randint(2, min(6, shape[0] // 3)))
    paths = rng.randint(2, grid.pad_length + 1), grid.pad_length, rng.uniform(0, shape[1] / 4)
    spread, speed = grid.pad_length / grid.sample_rate / 9, rng.choice([30, 120, 500])
    channel = rng.choice(
        [
            ot.RandomPaths(*paths),
            ot.RandomPaths(*paths),
            ot.RandomPaths(*paths, fractional_delay=True),
            ot.FadingChannel("TDL-C", speed, delay_spread=spread),
        ]
    )
    order = rng.choice([4, 16, 64, 256, 1024])
    # From where a tenth of the bits are wrong to where only the deepest fades make errors.
    snr_db = min(60, round(10 * math.log10(order) + rng.uniform(2, 36)))
    return Case(seed, grid, channel, rng.choice(_PRECODERS[padding]), order, snr_db)


@torch.no_grad()
def check(seed: int, models: tuple[str, ...] = ()) -> Iterator[Verdict]:
    """LMMSE and EP on the link `seed`, then each model's detector there with its own QAM."""
    case = draw_case(seed)
    rivals = {case: {"LMMSE": ot.LMMSEDetector(), "EP": ot.EPDetector()}}
    amplifier = ot.RappAmplifier()
    for name in models:
        model = ot.load_model(name)
        order, behind = model.constellation.order, model.detector.distortion is not None
        snr_db = case.snr_db + round(10 * math.log10(order / case.order))
        own = replace(case, order=order, snr_db=snr_db, amplifier=amplifier if behind else None)
        rivals.setdefault(own, {})[name] = model.detector
    for case, detectors in rivals.items():
        plain = case.link(ot.LMMSEDetector())
        scenario = Scenario(case.grid, case.channel, amplifier=case.amplifier)
        frames = scenario.draw(
            _SYMBOLS // plain.num_symbols, plain.num_bits, case.snr_db, seed=seed
        )
        received = scenario.propagate(plain.transmit(frames.bits), frames)
        exact = _errors(exact_lmmse(plain, received, frames), frames)
        for name, detector in detectors.items():
            yield _judge(case, name, detector, received, frames, exact)


def exact_lmmse(link: ot.Link, received: Tensor, frames: Frames) -> Tensor:
    """LLRs from the unbiased `(AᴴA + σ²I)⁻¹·Aᴴ·y`, by a dense inverse in double precision."""
    matrix = link.operator(frames.channel, torch.complex128).to_dense()
    demodulator = ot.Wigner if link.waveform == "ofdm" else ot.Demodulator
    y = demodulator(link.grid)(received.cdouble()).flatten(1).unsqueeze(-1)
    noise_var = frames.noise_var.double().unsqueeze(-1)
    ridge = torch.diag_embed(noise_var.expand(-1, link.num_symbols))
    inverse = torch.linalg.inv(matrix.mH @ matrix + ridge)
    gain = 1 - noise_var * inverse.diagonal(dim1=1, dim2=2).real
    return link.constellation.demap((inverse @ (matrix.mH @ y))[..., 0] / gain, 1 / gain - 1)


def _judge(
    case: Case,
    name: str,
    detector: torch.nn.Module,
    received: Tensor,
    frames: Frames,
    exact: Tensor,
) -> Verdict:
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            llr = case.link(detector).receive(received, frames.channel, frames.noise_var)
        except ValueError as error:
            return Verdict(case, name, 0, int(exact.sum()), name in MODELS, f"refused: {error}")
    said = "; ".join(str(w.message) for w in caught if "simulated" not in str(w.message))
    excess = _errors(llr, frames) - exact
    slack = _SOLVER_SLACK if name == "LMMSE" else _DETECTOR_SLACK
    # Two solves of one system differ by single bits, and two detectors by whole bursts.
    chance = 3 + (0 if name == "LMMSE" else 2 * float(excess.square().sum().sqrt()))
    holds = float(excess.sum()) <= slack * float(exact.sum()) + chance
    errors = int((excess + exact).sum())
    return Verdict(
        case, name, errors, int(exact.sum()), holds or (bool(said) and name in MODELS), said
    )


def _errors(llr: Tensor, frames: Frames) -> Tensor:
    """Bit errors `[B]`. An LLR that is NaN is one."""
    return (((llr > 0) != frames.bits) | llr.isnan()).sum(-1).double()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first link's seed")
    parser.add_argument("--models", action="store_true", help="also run the shipped receivers")
    args = parser.parse_args()
    failed = 0
    for seed in range(args.first, args.first + args.links):
        for verdict in check(seed, MODELS if args.models else ()):
            failed += not verdict.holds
            mark = "" if verdict.holds else " FAILS"
            counts = f"{verdict.errors} errors, exact LMMSE {verdict.exact}{mark}"
            print(f"{verdict.case} | {verdict.name} | {counts} | {verdict.said[:50]}", flush=True)
    print(f"{failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    raise SystemExit(main())
