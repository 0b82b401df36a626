"""The product of all the cones of a problem, which occupy its last rows.

Each method reads only the trailing entries of its vector arguments. A result that is one number per
cone is repeated over that cone's rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import PyTree, Vector, join
from jaxcon.cones.base import Cone
from jaxcon.cones.semidefinite import Definite
from jaxcon.linalg.matrices import AnyMatrix, Sparse


def _over_entries(reduction: Callable[..., Array], points: Array) -> Array:
    return reduction(points, tuple(range(1, points.ndim)), keepdims=True)


def _stacks(cones: Sequence[Cone]) -> list[Cone]:
    """Merge adjacent semidefinite cones of one size, since code is generated for each stack."""
    stacks: list[Cone] = []
    for cone in (cone for cone in cones if cone.count):
        if stacks and isinstance(cone, Definite) and replace(stacks[-1], count=cone.count) == cone:
            stacks[-1] = replace(cone, count=stacks[-1].count + cone.count)
        else:
            stacks.append(cone)
    return stacks


class Cones:
    def __init__(self, cones: Sequence[Cone], dtype: Any) -> None:
        self.cones, self.dtype = _stacks(cones), dtype
        sizes = [cone.count * cone.identity.size for cone in self.cones]
        self._starts, self.size = np.cumsum([0, *sizes]).tolist(), sum(sizes)
        self.degree = sum(cone.count * int(cone.identity.sum()) for cone in self.cones)

    def __bool__(self) -> bool:
        return bool(self.size)

    def tail(self, vector: Array) -> Array:
        return vector[len(vector) - self.size :] if self else jnp.zeros(0, vector.dtype)

    def with_tail(self, vector: Array, tail: Any) -> Array:
        if not self:
            return vector
        tail = jnp.full(self.size, tail, vector.dtype)
        return join([vector[: len(vector) - self.size], tail], vector.dtype)

    def stacked(self, vector: Any) -> list[Any]:
        first = len(vector) - self.size
        places = zip(self.cones, self._starts, self._starts[1:], strict=False)
        return [cone.stacked(vector[first + start : first + end]) for cone, start, end in places]

    def each(self, method: str, *args: Any, **options: Any) -> list[PyTree]:
        """Call `method` on each stack. An argument is a vector, or a list indexed by stack."""
        columns = [arg if isinstance(arg, list) else self.stacked(arg) for arg in args]
        rows = zip(self.cones, *columns, strict=True)
        return [getattr(cone, method)(*row, **options) for cone, *row in rows]

    def flat(self, stacks: Sequence[Any], dtype: Any = None) -> Vector:
        shaped = zip(self.cones, stacks, strict=True)
        rows = [c.flat(jnp.broadcast_to(s, (c.count, *c.identity.shape))) for c, s in shaped]
        return join(rows, dtype or self.dtype)

    def apply(self, method: str, *args: Any, **options: Any) -> Vector:
        return self.flat(self.each(method, *args, **options))

    @property
    def identity(self) -> Vector:
        return self.flat([cone.identity.astype(self.dtype) for cone in self.cones])

    def total(self, vector: Vector) -> Vector:
        return self.flat([_over_entries(jnp.sum, points) for points in self.stacked(vector)])

    def peak(self, vector: Vector) -> Vector:
        return self.flat([_over_entries(jnp.max, points) for points in self.stacked(vector)])

    def levelled(self, vector: Vector) -> Vector:
        """`vector`, with each cone's entries replaced by their maximum.

        A cone's rows must share one scale, so that scaling commutes with rotation into a frame.
        """
        return self.with_tail(vector, self.peak(vector)) if self else vector

    def barrier(self, vector: Vector) -> Any:
        return sum(values.sum() for values in self.each("barrier", vector))

    def rotated(self, frames: list[PyTree], vector: Vector, back: bool = False) -> Vector:
        """The whole vector, with the cones' entries rotated into `frames`, or `back` out."""
        if not self:
            return vector
        return self.with_tail(vector, self.apply("rotated", frames, vector, back=back))

    def rotated_rows(self, frames: list[PyTree], matrix: AnyMatrix) -> AnyMatrix:
        """Rotate the cones' rows of `matrix`. If sparse, a cone's rows must share a pattern."""
        turn = jax.vmap(lambda column: self.rotated(frames, column), 1, 1)
        if not (self and isinstance(matrix, Sparse)):
            return turn(matrix) if self else matrix
        rows, first = matrix.pattern.rows, matrix.pattern.shape[0] - self.size
        own = np.flatnonzero(rows >= first)
        places = rows[own] - first, own - np.searchsorted(rows, rows[own])
        packed = jnp.zeros((self.size, places[1].max(initial=0) + 1), self.dtype)
        turned = turn(packed.at[places].set(matrix.values[own]))[places]
        return replace(matrix, values=matrix.values.at[own].set(turned))
