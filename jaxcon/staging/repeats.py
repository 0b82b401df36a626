"""Operands that only some of several nested `vmap`s map over.

A flat batch would need a copy of such a row for each problem that shares it. A kernel is told where
to look instead.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

# Rows of fewer entries are copied, so that batches of all sizes still share one kernel.
_FEWEST_ENTRIES = 256


class Repeated(NamedTuple):
    """Problem `k` has the row `k // run % rows`."""

    run: int
    rows: int

    def _axes(self, size: Any) -> tuple[Any, int, int]:
        return size // (self.rows * self.run), self.rows, self.run

    def copied(self, value: Array, size: Any) -> Array:
        shape = value.shape[1:]
        return jnp.broadcast_to(value[:, None], (*self._axes(size), *shape)).reshape(size, *shape)

    def summed(self, value: Array) -> Array:
        """The transpose of `copied`."""
        return value.reshape(*self._axes(len(value)), *value.shape[1:]).sum((0, 2))


# True if each problem has a row of its own, and False if all share the whole operand.
Batched: TypeAlias = bool | Repeated


def with_copies(call: Callable[..., Any], batched: Sequence[Batched], size: Any) -> Any:
    """For a function that needs a row for each problem."""
    return lambda *values: call(
        *(_copied(*pair, size) for pair in zip(values, batched, strict=True))
    )


def _copied(value: Array, batched: Batched, size: Any) -> Array:
    return batched.copied(value, size) if isinstance(batched, Repeated) else value


def merged(
    value: Array, axis: int | None, inner: Batched, outer: Any, size: Any
) -> tuple[Array, Batched]:
    """For `outer` batches of `size` problems, as one. They differ along `axis`, if at all."""
    if axis is None and not inner:
        return value, False
    value = jnp.expand_dims(value, 0) if axis is None else jnp.moveaxis(value, axis, 0)
    if size is None:
        return value, True
    value = _gathered(value) if inner else value[:, None]
    run, rows = inner if isinstance(inner, Repeated) else (1, size) if inner else (size, 1)
    shape, total = value.shape[2:], outer * size
    is_large = isinstance(total, int) and total and math.prod(shape) >= _FEWEST_ENTRIES
    # Rows that recur within a batch, and differ between batches, follow no such formula.
    if is_large and len(value) * rows < total and (axis is None or run * rows == size):
        return value.reshape(len(value) * rows, *shape), Repeated(run, len(value) * rows)
    if isinstance(inner, Repeated):
        value = jax.vmap(lambda batch: inner.copied(batch, size))(value)
    return jnp.broadcast_to(value, (outer, size, *shape)).reshape(total, *shape), True


def _gathered(value: Array) -> Array:
    """No type can say how a flat axis is sharded, if it is made of an inner one that was."""
    sharding = jax.typeof(value).sharding
    if sharding.spec[1] is None:
        return value
    return jax.sharding.reshard(value, NamedSharding(sharding.mesh, PartitionSpec()))
