"""A recorded computation: operations on values, none of which is ever written to."""

import functools
import hashlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Value:
    """A tensor of the program. `depth` counts the loops around it."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    constant: Tensor | None = None
    depth: int = 0

    @classmethod
    def like(cls, other: "Tensor | Value", depth: int = 0) -> "Value":
        return cls(tuple(other.shape), other.dtype, None, depth)


@dataclass(frozen=True, eq=False)
class Operation:
    """A torch operator, or a `Block` that is run as `while inputs[0]`.

    An operator's `arguments` are `(args, kwargs)`, with `Value` in place of each of the `inputs`.
    A loop carries its first inputs, one for each output, and the others stay as they are.
    """

    target: Any
    inputs: Sequence[Value]
    outputs: Sequence[Value]
    arguments: tuple[Any, dict[str, Any]] | None = None

    @functools.cached_property
    def form(self) -> Hashable:
        """Equal for operations that do the same to their inputs."""
        # As text, since 1 == 1.0 == True.
        does = self.target.form if self.arguments is None else (self.target, repr(self.arguments))
        return does, tuple((value.shape, value.dtype) for value in (*self.inputs, *self.outputs))

    def rewired(self, inputs: Sequence[Value], outputs: Sequence[Value]) -> "Operation":
        return Operation(self.target, inputs, outputs, self.arguments)


@dataclass(frozen=True, eq=False)
class Block:
    """A function, whose operations use only its parameters and each other's outputs."""

    parameters: Sequence[Value]
    operations: Sequence[Operation]
    results: Sequence[Value]

    @functools.cached_property
    def form(self) -> Hashable:
        values = [*self.parameters, *(value for each in self.operations for value in each.outputs)]
        number = {value: index for index, value in enumerate(values)}
        steps = [(each.form, *map(number.get, each.inputs)) for each in self.operations]
        return *steps, tuple(map(number.get, self.results))


def call(target: Any, like: Tensor | Value, *args: Any, **kwargs: Any) -> Operation:
    """An operator on `args`, some of which are values, with one output `like` that."""
    inputs = [part for part in args if isinstance(part, Value)]
    slots = [Value if isinstance(part, Value) else part for part in args]
    depth = max((value.depth for value in inputs), default=0)
    return Operation(target, inputs, [Value.like(like, depth)], (slots, kwargs))


def needed(operations: Sequence[Operation], results: Sequence[Value]) -> list[Operation]:
    """The operations that `results` depend on."""
    wanted, kept = set(results), []
    for operation in reversed(operations):
        if not wanted.isdisjoint(operation.outputs):
            kept.append(operation)
            wanted.update(operation.inputs)
    return kept[::-1]


def enclosed(
    parameters: Sequence[Value], operations: Sequence[Operation], results: Sequence[Value]
) -> Block:
    """A block whose parameters go on with the values that it takes from outside."""
    operations = needed(operations, results)
    own = {*parameters, *(value for each in operations for value in each.outputs)}
    used = [*(value for each in operations for value in each.inputs), *results]
    outside = dict.fromkeys(value for value in used if value not in own)
    return Block([*parameters, *outside], operations, results)


def loop(body: Block, start: Sequence[Value], outputs: Sequence[Value]) -> Operation:
    """The loop over a `body` that `enclosed` has made."""
    return Operation(body, [*start, *body.parameters[len(start) :]], outputs)


class Constants:
    """Gives equal tensors the same value."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Value] = {}

    def __call__(self, tensor: Tensor) -> Value:
        kept = tensor.detach().clone(memory_format=torch.contiguous_format)
        content = hashlib.sha256(kept.view(-1).view(torch.uint8).numpy().data).digest()
        value = Value(tuple(kept.shape), kept.dtype, kept)
        return self._known.setdefault((value.shape, value.dtype, content), value)
