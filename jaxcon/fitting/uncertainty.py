"""Covariances on the tangent space of the active constraints.

Everything here is plain JAX, so that it can be differentiated. The variables are first scaled to
unit curvature, which makes each threshold free of their units.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import (
    Flag,
    Mask,
    Matrix,
    PyTree,
    Scalar,
    Vector,
    eps,
    frozen,
    largest,
    library_settings,
)
from jaxcon.batching.cache import call_compiled
from jaxcon.linalg.least_squares import Triangular
from jaxcon.linalg.matrices import diagonal_of
from jaxcon.reading.problem import Problem
from jaxcon.reading.rewriting import build_problem
from jaxcon.reading.variables import read_variables
from jaxcon.solution import Solution
from jaxcon.staging.manual_axes import device_by_device
from jaxcon.staging.shortcut import differentiated_where
from jaxcon.standard_form.faces import Faces
from jaxcon.standard_form.integers import integer_mask
from jaxcon.standard_form.program import Program

# The Hessian at an answer is as uncertain as its gradient, so a pivot counts as zero below this
# many times the residual, or as many roundings.
_ZERO_PIVOT = 64
# A variable is part of a flat direction if its share exceeds the rounding unit to this power.
_LEAST_SHARE = 1 / 3


class Estimate(NamedTuple):
    covariance: Matrix  # of no meaning for undetermined variables
    undetermined: Mask
    rank: Scalar  # how many directions the data determine

    def matrix(self, valid: Flag) -> Matrix:
        either = self.undetermined | self.undetermined[:, None]
        return jnp.where(valid, jnp.where(either, jnp.inf, self.covariance), jnp.nan)


class _Point(NamedTuple):
    x: Vector
    y: Vector
    free: Mask

    @staticmethod
    def of(program: Program, solution: Solution) -> tuple[Program, "_Point"]:
        """With the program in which any cones are held to their faces."""
        z, y = program.places.unpack(solution.multipliers, program.dtype, "`solution`")
        x = program.layout.ravel(solution.x)
        if program.cones:
            still, tol, point, duals = frozen((program.source, solution.tol, x, y))
            sizes = jnp.where(largest(point) > 0, jnp.full_like(point, largest(point)), 1)
            faces = Faces.at(Program(still, tol), point, solution._sense * duals, sizes)
            program, y = Program(faces.problem(program.source)), solution._sense * faces.y
        return program, _Point(x, y, (z == 0) & ~program.fixed & ~integer_mask(program.source))


def _inverse_roots(squares: Vector, x: Vector) -> Vector:
    """A variable with no curvature is scaled like the others, by its size."""
    squares, sizes = frozen(squares), jnp.where(x != 0, jnp.abs(frozen(x)), 1)
    unit = jnp.max(squares * sizes**2)
    return jnp.where(
        squares > 0, lax.rsqrt(squares), sizes * lax.rsqrt(jnp.where(unit > 0, unit, 1))
    )


def _projector(program: Program, point: _Point, scale: Vector) -> Matrix:
    """Onto the directions that keep the active constraints, by Gram-Schmidt."""
    projector = jnp.diag(point.free.astype(program.dtype))
    if not program.row_count:
        return projector
    rows, normals = program.rows(point.x), jax.jacrev(program.rows)(point.x) * scale
    squares = jnp.sum(normals**2, axis=1)
    # An interior-point method leaves both small: the row is active if its multiplier is the larger.
    gap = jnp.minimum(rows - program.row_lower, program.row_upper - rows)
    active = (program.row_lower == program.row_upper) | (gap < jnp.abs(point.y) * squares)

    def remove(projector: Matrix, row: tuple[Vector, Scalar, Flag]) -> tuple[Matrix, None]:
        normal = projector @ (projector @ row[0])
        is_new = row[2] & (normal @ normal > (_ZERO_PIVOT * eps(normal)) ** 2 * row[1])
        weight = jnp.where(is_new, 1 / jnp.where(is_new, normal @ normal, 1), 0)
        return projector - weight * jnp.outer(normal, normal), None

    return lax.scan(remove, projector, (normals, squares, active))[0]


def _estimate(lower: Matrix, inverse_pivots: Vector, projector: Matrix, scale: Vector) -> Estimate:
    """From `L D Lᵀ` of the curvature, with the identity standing in off the tangent space.

    The rows of `L⁻¹` that have zero pivots span the directions in which nothing changes.
    """

    def substitute(inverse: Matrix, own: tuple[Vector, Array]) -> tuple[Matrix, None]:
        return inverse - jnp.outer(own[0], inverse[own[1]]), None

    identity = jnp.eye(scale.size, dtype=scale.dtype)
    inverse = lax.scan(substitute, identity, (lower.T, jnp.arange(scale.size, dtype=jnp.int32)))[0]
    directions, is_flat = inverse @ projector, inverse_pivots == 0
    shares = jnp.abs(directions) / jnp.abs(inverse).max(1, keepdims=True)
    return Estimate(
        scale * (directions.T @ (inverse_pivots[:, None] * directions)) * scale[:, None],
        jnp.any(is_flat[:, None] & (shares > eps(scale) ** _LEAST_SHARE), axis=0),
        jnp.round(frozen(diagonal_of(projector).sum())) - is_flat.sum(dtype=scale.dtype),
    )


def from_jacobian(program: Program, solution: Solution, jacobian: Matrix) -> Estimate:
    """The inverse of `JᵀJ`, by QR."""
    program, point = _Point.of(program, solution)
    jacobian = jnp.where(point.free, jacobian, 0)
    scale = _inverse_roots(jnp.sum(jacobian**2, axis=0), point.x)
    projector, columns = _projector(program, point, scale), (jacobian * scale).T
    columns = projector @ columns if program.row_count else columns
    columns = jnp.hstack([columns, jnp.eye(scale.size, dtype=scale.dtype) - projector])
    factor = Triangular.of(columns, jnp.zeros_like(columns[0])).factor
    return _estimate(*factor, projector, scale)


def _semidefinite_ldl(matrix: Matrix, zero: Scalar) -> tuple[Matrix, Vector]:
    numbers = jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(rest: Matrix, k: Array) -> tuple[Matrix, tuple[Vector, Scalar]]:
        column, counts = rest[k], ~(jnp.abs(rest[k, k]) <= zero)
        inverse = jnp.where(counts, 1 / jnp.where(counts, column[k], 1), 0)
        shares = jnp.where(numbers > k, column * inverse, 0)
        return rest - jnp.outer(shares, column), (shares, inverse)

    shares, inverses = lax.scan(eliminate, matrix, numbers)[1]
    return shares.T, inverses


@device_by_device
def covariance(
    fun: Callable[..., Any],
    solution: Solution,
    args: Any = (),
    *,
    domain: PyTree = None,
    constraints: Any = (),
) -> Matrix:
    """The covariance of an estimate whose `fun` is a negative log-likelihood.

    It is the inverse Hessian of the Lagrangian on the tangent space of the active constraints, over
    the raveled variables. After `maximize`, `fun` is the log-likelihood. A variable that is not
    determined has infinite entries. If the solve failed, or is no minimum of `fun`, all are NaN.

    Args:
        fun: As it was solved, like `args`, `domain` and `constraints`.
        solution: One problem's answer. For a batch, use `jax.vmap`.
    """
    if not isinstance(solution, Solution) or np.ndim(solution.status):
        raise TypeError("covariance takes one problem's Solution. For a batch, use jax.vmap.")
    (x, layout), has_aux = read_variables(solution.x), solution.aux is not None
    problem = build_problem(fun, x, layout, args, domain, constraints, has_aux=has_aux)
    return call_compiled(_covariance, None, problem, replace(solution, x=x))


def _covariance(_: None, problem: Problem, solution: Solution) -> Matrix:
    return differentiated_where(solution.success, _inverse_hessian, problem, solution)


@library_settings()
def _inverse_hessian(problem: Problem, solution: Solution) -> Matrix:
    program, point = _Point.of(Program(problem, prepare=False), solution)
    hessian = jax.hessian(lambda x: program.value(x) - point.y @ program.rows(x))(point.x)
    hessian = jnp.where(point.free & point.free[:, None], solution._sense * hessian, 0)
    scale = _inverse_roots(jnp.abs(diagonal_of(hessian)), point.x)
    projector = _projector(program, point, scale)
    curvature = projector @ (scale * hessian * scale[:, None]) @ projector
    zero = _ZERO_PIVOT * jnp.maximum(solution.residuals.stationarity, eps(scale))
    outside = jnp.eye(scale.size, dtype=scale.dtype) - projector
    lower, inverses = _semidefinite_ldl(curvature + outside, zero)
    return _estimate(lower, inverses, projector, scale).matrix(
        solution.success & jnp.all(inverses >= 0)
    )
