"""The smooth bijection between all of space and the interior of a polytope.

With gaps `g = G z + h` and the barrier `φ = -Σ log g`, the map `u = ∇φ(z)` takes the interior of a
bounded polytope onto all of space. An unbounded one needs `|z|² / 2` added to `φ`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import Flag, Mask, Matrix, Scalar, Vector, eps, frozen, largest

_MOST_STEPS = 80
# Stop at a relative step below `eps ** 0.6`: by quadratic convergence, the next is below `eps`.
_LAST_STEP = 0.6


def shrink_toward(centre: Array, x: Array, centre_gaps: Array, gaps: Array, margin: Any) -> Array:
    """Move `x` toward `centre` until each slack is at least `margin` times its value there."""
    short = gaps < margin * centre_gaps
    fractions = (1 - margin) * centre_gaps / jnp.where(short, centre_gaps - gaps, 1)
    fraction = jnp.min(jnp.where(short, fractions, 1), axis=-1, keepdims=True, initial=1)
    return jnp.where(fraction < 1, centre + fraction * (x - centre), x)


class Polytope(NamedTuple):
    """`normals @ z + offsets >= 0`. Rows that are not `present` have a zero normal."""

    normals: Matrix
    offsets: Vector
    present: Mask
    ignored: Matrix  # the projector onto the directions that equality rows fix
    convexity: Scalar  # the weight of `|z|² / 2` in `φ`: one if unbounded, else zero
    centre: Vector

    @staticmethod
    def of(normals: Matrix, offsets: Vector, present: Mask, ignored: Matrix) -> "Polytope":
        normals, offsets = jnp.where(present[:, None], normals, 0), jnp.where(present, offsets, 1)
        origin, zero = jnp.zeros(normals.shape[1], normals.dtype), jnp.zeros((), normals.dtype)
        plain = Polytope(normals, offsets, present, ignored, zero, origin)
        still = frozen(plain)
        weak = 1 / jnp.maximum(largest(jnp.where(present, still.offsets, 0)), eps(zero)) ** 2
        centre = still._replace(convexity=weak)._solve(origin)[0]
        # The barrier alone has a minimum exactly when the polytope is bounded.
        _, bounded = still._replace(centre=centre)._solve(origin)
        return plain._replace(convexity=jnp.where(bounded, zero, 1), centre=centre)

    def gaps(self, z: Array) -> Array:
        return z @ self.normals.T + self.offsets

    def _positive_gaps(self, z: Vector) -> Vector:
        noise = eps(z) * (jnp.abs(self.normals) @ jnp.abs(z) + jnp.abs(self.offsets))
        return jnp.maximum(self.gaps(z), lax.stop_gradient(noise) + eps(z) ** 2)

    def _quadratic(self) -> Matrix:
        """A square root of the Hessian of `φ`'s quadratic part."""
        identity = jnp.eye(len(self.ignored), dtype=self.ignored.dtype)
        return self.ignored + jnp.sqrt(lax.stop_gradient(self.convexity)) * (
            identity - self.ignored
        )

    def _hessian_root(self, weights: Vector) -> Matrix:
        # QR keeps the accuracy that forming the Hessian would lose near a face.
        return jnp.linalg.qr(
            jnp.vstack([weights[:, None] * self.normals, self._quadratic()]), mode="r"
        )

    def inverse(self, z: Vector) -> Vector:
        root = self._quadratic()
        return root @ (root @ z) - (1 / self._positive_gaps(z)) @ self.normals

    def forward(self, u: Vector) -> Vector:
        still = frozen(self)
        found = still._solve(lax.stop_gradient(u))[0]
        found = shrink_toward(still.centre, found, still.gaps(still.centre), still.gaps(found), 0)
        root = still._hessian_root(1 / still._positive_gaps(found))

        def solve_tangent(apply: Any, right: Vector) -> Vector:
            return lax.custom_linear_solve(
                apply,
                right,
                lambda _, b: jax.scipy.linalg.cho_solve((root, False), b),
                symmetric=True,
            )

        return lax.custom_root(lambda z: self.inverse(z) - u, found, lambda _, z: z, solve_tangent)

    def log_det(self, z: Vector) -> Scalar:
        """`log |det J|` of `forward` at the `u` that maps to `z`, which is `-log det ∇²φ(z)`."""
        return (
            -2
            * jnp.log(jnp.abs(jnp.diagonal(self._hessian_root(1 / self._positive_gaps(z))))).sum()
        )

    def _solve(self, u: Vector) -> tuple[Vector, Flag]:
        """Solve `∇φ(z) = u`, and say whether that converged.

        This is damped Newton in primal-dual form, on `gaps · duals = 1`: it may start outside,
        and takes few steps however close to a face the answer lies.
        """
        normals, root = self.normals, self._quadratic()
        count = jnp.maximum(self.present.sum(), 1).astype(u.dtype)

        def damped(values: Vector, changes: Vector) -> Scalar:
            return 1 / jnp.maximum(1, jnp.max(-changes / values, initial=0) / 0.99)

        def step(state: tuple[Vector, Vector, Vector, Scalar, Array]) -> Any:
            z, gaps, duals, _, steps = state
            target = jnp.maximum(1, 0.1 * jnp.where(self.present, gaps * duals, 0).sum() / count)
            error = self.gaps(z) - gaps
            right = u - root @ (root @ z) + ((target - duals * error) / gaps) @ normals
            move = jax.scipy.linalg.cho_solve(
                (self._hessian_root(jnp.sqrt(duals / gaps)), False), right
            )
            gap_change = normals @ move + error
            dual_change = (target - duals * gap_change) / gaps - duals
            length = jnp.minimum(damped(gaps, gap_change), damped(duals, dual_change))
            change = jnp.maximum(largest(gap_change / gaps), largest(dual_change / duals))
            moved = z + length * move, gaps + length * gap_change, duals + length * dual_change
            usable = jnp.isfinite(change + move.sum())
            kept = [jnp.where(usable, new, old) for new, old in zip(moved, state, strict=False)]
            return *kept, jnp.where(usable, change, jnp.nan), steps + 1

        start = self.gaps(self.centre)
        gaps = jnp.where((start > 0).all(), start, jnp.maximum(start, largest(start) + eps(u)))
        duals = jnp.maximum(1, jnp.linalg.norm(u) * largest(gaps)) / gaps
        z, _, _, change, _ = lax.while_loop(
            lambda state: (state[3] > eps(u) ** _LAST_STEP) & (state[4] < _MOST_STEPS),
            step,
            (self.centre, gaps, duals, jnp.ones((), u.dtype), jnp.int32(0)),
        )
        return z, change < 0.01
