"""Turning a detector's unrolled iterations back into a loop.

Saving and loading take about a millisecond each for every operation, and a receiver has up to
30,000. Most are one iteration over again, with other weights.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch

from otfs_torch.interop.programs.operations import (
    Block,
    Constants,
    Operation,
    Value,
    call,
    enclosed,
    loop,
)

aten = torch.ops.aten
# A stretch of this many operations seldom stands twice in one iteration.
_STRETCH = 12
_PERIODS_TRIED = 8
# A loop has operations of its own, and is slower than the same steps in a row.
_LEAST_SAVING = 100
# Where an input comes from: one period later in each round, or the same place, or a table.
_MOVING, _FIXED, _LISTED = range(3)


class _Run(NamedTuple):
    start: int
    period: int
    rounds: int

    @property
    def saving(self) -> int:
        return self.period * (self.rounds - 1)


def rolled(block: Block, num_inputs: int) -> Block:
    """The same function, with each long run of equal rounds as one loop."""
    operations, constants = list(block.operations), Constants()
    while True:
        sequence = _Sequence(operations)
        runs = [sequence.longest_run(period) for period in sequence.likely_periods()]
        run = max(runs, key=lambda run: run.saving, default=_Run(0, 0, 0))
        if run.saving < _LEAST_SAVING:
            return enclosed(block.parameters[:num_inputs], operations, block.results)
        operations = sequence.with_loop(run, block.results, constants)


class _Sequence:
    def __init__(self, operations: Sequence[Operation]) -> None:
        self._operations = operations
        numbers: dict[Hashable, int] = {}
        self._forms = [numbers.setdefault(each.form, len(numbers)) for each in operations]
        self._places = {
            value: (index, slot)
            for index, each in enumerate(operations)
            for slot, value in enumerate(each.outputs)
        }

    def likely_periods(self) -> list[int]:
        """The commonest distances at which a stretch of operations comes again."""
        last: dict[Hashable, int] = {}
        distances: Counter[int] = Counter()
        for index in range(len(self._forms) - _STRETCH):
            stretch = tuple(self._forms[index : index + _STRETCH])
            if stretch in last:
                distances[index - last[stretch]] += 1
            last[stretch] = index
        return [period for period, _ in distances.most_common(_PERIODS_TRIED)]

    def longest_run(self, period: int) -> _Run:
        sources = [self._sources(index, period) for index in range(len(self._forms) - period)]
        best, start = _Run(0, period, 0), 0
        for index, found in enumerate(sources):
            if found is None:
                start = index + 1
                continue
            if index >= period and found != sources[index - period]:
                start = max(start, index - period + 1)
            # What all rounds share must be there before the first.
            for value, source in zip(self._operations[index].inputs, found, strict=True):
                if source == _FIXED and value in self._places:
                    start = max(start, self._places[value][0] + 1)
            if (rounds := (index + 1 - start) // period + 1) > best.rounds:
                best = _Run(start, period, rounds)
        return best

    def with_loop(
        self, run: _Run, results: Sequence[Value], constants: Constants
    ) -> list[Operation]:
        start, period, rounds = run
        stop, operations = start + period * rounds, self._operations
        going, counter = Value((), torch.bool), Value((1,), torch.int64)
        # A place before `start` stands for the value that comes a period later in each round.
        carried: dict[tuple[int, int], Value] = {}
        made: dict[tuple[int, int], Value] = {}

        def inside(place: tuple[int, int], like: Value) -> Value:
            for index in range(place[0], start, period):
                carried.setdefault((index, place[1]), Value.like(like))
            return carried[place] if place[0] < start else made[place]

        steps: list[Operation] = []
        read: set[tuple[int, int]] = set()
        for index in range(start, start + period):
            operation, inputs = operations[index], []
            for slot, source in enumerate(self._sources(index, period) or ()):
                value = operation.inputs[slot]
                if source == _MOVING:
                    place = self._places[value]
                    read.update((each, place[1]) for each in range(place[0], start, period))
                    value = inside(place, value)
                elif source == _LISTED:
                    column = [each.inputs[slot] for each in operations[index:stop:period]]
                    value = _looked_up(column, counter, constants, steps)
                inputs.append(value)
            outputs = [Value.like(value) for value in operation.outputs]
            made.update(((index, slot), value) for slot, value in enumerate(outputs))
            steps.append(operation.rewired(inputs, outputs))

        used_later = [*(value for each in operations[stop:] for value in each.inputs), *results]
        kept = {}
        for value in used_later:
            index, slot = self._places.get(value, (stop, 0))
            if start <= index < stop:
                kept[index - period * rounds, slot] = value
                inside((index - period * rounds, slot), value)

        steps.append(call(aten.add.Tensor, counter, counter, 1))
        counted = steps[-1].outputs[0]
        steps.append(call(aten.lt.Scalar, Value((1,), torch.bool), counted, rounds))
        steps.append(call(aten.any.default, going, steps[-1].outputs[0]))
        ends = [steps[-1].outputs[0], counted]
        ends += [{**carried, **made}[index + period, slot] for index, slot in carried]
        body = enclosed([going, counter, *carried.values()], steps, ends)

        before = list(operations[:start])
        firsts = [constants(torch.tensor(True)), constants(torch.tensor([0]))]
        for (index, slot), value in carried.items():
            if (index, slot) in read:
                firsts.append(operations[index].outputs[slot])
            else:
                before.append(call(aten.zeros.default, value, [*value.shape], dtype=value.dtype))
                firsts.append(before[-1].outputs[0])
        lasts = [Value.like(going), Value.like(counter)]
        lasts += [kept.get(place) or Value.like(value) for place, value in carried.items()]
        return [*before, loop(body, firsts, lasts), *operations[stop:]]

    def _sources(self, index: int, period: int) -> list[int] | None:
        """How each input changes from this operation to its twin a period on, if it has one."""
        if self._forms[index] != self._forms[index + period]:
            return None
        found, twin = [], self._operations[index + period]
        for now, later in zip(self._operations[index].inputs, twin.inputs, strict=True):
            place = self._places.get(now)
            if now.constant is not None and later.constant is not None:
                found.append(_LISTED)
            elif now is later:
                found.append(_FIXED)
            elif place is not None and self._places.get(later) == (place[0] + period, place[1]):
                found.append(_MOVING)
            else:
                return None
        return found


def _looked_up(
    column: Sequence[Value], counter: Value, constants: Constants, steps: list[Operation]
) -> Value:
    """The round's own of the constants in `column`, by operations that are added to `steps`."""
    first = column[0]
    if all(value is first for value in column):
        return first
    table = constants(
        torch.stack([value.constant for value in column if value.constant is not None])
    )
    row = Value((1, *first.shape), first.dtype)
    steps.append(call(aten.index_select.default, row, table, 0, counter))
    steps.append(call(aten.squeeze.dim, first, steps[-1].outputs[0], 0))
    return steps[-1].outputs[0]
