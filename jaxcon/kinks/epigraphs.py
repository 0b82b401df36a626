"""Each convex kink as an extra variable, held above it by smooth rows or by a cone."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.cones.semidefinite import symmetrized


class Epigraphs:
    """With no `given` variables, each takes its kink's own value."""

    def __init__(self, given: Sequence[Array] | None = None) -> None:
        self._given = None if given is None else iter(given)
        self.tight: list[Array] = []
        self.spreads: list[Array] = []  # of the values that each is made from
        self.rows: list[Array] = []  # which are to be nonnegative
        self.norms: list[tuple[Array, Array]] = []
        self.matrices: list[Array] = []
        # For each of those three, multipliers that would hold the variables at their tight values.
        self.row_duals: list[Array] = []
        self.norm_duals: list[tuple[Array, Array]] = []
        self.matrix_duals: list[Array] = []

    def _variable(self, tight: Array, operand: Array) -> Array:
        spread = jnp.abs(jnp.where(jnp.isfinite(operand), operand, 0)).mean()
        self.tight.append(tight)
        self.spreads.append(jnp.full_like(tight, spread))
        return tight if self._given is None else next(self._given)

    def largest(self, lines: Array, may_be_absent: bool = False) -> Array:
        """Along the last axis, where an entry of minus infinity is absent."""
        top = self._variable(lines.max(-1), lines)
        gaps = top[:, None] - lines
        self.rows.append(jnp.where(lines == -np.inf, 1, gaps) if may_be_absent else gaps)
        self.row_duals.append(jnp.argmax(lines, -1, keepdims=True) == np.arange(lines.shape[-1]))
        return top

    def sum_of_largest(self, lines: Array, count: int) -> Array:
        """The least of `count · level + Σ max(entry - level, 0)` (Ogryczak and Tamir, 2003)."""
        if count == 1:
            return self.largest(lines)
        if count == lines.shape[-1] - 1:
            return lines.sum(-1) + self.largest(-lines)
        level = self._variable(jnp.sort(lines)[:, -count], lines)
        excess = self._variable(jnp.maximum(lines - level[:, None], 0), lines)
        self.rows += [excess, excess + level[:, None] - lines]
        self.row_duals += [lines <= level[:, None], lines >= level[:, None]]
        return count * level + excess.sum(-1)

    def norm(self, vectors: Array) -> Array:
        if vectors.shape[-1] == 1:
            return self.largest(jnp.concatenate([vectors, -vectors], -1))
        length = self._variable(jnp.linalg.norm(vectors, axis=-1), vectors)
        self.norms.append((length, vectors))
        inverse = jnp.where(length > 0, 1 / length, 0)
        self.norm_duals.append((length * inverse, -vectors * inverse[:, None]))
        return length

    def sum_of_largest_eigenvalues(self, matrices: Array, count: int) -> Array:
        """Of one, or of all but one."""
        identity = np.eye(matrices.shape[-1], dtype=matrices.dtype)
        if count > 1:
            return (matrices * identity).sum((1, 2)) + self.sum_of_largest_eigenvalues(-matrices, 1)
        vectors, values = lax.linalg.eigh(matrices)
        top = self._variable(values[:, -1], matrices)
        self.matrix_duals.append(vectors[:, :, -1:] * vectors[:, None, :, -1])
        self.matrices.append(symmetrized(top[:, None, None] * identity - matrices))
        return top
