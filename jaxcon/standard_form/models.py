"""The problem's derivatives at one point, as matrices or as products."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcon.arrays import Flag, Mask, Scalar, Vector, all_finite, choose, probe
from jaxcon.linalg.columns import jacobians, symmetric, unit_seeds
from jaxcon.linalg.matrices import AnyMatrix, diagonal_of, only_if, plus_diagonal
from jaxcon.standard_form.program import Program

# A Jacobian with at most this many entries, or rows, is cheaper to form than to probe.
_DENSE_JACOBIAN_ENTRIES, _DENSE_JACOBIAN_ROWS = 40_000, 4
_PROBES = 4
# Gauss-Newton gives way to the exact Hessian once the KKT error is this small. Until then its
# diagonal is damped by this fraction times `min(error, 1)`.
_EXACT_CURVATURE_ERROR = 1e-3


def finite_or_zero(values: Vector) -> Vector:
    return jnp.where(jnp.isfinite(values), values, 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """First derivatives. The Jacobian `J` of the rows is known only by its products."""

    problem: Program = field(metadata={"static": True})
    x: Vector
    fun: Scalar
    gradient: Vector
    rows: Vector

    def push(self, direction: Vector) -> Vector:
        """`J direction`."""
        return jax.jvp(self.problem.rows, (self.x,), (direction,))[1]

    def pull(self, weights: Vector) -> Vector:
        """`Jᵀ weights`."""
        return jax.vjp(self.problem.rows, self.x)[1](weights)[0]

    def _probes(self, size: int) -> list[Vector]:
        """Pseudo-random vectors. With signs alone, a row like `x[1] - x[0]` could cancel on all."""
        return [probe(size, self.x.dtype, seed) for seed in range(_PROBES)]

    def row_scales(self, lengths: Vector) -> Vector:
        """How much each row changes over `lengths`: `|J| lengths`, or a lower bound on it."""
        patterns = [jnp.ones_like(self.x), jnp.sign(self.x), *self._probes(self.x.size)]
        return jnp.abs(lax.map(self.push, jnp.stack(patterns) * lengths)).max(0)

    def multiplier_terms(self, weights: Vector) -> Vector:
        """The size of the terms in `Jᵀ weights`: `|J|ᵀ |weights|`, or a lower bound on it."""
        patterns = [jnp.ones_like(weights), *self._probes(weights.size)[:2]]
        return jnp.abs(lax.map(self.pull, jnp.stack(patterns) * weights)).max(0)

    def row_norms(self, lengths: Vector) -> Vector:
        """About the Euclidean length of each row of `J diag(lengths)`."""
        images = lax.map(self.push, jnp.stack(self._probes(self.x.size)) * lengths)
        return jnp.sqrt(jnp.mean(images**2, axis=0))

    def column_squares(self, rows: Mask) -> Vector:
        """About the sum of the squares of each column of `J`, over these rows."""
        images = lax.map(self.pull, jnp.stack(self._probes(rows.size)) * rows)
        return jnp.mean(images**2, axis=0)

    def bend(self, direction: Vector) -> Vector:
        """The objective's Hessian times `direction`."""
        return jax.jvp(jax.grad(self.problem.value), (self.x,), (direction,))[1]

    def stiffness(self, lengths: Vector) -> Vector:
        """How much the objective's gradient changes over `lengths`: at most `|H| lengths`."""
        probes = (probe(lengths.size, lengths.dtype, seed) for seed in range(min(2, lengths.size)))
        change = reduce(jnp.maximum, (jnp.abs(self.bend(lengths * signs)) for signs in probes))
        return finite_or_zero(change)

    def own_curvature(self, lengths: Vector) -> Vector:
        """The diagonal of the objective's Hessian, or an estimate of its size."""
        return self.stiffness(lengths) / lengths

    def is_finite(self) -> Flag:
        return all_finite(self.fun, self.gradient, self.rows)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ProbedModel(Model):
    """A model that estimates its curvature once, for problems with costly Hessian products."""

    curvatures: Vector

    @staticmethod
    def of(model: Model, lengths: Vector, moved: Mask) -> "ProbedModel":
        curvatures = model.stiffness(jnp.where(moved, lengths, 0)) / lengths
        own = model.x, model.fun, model.gradient, model.rows, curvatures
        return ProbedModel(model.problem, *own)

    def stiffness(self, lengths: Vector) -> Vector:
        return self.curvatures * lengths


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class JacobianModel(Model):
    jacobian: AnyMatrix

    def push(self, direction: Vector) -> Vector:
        return self.jacobian @ direction

    def pull(self, weights: Vector) -> Vector:
        return weights @ self.jacobian if weights.size else jnp.zeros_like(self.x)

    def row_scales(self, lengths: Vector) -> Vector:
        return abs(self.jacobian) @ lengths

    def multiplier_terms(self, weights: Vector) -> Vector:
        return jnp.abs(weights) @ abs(self.jacobian)

    def row_norms(self, lengths: Vector) -> Vector:
        return jnp.sqrt(self.jacobian**2 @ lengths**2)

    def column_squares(self, rows: Mask) -> Vector:
        return rows.astype(self.x.dtype) @ self.jacobian**2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NewtonModel(JacobianModel):
    hessian: AnyMatrix  # of the Lagrangian
    objective_hessian: AnyMatrix

    def bend(self, direction: Vector) -> Vector:
        return self.objective_hessian @ direction

    def stiffness(self, lengths: Vector) -> Vector:
        # The rows' curvature is left out, since a huge multiplier would inflate the scale until any
        # residual passed.
        return finite_or_zero(abs(self.objective_hessian) @ lengths)

    def own_curvature(self, lengths: Vector) -> Vector:
        if self.problem.source.is_equilibrium:  # A skew-symmetric Jacobian has a zero diagonal.
            return super().own_curvature(lengths)
        return finite_or_zero(diagonal_of(self.objective_hessian))

    def curvature(self, error: Scalar, objective_on: Any = True) -> AnyMatrix:
        """The matrix to step with: the Hessian, or damped Gauss-Newton far from a fit's answer.

        Gauss-Newton alone converges slowly when residuals are large, and cannot see a saddle.
        """
        problem = self.problem
        if not problem.source.is_least_squares or problem.structure.has_quadratic_objective:
            return self.hessian
        residuals = problem.residuals(self.x)
        weighted = jax.grad(lambda x: problem.residuals(x) @ residuals)
        (bending,), _, _ = _derivatives(problem, lambda x: ((weighted(x),), None, ()), self.x)
        squares = diagonal_of(self.objective_hessian - bending)
        damping = _EXACT_CURVATURE_ERROR * jnp.minimum(error, 1) * squares
        gauss_newton = plus_diagonal(self.hessian - bending, damping)
        return choose((error > _EXACT_CURVATURE_ERROR) & objective_on, gauss_newton, self.hessian)


def _derivatives(problem: Program, function: Callable[[Vector], Any], x: Vector) -> Any:
    """Differentiate `function`, which returns `(gradients, rows or None, aux)`.

    Returns `(hessians, jacobian or None, aux)`, with sparse matrices if the problem is sparse.
    """
    if problem.structure.sparsity is not None:
        return problem.structure.sparsity.colouring.derivatives(function, x)

    def with_aux(x: Vector) -> Any:
        gradients, rows, rest = function(x)
        return (gradients, rows), rest

    (hessians, jacobian), rest = jacobians(with_aux, x)
    if not problem.source.is_equilibrium:
        hessians = jax.tree.map(symmetric, hessians)
    return hessians, jacobian, rest


def first_order(problem: Program, x: Vector) -> Model:
    """The first-order model at `x`. It forms the Jacobian only if that is small."""
    entries = max(problem.size, problem.row_count) * problem.row_count
    if entries <= _DENSE_JACOBIAN_ENTRIES or problem.row_count <= _DENSE_JACOBIAN_ROWS:
        return with_jacobian(problem, x)
    return Model(problem, x, *jax.value_and_grad(problem.value)(x), problem.rows(x))


def with_jacobian(problem: Program, x: Vector) -> JacobianModel:
    fun, gradient = jax.value_and_grad(problem.value)(x)
    if problem.constants.jacobian is not None:
        rows, jacobian = problem.rows(x), problem.constants.jacobian
    elif problem.structure.sparsity is not None:
        _, jacobian, rows = _derivatives(problem, lambda x: ((), *[problem.rows(x)] * 2), x)
    else:
        rows, pull = jax.vjp(problem.rows, x)
        jacobian = jax.vmap(pull)(unit_seeds(rows))[0]
    return JacobianModel(problem, x, fun, gradient, rows, jacobian)


def of_lagrangian(problem: Program, x: Vector, y: Vector) -> NewtonModel:
    """A model with only the Lagrangian's Hessian. The verdict would need the objective's too."""

    def slopes(x: Vector) -> tuple[Any, Any, Any]:
        (fun, rows), pull = jax.vjp(lambda x: (problem.value(x), problem.rows(x)), x)
        return pull((jnp.ones_like(fun), -y)), rows, (fun, jax.grad(problem.value)(x), rows)

    (hessian,), jacobian, (fun, gradient, rows) = _derivatives(problem, slopes, x)
    return NewtonModel(problem, x, fun, gradient, rows, jacobian, hessian, None)


def second_order(
    problem: Program, x: Vector, y: Vector | None, objective_on: Any = True
) -> NewtonModel:
    """The model with the Hessian of `value - y · rows`, or of `value` alone if `y` is None.

    Where `objective_on` is false the objective's derivatives are zero, even if it is NaN.
    """
    bends = y is not None and not problem.structure.has_linear_rows
    own, jacobian = problem.constants

    def slopes(x: Vector) -> tuple[Any, Any, Any]:
        fun, gradient = jax.value_and_grad(problem.value)(x)
        rows, pull = jax.vjp(problem.rows, x) if bends else (problem.rows(x), None)
        gradients = gradient if own is None else None, pull(y)[0] if pull else None
        return gradients, rows if jacobian is None else None, (fun, gradient, rows)

    if own is None or jacobian is None:
        (new_own, of_rows), new_jacobian, (fun, gradient, rows) = _derivatives(problem, slopes, x)
        own = new_own if own is None else own
        jacobian = new_jacobian if jacobian is None else jacobian
    else:
        of_rows, (fun, gradient, rows) = None, slopes(x)[2]
    gradient, own = only_if(objective_on, (gradient, own))
    hessian = own if of_rows is None else own - of_rows
    return NewtonModel(problem, x, fun, gradient, rows, jacobian, hessian, own)
