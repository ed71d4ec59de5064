"""Running a function once on example tensors, and writing down its operations."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.weak import WeakIdKeyDictionary

from otfs_torch._recording import ACTIVE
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
# These hand out values without an operator.
_READERS = (Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.data_ptr)
_BUILDERS = (torch.tensor, torch.as_tensor, torch.asarray)
# The size of their result depends on values, which no tag of theirs says.
_SEARCHES = {aten.where.default, aten.nonzero_numpy.default, aten.repeat_interleave.self_Tensor}
_RESHAPES = {
    aten.alias.default,
    aten.detach.default,
    aten.flatten.using_ints,
    aten.reshape.default,
    aten.squeeze.dim,
    aten.unflatten.int,
    aten.unsqueeze.default,
    aten.view.default,
    aten.view_as.default,
}
# These do nothing if they keep the shape.
_PARTS = {aten.expand.default, aten.slice.Tensor}


class NotExportable(ValueError):
    """Code that no fixed sequence of PyTorch's own operators stands for."""


def record(function: Callable[..., Tensor], examples: Mapping[str, Tensor]) -> Block:
    """`function` for inputs of the `examples`' shapes. Its further parameters are constants.

    Whatever does not depend on the inputs is computed now, and nothing is computed twice.
    """
    recorder = _Recorder()
    # In inference mode, operators such as `matmul` arrive whole, and not as their many parts.
    with torch.inference_mode():
        inputs = {name: example.clone() for name, example in examples.items()}
        parameters = [recorder.bind(tensor) for tensor in inputs.values()]
        with recorder, _ReadGuard(recorder), _activated(recorder):
            result = function(**inputs)
        return recorder.close(parameters, [result])


class _View(NamedTuple):
    """A tensor is output `index` of `target(*args, **kwargs)`, and shares the memory of args[0]."""

    target: Any
    args: Sequence[Any]
    kwargs: dict[str, Any]
    outputs: Sequence[Value]
    index_: int


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self._values: Any = WeakIdKeyDictionary()
        # A view is recorded when it is read, so that it shows what has been written meanwhile.
        self._views: Any = WeakIdKeyDictionary()
        self._scopes: list[list[Operation]] = [[]]
        self._known: dict[Hashable, Operation] = {}
        self._sources: dict[Value, Value] = {}
        self._choices: dict[Hashable, int] = {}
        self._constants = Constants()
        self._is_paused = False

    def __torch_dispatch__(
        self, target: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if self._is_paused:
            return target(*args, **kwargs)
        if torch.Tag.nondeterministic_seeded in target.tags and _draws(target, args, kwargs):
            raise NotExportable(f"it draws random numbers, with {target}")
        varies = any(map(self.varies, _tensors_in([args, kwargs])))
        if varies:
            _check_operator(target, args)
            if target._schema.is_mutable:  # noqa: SLF001
                return self._write(target, args, kwargs)
        found = target(*args, **kwargs)
        if args and found is args[0]:
            return found
        outputs = _tensors_in(found)
        if outputs and args and _shares_memory(outputs[0], args[0]):
            likes = [Value.like(output) for output in outputs]
            for index, output in enumerate(outputs):
                self._views[output] = _View(target, args, kwargs, likes, index)
        elif varies and outputs:
            values = self._operate(target, args, kwargs, outputs)
            self._values.update(zip(outputs, values, strict=True))
        return found

    def repeat(
        self, step: Callable[..., Sequence[Tensor]], carried: Sequence[Tensor]
    ) -> list[Tensor]:
        with self._paused():
            starts, inside = list(map(self._value_of, carried)), [each.clone() for each in carried]
        self._scopes.append([])
        parameters = [self.bind(tensor) for tensor in inside]
        after = step(*inside)
        with self._paused():
            body, outputs = self.close(parameters, after), [each.clone() for each in after]
        for before, result in zip(parameters, body.results, strict=True):
            assert (before.shape, before.dtype) == (result.shape, result.dtype)
        self._scopes[-1].append(loop(body, starts, [self.bind(tensor) for tensor in outputs]))
        return outputs

    def choose(self, key: Hashable, choice: Callable[[], int]) -> int:
        if key not in self._choices:
            with self._paused(), _activated(None):
                self._choices[key] = choice()
        return self._choices[key]

    def bind(self, tensor: Tensor) -> Value:
        """A new value for `tensor`, in the innermost loop."""
        self._values[tensor] = value = Value.like(tensor, len(self._scopes) - 1)
        return value

    def close(self, parameters: Sequence[Value], results: Sequence[Tensor]) -> Block:
        values = [self._value_of(result) for result in results]
        return enclosed(parameters, self._scopes.pop(), values)

    def varies(self, tensor: Tensor) -> bool:
        """Whether the tensor is being recorded, and depends on the inputs."""
        while (view := self._views.get(tensor)) is not None:
            tensor = view.args[0]
        return tensor in self._values and not self._is_paused

    def _value_of(self, tensor: Tensor) -> Value:
        root = tensor
        while (view := self._views.get(root)) is not None:
            root = view.args[0]
        if root not in self._values:
            return self._constants(tensor)
        if (view := self._views.get(tensor)) is None:
            value: Value = self._values[tensor]
            return value
        return self._operate(view.target, view.args, view.kwargs, view.outputs)[view.index_]

    def _operate(
        self, target: Any, args: Sequence[Any], kwargs: Any, outputs: Sequence[Tensor | Value]
    ) -> Sequence[Value]:
        inputs = [self._value_of(tensor) for tensor in _tensors_in([args, kwargs])]
        is_whole = target in _PARTS and outputs[0].shape == inputs[0].shape
        if (target in _RESHAPES or is_whole) and inputs[0].constant is None:
            return [self._reshaped(inputs[0], outputs[0])]
        depth = max(value.depth for value in inputs)
        values = [Value.like(output, depth) for output in outputs]
        return self._add(Operation(target, inputs, values, (_slots(args), _slots(kwargs))))

    def _reshaped(self, value: Value, like: Tensor | Value) -> Value:
        """One `reshape` for a chain of them. Unlike `view`, it suits any layout in memory."""
        source = self._sources.get(value, value)
        if source.shape == like.shape:
            return source
        (value,) = self._add(call(aten.reshape.default, like, source, list(like.shape)))
        self._sources[value] = source
        return value

    def _add(self, operation: Operation) -> Sequence[Value]:
        """What depends on nothing that a loop carries goes in front of that loop."""
        known = self._known.setdefault((operation.form, *operation.inputs), operation)
        if known is operation:
            self._scopes[operation.outputs[0].depth].append(operation)
        return known.outputs

    def _write(self, target: Any, args: Sequence[Any], kwargs: Any) -> Any:
        """An operator such as `add_`, as `add` and a new value for the tensor."""
        name, _, overload = target.__name__.partition(".")
        plain = getattr(getattr(aten, name.removesuffix("_"), None), overload, None)
        if plain is None or plain is target or torch.Tag.inplace_view in target.tags:
            raise NotExportable(f"it writes to a tensor with {target}; make a new one instead")
        tensor = args[0]
        views: list[_View] = []
        (value,) = self._operate(plain, args, kwargs, [tensor])
        (value,) = self._add(call(aten.to.dtype, tensor, value, tensor.dtype))
        while (view := self._views.get(tensor)) is not None:
            tensor, views = view.args[0], [view, *views]
        if views:
            if any(view.outputs[0].dtype != tensor.dtype for view in views) or args[0].is_conj():
                raise NotExportable("it writes to the real or imaginary part of a tensor")
            places = torch.arange(tensor.numel()).view(tensor.shape)
            for view in views:
                parts = _tensors_in(view.target(places, *view.args[1:], **view.kwargs))
                places = parts[view.index_]
            known = self._value_of(tensor), self._constants(places), value
            (value,) = self._add(call(aten.put.default, tensor, *known))
        self._values[tensor] = value
        return target(*args, **kwargs)

    @contextlib.contextmanager
    def _paused(self) -> Iterator[None]:
        self._is_paused = True
        try:
            yield
        finally:
            self._is_paused = False


class _ReadGuard(TorchFunctionMode):
    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(
        self, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if function in _READERS and self._recorder.varies(args[0]):
            raise NotExportable(f"it takes values out of PyTorch, with {function.__name__}()")
        is_listed = function in _BUILDERS and args and not isinstance(args[0], Tensor)
        if is_listed and any(map(self._recorder.varies, _tensors_in(args[0]))):
            raise NotExportable("it builds a tensor from a list of values; use torch.stack instead")
        return function(*args, **(kwargs or {}))


@contextlib.contextmanager
def _activated(recorder: _Recorder | None) -> Iterator[None]:
    token = ACTIVE.set(recorder)
    try:
        yield
    finally:
        ACTIVE.reset(token)


def _draws(target: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    """Attention and recurrent layers count as random too, but draw only for their dropout."""
    before = torch.get_rng_state()
    target(*args, **kwargs)
    return kwargs.get("generator") is not None or not torch.equal(before, torch.get_rng_state())


def _check_operator(target: Any, args: Sequence[Any]) -> None:
    if target.namespace != "aten":
        raise NotExportable(f"it calls {target}, which is not one of PyTorch's own operators")
    if torch.Tag.data_dependent_output in target.tags or target is aten.is_nonzero.default:
        raise NotExportable("a tensor's value steers Python code; use torch.where instead")
    if target is aten.index.Tensor:
        is_sized_by_values = any(index.dtype == torch.bool for index in _tensors_in(args[1]))
    else:
        is_sized_by_values = torch.Tag.dynamic_output_shape in target.tags or target in _SEARCHES
    if is_sized_by_values:
        raise NotExportable(f"the shape of a tensor depends on values, in {target}")


def _shares_memory(tensor: Tensor, other: Any) -> bool:
    return isinstance(other, Tensor) and tensor.untyped_storage() is other.untyped_storage()


def _tensors_in(part: Any) -> list[Tensor]:
    if isinstance(part, Tensor):
        return [part]
    parts = part.values() if isinstance(part, dict) else part
    is_nested = isinstance(part, (list, tuple, dict))
    return [tensor for each in parts for tensor in _tensors_in(each)] if is_nested else []


def _slots(part: Any) -> Any:
    if isinstance(part, dict):
        return {name: _slots(each) for name, each in part.items()}
    if isinstance(part, (list, tuple)):
        return [_slots(each) for each in part]
    return Value if isinstance(part, Tensor) else part
