"""Covariances on the tangent space of the active constraints.

Everything here is plain JAX, so that it can be differentiated. The variables are first scaled to
unit curvature, which makes every threshold independent of their units.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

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
    library_settings,
)
from jaxcon.batching.cache import call_compiled
from jaxcon.fitting.estimate import LEAST_SHARE, Estimate, Point, inverse_roots
from jaxcon.fitting.sparse_errors import sparse_estimate, with_error_sparsity
from jaxcon.linalg.least_squares import Triangular
from jaxcon.linalg.matrices import diagonal_of
from jaxcon.reading.multipliers import read_multipliers
from jaxcon.reading.problem import Problem
from jaxcon.reading.rewriting import build_problem
from jaxcon.reading.variables import read_variables
from jaxcon.solution import Solution
from jaxcon.staging.code import split_tracers
from jaxcon.staging.manual_axes import device_by_device
from jaxcon.staging.shortcut import differentiated_where, with_shortcut
from jaxcon.standard_form.program import Program

# The Hessian at a solution is only as accurate as its gradient, so a pivot counts as zero below
# this multiple of `max(stationarity residual, eps)`.
_ZERO_PIVOT = 64
# A pivot of a sparse `JᵀJ` sums the rounding of every block, and is zero below `eps` to this power.
_ZERO_SPARSE_PIVOT = 2 / 3
# A dense Jacobian with more entries would take gigabytes to factor.
_MOST_DENSE_ENTRIES = 50_000_000


def _projector(program: Program, point: Point, free: Mask, scale: Vector) -> Matrix:
    """The orthogonal projector onto the active constraints' tangent space, by Gram-Schmidt."""
    projector = jnp.diag(free.astype(program.dtype))
    if not program.row_count:
        return projector
    normals = jax.jacrev(program.rows)(point.x) * scale
    squares = jnp.sum(normals**2, axis=1)
    active = point.active_rows(program, squares)

    def remove(projector: Matrix, row: tuple[Vector, Scalar, Flag]) -> tuple[Matrix, None]:
        normal = projector @ (projector @ row[0])
        is_new = row[2] & (normal @ normal > (_ZERO_PIVOT * eps(normal)) ** 2 * row[1])
        weight = jnp.where(is_new, 1 / jnp.where(is_new, normal @ normal, 1), 0)
        return projector - weight * jnp.outer(normal, normal), None

    return lax.scan(remove, projector, (normals, squares, active))[0]


def _estimate(lower: Matrix, inverse_pivots: Vector, projector: Matrix, scale: Vector) -> Estimate:
    """The covariance from `L D Lᵀ = P H P + (I - P)`, where `P` is the `projector`.

    The rows of `L⁻¹` that have zero pivots span the null space: the undetermined directions.
    """

    def substitute(inverse: Matrix, own: tuple[Vector, Array]) -> tuple[Matrix, None]:
        return inverse - jnp.outer(own[0], inverse[own[1]]), None

    identity = jnp.eye(scale.size, dtype=scale.dtype)
    inverse = lax.scan(substitute, identity, (lower.T, jnp.arange(scale.size, dtype=jnp.int32)))[0]
    directions, is_flat = inverse @ projector, inverse_pivots == 0
    shares = jnp.abs(directions) / jnp.abs(inverse).max(1, keepdims=True)
    covariance = scale * (directions.T @ (inverse_pivots[:, None] * directions)) * scale[:, None]
    return Estimate(
        covariance,
        diagonal_of(covariance),
        jnp.any(is_flat[:, None] & (shares > eps(scale) ** LEAST_SHARE), axis=0),
        jnp.round(frozen(diagonal_of(projector).sum())) - is_flat.sum(dtype=scale.dtype),
        jnp.all(inverse_pivots >= 0),
    )


def of_fit(problem: Problem, solution: Solution, weights: Vector) -> Estimate:
    """The inverse of `JᵀJ`, with each row of `J` weighted."""
    if problem.structure.sparsity is None:
        return _by_qr(problem, solution, weights)
    program, point = Point.of(Program(problem, prepare=False), solution)
    push = jax.linearize(lambda x: weights * program.residuals(x), point.x)[1]
    pull, zero = jax.linear_transpose(push, point.x), eps(weights) ** _ZERO_SPARSE_PIVOT
    estimate, is_doubtful = sparse_estimate(program, point, lambda x: pull(push(x))[0], zero)
    if weights.size * program.size > _MOST_DENSE_ENTRIES:
        return estimate
    given = is_doubtful & solution.success, estimate, problem, solution, weights
    return with_shortcut(_mended, _mended_in_turn, *given)


def _mended(is_doubtful: Flag, estimate: Estimate, *given: Any) -> Estimate:
    return lax.cond(is_doubtful, lambda: _by_qr(*given), lambda: estimate)


def _mended_in_turn(*given: Any) -> Estimate:
    """`_mended` on one problem at a time, since a vmapped `cond` would run the QR for all."""
    tracers, rebuild = split_tracers(given)
    return jax.custom_batching.sequential_vmap(lambda *own: _mended(*rebuild(own)))(*tracers)


def _by_qr(problem: Problem, solution: Solution, weights: Vector) -> Estimate:
    """The estimate from a QR factorization of `J`, which keeps the digits that `JᵀJ` loses."""
    program, point = Point.of(Program(problem, prepare=False), solution)
    jacobian = weights[:, None] * jax.jacfwd(program.residuals)(point.x)
    free = point.free_variables(program, jnp.sum(frozen(jacobian) ** 2, axis=0))
    jacobian = jnp.where(free, jacobian, 0)
    scale = inverse_roots(jnp.sum(jacobian**2, axis=0), point.x)
    projector, columns = _projector(program, point, free, scale), (jacobian * scale).T
    columns = projector @ columns if program.row_count else columns
    columns = jnp.hstack([columns, jnp.eye(scale.size, dtype=scale.dtype) - projector])
    factor = Triangular.of(columns, jnp.zeros_like(columns[0])).factor
    return _estimate(*factor, projector, scale)


def with_variables(problem: Problem, solution: Solution, x: PyTree) -> Solution:
    """The solution with `x` and the multipliers converted to the problem's internal form."""
    multipliers = read_multipliers(problem, solution.multipliers, "`solution`")
    return replace(solution, x=x, multipliers=multipliers, _static=())


def _semidefinite_ldl(matrix: Matrix, zero: Scalar) -> tuple[Matrix, Vector]:
    numbers = jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(rest: Matrix, k: Array) -> tuple[Matrix, tuple[Vector, Scalar]]:
        column, counts = rest[k], ~(jnp.abs(rest[k, k]) <= zero)
        inverse = jnp.where(counts, 1 / jnp.where(counts, column[k], 1), 0)
        shares = jnp.where(numbers > k, column * inverse, 0)
        return rest - jnp.outer(shares, column), (shares, inverse)

    shares, inverses = lax.scan(eliminate, matrix, numbers)[1]
    return shares.T, inverses


def require_one(solution: Any) -> None:
    if not isinstance(solution, Solution) or np.ndim(solution.status):
        raise TypeError("This takes one problem's Solution. For a batch, use jax.vmap.")


@device_by_device
def covariance(
    fun: Callable[..., Any],
    solution: Solution,
    args: Any = (),
    *,
    domain: PyTree = None,
    constraints: Any = (),
) -> Matrix:
    r"""Estimate the covariance matrix of a maximum-likelihood estimate.

    It is the inverse of the observed information on the tangent space of the active constraints:

    .. math::

        C = Z (Z^\top H Z)^{-1} Z^\top,

    where :math:`H` is the Hessian of the Lagrangian of the negative log-likelihood, and the columns
    of :math:`Z` span that space. With no active bound or constraint it is :math:`H^{-1}`. A
    variable that a bound holds has zero variance.

    Args:
        fun: The objective of the solve. It is the negative log-likelihood after
            :func:`~jaxcon.minimize`, and the log-likelihood after :func:`~jaxcon.maximize`.
        solution: One problem's :class:`~jaxcon.Solution`. For a batch, use `jax.vmap`.
        args: The extra arguments of the solve.
        domain: The domain of the solve.
        constraints: The constraints of the solve.

    Returns:
        A square matrix over the variables, in the order of `jax.flatten_util.ravel_pytree`, which
        sorts a dict's keys. A variable that the data do not determine has an infinite row and
        column. Every entry is NaN if the solve failed, or if the point is not a local maximum of
        the likelihood.

    Raises:
        TypeError: If `solution` is not one problem's solution.

    Examples:
        After 30 successes in 100 trials, the estimated probability has the variance
        :math:`0.3 \cdot 0.7 / 100`:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> def nll(p):
        ...     return -30 * jnp.log(p) - 70 * jnp.log(1 - p)
        >>> unit = jc.Interval(0, 1)
        >>> solution = jc.minimize(nll, 0.5, domain=unit)
        >>> print(f"{jc.covariance(nll, solution, domain=unit)[0, 0]:.4f}")
        0.0021
    """
    require_one(solution)
    (x, layout), has_aux = read_variables(solution.x), solution.aux is not None
    problem = build_problem(fun, x, layout, args, domain, constraints, has_aux=has_aux)
    return call_compiled(
        _covariance, None, with_error_sparsity(problem), with_variables(problem, solution, x)
    )


def _covariance(_: None, problem: Problem, solution: Solution) -> Matrix:
    return differentiated_where(solution.success, _inverse_hessian, problem, solution)


@library_settings()
def _inverse_hessian(problem: Problem, solution: Solution) -> Matrix:
    program, point = Point.of(Program(problem, prepare=False), solution)
    slopes = jax.grad(lambda x: solution._sense * (program.value(x) - point.y @ program.rows(x)))
    zero = _ZERO_PIVOT * jnp.maximum(solution.residuals.stationarity, eps(point.x))
    if program.structure.sparsity is None:
        estimate = _dense_estimate(program, point, slopes, zero)
    else:
        estimate = sparse_estimate(program, point, slopes, zero)[0]
    return estimate.matrix(solution.success & estimate.is_minimum)


def _dense_estimate(program: Program, point: Point, slopes: Any, zero: Scalar) -> Estimate:
    hessian = jax.jacfwd(slopes)(point.x)
    free = point.free_variables(program, diagonal_of(hessian))
    hessian = jnp.where(free & free[:, None], hessian, 0)
    scale = inverse_roots(jnp.abs(diagonal_of(hessian)), point.x)
    projector = _projector(program, point, free, scale)
    curvature = projector @ (scale * hessian * scale[:, None]) @ projector
    outside = jnp.eye(scale.size, dtype=scale.dtype) - projector
    return _estimate(*_semidefinite_ldl(curvature + outside, zero), projector, scale)
