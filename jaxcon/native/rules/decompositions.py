"""LU and QR of one small matrix, in operations that have native rules."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import Matrix, Vector


def _swapped(rows: Array, first: Array, second: Array) -> Array:
    numbers = jnp.arange(len(rows), dtype=first.dtype).reshape(-1, *[1] * (rows.ndim - 1))
    return jnp.where(
        numbers == first, rows[second], jnp.where(numbers == second, rows[first], rows)
    )


def lu(matrix: Matrix) -> tuple[Matrix, Array, Array]:
    """With partial pivoting, as `lax.linalg.lu` returns it."""
    rows, columns = (jnp.arange(size, dtype=jnp.int32) for size in matrix.shape)

    def eliminate(state: tuple[Matrix, Array, Array], _: None) -> tuple[tuple, Array]:
        a, order, k = state
        pivot = jnp.argmax(jnp.where(rows >= k, jnp.abs(a[:, k]), -1)).astype(jnp.int32)
        a, order = _swapped(a, k, pivot), _swapped(order, k, pivot)
        factors = (a[:, k] / jnp.where(a[k, k] == 0, 1, a[k, k]))[:, None]
        below = (rows > k)[:, None]
        a = jnp.where(below & (columns > k), a - factors * a[k], a)
        return (jnp.where(below & (columns == k), factors, a), order, k + 1), pivot

    start = matrix, rows, jnp.int32(0)
    (factors, order, _), pivots = lax.scan(eliminate, start, length=min(matrix.shape))
    return factors, pivots, order


def qr(matrix: Matrix, full: bool) -> tuple[Matrix, Matrix]:
    """By Householder reflections, with LAPACK's signs."""
    height, rank = len(matrix), min(matrix.shape)
    rows, kept = jnp.arange(height, dtype=jnp.int32), height if full else rank

    def reflect(state: tuple[Matrix, Array], _: None) -> tuple[tuple, Vector]:
        a, k = state
        tail, head = jnp.where(rows > k, a[:, k], 0), a[k, k]
        is_done, peak = jnp.all(tail == 0), jnp.maximum(jnp.abs(tail).max(), jnp.abs(head))
        tail, head = tail / peak, head / peak
        norm = jnp.sqrt(tail @ tail + head**2)
        mirror = jnp.where(rows == k, head + jnp.where(head < 0, -norm, norm), tail)
        mirror = jnp.where(is_done, 0, mirror * lax.rsqrt(norm * (norm + jnp.abs(head))))
        return (a - mirror[:, None] * (mirror @ a), k + 1), mirror

    (upper, _), mirrors = lax.scan(reflect, (matrix, jnp.int32(0)), length=rank)
    basis = jnp.eye(height, kept, dtype=matrix.dtype)
    basis, _ = lax.scan(lambda q, v: (q - v[:, None] * (v @ q), None), basis, mirrors, reverse=True)
    return basis, jnp.triu(upper[:kept])
