"""Rounds from batches: which batch runs next, and keeping its figures until a round needs them.

Workers run ahead of the stopping rule. What they did past a point's end is dropped.
"""

import collections
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import torch
import torch.distributed as dist
from torch import Tensor

from otfs_torch.experiments.runs import rank_and_count
from otfs_torch.experiments.scenarios import Scenario
from otfs_torch.experiments.sweeps.batch_sizes import choose_sizes
from otfs_torch.experiments.sweeps.batches import Batch
from otfs_torch.experiments.sweeps.measuring import num_figures
from otfs_torch.experiments.sweeps.points import Point
from otfs_torch.experiments.sweeps.rounds import expected_frames, round_end, share_done
from otfs_torch.experiments.sweeps.workers import Workers


@dataclass
class _Stream:
    """The frames of one unfinished point.

    Attributes:
        expected: where the point is likely to end.
        handed_out: where its next batch starts.
        gathered: how many frames have their figures from every process.
        figures: those of the last of them.
        outcomes: of this process's batches, by their frames, until they are gathered.
    """

    system: str
    snr_db: float
    expected: int
    handed_out: int
    gathered: int
    figures: Tensor
    outcomes: dict[range, Tensor | str] = field(default_factory=dict)


class Schedule:
    """Gives the rounds of a sweep in their order, going on from the `earlier` points."""

    def __init__(
        self,
        scenario: Scenario,
        systems: Iterable[str],
        earlier: Iterable[Point],
        workers: Workers,
        batch_size: int | None,
        device: torch.device,
    ) -> None:
        self._scenario, self._workers, self._device = scenario, workers, device
        self._rank, self._ranks = rank_and_count()
        self._sizes = choose_sizes(scenario, device, batch_size, self._ranks)
        self._streams: dict[tuple[str, float], _Stream] = {}
        points = {(point.label, point.snr_db): point for point in earlier}
        for key in ((name, snr_db) for name in systems for snr_db in scenario.benchmark.snr_db):
            point = points.get(key)
            if point is None or share_done(point, scenario.benchmark) < 1:
                # A resumed point repeats its last batch whole, to round as an unbroken run does.
                start = self._sizes.span_of(point.frames if point else 0).start
                expected = expected_frames(scenario, point)
                self._streams[key] = _Stream(*key, expected, start, start, self._no_figures(0))

    def next_round(self, points: Mapping[str, Point], snr_db: float) -> Tensor:
        """The next frames for the unfinished `points`: `[systems, num_figures, frames]`."""
        start = next(iter(points.values())).frames
        stop = round_end(self._scenario, start)
        self._streams = {
            key: stream
            for key, stream in self._streams.items()
            if stream.snr_db > snr_db or (stream.snr_db == snr_db and stream.system in points)
        }
        streams = [self._streams[name, snr_db] for name in points]
        for stream in streams:
            stream.expected = expected_frames(self._scenario, points[stream.system])
        # The systems of a round have gathered equally many frames.
        if streams[0].gathered < stop:
            new = self._summed(torch.stack([self._own_figures(each, stop) for each in streams]))
            for stream, figures in zip(streams, new, strict=True):
                stream.figures = torch.cat([stream.figures, figures], -1)
                stream.gathered += figures.shape[-1]
                for frames in [each for each in stream.outcomes if each.start < stream.gathered]:
                    del stream.outcomes[frames]
        for stream in streams:
            stream.figures = stream.figures[:, start - stream.gathered :]
        return torch.stack([stream.figures[:, : stop - start] for stream in streams])

    def _own_figures(self, stream: _Stream, stop: int) -> Tensor:
        """From `stream.gathered` to the end of a span, with zeros for other processes' frames."""
        first, end = stream.gathered, self._sizes.span_of(stop - 1).stop
        figures, position = self._no_figures(end - first), first
        while position < end:
            span = self._sizes.span_of(position)
            if own := self._share(span):
                figures[:, own.start - first : own.stop - first] = self._wait_for(stream, own)
            position = span.stop
        return figures

    def _wait_for(self, stream: _Stream, frames: range) -> Tensor:
        while frames not in stream.outcomes:
            done = self._workers.advance(self._next_batch, self._frames_left())
            for batch, outcome in done.items():
                if owner := self._streams.get((batch.system, batch.snr_db)):
                    owner.outcomes[batch.frames] = outcome
        outcome = stream.outcomes[frames]
        if not isinstance(outcome, str):
            return outcome
        figures = self._workers.repeat(Batch(stream.system, stream.snr_db, frames), outcome)
        stream.outcomes[frames] = figures
        # The batches that workers still had, or failed at, are handed out again.
        for each in self._streams.values():
            each.handed_out = each.gathered
            each.outcomes = {k: v for k, v in each.outcomes.items() if not isinstance(v, str)}
        return figures

    def _frames_left(self) -> dict[str, int]:
        """For each unfinished system, how many more this process is likely to hand out."""
        left: dict[str, int] = collections.Counter()
        for stream in self._streams.values():
            left[stream.system] += max(0, stream.expected - stream.handed_out) // self._ranks
        return left

    def _next_batch(self) -> Batch | None:
        """The batch that is needed soonest, and those that may not be needed last."""
        while left := [s for s in self._streams.values() if s.handed_out < self._sizes.limit]:
            stream = min(left, key=lambda s: (s.handed_out >= s.expected, s.snr_db, s.handed_out))
            span = self._sizes.span_of(stream.handed_out)
            stream.handed_out = span.stop
            if (own := self._share(span)) and own not in stream.outcomes:
                return Batch(stream.system, stream.snr_db, own)
        return None

    def _share(self, span: range) -> range:
        first, last = (len(span) * rank // self._ranks for rank in (self._rank, self._rank + 1))
        return span[first:last]

    def _summed(self, figures: Tensor) -> Tensor:
        if self._ranks > 1:
            figures = figures.to(self._device if "nccl" in dist.get_backend() else "cpu")
            dist.all_reduce(figures)
        return figures.cpu()

    def _no_figures(self, frames: int) -> Tensor:
        return torch.zeros(num_figures(self._scenario), frames, dtype=torch.float64, device="cpu")
