"""Running one system on one batch of frames, and adding up what it did."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from otfs_torch._tensors import power
from otfs_torch.channel.response import build_response, to_taps
from otfs_torch.experiments.frames import Frames
from otfs_torch.experiments.metrics import cross_entropy
from otfs_torch.experiments.scenarios import Scenario
from otfs_torch.experiments.sweeps.points import Point
from otfs_torch.experiments.systems import System
from otfs_torch.link_parts import estimates_channel

_COUNTS = ("bit_errors", "symbol_errors", "raw_bits", "raw_errors")
_SUMS = (
    "predicted_errors",
    "cross_entropy",
    "energy",
    "estimate_error",
    "channel_energy",
    "seconds",
    "raw_predicted_errors",
)
NUM_FIGURES = len(_COUNTS) + len(_SUMS)


def empty_point(name: str, system: System, snr_db: float) -> Point:
    link = system.link
    sizes = system.num_bits, _symbol_width(system), link.grid.num_samples
    rate = None if system.code is None else system.num_bits / link.num_bits
    return Point(name, snr_db, *sizes, link.pilot_overhead, code_rate=rate)


def measure(
    name: str,
    system: System,
    scenario: Scenario,
    frames: Frames,
    nmse_frames: int,
    clock: Callable[[torch.device], float],
) -> Tensor:
    """`[NUM_FIGURES, B]` in float64, which holds any frame's counts exactly.

    Only the first `nmse_frames` count towards the error of the channel's estimate.
    """
    sent = system.transmit(frames)
    received = scenario.propagate(sent, frames)
    start = clock(sent.device)
    passes = None if system.code is None else system.detect(received, frames)
    llr = system.receive(received, frames) if passes is None else system.decode(passes[-1])
    seconds = clock(sent.device) - start
    if llr.isnan().any():
        raise ValueError(f"the system {name!r} returned NaN LLRs")
    wrong = (llr > 0) != frames.bits
    # A refiner's own estimate stays inside its detector, and the estimator's is not the one used.
    refines = estimates_channel(system.link.detector)
    estimates = not (system.bound or refines) and system.channel_for(frames) is None
    zeros = torch.zeros_like(frames.noise_var)
    energies = [zeros, zeros]
    if estimates and nmse_frames > 0:
        sample = slice(nmse_frames)
        found = _estimate_energies(system, sent[sample], received[sample], frames[sample])
        energies = [torch.cat([energy, zeros[nmse_frames:]]) for energy in found]
    raw_bits = raw_errors = raw_predicted = zeros
    if passes is not None:
        raw_bits = zeros.double() + system.link.num_bits
        raw_errors = ((passes[0] > 0) != system.encode(frames.bits)).sum(-1)
        raw_predicted = _predicted_errors(passes[0])
    figures = [
        wrong.sum(-1),
        wrong.unflatten(-1, (-1, _symbol_width(system))).any(-1).sum(-1),
        raw_bits,
        raw_errors,
        _predicted_errors(llr),
        cross_entropy(llr.clamp(-1e30, 1e30), frames.bits).sum(-1, dtype=torch.float64),
        power(sent).sum(-1),
        *energies,
        zeros + seconds / len(frames),
        raw_predicted,
    ]
    return torch.stack([figure.double() for figure in figures])


def tally(points: Mapping[str, Point], figures: Tensor) -> None:
    """Add `figures` `[systems, NUM_FIGURES, frames]` to the systems' points."""
    errors = figures[:, 0].long()
    totals, products = errors.sum(-1).tolist(), (errors @ errors.mT).tolist()
    for row, point in enumerate(points.values()):
        for name, value in zip(_COUNTS + _SUMS, figures[row].sum(-1).tolist(), strict=True):
            setattr(point, name, getattr(point, name) + (int(value) if name in _COUNTS else value))
        point.add_frames((errors[row] > 0).numpy())
        point.squared_errors += products[row][row]
        point.largest_burst = max(point.largest_burst, int(errors[row].max()))
        for column, rival in enumerate(points):
            squares = products[row][row], products[column][column]
            sums = (totals[row], totals[column], *squares, products[row][column])
            before = point.paired.get(rival, (0,) * len(sums))
            point.paired[rival] = tuple(old + new for old, new in zip(before, sums, strict=True))


def _predicted_errors(llr: Tensor) -> Tensor:
    return torch.sigmoid(-llr.abs().float()).sum(-1)


def _symbol_width(system: System) -> int:
    """Decoded bits belong to no one symbol, so each counts on its own."""
    return system.link.constellation.bits_per_symbol if system.code is None else 1


def _estimate_energies(
    system: System, sent: Tensor, received: Tensor, frames: Frames
) -> tuple[Tensor, Tensor]:
    link = system.link
    found = link.estimate_channel(received, frames.noise_var if system.known_noise else None)
    if link.precoder is not None:
        # Outside the mask the channel can be neither seen nor of any harm.
        echo, guess = (
            build_response(channel, link.grid, sent.shape[:1], sent.dtype).forward(sent)
            for channel in (frames.channel, found.channel)
        )
        return power(guess - echo).sum(-1), power(echo).sum(-1)
    true, estimate = to_taps(frames.channel, link.grid), to_taps(found.channel, link.grid)
    first = min(true.first_lag, estimate.first_lag)
    stop = max(taps.first_lag + taps.taps.shape[-1] for taps in (true, estimate))
    aligned = [
        torch.nn.functional.pad(
            taps.taps, (taps.first_lag - first, stop - taps.first_lag - taps.taps.shape[-1])
        )
        for taps in (true, estimate)
    ]
    error = power(aligned[1] - aligned[0]).sum((-2, -1))
    return error, power(aligned[0]).sum((-2, -1)).expand(error.shape)
