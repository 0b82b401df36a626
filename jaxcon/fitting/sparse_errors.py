"""Covariances from a sparse factorization of the KKT matrix `[[H + AᵀA, Aᵀ], [A, 0]]`.

`H` is the Hessian and `A` the Jacobian of the active constraints. The covariance is the leading
block of the inverse, which adding `AᵀA` does not change. Each constraint is eliminated after its
variables, so a pivot is zero only for an undetermined direction or a redundant constraint.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcon.arrays import Flag, PyTree, Vector, eps, frozen, largest, probe
from jaxcon.fitting.estimate import LEAST_SHARE, Estimate, Point, inverse_roots
from jaxcon.linalg.elimination import plan_elimination
from jaxcon.linalg.matrices import Sparse, accumulate, diagonal_of, masked
from jaxcon.linalg.sparse import SingularFactor
from jaxcon.reading.problem import Problem
from jaxcon.staging.code import Traced
from jaxcon.standard_form.patterns import FEWEST_SPARSE, find_sparsity
from jaxcon.standard_form.program import Program

# A pivot below `eps` to this power leaves a variance with fewer than half its digits correct.
_DOUBTFUL_PIVOT = 0.5
# A direction is a true null vector if the residuals change along it by less than this many `eps`.
_FLAT_ROUNDINGS = 1e3
# The number of columns of the covariance that are solved for together.
_COLUMNS_AT_A_TIME = 256


def with_error_sparsity(problem: Problem) -> Problem:
    """Attach the sparsity pattern of the KKT matrix above, if it is worth using."""
    size = problem.layout.size
    if size < FEWEST_SPARSE or any(condition.cones for condition in problem.conditions):
        return problem

    def penalized(x: PyTree) -> PyTree:
        program, flat = Program(problem, prepare=False), problem.layout.ravel(x)
        return program.value(flat) + jnp.sum(program.rows(flat) ** 2), None

    objective = Traced.of(penalized, problem.layout.example)
    found = find_sparsity(replace(problem, objective=objective, is_least_squares=False), size, True)
    return replace(problem, structure=replace(problem.structure, sparsity=found))


def _scaled(matrix: Sparse, rows: Vector, columns: Vector) -> Vector:
    return rows[matrix.pattern.rows] * matrix.values * columns[matrix.pattern.columns]


def sparse_estimate(
    program: Program, point: Point, slopes: Callable[[Vector], Vector], zero: Any
) -> tuple[Estimate, Flag]:
    """The estimate, and whether rounding may have spoilt it. `H` is the Jacobian of `slopes`."""
    colouring, x, size = program.structure.sparsity.colouring, point.x, program.size
    (hessian,), jacobian, _ = colouring.derivatives(
        lambda x: ((slopes(x),), program.rows(x), ()), x
    )
    free = point.free_variables(program, diagonal_of(hessian))
    hessian, jacobian = masked(hessian, free, free), masked(jacobian, None, free)
    scale = jnp.where(free, inverse_roots(jnp.abs(diagonal_of(hessian)), x), 0)
    weights = jnp.zeros(program.row_count, x.dtype)
    if program.row_count:
        terms = frozen(_scaled(jacobian, weights + 1, scale)) ** 2
        squares = accumulate(terms, jacobian.pattern.rows, program.row_count)
        weights = jnp.where(
            point.active_rows(program, squares) & (squares > 0), lax.rsqrt(squares), 0
        )
        push = jax.linearize(lambda x: jnp.where(weights > 0, weights * program.rows(x), 0), x)[1]
        pull = jax.linear_transpose(push, x)
        (penalty,), _, _ = colouring.derivatives(lambda x: (pull(push(x)), None, ()), x)
        hessian = replace(hessian, values=hessian.values + masked(penalty, free, free).values)
    factor = SingularFactor(
        plan_elimination(hessian.pattern, jacobian.pattern, np.inf, rows_late=True),
        _scaled(hessian, scale, scale),
        _scaled(jacobian, weights, scale),
        jnp.pad((~free).astype(x.dtype), (0, weights.size)),
        zero,
    )
    pivots, whole = factor.inverse_pivots, size + weights.size

    def column(number: Any) -> Vector:
        return factor.solve((jnp.arange(whole) == number).astype(x.dtype))[:size]

    inverse = lax.map(column, jnp.arange(size), batch_size=_COLUMNS_AT_A_TIME)
    null = frozen(factor.null_vector(probe(whole, x.dtype)))[:size]
    bend = (scale * null) @ jnp.where(free, jax.jvp(slopes, (x,), (scale * null,))[1], 0)
    is_doubtful = bend > (_FLAT_ROUNDINGS * eps(x)) ** 2 * (null @ null)
    is_doubtful |= largest(pivots[:size]) > eps(x) ** -_DOUBTFUL_PIVOT
    held = jnp.sum(pivots[size:] != 0)
    estimate = Estimate(
        scale * inverse * scale[:, None],
        scale**2 * factor.inverse_diagonal[:size],
        jnp.abs(null) > eps(x) ** LEAST_SHARE * jnp.maximum(largest(null), 1),
        (jnp.sum(free & (pivots[:size] != 0)) - held).astype(x.dtype),
        jnp.sum(pivots < 0) == held,
    )
    return estimate, is_doubtful
