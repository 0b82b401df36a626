"""The problem's derivatives at one point, as matrices or as products."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcon.arrays import Flag, Matrix, Scalar, Vector, all_finite, probe
from jaxcon.linalg.saddle import diagonal_of, plus_diagonal
from jaxcon.standard_form.program import Program

# A Jacobian with so few entries or rows is cheaper to form than to probe.
_DENSE_JACOBIAN_ENTRIES, _DENSE_JACOBIAN_ROWS = 40_000, 4
_PROBES = 4
# Gauss-Newton gives way to the exact Hessian once the KKT error is this small.
_EXACT_CURVATURE_ERROR = 1e-3
_GAUSS_NEWTON_DAMPING = 1e-3


@dataclass(frozen=True)
class Model:
    """First derivatives. The Jacobian `J` of the rows is known only by its products."""

    problem: Program
    x: Vector
    fun: Scalar
    gradient: Vector
    rows: Vector

    def push(self, direction: Vector) -> Vector:
        return jax.jvp(self.problem.rows, (self.x,), (direction,))[1]

    def pull(self, weights: Vector) -> Vector:
        return jax.vjp(self.problem.rows, self.x)[1](weights)[0]

    def _probes(self, size: int) -> list[Vector]:
        """Of unequal sizes, or a row such as `x[1] - x[0]` could cancel on all of them."""
        return [probe(size, self.x.dtype, seed) for seed in range(_PROBES)]

    def reach(self, lengths: Vector) -> Vector:
        """`|J| lengths`, or a lower bound on it."""
        patterns = [jnp.ones_like(self.x), jnp.sign(self.x), *self._probes(self.x.size)]
        return jnp.abs(lax.map(self.push, jnp.stack(patterns) * lengths)).max(0)

    def force(self, weights: Vector) -> Vector:
        """`|J|ᵀ |weights|`, or a lower bound on it."""
        patterns = [jnp.ones_like(weights), *self._probes(weights.size)[:2]]
        return jnp.abs(lax.map(self.pull, jnp.stack(patterns) * weights)).max(0)

    def row_norms(self, lengths: Vector) -> Vector:
        """About the Euclidean length of each row of `J diag(lengths)`."""
        images = lax.map(self.push, jnp.stack(self._probes(self.x.size)) * lengths)
        return jnp.sqrt(jnp.mean(images**2, axis=0))

    def bend(self, direction: Vector) -> Vector:
        """The objective's Hessian times `direction`."""
        return jax.jvp(jax.grad(self.problem.value), (self.x,), (direction,))[1]

    def stiffness(self, lengths: Vector) -> Vector:
        """How much the objective's gradient changes over `lengths`: at most `|H| lengths`."""
        probes = (probe(lengths.size, lengths.dtype, seed) for seed in range(min(2, lengths.size)))
        change = reduce(jnp.maximum, (jnp.abs(self.bend(lengths * signs)) for signs in probes))
        return jnp.where(jnp.isfinite(change), change, 0)

    def is_finite(self) -> Flag:
        return all_finite(self.fun, self.gradient, self.rows)


@dataclass(frozen=True)
class DenseModel(Model):
    jacobian: Matrix

    def push(self, direction: Vector) -> Vector:
        return self.jacobian @ direction

    def pull(self, weights: Vector) -> Vector:
        return weights @ self.jacobian if weights.size else jnp.zeros_like(self.x)

    def reach(self, lengths: Vector) -> Vector:
        return jnp.abs(self.jacobian) @ lengths

    def force(self, weights: Vector) -> Vector:
        return jnp.abs(weights) @ jnp.abs(self.jacobian)

    def row_norms(self, lengths: Vector) -> Vector:
        return jnp.sqrt(self.jacobian**2 @ lengths**2)


@dataclass(frozen=True)
class NewtonModel(DenseModel):
    hessian: Matrix  # of the Lagrangian
    objective_hessian: Matrix

    def bend(self, direction: Vector) -> Vector:
        return self.objective_hessian @ direction

    def stiffness(self, lengths: Vector) -> Vector:
        # The rows' curvature is left out: a huge multiplier would excuse any residual.
        change = jnp.abs(self.objective_hessian) @ lengths
        return jnp.where(jnp.isfinite(change), change, 0)

    def curvature(self, error: Scalar, objective_on: Any = True) -> Matrix:
        """The matrix to step with: the Hessian, or damped Gauss-Newton far from a fit's answer.

        Gauss-Newton alone converges slowly when residuals are large, and cannot see a saddle.
        """
        if not self.problem.source.is_least_squares:
            return self.hessian
        residuals = self.problem.residuals(self.x)
        slopes = jax.jacfwd(self.problem.residuals)(self.x)
        bending = jax.hessian(lambda x: self.problem.residuals(x) @ residuals)(self.x)
        damping = _GAUSS_NEWTON_DAMPING * jnp.minimum(error, 1) * diagonal_of(slopes.T @ slopes)
        gauss_newton = plus_diagonal(self.hessian - bending, damping)
        return jnp.where(
            (error > _EXACT_CURVATURE_ERROR) & objective_on, gauss_newton, self.hessian
        )


def first_order(problem: Program, x: Vector) -> Model:
    """With a dense Jacobian only if that is small."""
    entries = max(problem.size, problem.row_count) * problem.row_count
    if entries <= _DENSE_JACOBIAN_ENTRIES or problem.row_count <= _DENSE_JACOBIAN_ROWS:
        return dense_first_order(problem, x)
    return Model(problem, x, *jax.value_and_grad(problem.value)(x), problem.rows(x))


def dense_first_order(problem: Program, x: Vector) -> DenseModel:
    fun, gradient = jax.value_and_grad(problem.value)(x)
    rows, pull = jax.vjp(problem.rows, x)
    jacobian = jax.vmap(pull)(jnp.eye(rows.size, dtype=x.dtype))[0]
    return DenseModel(problem, x, fun, gradient, rows, jacobian)


def second_order(problem: Program, x: Vector, y: Vector, objective_on: Any = True) -> NewtonModel:
    """With the Hessian of `value - y · rows`.

    Where `objective_on` is false the objective's derivatives are zero, even if it is NaN.
    """

    def slopes(x: Vector) -> tuple[Any, Any]:
        fun, gradient = jax.value_and_grad(problem.value)(x)
        rows, pull = jax.vjp(problem.rows, x)
        return (gradient, pull(y)[0], rows), (fun, gradient, rows)

    (own, of_rows, jacobian), (fun, gradient, rows) = jax.jacfwd(slopes, has_aux=True)(x)
    if objective_on is not True:
        gradient, own = jnp.where(objective_on, gradient, 0), jnp.where(objective_on, own, 0)
    hessian = own - of_rows if y.size else own
    return NewtonModel(problem, x, fun, gradient, rows, jacobian, hessian, own)
