"""Reading and writing at computed indices. Every address is clamped into its array."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxcon.arrays import Shape
from jaxcon.native.ir.index import Index, Position, bounded, clamped
from jaxcon.native.ir.nodes import BOOL, INDEX, Node
from jaxcon.native.mutable import Sweep
from jaxcon.native.rules.elementwise import ENTRYWISE
from jaxcon.native.rules.table import result_of, rule
from jaxcon.native.tensors import Builder, Patch, Tensor
from jaxcon.staging.operations import COMBINING_SCATTERS

# From a position among the slices, the position in the array and whether no clamping was needed.
Locate = Callable[[Position], tuple[Position, Node]]


def _locator(
    builder: Builder,
    shape: Shape,
    indices: Tensor,
    window: Sequence[int],
    window_axes: Sequence[int],
    collapsed: Sequence[int],
    indexed: Sequence[int],
    batching: Sequence[tuple[int, int]],
) -> Locate:
    """The arguments are those of XLA's gather, whose names differ for its scatter."""
    kept = [k for k in range(len(shape)) if k not in collapsed and k not in dict(batching)]
    tops = [shape[axis] - window[axis] for axis in indexed]
    known = indices.among if len(tops) == 1 and indices.values is None else indices.values
    in_range = known is not None and bool(np.all((known >= 0) & (known <= np.array(tops, int))))

    def locate(position: Position) -> tuple[Position, Node]:
        which = tuple(index for k, index in enumerate(position) if k not in window_axes)
        place: list[Index] = [0] * len(shape)
        inside = builder.graph.constant(True, BOOL)
        for k, (axis, top) in enumerate(zip(indexed, tops, strict=True)):
            start = indices.at((*which, k))
            place[axis] = bounded(start, top) if in_range else clamped(start, top)
            if not in_range:
                inside &= start.astype(INDEX).astype(np.uint64) <= top
        for axis, source in batching:
            place[axis] = which[source]
        for axis, source in zip(kept, window_axes, strict=True):
            place[axis] += position[source]
        return tuple(place), inside

    return locate


@rule("gather")
def _gather(builder: Builder, equation: JaxprEqn, x: Tensor, indices: Tensor) -> Tensor:
    params, numbers = equation.params, equation.params["dimension_numbers"]
    locate = _locator(
        builder,
        x.shape,
        indices,
        params["slice_sizes"],
        numbers.offset_dims,
        numbers.collapsed_slice_dims,
        numbers.start_index_map,
        list(zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)),
    )

    def entry(position: Position) -> Node:
        place, inside = locate(position)
        fills = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
        return inside.where(x.at(place), params["fill_value"]) if fills else x.at(place)

    return builder.build(result_of(equation).shape, entry)


def _shifted(starts: Sequence[Tensor], shape: Shape, window: Shape) -> Callable[..., Position]:
    parts = zip(starts, shape, window, strict=True)
    corner = [clamped(start.at(()), size - extent) for start, size, extent in parts]
    return lambda position: tuple(i + start for i, start in zip(position, corner, strict=True))


@rule("dynamic_slice")
def _dynamic_slice(builder: Builder, equation: JaxprEqn, x: Tensor, *starts: Tensor) -> Tensor:
    shape = result_of(equation).shape
    return builder.copy(x.view(shape, _shifted(starts, x.shape, shape)))


def _updated(
    builder: Builder, x: Tensor, updates: Tensor, locate: Locate, combine: Callable[..., Node]
) -> Tensor:
    if not updates.size:
        return x
    unrolled = builder.is_small(x.shape) and builder.is_small(updates.shape)
    unrolled = unrolled and all(
        isinstance(index, int) for p in np.ndindex(*updates.shape) for index in locate(p)[0]
    )
    work = Sweep(builder, unrolled).copy(x)

    def visit(positions: list[Position], _: Any) -> None:
        for position in positions:
            place, inside = locate(position)
            old = work[place]
            work[place] = inside.where(combine(old, updates.at(position)), old)

    builder.over(updates.shape, visit, join=False)
    return work.result()


def _with_row(builder: Builder, x: Tensor, row: Tensor, start: Tensor) -> Tensor:
    """With no copy, since a loop that carries `x` on need write only that row."""
    top = x.shape[0] - 1
    number = builder.graph.pinned(builder.integer(clamped(start.at(()), top)))

    def entry(p: Position) -> Node:
        return builder.integer(p[0]).eq(number).where(row.at((0, *p[1:])), x.at(p))

    corner = (bounded(number, top), *(0 for _ in x.shape[1:]))
    return Tensor(x.shape, x.dtype, entry, pending=row.pending + 2, patch=Patch(x, row, corner))


@rule("dynamic_update_slice")
def _dynamic_update(
    builder: Builder, equation: JaxprEqn, x: Tensor, update: Tensor, *starts: Tensor
) -> Tensor:
    is_row = update.shape[:1] == (1,) and update.shape[1:] == x.shape[1:]
    if x.is_carried and is_row and update.size:
        return _with_row(builder, x, update, starts[0])
    place, always = _shifted(starts, x.shape, update.shape), builder.graph.constant(True, BOOL)
    return _updated(builder, x, update, lambda p: (place(p), always), lambda _, new: new)


def _is_plain(equation: JaxprEqn) -> bool:
    return equation.primitive.name != "scatter" or equation.params["update_jaxpr"] is None


@rule("scatter", *COMBINING_SCATTERS, covers=_is_plain)
def _scatter(
    builder: Builder, equation: JaxprEqn, x: Tensor, indices: Tensor, updates: Tensor
) -> Tensor:
    numbers = equation.params["dimension_numbers"]
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    extents = (updates.shape[axis] for axis in numbers.update_window_dims)
    batching = zip(
        numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True
    )
    locate = _locator(
        builder,
        x.shape,
        indices,
        [1 if axis in single else next(extents) for axis in range(len(x.shape))],
        numbers.update_window_dims,
        numbers.inserted_window_dims,
        numbers.scatter_dims_to_operand_dims,
        list(batching),
    )
    combine = ENTRYWISE.get(equation.primitive.name[len("scatter-") :], lambda _, new: new)
    if equation.params["mode"] != lax.GatherScatterMode.CLIP:
        return _updated(builder, x, updates, locate, combine)
    always = builder.graph.constant(True, BOOL)
    return _updated(builder, x, updates, lambda p: (locate(p)[0], always), combine)
