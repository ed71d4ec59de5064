"""Running one system on one batch of frames, and adding up what it did."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from otfs_torch._tensors import power
from otfs_torch.channel.mimo import AnyChannel, MIMOChannel, pairs_of
from otfs_torch.channel.response import build_response, to_taps
from otfs_torch.experiments.frames import Frames
from otfs_torch.experiments.metrics import cross_entropy
from otfs_torch.experiments.scenarios import Scenario
from otfs_torch.experiments.sweeps.points import Point
from otfs_torch.experiments.systems import System
from otfs_torch.grid import Grid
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
_FIGURES = len(_COUNTS) + len(_SUMS)


def num_figures(scenario: Scenario) -> int:
    """Those of a whole frame, and then those of each of its streams if it has several."""
    streams = scenario.num_tx or 1
    return _FIGURES * (1 + streams if streams > 1 else 1)


def empty_point(name: str, system: System, snr_db: float) -> Point:
    link, bits, streams = system.link, system.num_bits, system.num_streams
    sizes = _symbol_width(system), link.grid.num_samples, link.pilot_overhead
    rate = None if system.code is None else bits / link.num_bits
    parts = [Point(name, snr_db, bits // streams, *sizes, code_rate=rate) for _ in range(streams)]
    return Point(name, snr_db, bits, *sizes, code_rate=rate, streams=parts if streams > 1 else None)


def measure(
    name: str,
    system: System,
    scenario: Scenario,
    frames: Frames,
    nmse_frames: int,
    clock: Callable[[torch.device], float],
) -> Tensor:
    """`[num_figures, B]` in float64, which holds any frame's counts exactly.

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
    # Each term is `[B, n]` and goes stream by stream, so a run of it adds up to a stream's figure.
    streams, link = system.link.num_tx or 1, system.link
    zeros = frames.noise_var.new_zeros(len(frames), streams)
    energies = [zeros, zeros]
    if estimates and nmse_frames > 0:
        sample = slice(nmse_frames)
        found = _estimate_energies(system, sent[sample], received[sample], frames[sample])
        energies = [torch.cat([energy, zeros[nmse_frames:]]) for energy in found]
    raw_bits = raw_errors = raw_predicted = zeros
    if passes is not None:
        raw_bits = zeros.double() + link.num_bits // streams
        raw_errors = (passes[0] > 0) != system.encode(frames.bits)
        raw_predicted = _error_chances(passes[0])
    terms = [
        wrong,
        wrong.unflatten(-1, (-1, _symbol_width(system))).any(-1),
        raw_bits,
        raw_errors,
        _error_chances(llr),
        cross_entropy(llr.clamp(-1e30, 1e30), frames.bits).double(),
        power(sent).flatten(1),
        *energies,
        zeros + seconds / len(frames) / streams,
        raw_predicted,
    ]
    figures = torch.stack([term.sum(-1).double() for term in terms])
    if system.num_streams == 1:
        return torch.nn.functional.pad(figures, (0, 0, 0, num_figures(scenario) - len(figures)))
    apart = [term.unflatten(-1, (streams, -1)).sum(-1).double().mT for term in terms]
    return torch.cat([figures, torch.stack(apart, 1).flatten(0, 1)])


def tally(points: Mapping[str, Point], figures: Tensor) -> None:
    """Add `figures` `[systems, num_figures, frames]` to the systems' points and their streams."""
    whole, *streams = figures.split(_FIGURES, 1)
    _add(points, whole)
    rows = [row for row, point in enumerate(points.values()) if point.streams]
    for stream, own in enumerate(streams if rows else []):
        _add({name: p.streams[stream] for name, p in points.items() if p.streams}, own[rows])


def _add(points: Mapping[str, Point], figures: Tensor) -> None:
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


def _error_chances(llr: Tensor) -> Tensor:
    return torch.sigmoid(-llr.abs().float())


def _symbol_width(system: System) -> int:
    """Decoded bits belong to no one symbol, so each counts on its own."""
    return system.link.constellation.bits_per_symbol if system.code is None else 1


def _estimate_energies(
    system: System, sent: Tensor, received: Tensor, frames: Frames
) -> tuple[Tensor, Tensor]:
    """Σ|ĝ − g|² and Σ|g|², each `[B, streams]`."""
    link = system.link
    found = link.estimate_channel(received, frames.told_noise_var if system.known_noise else None)
    if link.precoder is not None:
        # Outside the mask the channel can be neither seen nor of any harm.
        echo, guess = (_echoes(each, sent, link.grid) for each in (frames.channel, found.channel))
        error, energy = power(guess - echo).sum(-1), power(echo).sum(-1)
    else:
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
        energy = power(aligned[0]).sum((-2, -1)).expand(error.shape)
    if link.num_tx is None:
        return error.unsqueeze(-1), energy.unsqueeze(-1)
    return error.sum(-2), energy.sum(-2)


def _echoes(channel: AnyChannel, sent: Tensor, grid: Grid) -> Tensor:
    """What each pair of antennas makes of its stream: `[B, rx, tx, T]`, or `[B, T]` without."""
    if isinstance(channel, MIMOChannel):
        sent = sent.unsqueeze(1).expand(-1, channel.num_rx, -1, -1)
    response = build_response(pairs_of(channel), grid, sent.shape[:-1], sent.dtype)
    return response.forward(sent.flatten(0, -2)).reshape(sent.shape)
