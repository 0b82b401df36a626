"""The derivatives of a problem with stages. The curvature of its dynamics is most of their cost."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcon.arrays import Scalar, Vector, when
from jaxcon.linalg.matrices import Sparse, accumulate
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
            """Their Jacobian is `JᵀJ`, and the residuals' own curvature if that is wanted."""
            values, pull_there = jax.vjp(problem.residuals, there)
            return pull(values)[0] + pull_there(jnp.where(is_exact, residuals, 0))[0]

    colouring = problem.structure.stages.objective
    return fun, gradient, colouring.derivatives(lambda x: (slopes(x), None, ()), x)[0]


def stage_model(problem: Program, x: Vector, y: Vector | None, is_exact: Any = True) -> NewtonModel:
    """As `second_order`. Where it is not exact, the curvature is Gauss and Newton's."""
    stages, whole = problem.structure.stages, problem.structure.sparsity.colouring.hessian
    fun, gradient, own = _of_objective(problem, x, is_exact)
    if (jacobian := problem.constants.jacobian) is None:
        _, jacobian, rows = stages.jacobian.derivatives(lambda x: ((), *[problem.rows(x)] * 2), x)
    else:
        rows = problem.rows(x)

    def spread(part: Sparse) -> Vector:
        return accumulate(part.values, part.pattern.places_in(whole), whole.rows.size)

    def bent() -> Vector:
        def pulled(x: Vector) -> Any:
            return jax.vjp(problem.rows, x)[1](y)[0], None, ()

        return plain - spread(stages.bending.derivatives(pulled, x)[0])

    values = plain = spread(own)
    if y is not None and stages.bending.hessian.rows.size:
        values = bent() if is_exact is True else when(is_exact, bent, plain)
    return NewtonModel(problem, x, fun, gradient, rows, jacobian, Sparse(values, whole), own)
