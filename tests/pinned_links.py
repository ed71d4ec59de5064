"""Links whose LLRs and gradients are pinned, so that a change of structure can be shown harmless.

After a change that is meant to move them, `python tests/pinned_links.py` writes the pins anew.
"""

import warnings
import zlib
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch

import otfs_torch as ot
from otfs_torch.linear.banded_solver import LONGEST_DELAY, BandedSolver

PINS = Path(__file__).parent / "released" / "pins.npz"
CP, RCP, ZP = (ot.Grid(24, 8, padding, 3) for padding in ("cp", "rcp", "zp"))
SMALL = ot.Grid(8, 6, "cp", 3)
MASK = torch.fft.fftfreq(192).abs() < 0.4
PILOT = ot.EmbeddedPilot(3, 1.5)
_KEPT = 96


class Interleaved(ot.Precoder):
    """A user's precoder whose symbols each keep to one OFDM symbol."""

    def __init__(self, grid):
        super().__init__(grid, grid.num_cells)

    def forward(self, symbols):
        return torch.fft.fft(symbols.unflatten(-1, self.grid.shape), norm="ortho")

    def adjoint(self, dd):
        return torch.fft.ifft(dd, norm="ortho").flatten(-2)


def case(grid, detector, snr_db=14, order=16, **parts):
    """How to build a link, and its SNR. Parts that are functions are called for each build."""

    def build():
        made = {name: part() if callable(part) else part for name, part in parts.items()}
        return _with_seeded_weights(ot.Link(grid, ot.QAM(order), detector(), **made))

    return build, snr_db


EP = partial(ot.EPDetector, 4)
NEURAL = partial(ot.NeuralDetector, 4)
_FRAMES = {"cp": (CP, "otfs"), "rcp": (RCP, "otfs"), "zp": (ZP, "otfs"), "ofdm": (CP, "ofdm")}
_PRECODERS = {
    **{
        f"NSLP {mixing}": partial(ot.NSLPPrecoder, RCP, MASK, mixing)
        for mixing in ("identity", "dft", "learned", "systematic")
    },
    "spread": partial(ot.SpreadPrecoder, RCP, MASK, taper_db=3, trainable=True),
    "water-filling": partial(ot.WaterFillingPrecoder, RCP, MASK, 14),
    "a user's": partial(Interleaved, RCP),
}
_SUBCARRIERS = partial(ot.SubcarrierPrecoder, CP, torch.arange(24) < 20)
_SCRAMBLED = partial(ot.SpreadPrecoder, RCP, MASK, spreading="time-frequency")
_OVERLAID = partial(ot.SuperimposedPilot, 3, 1.5, power=0.2)
_AMPLIFIER = ot.RappAmplifier(3)
CASES = {
    **{
        f"{name}, {frame}, {solver}": case(grid, partial(kind, solver=solver), waveform=waveform)
        for name, kind in {"LMMSE": ot.LMMSEDetector, "EP": EP}.items()
        for frame, (grid, waveform) in _FRAMES.items()
        for solver in ("cg", "blocks", "dense")
    },
    **{
        f"{name}, {frame}": case(grid, kind, snr_db, order, waveform=waveform)
        for name, kind, snr_db, order in [
            ("EP at 36 dB", EP, 36, 256),
            ("EP at 26 dB", EP, 26, 64),
            ("neural", NEURAL, 14, 16),
            ("MP", partial(ot.MPDetector, 4), 10, 4),
            ("one-tap", ot.OneTapDetector, 14, 16),
        ]
        for frame, (grid, waveform) in _FRAMES.items()
        if (kind, frame) != (EP, "rcp")
    },
    # Longer solves at these SNRs turn one CPU's rounding into another result.
    "EP at 36 dB, rcp, 10 solver steps": case(RCP, partial(EP, cg_steps=10), 36, 256),
    "EP at 26 dB, rcp, 10 solver steps": case(RCP, partial(EP, cg_steps=10), 26, 64),
    **{f"EP behind {name}": case(RCP, EP, precoder=make) for name, make in _PRECODERS.items()},
    **{
        f"EP behind subcarriers, {waveform}": case(CP, EP, precoder=_SUBCARRIERS, waveform=waveform)
        for waveform in ("otfs", "ofdm")
    },
    **{f"EP on {name}": case(CP, EP, waveform=name) for name in ("otsm", "dft-s-ofdm")},
    **{f"EP on {name}": case(RCP, EP, waveform=name) for name in ("ocdm", "afdm")},
    "blind, AFDM": case(RCP, EP, 18, pilot=PILOT, waveform=partial(ot.AFDM, 1.5)),
    "MP behind NSLP": case(RCP, partial(ot.MPDetector, 4), precoder=_PRECODERS["NSLP identity"]),
    "one-tap behind NSLP": case(RCP, ot.OneTapDetector, precoder=_PRECODERS["NSLP identity"]),
    "MRC": case(ZP, partial(ot.MRCDetector, 2)),
    "ML": case(ot.Grid(3, 2, "cp", 3), ot.MLDetector, 8, 4),
    "EP, small": case(SMALL, EP),
    "EP with a prior": case(CP, EP),
    "LMMSE with a prior": case(SMALL, ot.LMMSEDetector),
    "EP, shaped pulses": case(CP, EP, transmit_pulse="raised-cosine", trainable_pulses=True),
    "EP, Bussgang": case(CP, partial(EP, distortion=ot.BussgangDistortion(_AMPLIFIER))),
    "EP, known amplifier": case(CP, partial(EP, distortion=ot.KnownDistortion(_AMPLIFIER))),
    "neural, graph": case(CP, partial(NEURAL, graph_neighbours=3), 10, 4),
    "neural, small graph": case(SMALL, partial(NEURAL, graph_neighbours=3), 10, 4),
    "blind": case(CP, EP, 18, pilot=PILOT),
    "blind, zero rows": case(ZP, EP, 18, pilot=PILOT),
    "blind, shaped pulses": case(CP, EP, 18, pilot=PILOT, receive_pulse="raised-cosine"),
    "blind, reduced guard": case(CP, EP, 18, pilot=ot.EmbeddedPilot(3, 1, 1, guard="reduced")),
    "blind, data-aided": case(
        CP, EP, 18, pilot=PILOT, estimator=lambda: ot.LMMSEEstimator(1, True)
    ),
    "blind, threshold": case(CP, EP, 18, pilot=PILOT, estimator=ot.ThresholdEstimator),
    "blind, refiner": case(CP, partial(NEURAL, refine_channel_at=(0, 2)), 18, pilot=PILOT),
    "blind, OFDM": case(CP, EP, 18, pilot=ot.ScatteredPilot(3, 1.5), waveform="ofdm"),
    "joint": case(RCP, EP, 14, 4, pilot=_OVERLAID, precoder=_SCRAMBLED),
    "joint, 16-QAM": case(CP, partial(ot.EPDetector, 8), 20, pilot=_OVERLAID),
    "joint, fractional delays": case(ZP, EP, 14, 4, pilot=partial(ot.SuperimposedPilot, 6, 1, 2)),
    "joint, not locked": case(RCP, EP, 14, 4, pilot=partial(_OVERLAID, power=0.01)),
    "joint, learned": case(
        RCP,
        NEURAL,
        14,
        4,
        pilot=partial(ot.SuperimposedPilot, 3, 1.5, trainable=True),
        estimator=ot.NeuralEstimator,
    ),
    "joint, embedded pilot under a mask": case(
        CP, EP, 18, pilot=PILOT, precoder=_SUBCARRIERS, estimator=ot.JointEstimator
    ),
    "adaptive EP, faults": case(CP, partial(ot.AdaptiveEPDetector, 4), 24),
    "adaptive EP, weak faults": case(RCP, partial(ot.AdaptiveEPDetector, 4), 14),
    "adaptive neural, faults": case(ZP, partial(ot.AdaptiveNeuralDetector, 3, hidden=4), 20),
    "pilot and true channel": case(CP, EP, pilot=PILOT),
    "EP, 2 × 2": case(CP, EP, num_tx=2, num_rx=2),
    "EP, 5 streams to 4": case(CP, EP, 8, 4, num_tx=5, num_rx=4),
    "EP, 2 × 2, OFDM": case(CP, EP, waveform="ofdm", num_tx=2, num_rx=2),
    "joint, 2 × 2": case(RCP, EP, 14, 4, pilot=_OVERLAID, num_tx=2, num_rx=2),
    **{
        f"model {name}": (partial(ot.load_model, name), snr_db)
        for name, snr_db in {
            "amplifier-32x16": 20,
            "blind-32x16": 12,
            "blind-amplifier-64x16": 20,
            "blind-tdl-64x16": 8,
            "lte-mask": 12,
            "notch-32x16": 10,
            "paths-32x16": 16,
            "pilot-32x16": 16,
            "reference-8x8": 10,
            "reference-8x8-cnn": 10,
        }.items()
    },
}
# The others run as on a channel that has no band, or most would never meet conjugate gradients.
_BANDED = ["EP at 26 dB, zp", "EP at 36 dB, cp", "EP with a prior", "neural, rcp", "blind"]
CASES |= {f"{name}, banded": CASES[name] for name in [*_BANDED, "model paths-32x16"]}
CASES["model general, faults"] = partial(ot.load_model, "general"), 22
CASES["model overloaded-32x16, banded"] = partial(ot.load_model, "overloaded-32x16"), 8


def measure(name, dtype=torch.complex128):
    """Evenly spaced entries of the case's LLRs and of each gradient, as arrays by name."""
    build, snr_db = CASES[name]
    link, draw = build().to(dtype.to_real()), _draws(name)
    grid, frames = link.grid, 2

    def gaussian(*shape):
        return torch.view_as_complex(torch.from_numpy(draw.randn(*shape, 2) / 2**0.5)).to(dtype)

    antennas = (link.num_rx, link.num_tx) if link.num_tx else ()
    gain = (gaussian(frames, *antennas, 3) / 3**0.5).requires_grad_()
    doppler = torch.from_numpy(draw.uniform(-1, 1, (frames, 3))).to(dtype.to_real())
    paths = ot.Paths(gain, torch.tensor([0, 1, 3]), doppler.view(frames, *[1] * len(antennas), 3))
    paths = ot.MIMOChannel(paths) if antennas else paths
    bits = torch.from_numpy(draw.randint(2, size=(frames, link.num_bits))).to(dtype.to_real())
    noise = gaussian(frames, *antennas[:1], grid.num_samples).requires_grad_()
    noise_var = torch.full((frames,), 10 ** (-snr_db / 10), dtype=bits.dtype, requires_grad=True)
    prior = gaussian(*bits.shape).real + bits - 0.5 if "prior" in name else None
    is_blind = link.pilot is not None and "true channel" not in name
    longest = LONGEST_DELAY if name.endswith(", banded") else -1
    with warnings.catch_warnings(), patch(f"{BandedSolver.__module__}.LONGEST_DELAY", longest):
        warnings.simplefilter("ignore")
        sent = link.transmit(bits, paths)
        if "faults" in name:
            sent = _AMPLIFIER(sent) * torch.exp(0.01j * noise.detach().imag.cumsum(-1))
            sent = sent + 0.05 * sent.conj() + (noise.detach().real > 1.6)
        received = ot.DDChannel(grid)(sent, paths, noise_var, noise=noise)
        llr = link.receive(received) if is_blind else link(received, paths, noise_var, prior)
    torch.nn.functional.binary_cross_entropy_with_logits(llr / 4, bits).backward()
    found = {"llr": llr, "gain": gain.grad, "noise": noise.grad, "noise_var": noise_var.grad}
    weights = [p.grad.flatten() for _, p in sorted(link.named_parameters()) if p.grad is not None]
    found |= {"weights": torch.cat(weights)} if weights else {}
    return {f"{name}: {key}": _thinned(values) for key, values in found.items()}


def _draws(name):
    # NumPy promises that this generator's stream never changes.
    return np.random.RandomState(zlib.crc32(name.encode()))


def _with_seeded_weights(link):
    with torch.no_grad():
        for name, weight in link.named_parameters():
            noise = torch.as_tensor(_draws(name).standard_normal(tuple(weight.shape)))
            starts_at_random = name.startswith(("detector", "estimator"))
            weight.copy_(0.2 * noise if starts_at_random else weight + 0.02 * noise)
    return link


def _thinned(values):
    values = values.detach().resolve_conj()
    values = (torch.view_as_real(values) if values.is_complex() else values).flatten()
    return values[:: len(values) // _KEPT | 1].numpy().astype(np.float32)


if __name__ == "__main__":
    np.savez_compressed(PINS, **{k: v for name in CASES for k, v in measure(name).items()})
