"""Runs a recorded block as it is, which spares tests the seconds of saving and loading it."""

import torch

from otfs_torch.interop.programs.assembly import _filled
from otfs_torch.interop.programs.operations import Block
from otfs_torch.interop.programs.recorder import record
from otfs_torch.interop.programs.rolling import rolled


def recorded(function, examples):
    """The recorded and rolled `function`, for inputs of the examples' shapes, with its `block`."""

    def run(*inputs):
        constants = [value.constant for value in run.block.parameters[len(inputs) :]]
        return _run(run.block, [*inputs, *constants])[0]

    run.block = rolled(record(function, examples), len(examples))
    return run


def count_operations(block):
    inner = [each.target for each in block.operations if isinstance(each.target, Block)]
    return len(block.operations) + sum(map(count_operations, inner))


def _run(block, arguments):
    values = dict(zip(block.parameters, arguments, strict=True))
    for operation in block.operations:
        inputs, count = [values[value] for value in operation.inputs], len(operation.outputs)
        if isinstance(operation.target, Block):
            found = inputs[:count]
            while found[0]:
                found = _run(operation.target, found + inputs[count:])
        else:
            args, kwargs = _filled(operation.arguments, iter(inputs))
            found = operation.target(*args, **kwargs)
        values.update(
            zip(operation.outputs, [found] if torch.is_tensor(found) else found, strict=True)
        )
    return [values[value] for value in block.results]
