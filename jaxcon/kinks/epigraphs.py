"""Epigraph forms: each convex kink becomes a variable, bounded below by smooth rows or a cone."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import ROUNDINGS, PyTree, Vector, eps
from jaxcon.cones.semidefinite import as_real_matrices, symmetrized


def stacked_by_shape(cones: Sequence[PyTree]) -> list[PyTree]:
    """Concatenate the cones of each shape, since the solver's code is generated once per stack."""
    groups: dict[tuple[int, ...], list[PyTree]] = {}
    for cone in cones:
        groups.setdefault(jax.tree.leaves(cone)[-1].shape[1:], []).append(cone)
    return [jax.tree.map(lambda *parts: jnp.concatenate(parts), *own) for own in groups.values()]


def traces(matrices: Array) -> Array:
    return jnp.where(np.eye(matrices.shape[-1], dtype=bool), matrices.real, 0).sum((1, 2))


def _dilated(matrices: Array) -> Array:
    """`[[0, M], [Mᵀ, 0]]`, whose eigenvalues are plus and minus the singular values of `M`."""
    rows, columns = matrices.shape[1:]
    upper = jnp.pad(matrices, ((0, 0), (0, columns), (rows, 0)))
    return upper + upper.conj().mT


class Epigraphs:
    """Collects the extra variables and constraints while a function is evaluated in lifted form.

    The variables are read from `given`. Without it, each takes its tight value, the kink's own.
    """

    def __init__(self, given: Vector | None = None) -> None:
        self._given, self._count = given, 0
        self.tight: list[Array] = []
        # For each variable, the mean magnitude of its kink's operands.
        self.spreads: list[Array] = []
        self.rows: list[Array] = []  # constrained to be nonnegative
        self.norms: list[tuple[Array, Array]] = []
        self.matrices: list[Array] = []
        self.hermitians: list[Array] = []
        # For each of the four lists above, multipliers that hold the variables at their tight
        # values.
        self.row_duals: list[Array] = []
        self.norm_duals: list[tuple[Array, Array]] = []
        self.matrix_duals: list[Array] = []
        self.hermitian_duals: list[Array] = []

    def _variable(self, tight: Array, operand: Array, is_raised: Any = True) -> Array:
        spread = jnp.abs(jnp.where(jnp.isfinite(operand), operand, 0)).mean()
        self.tight.append(tight)
        self.spreads.append(jnp.where(is_raised, spread, jnp.zeros_like(tight)))
        first, self._count = self._count, self._count + tight.size
        if self._given is None:
            return tight
        return lax.slice(self._given, (first,), (self._count,)).reshape(tight.shape)

    def largest(self, lines: Array, may_be_absent: bool = False) -> Array:
        """Lift the maximum over the last axis. With `may_be_absent`, ignore entries of `-inf`."""
        top = self._variable(lines.max(-1), lines)
        gaps = top[:, None] - lines
        self.rows.append(jnp.where(lines == -np.inf, 1, gaps) if may_be_absent else gaps)
        self.row_duals.append(jnp.argmax(lines, -1, keepdims=True) == np.arange(lines.shape[-1]))
        return top

    def sum_of_largest(self, lines: Array, counts: np.ndarray) -> Array:
        """Lift the sum of the `counts` largest entries of each line.

        The sum is the minimum over `level` of `count · level + Σ max(entry - level, 0)` (Ogryczak
        and Tamir, 2003). Counts of 1 and of `n - 1` have simpler forms, and must not be mixed with
        other counts in one call.
        """
        if counts[0] == 1:
            return self.largest(lines)
        if counts[0] == lines.shape[-1] - 1:
            return lines.sum(-1) + self.largest(-lines)
        level = self._variable(jnp.sort(lines)[np.arange(counts.size), -counts], lines)
        excess = self._variable(jnp.maximum(lines - level[:, None], 0), lines)
        self.rows += [excess, excess + level[:, None] - lines]
        self.row_duals += [lines <= level[:, None], lines >= level[:, None]]
        return counts.astype(level.dtype) * level + excess.sum(-1)

    def norm(self, vectors: Array) -> Array:
        if vectors.shape[-1] == 1:
            return self.largest(jnp.concatenate([vectors, -vectors], -1))
        length = self._variable(jnp.linalg.norm(vectors, axis=-1), vectors)
        self.norms.append((length, vectors))
        inverse = jnp.where(length > 0, 1 / length, 0)
        self.norm_duals.append((length * inverse, -vectors * inverse[:, None]))
        return length

    def sum_of_largest_eigenvalues(self, matrices: Array, counts: np.ndarray) -> Array:
        """Lift the largest eigenvalue (counts of 1), or the sum of all but the least (`n - 1`)."""
        if counts[0] > 1:
            return traces(matrices) + self.sum_of_largest_eigenvalues(-matrices, counts**0)
        cones, duals = self.matrices, self.matrix_duals
        if jnp.iscomplexobj(matrices):
            matrices, cones, duals = (
                as_real_matrices(matrices),
                self.hermitians,
                self.hermitian_duals,
            )
        identity = np.eye(matrices.shape[-1], dtype=matrices.dtype)
        vectors, values = lax.linalg.eigh(matrices)
        top = self._variable(values[:, -1], matrices)
        duals.append(vectors[:, :, -1:] * vectors[:, None, :, -1])
        cones.append(symmetrized(top[:, None, None] * identity - matrices))
        return top

    def spectral_norm(self, matrices: Array) -> Array:
        return self.sum_of_largest_eigenvalues(_dilated(matrices), np.ones(len(matrices), int))

    def nuclear_norm(self, matrices: Array) -> Array:
        """Lift the nuclear norm of each matrix `M`.

        The norm is the least `trace / 2` of a semidefinite `[[A, M], [Mᵀ, B]]` (Fazel, 2002).
        """
        if jnp.iscomplexobj(matrices):
            return self.nuclear_norm(as_real_matrices(matrices)) / 2
        dilated = _dilated(matrices)
        vectors, values = lax.linalg.eigh(dilated)
        is_first = np.arange(dilated.shape[-1]) < matrices.shape[1]
        rows, columns = np.nonzero(np.tril(is_first == is_first[:, None]))
        tight = (vectors * jnp.abs(values)[:, None]) @ vectors.mT
        entries = self._variable(tight[:, rows, columns], matrices, is_raised=rows == columns)
        places = np.full(dilated.shape[1:], rows.size)
        places[rows, columns] = places[columns, rows] = np.arange(rows.size)
        whole = jnp.pad(entries, ((0, 0), (0, 1)))[:, places] + dilated
        signs = jnp.sign(values) * (jnp.abs(values) > ROUNDINGS * eps(values) * values[:, -1:])
        self.matrix_duals.append((vectors * (1 - signs[:, None]) / 2) @ vectors.mT)
        self.matrices.append(whole)
        return traces(whole) / 2
