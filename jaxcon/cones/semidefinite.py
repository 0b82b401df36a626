"""The cone of symmetric matrices that have no negative eigenvalue."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import eps, sqrt_eps
from jaxcon.cones.base import Cone, positive_parts


def symmetrized(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2


def as_real_matrices(matrices: Array) -> Array:
    """`[[A, -B], [B, A]]` for `A + iB`. It has each eigenvalue or singular value twice."""
    a, b = jnp.real(matrices), jnp.imag(matrices)
    return jnp.concatenate([jnp.concatenate([a, -b], -1), jnp.concatenate([b, a], -1)], -2)


def _cholesky(matrices: Array) -> Array:
    return lax.linalg.cholesky(matrices, symmetrize_input=False)


def _eigh(matrices: Array) -> tuple[Array, Array]:
    return lax.linalg.eigh(matrices, symmetrize_input=False)


def _divided(lower: Array, matrices: Array) -> Array:
    return lax.linalg.triangular_solve(lower, matrices, left_side=True, lower=True)


def _outer(values: Array) -> Array:
    return values[:, :, None] * values[:, None, :]


class _Frame(NamedTuple):
    """The decomposition of the Nesterov-Todd matrix `W`, for which `W dual W = slack`."""

    axes: Array  # the eigenvectors of `W`
    root: Array  # `root rootᵀ` is `W`, and `rootᵀ dual root` is diagonal
    inverse_root: Array
    values: Array  # the diagonal of `rootᵀ dual root`


class Definite(Cone):
    """A stack of semidefinite cones. Every entry is a row, so multipliers reshape to matrices."""

    @property
    def identity(self) -> np.ndarray:
        return np.eye(self.side)

    def stacked(self, rows: Any) -> Any:
        return rows.reshape(self.count, self.side, self.side)

    def flat(self, points: Array) -> Array:
        return points.ravel()

    def least(self, point: Array) -> Array:
        return _eigh(point)[1][:, :1, None]

    def projected(self, point: Array) -> Array:
        point = symmetrized(point)
        vectors, values = _eigh(point)
        return point - symmetrized((vectors * jnp.minimum(values, 0)[:, None]) @ vectors.mT)

    def barrier(self, point: Array) -> Array:
        diagonal = jnp.where(self.identity == 1, _cholesky(point), 0).sum(1, keepdims=True)
        return -2 * jnp.log(diagonal).sum(2, keepdims=True)

    def factored(self, point: Array) -> tuple[Array, Array]:
        lower = _cholesky(point)
        return lower, _divided(lower, jnp.full_like(point, self.identity))

    def inverse(self, factors: tuple[Array, Array]) -> Array:
        return factors[1].mT @ factors[1]

    def least_ratio(self, factors: tuple[Array, Array], change: Array) -> Array:
        return self.least(factors[1] @ change @ factors[1].mT)

    def scaling(self, factors: Any, slack: Array, dual: Array) -> tuple[_Frame, Array]:
        lower = factors[0]
        vectors, values = _eigh(lower.mT @ dual @ lower)
        values = jnp.maximum(values, eps(values) * values[:, -1:])
        values = jnp.sqrt(values)
        root = lower @ (vectors * lax.rsqrt(values)[:, None])
        inverse_root = (vectors * jnp.sqrt(values)[:, None]).mT @ factors[1]
        frame = _Frame(_eigh(root @ root.mT)[0], root, inverse_root, values)
        # Compute W's eigenvalues as sums of squares, since `eigh` could round small ones below
        # zero.
        return frame, _outer(jnp.sum((frame.axes.mT @ root) ** 2, -1))

    def split(self, point: Array, mu: Array) -> tuple[Array, Array, Any, Array]:
        vectors, values = _eigh(point)
        parts = positive_parts(values, mu[:, 0])
        slack, dual = (symmetrized((vectors * part[:, None]) @ vectors.mT) for part in parts)
        return slack, dual, (vectors,), _outer(parts[0]) / mu

    def rotated(self, frame: Any, point: Array, back: bool) -> Array:
        axes = frame[0]
        return symmetrized(axes @ point @ axes.mT) if back else axes.mT @ point @ axes

    def inverse_near_identity(self, change: Array) -> Array:
        return self.inverse(self.factored(self.identity.astype(change.dtype) + symmetrized(change)))

    def second_order(self, frame: _Frame, slack_change: Array, dual_change: Array) -> Array:
        product = symmetrized((frame.inverse_root @ slack_change) @ (dual_change @ frame.root))
        product *= 2 / (frame.values[:, :, None] + frame.values[:, None, :])
        return symmetrized(frame.inverse_root.mT @ product @ frame.inverse_root)

    def face(self, point: Array) -> tuple[Array, Array]:
        """The eigenvectors, and a mask of those whose eigenvalues are positive."""
        vectors, values = _eigh(point)
        return vectors, values > 0

    def _equations(self, face: tuple[Array, Array]) -> Array:
        return _outer(~face[1]) & np.tri(self.side, dtype=bool)

    def reduced(self, face: tuple[Array, Array], point: Array) -> Array:
        """The Schur complement of the block on which the face's eigenvalues are positive."""
        turned, kept = self.rotated(face, point, False), face[1]
        lower = _cholesky(jnp.where(_outer(kept), turned, self.identity.astype(point.dtype)))
        coupling = _divided(lower, jnp.where(kept[:, :, None], turned, 0))
        return jnp.where(self._equations(face), turned - coupling.mT @ coupling, 0)

    def cancels(self, face: tuple[Array, Array], change: Array) -> Array:
        terms = self.rotated((jnp.abs(face[0]),), jnp.abs(change), False)
        return jnp.abs(self.rotated(face, change, False)) < sqrt_eps(change) * terms

    def on_face(self, face: tuple[Array, Array], dual: Array) -> tuple[Array, Array]:
        active, copies = self._equations(face), (2 - self.identity).astype(dual.dtype)
        return jnp.where(active, copies * self.rotated(face, dual, False), 0), active


class Hermitian(Definite):
    """Complex matrices, in the form of `as_real_matrices`."""

    def face(self, point: Array) -> tuple[Array, Array]:
        """The face, after projecting `point` onto the form `[[A, -B], [B, A]]`.

        A solver's dual drifts from that form, and equations that should be duplicates would then
        differ.
        """
        k = self.side // 2
        turned = jnp.concatenate([point[:, k:], -point[:, :k]], 1)
        turned = jnp.concatenate([turned[:, :, k:], -turned[:, :, :k]], 2)
        return super().face((point + turned) / 2)
