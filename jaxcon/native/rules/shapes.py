"""Operations that only rearrange entries."""

import bisect
import itertools
from collections.abc import Sequence

import numpy as np
from jax.extend.core import JaxprEqn

from jaxcon.arrays import Shape
from jaxcon.native.ir.index import Index, Position, address, clamped, raveled, span, unraveled
from jaxcon.native.ir.nodes import Node
from jaxcon.native.rules.table import result_of, rule
from jaxcon.native.tensors import Builder, Diagonal, Tensor, from_flat, stored_type


def replaced(position: Position, axis: int, index: Index) -> Position:
    return (*position[:axis], index, *position[axis + 1 :])


def reshaped(x: Tensor, shape: Shape) -> Tensor:
    if shape == x.shape:
        return x
    if x.flat is not None:
        return from_flat(shape, x.dtype, x.flat, cost=x.cost, settled=x.settled, among=x.among)
    return x.view(shape, lambda position: unraveled(raveled(position, shape), x.shape))


def transposed(x: Tensor, permutation: Sequence[int]) -> Tensor:
    source = np.argsort(permutation).tolist()
    shape = tuple(x.shape[axis] for axis in permutation)
    return x.view(shape, lambda position: tuple(position[axis] for axis in source))


def row_of(x: Tensor, index: Index, axis: int = 0) -> Tensor:
    shape = x.shape[:axis] + x.shape[axis + 1 :]
    return x.view(shape, lambda position: (*position[:axis], index, *position[axis:]))


@rule("copy", "copy_p", "stop_gradient", "optimization_barrier", "name", "device_put", "stage")
@rule("sharding_constraint", "reshard", "pvary", "real")
def _identity(builder: Builder, equation: JaxprEqn, *operands: Tensor) -> Sequence[Tensor]:
    return operands


@rule("empty", "empty2")
def _empty(builder: Builder, equation: JaxprEqn) -> Tensor:
    kind = result_of(equation)
    return builder.filled(kind.shape, builder.graph.constant(0, stored_type(kind)))


@rule("iota")
def _iota(builder: Builder, equation: JaxprEqn) -> Tensor:
    kind, axis = result_of(equation), equation.params["dimension"]

    def entry(position: Position) -> Node:
        return builder.integer(position[axis]).astype(kind.dtype)

    return Tensor(kind.shape, np.dtype(kind.dtype), entry, cost=1, settled=True)


@rule("unit_seeds")
def _unit_seeds(builder: Builder, equation: JaxprEqn, x: Tensor) -> Tensor:
    one, zero = builder.graph.constant(1, x.dtype), builder.graph.structural_zero(x.dtype)

    def entry(position: Position) -> Node:
        return builder.integer(position[0] - position[1]).eq(0).where(one, zero)

    return Tensor(
        (x.size, x.size), x.dtype, entry, cost=2, settled=True, diagonal=Diagonal(0, 1, 0)
    )


@rule("broadcast_in_dim")
def _broadcast(builder: Builder, equation: JaxprEqn, x: Tensor) -> Tensor:
    shape, axes = result_of(equation).shape, equation.params["broadcast_dimensions"]
    if x.size == 1:
        return builder.filled(shape, x.at((0,) * len(x.shape)))
    pairs = list(zip(axes, x.shape, strict=True))
    return x.view(shape, lambda p: tuple(p[axis] if size > 1 else 0 for axis, size in pairs))


@rule("reshape", "squeeze")
def _reshape(builder: Builder, equation: JaxprEqn, x: Tensor) -> Tensor:
    if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
        x = transposed(x, equation.params["dimensions"])
    return reshaped(x, result_of(equation).shape)


@rule("transpose")
def _transpose(builder: Builder, equation: JaxprEqn, x: Tensor) -> Tensor:
    return transposed(x, equation.params["permutation"])


@rule("rev")
def _rev(builder: Builder, equation: JaxprEqn, x: Tensor) -> Tensor:
    axes = equation.params["dimensions"]
    return x.view(
        x.shape, lambda p: tuple(x.shape[k] - 1 - i if k in axes else i for k, i in enumerate(p))
    )


@rule("tile")
def _tile(builder: Builder, equation: JaxprEqn, x: Tensor) -> Tensor:
    def source(position: Position) -> Position:
        return tuple(divmod(i, size)[1] for i, size in zip(position, x.shape, strict=True))

    return x.view(result_of(equation).shape, source)


@rule("slice")
def _slice(builder: Builder, equation: JaxprEqn, x: Tensor) -> Tensor:
    starts = [int(start) for start in equation.params["start_indices"]]
    strides = [int(stride) for stride in equation.params["strides"] or [1] * len(starts)]
    return x.view(
        result_of(equation).shape,
        lambda p: tuple(i * k + start for i, k, start in zip(p, strides, starts, strict=True)),
    )


@rule("split")
def _split(builder: Builder, equation: JaxprEqn, x: Tensor) -> list[Tensor]:
    axis, sizes = equation.params["axis"], [int(size) for size in equation.params["sizes"]]

    def part(number: int) -> Tensor:
        start = sum(sizes[:number])
        shape = result_of(equation, number).shape
        return x.view(shape, lambda p: replaced(p, axis, p[axis] + start))

    return [part(number) for number in range(len(sizes))]


@rule("unstack")
def _unstack(builder: Builder, equation: JaxprEqn, x: Tensor) -> list[Tensor]:
    axis = equation.params["axis"]
    return [row_of(x, index, axis) for index in range(x.shape[axis])]


@rule("stack")
def _stack(builder: Builder, equation: JaxprEqn, *parts: Tensor) -> Tensor:
    axis, old = equation.params["axis"], parts[0].shape
    shape = (*old[:axis], 1, *old[axis:])
    layers = [part.view(shape, lambda p: p[:axis] + p[axis + 1 :]) for part in parts]
    return _joined(builder, layers, axis, result_of(equation).shape)


@rule("concatenate")
def _concatenate(builder: Builder, equation: JaxprEqn, *parts: Tensor) -> Tensor:
    filled = [part for part in parts if part.size]
    return _joined(builder, filled, equation.params["dimension"], result_of(equation).shape)


def _joined(builder: Builder, parts: Sequence[Tensor], axis: int, shape: Shape) -> Tensor:
    """Reads go to the parts where the range of the index allows, and else to a copy."""
    starts = [0, *itertools.accumulate(part.shape[axis] for part in parts)]

    def from_part(position: Position) -> Node | None:
        low, high = span(position[axis])
        number = bisect.bisect_right(starts, low) - 1
        if low < 0 or number >= len(parts) or high >= starts[number + 1]:
            return None
        return parts[number].at(replaced(position, axis, position[axis] - starts[number]))

    if len(parts) == 1:
        return parts[0]
    graph, dtype = builder.graph, parts[0].dtype
    if builder.is_small(shape):
        return builder.build(shape, from_part)  # type: ignore[arg-type]
    buffer = graph.buffer(dtype, int(np.prod(shape)))
    for part, start in zip(parts, starts, strict=False):
        builder.write(
            buffer,
            part,
            lambda p, k=start: raveled(replaced(p, axis, p[axis] + k), shape),  # type: ignore[misc]
        )
    buffer.varying = any(store.value.varying for store in buffer.stores)
    contents = graph.contents(buffer)

    def entry(position: Position) -> Node:
        return from_part(position) or graph.load(contents, *address(raveled(position, shape)))

    return Tensor(shape, dtype, entry)


@rule("pad")
def _pad(builder: Builder, equation: JaxprEqn, x: Tensor, padding: Tensor) -> Tensor:
    shape, filler = result_of(equation).shape, padding.at(())
    settings = [(int(low), int(gap) + 1) for low, _, gap in equation.params["padding_config"]]
    if not x.size:
        return builder.filled(shape, filler)

    def entry(position: Position) -> Node:
        inside, source = builder.graph.constant(True, np.dtype(bool)), []
        for index, (low, stride), size in zip(position, settings, x.shape, strict=True):
            index, last = index - low, (size - 1) * stride
            least, most = span(index)
            if most < 0 or least > last:
                return filler
            if least < 0 or most > last:
                inside &= builder.integer(index).astype(np.uint64) <= last
            index, between = divmod(clamped(index, last), stride)
            inside &= builder.integer(between).eq(0)
            source.append(index)
        return inside.where(x.at(tuple(source)), filler)

    return builder.build(shape, entry)
