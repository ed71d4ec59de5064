"""A recorded block as a `torch.export` program that takes any number of frames."""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from inspect import Parameter, Signature
from typing import Any, cast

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
    block = rolled(record(function, examples), len(examples))
    # The tracer would take one frame for a fixed size.
    several = tuple(torch.cat([example] * 2) for example in examples.values())
    free = {name: {0: Dim("frames", min=1)} for name in examples}
    program = torch.export.export(
        _in_chunks(block, list(examples)), several, dynamic_shapes=free, strict=False
    )
    _put_in(block, program.graph_module)
    program.example_inputs = tuple(example[:1].clone() for example in examples.values()), {}
    return program


@torch.library.custom_op("otfs_torch_export::stand_in", mutates_args=())
def _stand_in(chunks: list[Tensor], constants: list[Tensor], like: Tensor) -> Tensor:
    """Holds the place of a map over the chunks, whose result is `like` that tensor."""
    return torch.empty_like(like)


_stand_in.register_fake(lambda chunks, constants, like: torch.empty_like(like))


def _in_chunks(block: Block, names: list[str]) -> nn.Module:
    """Cuts the batch into chunks, and joins their results. The last frame fills the last up."""
    module, (result,), size = nn.Module(), block.results, block.results[0].shape[0]
    for index, value in enumerate(block.parameters[len(names) :]):
        assert value.constant is not None
        module.register_buffer(f"constant_{index}", value.constant.clone())

    def forward(*inputs: Tensor) -> Any:
        frames = inputs[0].shape[0]
        # Through a tensor, or the tracer would assume that there is never just one chunk.
        count: Any = torch.full((), (frames + size - 1) // size).item()
        torch._check(count > 0)  # noqa: SLF001
        starts = size * torch.arange(count).unsqueeze(-1)
        numbers = (starts + torch.arange(size)).clamp_max(frames - 1)
        pairs = zip(block.parameters, inputs, strict=False)
        chunks = [_as(value.dtype, part.detach()[numbers]) for value, part in pairs]
        like = torch.empty(count, *result.shape, dtype=result.dtype)
        frame = torch.arange(frames)
        return _stand_in(chunks, list(module.buffers()), like)[frame // size, frame % size]

    # The program's inputs, and its messages about their shapes, take these names.
    parameters = [Parameter(name, Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    vars(forward)["__signature__"] = Signature(parameters)
    module.forward = forward
    return module


def _put_in(block: Block, outer: fx.GraphModule) -> None:
    """Replaces the stand-in. torch 2.9 runs a map over any number of chunks, but traces none."""
    graph = outer.graph
    (node,) = graph.find_nodes(
        op="call_function", target=torch.ops.otfs_torch_export.stand_in.default
    )
    like = node.meta["val"]
    fake = functools.cache(lambda shape, dtype: like.new_empty(shape, dtype=dtype))
    outer.add_module("chunk", _graph_module(block, fake))
    with graph.inserting_before(node):
        arguments = graph.get_attr("chunk"), *node.args[:2]
        mapped = graph.call_function(torch.ops.higher_order.map_impl, arguments)
    mapped.meta["val"], unused = (like,), node.args[2]
    node.target, node.args = operator.getitem, (mapped, 0)
    graph.erase_node(cast(fx.Node, unused))
    for each in graph.nodes:
        # These name this package, and the folder where it is installed.
        for key in ("stack_trace", "torch_fn"):
            each.meta.pop(key, None)
    outer.recompile()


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
