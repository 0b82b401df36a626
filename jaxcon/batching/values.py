"""The forms that one problem's array takes in a graph, and the ways between them.

It is a NumPy constant, one node for the whole array, or a NumPy array with a node for each entry.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import Shape, is_traced
from jaxcon.batching.entries import as_entries
from jaxcon.batching.folding import LARGEST_CONSTANT
from jaxcon.batching.graph import Graph, Node, needed_for, varies
from jaxcon.batching.rules import Laned, spread
from jaxcon.batching.schedule import evaluate


def is_ordinary(kind: Any) -> bool:
    """Whether values of this type are real numbers that NumPy and XLA treat alike."""
    dtype = getattr(kind, "dtype", None)
    return isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype.char in "fd")


def is_split(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def settled(entries: np.ndarray, dtype: Any) -> np.ndarray:
    """A constant, if all the entries are."""
    if not is_split(entries) or any(isinstance(entry, Node) for entry in entries.flat):
        return entries
    return np.array(list(entries.flat), dtype).reshape(entries.shape)


class Values(Graph):
    """A graph over `lanes` lanes, in which arrays of up to `small` entries are split."""

    def __init__(self, lanes: int, small: int) -> None:
        super().__init__()
        self.lanes, self.small = lanes, small
        self._given: dict[Node, Any] = {}
        self._nodes: dict[int, Node] = {}
        self._origins: dict[Node, tuple[Node, int]] = {}

    def is_small(self, kind: Any) -> bool:
        return is_ordinary(kind) and math.prod(kind.shape) <= self.small

    def given(self, value: Any) -> Any:
        """A `Laned` or shared array, as a value."""
        if id(value) in self._nodes:
            return self._nodes[id(value)]
        if isinstance(value, Laned):
            shape, dtype, varying = value.array.shape[:-1], value.array.dtype, True
        else:
            kind = jax.typeof(value)
            if is_ordinary(kind) and not is_traced(value) and kind.size <= LARGEST_CONSTANT:
                return np.asarray(value, kind.dtype)
            shape, dtype, varying = kind.shape, kind.dtype, False
        # A negative number puts it outside every loop and branch.
        node = Node(-1 - len(self._given), None, (), shape, dtype, varying)
        self._given[node], self._nodes[id(value)] = value, node
        return node

    def arrays(self, values: Sequence[Any]) -> list[Array]:
        """Compute whole values, each with a last axis of lanes."""
        return evaluate(needed_for([*values, *self.effects]), values, self._given, self.lanes)

    def split(self, value: Any) -> np.ndarray:
        if not isinstance(value, Node):
            return value if is_split(value) else as_entries(np.asarray(value).flat, value.shape)
        if value.varies and not value.shape:
            return as_entries([value], ())
        entries = []
        for k in range(math.prod(value.shape)):
            take = partial(_entry, self.lanes, k)
            entries.append(self.node(take, [value], (), value.dtype, ("entry", k)))
            self._origins[entries[-1]] = value, k
        return as_entries(entries, value.shape)

    def whole(self, value: Any) -> Any:
        if not is_split(value):
            return value
        entries = list(value.flat)
        if not value.shape:
            return entries[0]
        origins = [self._origins.get(e) if isinstance(e, Node) else None for e in entries]
        if origins[0] and origins[0][0].shape == value.shape:
            source = origins[0][0]
            if origins == [(source, k) for k in range(value.size)]:
                return source
        stack = partial(_stacked, self.lanes, value.shape)
        return self.node(stack, entries, value.shape, entries[0].dtype, "stack")

    def pieces(self, values: Sequence[Any], types: Sequence[Any]) -> list[Any]:
        """The whole values that loops and branches carry: each entry, if an array is small."""
        found: list[Any] = []
        for value, kind in zip(values, types, strict=True):
            found.extend(self.split(value).flat if self._in_pieces(kind) else [self.whole(value)])
        return found

    def assembled(self, pieces: Sequence[Any], types: Sequence[Any]) -> list[Any]:
        """Undo `pieces`."""
        rest: Iterator[Any] = iter(pieces)
        return [
            settled(as_entries(rest, kind.shape), kind.dtype)
            if self._in_pieces(kind)
            else next(rest)
            for kind in types
        ]

    def piece_types(self, types: Sequence[Any]) -> list[Any]:
        found: list[Any] = []
        for kind in types:
            scalars = [jax.ShapeDtypeStruct((), kind.dtype)] * kind.size
            found += scalars if self._in_pieces(kind) else [kind]
        return found

    def _in_pieces(self, kind: Any) -> bool:
        return self.is_small(kind) or 0 in kind.shape


def differs_by_lane(value: Any) -> bool:
    return any(map(varies, value.flat)) if is_split(value) else varies(value)


def _entry(lanes: int, index: int, value: Any) -> Laned:
    return Laned(lax.index_in_dim(spread(value, lanes).reshape(-1, lanes), index, keepdims=False))


def _stacked(lanes: int, shape: Shape, *entries: Any) -> Laned:
    if all(entry is entries[0] for entry in entries):
        return Laned(lax.broadcast(spread(entries[0], lanes), shape))
    return Laned(jnp.stack([spread(entry, lanes) for entry in entries]).reshape(*shape, lanes))
