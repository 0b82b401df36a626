"""Small arrays as NumPy arrays of scalar nodes.

Rearranging one then costs nothing at run time, and all its arithmetic can share one kernel.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from jaxcon.arrays import Shape
from jaxcon.batching.graph import Graph

Params = dict[str, Any]

REDUCTIONS = {
    "reduce_and": "and",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_or": "or",
    "reduce_prod": "mul",
    "reduce_sum": "add",
}


def as_entries(items: Any, shape: Shape) -> np.ndarray:
    return np.fromiter(items, object, math.prod(shape)).reshape(shape)


def _broadcast(params: Params, array: np.ndarray) -> list[np.ndarray]:
    sizes = dict(zip(params["broadcast_dimensions"], array.shape, strict=True))
    shape = params["shape"]
    return [np.broadcast_to(array.reshape([sizes.get(k, 1) for k in range(len(shape))]), shape)]


def _slice(params: Params, array: np.ndarray) -> list[np.ndarray]:
    strides = params["strides"] or [1] * array.ndim
    index: Any = *map(slice, params["start_indices"], params["limit_indices"], strides), ...
    return [array[index]]


def _pad(params: Params, array: np.ndarray, filler: np.ndarray) -> list[np.ndarray]:
    for axis, (before, after, between) in enumerate(params["padding_config"]):
        count = array.shape[axis]
        size = before + after + count + between * max(count - 1, 0)
        places = before + (between + 1) * np.arange(count)
        kept = (places >= 0) & (places < size)
        array = np.moveaxis(array, axis, 0)
        padded = np.broadcast_to(filler, (size, *array.shape[1:])).copy()
        padded[places[kept]] = array[kept]
        array = np.moveaxis(padded, 0, axis)
    return [array]


def _iota(params: Params) -> list[np.ndarray]:
    axis = params["dimension"]
    counts = np.arange(params["shape"][axis], dtype=params["dtype"])
    return _broadcast({"shape": params["shape"], "broadcast_dimensions": (axis,)}, counts)


# These work on constants too.
REARRANGEMENTS: dict[str, Callable[..., Sequence[np.ndarray]]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda p, *arrays: [np.concatenate(arrays, p["dimension"])],
    "iota": _iota,
    "pad": _pad,
    "reshape": lambda p, a: [a.transpose(p["dimensions"] or range(a.ndim)).reshape(p["new_sizes"])],
    "rev": lambda p, array: [np.flip(array, p["dimensions"]) if array.ndim else array],
    "slice": _slice,
    "split": lambda p, array: np.split(array, np.cumsum(p["sizes"][:-1], dtype=int), p["axis"]),
    "squeeze": lambda p, array: [np.squeeze(array, tuple(p["dimensions"]))],
    "stack": lambda p, *arrays: [np.stack(arrays, p["axis"])],
    "transpose": lambda p, array: [array.transpose(p["permutation"])],
    "unstack": lambda p, a: [
        a.take([k], p["axis"]).squeeze(p["axis"]) for k in range(a.shape[p["axis"]])
    ],
}


def _reduction(name: str, graph: Graph, params: Params, array: np.ndarray) -> np.ndarray:
    axes = list(params["axes"])
    array = np.moveaxis(array, axes, range(-len(axes), 0))
    shape = array.shape[: array.ndim - len(axes)]
    rows = array.reshape(math.prod(shape), -1)
    return as_entries((reduce(partial(graph.apply, name), row) for row in rows), shape)


def _cumulative_sum(graph: Graph, params: Params, array: np.ndarray) -> np.ndarray:
    order = slice(None, None, -1 if params["reverse"] else 1)
    sums = np.moveaxis(array, params["axis"], -1)[..., order].copy()
    for row in sums.reshape(-1, sums.shape[-1]):
        for k in range(1, len(row)):
            row[k] = graph.apply("add", row[k - 1], row[k])
    return np.moveaxis(sums[..., order], -1, params["axis"])


def _dot(graph: Graph, left: Any, right: Any) -> Any:
    return reduce(partial(graph.apply, "add"), map(partial(graph.apply, "mul"), left, right))


def _product(graph: Graph, params: Params, *arrays: np.ndarray) -> np.ndarray:
    summed, paired = params["dimension_numbers"]
    sides, shape = [], [arrays[0].shape[axis] for axis in paired[0]]
    for array, last, first in zip(arrays, summed, paired, strict=True):
        own = [axis for axis in range(array.ndim) if axis not in (*first, *last)]
        sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (first, own, last)]
        sides.append(array.transpose([*first, *own, *last]).reshape(sizes))
        shape += [array.shape[axis] for axis in own]
    pairs = zip(*sides, strict=True)
    return as_entries(
        (_dot(graph, a, b) for rows, others in pairs for a in rows for b in others), tuple(shape)
    )


def _less_dot(graph: Graph, value: Any, left: np.ndarray, right: np.ndarray) -> Any:
    return graph.apply("sub", value, _dot(graph, left, right)) if len(left) else value


def _over(graph: Graph, value: Any, pivot: Any) -> Any:
    """Each pivot is divided by only once."""
    return graph.apply("mul", value, graph.apply("div", pivot.dtype.type(1), pivot))


def _cholesky(graph: Graph, params: Params, matrix: np.ndarray) -> np.ndarray | None:
    if matrix.ndim != 2:
        return None
    factor = as_entries([matrix[0, 0].dtype.type(0)] * matrix.size, matrix.shape)
    for i, j in zip(*np.tril_indices(len(matrix)), strict=True):
        rest = _less_dot(graph, matrix[i, j], factor[i, :j], factor[j, :j])
        factor[i, j] = graph.apply("sqrt", rest) if i == j else _over(graph, rest, factor[j, j])
    return factor


def _triangular_solve(
    graph: Graph, params: Params, matrix: np.ndarray, right: np.ndarray
) -> np.ndarray | None:
    if matrix.ndim != 2 or not params["left_side"] or params["unit_diagonal"]:
        return None
    matrix = matrix.T if params["transpose_a"] else matrix
    order = slice(None, None, 1 if params["lower"] != params["transpose_a"] else -1)
    matrix, solved = matrix[order, order], right[order].copy()
    for i, k in np.ndindex(solved.shape):
        rest = _less_dot(graph, solved[i, k], matrix[i, :i], solved[:i, k])
        solved[i, k] = _over(graph, rest, matrix[i, i])
    return solved[order]


# Each takes operands of one dtype, none of them empty, and may decline with None.
ARITHMETIC: dict[str, Callable[..., np.ndarray | None]] = {
    "cholesky": _cholesky,
    "cumsum": _cumulative_sum,
    "dot_general": _product,
    **{name: partial(_reduction, combine) for name, combine in REDUCTIONS.items()},
    "triangular_solve": _triangular_solve,
}
