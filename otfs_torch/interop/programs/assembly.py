"""A recorded block as a `torch.export` program that takes any number of frames."""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.export import Dim, ExportedProgram

from otfs_torch.interop.programs.operations import Block, Operation, Value, call
from otfs_torch.interop.programs.recorder import record
from otfs_torch.interop.programs.rolling import rolled

aten = torch.ops.aten


def export_function(
    function: Callable[..., Tensor], examples: Mapping[str, Tensor]
) -> ExportedProgram:
    """A program for a function that treats each frame, along the first axis, on its own.

    The function is recorded for as many frames as the `examples` have, and the program runs any
    batch in chunks of that size. `torch.export` itself traces only that outer loop, since it takes
    5 ms for each operation even with fixed shapes.
    """
    inputs = list(examples.values())
    block = rolled(record(function, examples), len(inputs))
    # The tracer would take one frame for a fixed size.
    several = tuple(torch.cat([example] * 2) for example in inputs)
    program = torch.export.export(
        _InChunks(block, len(inputs)),
        several,
        dynamic_shapes=(tuple({0: Dim("frames", min=1)} for _ in inputs),),
        strict=False,
    )
    for node in program.graph.nodes:
        # It holds the paths of this installation.
        node.meta.pop("stack_trace", None)
    (node,) = program.graph.find_nodes(op="get_attr")
    like = next(iter(program.graph.nodes)).meta["val"]
    fake = functools.cache(lambda shape, dtype: like.new_empty(shape, dtype=dtype))
    setattr(program.graph_module, node.target, _graph_module(block, fake))
    program.example_inputs = tuple(example[:1].clone() for example in inputs), {}
    return program


class _InChunks(nn.Module):
    """Maps a stand-in for the block over chunks. The last frame fills up the last of them."""

    def __init__(self, block: Block, num_inputs: int) -> None:
        super().__init__()
        (self.result,) = block.results
        self.dtypes = [value.dtype for value in block.parameters[:num_inputs]]
        for index, value in enumerate(block.parameters[num_inputs:]):
            assert value.constant is not None
            self.register_buffer(f"constant_{index}", value.constant.clone())

    def forward(self, *inputs: Tensor) -> Tensor:
        frames, size = inputs[0].shape[0], self.result.shape[0]
        # Through a tensor, or the tracer would assume that there is never just one chunk.
        count: Any = torch.full((), (frames + size - 1) // size).item()
        torch._check(count > 0)  # noqa: SLF001
        starts = size * torch.arange(count).unsqueeze(-1)
        chunks = (starts + torch.arange(size)).clamp_max(frames - 1)

        def stand_in(*parts: Tensor) -> tuple[Tensor]:
            return (parts[0].new_zeros(self.result.shape, dtype=self.result.dtype),)

        chunked = list(map(_as, self.dtypes, [part.detach()[chunks] for part in inputs]))
        (found,) = torch.ops.higher_order.map_impl(stand_in, chunked, list(self.buffers()))
        frame = torch.arange(frames)
        return found[frame // size, frame % size]


def _as(dtype: torch.dtype, values: Tensor) -> Any:
    """Bits of any type and doubles are welcome, but fractions must not pass for whole numbers."""
    if dtype.is_floating_point or dtype.is_complex:
        return aten._to_copy(values, dtype=dtype)  # noqa: SLF001
    aten._assert_tensor_metadata(values, dtype=dtype)  # noqa: SLF001
    return values


def _graph_module(block: Block, fake: Callable[..., Tensor], pack: Any = tuple) -> fx.GraphModule:
    """`fake(shape, dtype)` is a tensor without data, by which a saved graph states its shapes."""
    graph, root, nodes = fx.Graph(), nn.Module(), {}

    def name(value: Value, node: fx.Node) -> None:
        nodes[value], node.meta["val"] = node, fake(value.shape, value.dtype)

    def subgraph(inner: Block, pack: Any) -> fx.Node:
        label = f"block_{len(list(root.children()))}"
        root.add_module(label, _graph_module(inner, fake, pack))
        return graph.get_attr(label)

    def add(operation: Operation) -> None:
        inputs, outputs = [nodes[value] for value in operation.inputs], operation.outputs
        if operation.arguments is None:
            body = operation.target
            condition = Block(body.parameters, [], body.parameters[:1])
            parts = subgraph(condition, operator.itemgetter(0)), subgraph(body, tuple)
            carried, fixed = tuple(inputs[: len(outputs)]), tuple(inputs[len(outputs) :])
            node = graph.call_function(torch.ops.higher_order.while_loop, (*parts, carried, fixed))
        else:
            args, kwargs = _filled(operation.arguments, iter(inputs))
            node = graph.call_function(operation.target, tuple(args), kwargs)
            returns = operation.target._schema.returns  # noqa: SLF001
            if len(returns) == 1 and isinstance(returns[0].type, torch.TensorType):
                return name(outputs[0], node)
        for index, value in enumerate(outputs):
            name(value, graph.call_function(operator.getitem, (node, index)))
        node.meta["val"] = tuple(nodes[value].meta["val"] for value in outputs)

    for index, value in enumerate(block.parameters):
        name(value, graph.placeholder(f"input_{index}"))
    # A subgraph must not return its own inputs, or one tensor twice.
    copies = [call(aten.clone.default, value, value) for value in block.results]
    for operation in (*block.operations, *copies):
        add(operation)
    graph.output(pack([nodes[copy.outputs[0]] for copy in copies]))
    return fx.GraphModule(root, graph)


def _filled(part: Any, inputs: Iterator[fx.Node]) -> Any:
    if isinstance(part, dict):
        return {name: _filled(each, inputs) for name, each in part.items()}
    if isinstance(part, (list, tuple)):
        return [_filled(each, inputs) for each in part]
    return next(inputs) if part is Value else part
