"""Newton's equations with the active constraints held as equalities.

    H dx - Jᵀ dy = a   on the free variables
        -J dx    = b   on the active rows

A slightly regularized system is solved and the result refined, which copes with redundant rows.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import Mask, Vector, eps, largest, probe, repeated
from jaxcon.linalg.krylov import conjugate_gradient
from jaxcon.linalg.matrices import masked
from jaxcon.linalg.saddle import Pair, System, factor_saddle
from jaxcon.standard_form.models import Model, NewtonModel, finite_or_zero
from jaxcon.standard_form.program import Program

Solve = Callable[[Vector, Vector], Pair]
_DIRECT_REFINEMENTS, _ITERATIVE_REFINEMENTS = 3, 6


def kkt_operator(problem: Program, x: Vector, y: Vector) -> Solve:
    """The symmetric map `(dx, dy) -> (H dx - Jᵀ dy, -J dx)`."""
    gradient = jax.grad(lambda x, y: problem.value(x) - y @ problem.rows(x), argnums=(0, 1))
    return jax.linearize(gradient, x, y)[1]


def active_set_solver(
    model: Model, y: Vector, free: Mask, active: Mask, sizes: Vector, downhill: bool = False
) -> Solve:
    """By factoring if the model has a Hessian, and otherwise by conjugate gradients.

    Those stop at negative curvature, unless a step `downhill` is wanted.
    """
    if isinstance(model, NewtonModel):
        (apply, roughly), rounds = _direct(model, free, active, sizes), _DIRECT_REFINEMENTS
    else:
        apply, roughly = _iterative(model, y, free, active, sizes, downhill)
        rounds = _ITERATIVE_REFINEMENTS

    def solve(a: Vector, b: Vector) -> Pair:
        def refine(_: int, pair: Pair) -> Pair:
            top, bottom = apply(*pair)
            dx, dy = roughly(jnp.where(free, a - top, 0), jnp.where(active, bottom - b, 0))
            return pair[0] + jnp.where(free, dx, 0), pair[1] + jnp.where(active, dy, 0)

        return repeated(rounds, refine, (jnp.zeros_like(a), jnp.zeros_like(b)))

    return solve


def _positive(value: Array) -> Array:
    return jnp.where(value > 0, value, 1)


def _direct(model: NewtonModel, free: Mask, active: Mask, sizes: Vector) -> tuple[Any, Any]:
    hessian, jacobian = masked(model.hessian, free, free), masked(model.jacobian, active, free)
    own = (abs(hessian) @ sizes + jnp.where(free, jnp.abs(model.gradient), 0)) * sizes
    metric = jnp.where(own > 0, own, _positive(largest(own))) / sizes**2
    norms = jacobian**2 @ (1 / metric)
    # What a bound leaves of a row like `x · g(x) = 0` is only rounding, and must hold nothing.
    blocked = finite_or_zero(masked(model.jacobian, active, ~free) ** 2 @ (1 / metric))
    system = System(
        hessian=hessian,
        diagonal=jnp.where(free, 0, metric),
        metric=metric,
        jacobian=jacobian,
        compliance=jnp.where(norms > 0, eps(norms) * blocked, 1),
        softness=_positive(norms),
        tight=norms.size,
        elimination=model.problem.structure.elimination,
        is_oriented=False if model.problem.source.is_equilibrium else None,
    )
    saddle = factor_saddle(system, eps(sizes) ** 0.8, eps(sizes) ** 0.5)
    return (
        lambda dx, dy: (hessian @ dx - dy @ jacobian, -(jacobian @ dx)),
        lambda a, b: saddle.solve(a, jnp.where(norms > 0, b, 0)),
    )


def _iterative(
    model: Model, y: Vector, free: Mask, active: Mask, sizes: Vector, downhill: bool
) -> tuple[Any, Any]:
    """Each solve is one step of the method of multipliers."""
    x, scale = model.x, jnp.where(free, sizes, 0)
    apply = kkt_operator(model.problem, x, y)
    curvature = _positive(largest(scale * apply(scale * probe(x.size, x.dtype), 0 * y)[0]))
    penalty = y
    if y.size:
        penalty = eps(x) ** -0.3 * curvature / _positive(model.row_norms(scale) ** 2)
        penalty = jnp.where(active, penalty, 0)

    def condensed(v: Vector) -> Vector:
        dx = scale * v
        return scale * apply(dx, -penalty * model.push(dx))[0] / curvature + 100 * eps(x) * v

    def roughly(a: Vector, b: Vector) -> Pair:
        right = scale * (a + model.pull(penalty * b))
        # Both sides are scaled to about one, or their squares could overflow.
        size = _positive(largest(right))
        found = conjugate_gradient(condensed, right / size, eps(x) ** 0.25, 4 * x.size + 20)
        dx = size / curvature * scale * (found.downhill() if downhill else found.solution)
        # Where a product overflows the iteration never moves, which must not pass for a short step.
        dx = jnp.where(jnp.isfinite(found.curvature), dx, jnp.nan)
        return dx, penalty * (b - model.push(dx))

    return apply, roughly
