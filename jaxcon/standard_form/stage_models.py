"""The derivatives of a problem with stages. The curvature of its dynamics is most of their cost."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcon.arrays import Scalar, Vector
from jaxcon.linalg.matrices import Pattern, Sparse, accumulate, take
from jaxcon.standard_form.models import NewtonModel
from jaxcon.standard_form.program import Program


def _of_objective(problem: Program, x: Vector, is_exact: Any) -> tuple[Scalar, Vector, Sparse]:
    fun, gradient = jax.value_and_grad(problem.value)(x)
    if problem.constants.hessian is not None:
        return fun, gradient, problem.constants.hessian
    slopes = jax.grad(problem.value)
    if problem.source.is_least_squares and is_exact is not True:
        residuals, pull = jax.vjp(problem.residuals, x)

        def slopes(there: Vector) -> Vector:
            """A function whose Jacobian is `JᵀJ`, plus `Σ rᵢ ∇²rᵢ` if `is_exact`."""
            values, pull_there = jax.vjp(problem.residuals, there)
            return pull(values)[0] + pull_there(jnp.where(is_exact, residuals, 0))[0]

    colouring = problem.structure.stages.objective
    return fun, gradient, colouring.derivatives(lambda x: (slopes(x), None, ()), x)[0]


def stage_model(problem: Program, x: Vector, is_exact: Any = True) -> NewtonModel:
    """A model with the objective's Hessian, but not the Lagrangian's."""
    fun, gradient, own = _of_objective(problem, x, is_exact)
    if (jacobian := problem.constants.jacobian) is None:
        colouring = problem.structure.stages.jacobian
        _, jacobian, rows = colouring.derivatives(lambda x: ((), *[problem.rows(x)] * 2), x)
    else:
        rows = problem.rows(x)
    return NewtonModel(problem, x, fun, gradient, rows, jacobian, None, own)


def swept_model(problem: Program, x: Vector, y: Vector, is_exact: Any = True) -> NewtonModel:
    """A model for a Riccati sweep, whose Hessian is a list of terms that may repeat a position.

    Unless `is_exact`, the curvature of the rows and residuals is left out, as in Gauss-Newton.
    """
    model, colouring = stage_model(problem, x, is_exact), problem.structure.stages.bending
    own, bending = model.objective_hessian, colouring.hessian
    if not bending.rows.size:
        return replace(model, hessian=own)

    def pulled(x: Vector) -> Any:
        return jax.vjp(problem.rows, x)[1](-y)[0], None, ()

    def bent() -> Vector:
        return colouring.derivatives(pulled, x)[0].values

    def straight() -> Vector:
        return jnp.zeros(bending.rows.size, x.dtype)

    values = bent() if is_exact is True else lax.cond(is_exact, bent, straight)
    rows = np.append(own.pattern.rows, bending.rows)
    columns = np.append(own.pattern.columns, bending.columns)
    hessian = Sparse(jnp.append(own.values, values), Pattern(bending.shape, rows, columns))
    return replace(model, hessian=hessian)


def whole_model(problem: Program, x: Vector, y: Vector) -> NewtonModel:
    """The same model as `second_order`, assembled from the terms of `swept_model`."""
    model, whole = swept_model(problem, x, y), problem.structure.sparsity.colouring.hessian
    terms, pattern = model.hessian.values, model.hessian.pattern
    places = pattern.lower_triangle().places_in(whole)
    half = accumulate(take(terms, pattern.lower), places, whole.rows.size)
    sources = np.where(
        whole.rows >= whole.columns, np.arange(half.size, dtype=np.int32), whole.mirror
    )
    return replace(model, hessian=Sparse(take(half, sources), whole))
