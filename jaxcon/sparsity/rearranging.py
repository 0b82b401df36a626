"""Operations that only move entries. Applied to the entries' numbers, they say what goes where."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxcon.sparsity.dependence import Known, linked, mixed, picked, union
from jaxcon.staging.constants import broadcast_in_dim


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(x: np.ndarray, filler: np.ndarray, padding_config: Any) -> np.ndarray:
    for axis, (low, high, gap) in enumerate(padding_config):
        size = x.shape[axis]
        length = low + high + size + gap * max(size - 1, 0)
        places = low + (gap + 1) * np.arange(size)
        inside = (places >= 0) & (places < length)
        padded = np.full((*x.shape[:axis], length, *x.shape[axis + 1 :]), filler)
        np.moveaxis(padded, axis, 0)[places[inside]] = np.moveaxis(x, axis, 0)[inside]
        x = padded
    return x


def _reshape(x: np.ndarray, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: broadcast_in_dim(
        x, shape, broadcast_dimensions
    ),
    "reshape": _reshape,
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "rev": lambda x, dimensions: np.flip(x, tuple(dimensions)),
    "slice": _slice,
    "pad": _pad,
    "tile": lambda x, reps: np.tile(x, reps),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
}


def _numbered(parts: Sequence[Known]) -> list[np.ndarray]:
    starts = np.cumsum([0, *(part.size for part in parts)])
    return [part.numbers + start for part, start in zip(parts, starts, strict=False)]


def moved(equation: JaxprEqn, parts: Sequence[Known]) -> list[Known]:
    found = MOVES[equation.primitive.name](*_numbered(parts), **equation.params)
    several = equation.primitive.multiple_results
    return [picked(np.asarray(sources), parts) for sources in (found if several else [found])]


def _window(shape: Sequence[int], extents: Sequence[int], starts: Sequence[Known]) -> tuple:
    """An index that is not known is taken as zero; the caller mixes that axis."""
    corner = [0 if start.values is None else int(start.values) for start in starts]
    firsts = np.clip(corner, 0, np.subtract(shape, extents)).astype(int)
    return tuple(map(slice, firsts, firsts + extents))


def _unknown_axes(x: Known, extents: Sequence[int], starts: Sequence[Known]) -> list[int]:
    return [k for k, start in enumerate(starts) if start.values is None and extents[k] < x.shape[k]]


def dynamic_slice(equation: JaxprEqn, x: Known, *starts: Known) -> Known:
    extents = equation.params["slice_sizes"]
    x = mixed(x, axes) if (axes := _unknown_axes(x, extents, starts)) else x
    return picked(x.numbers[_window(x.shape, extents, starts)], [x])


def dynamic_update_slice(equation: JaxprEqn, x: Known, update: Known, *starts: Known) -> Known:
    window, axes = _window(x.shape, update.shape, starts), _unknown_axes(x, update.shape, starts)
    if axes:
        return _added(x, mixed(linked(x.shape, x.numbers[window], update.numbers, [update]), axes))
    sources, new = _numbered([x, update])
    sources[window] = new
    return picked(sources, [x, update])


def _added(a: Known, b: Known) -> Known:
    return union([a, b], a.nonzero | b.nonzero)


def _gathered(x: Known, indices: Known, numbers: Any, extents: Any, mode: Any) -> np.ndarray:
    """The numbers of the entries read, and `x.size` for one that is out of range."""
    starts = np.zeros(indices.shape, np.int32) if indices.values is None else indices.values
    if x.shape == (x.size,) and tuple(extents) == (1,) and not numbers.offset_dims:
        found = starts[..., 0].astype(int)
        inside = np.clip(found, 0, x.size - 1)
        drops = mode == lax.GatherScatterMode.FILL_OR_DROP
        return np.where(drops & (found != inside), x.size, inside)
    with jax.ensure_compile_time_eval():
        source = x.numbers.astype(np.int32)
        return np.asarray(
            lax.gather(source, starts, numbers, extents, mode=mode, fill_value=x.size)
        )


def gather(equation: JaxprEqn, x: Known, indices: Known) -> Known:
    params, numbers = equation.params, equation.params["dimension_numbers"]
    x = mixed(x, numbers.start_index_map) if indices.values is None else x
    sources = _gathered(x, indices, numbers, params["slice_sizes"], params["mode"])
    if indices.values is None and params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        return Known(sources.shape, inputs=picked(sources, [x]).inputs)
    return picked(sources, [x, Known(())] if np.any(sources == x.size) else [x])


def scatter(equation: JaxprEqn, x: Known, indices: Known, updates: Known) -> Known:
    """An entry that is overwritten is still taken to depend on what it was."""
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window = (updates.shape[axis] for axis in numbers.update_window_dims)
    extents = [1 if axis in single else next(window) for axis in range(len(x.shape))]
    reverse = lax.GatherDimensionNumbers(
        numbers.update_window_dims,
        numbers.inserted_window_dims,
        numbers.scatter_dims_to_operand_dims,
        numbers.operand_batching_dims,
        numbers.scatter_indices_batching_dims,
    )
    if mode != lax.GatherScatterMode.CLIP:
        mode = lax.GatherScatterMode.FILL_OR_DROP
    targets = _gathered(x, indices, reverse, extents, mode)
    landed = linked(
        x.shape, targets[targets < x.size], updates.numbers[targets < x.size], [updates]
    )
    if indices.values is None:
        landed = mixed(landed, numbers.scatter_dims_to_operand_dims)
    return _added(x, landed)
