"""Limited-memory BFGS on the variables that no bound holds, with one gradient for each step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcon.arrays import (
    ROUNDINGS,
    Flag,
    Mask,
    Matrix,
    Scalar,
    Vector,
    choose,
    eps,
    largest,
    sqrt_eps,
    tiny,
)
from jaxcon.linalg.krylov import conjugate_gradient, search_for_curvature
from jaxcon.solvers.first_try.attempt import Attempt, Finding, Stride
from jaxcon.solvers.first_try.bounded import finding_by_hessian, is_lower, unpressed, within_bounds
from jaxcon.solvers.shared.descent import ARMIJO, shortened
from jaxcon.solvers.shared.method import Start
from jaxcon.standard_form.models import Model, second_order
from jaxcon.standard_form.program import Program
from jaxcon.verdict import kkt

# The steps that are remembered.
_MEMORY = 16
# Up to this many variables a Hessian takes no more products than conjugate gradients would.
_FEW = 32
# How many times shorter than Newton's step the quasi-Newton one may be.
_UNDERESTIMATE = 30
# The relative residual at which conjugate gradients know the size of Newton's step.
_ROUGH_STEP = 1e-2
# A variable's size may be so many times its first value, if the others are that large.
_BY_CHANCE = 100


def first_metric(problem: Program) -> Vector:
    """The variables' sizes. One that starts small may do so by chance, and follows the others."""
    sizes = problem.scaling.first_sizes
    return jnp.minimum(
        jnp.clip(jnp.exp(jnp.log(sizes).mean()), sizes, _BY_CHANCE * sizes), problem.width
    )


def is_progress(value: Scalar, rise: Scalar, slope: Scalar, curvature: Scalar) -> Flag:
    """Where rounding hides the fall, the slopes still show it (Hager and Zhang, 2005)."""
    is_hidden = jnp.abs(rise) <= sqrt_eps(value) * jnp.abs(value)
    return is_lower(value, jnp.where(is_hidden, slope + curvature / 2, rise), slope)


def may_go_on(problem: Program, length: Scalar, fraction: Scalar) -> Flag:
    shortest = jnp.maximum(problem.tol / _UNDERESTIMATE, ROUNDINGS * eps(length))
    return (length > shortest) & (length < jnp.inf) & (fraction > ARMIJO**2)


def newton_by_products(
    curve: Callable[[Vector, Scalar], Vector], right: Vector, free: Mask, tol: Scalar
) -> tuple[Vector, Flag]:
    """Roughly, since the verdict needs only its size. Also whether no curvature is negative.

    `curve` also takes a shift, as a share of the objective's scale. Where minima form a valley, as
    a network's do, the curvature along it is zero only within the tolerance.
    """
    found = conjugate_gradient(lambda v: curve(v, 0 * tol), right, _ROUGH_STEP)
    other = search_for_curvature(lambda v: curve(v, jnp.minimum(sqrt_eps(tol), tol)), free, right)
    return found.solution, (found.curvature > 0) & (other.curvature > 0)


class _State(NamedTuple):
    x: Vector
    fun: Scalar
    gradient: Vector
    steps: Matrix  # newest first, like the changes in the gradient
    changes: Matrix
    fraction: Scalar


class QuasiNewton(Attempt):
    most_trials = 1000
    purpose = "quasi-Newton steps, since a Hessian costs many gradients"

    @staticmethod
    def model_at(problem: Program, x: Vector) -> Model:
        if problem.size <= _FEW:
            return second_order(problem, x, None)
        return Model(problem, x, *jax.value_and_grad(problem.value)(x), x[:0])

    def init(self, start: Start, model: Model) -> _State:
        none = jnp.zeros((_MEMORY, model.x.size), model.x.dtype)
        return _State(model.x, model.fun, model.gradient, none, none, jnp.ones_like(model.fun))

    def _direction(self, state: _State, free: Mask) -> Vector:
        """By the two-loop recursion (Nocedal and Wright, algorithm 7.4)."""
        scale = jnp.where(free, first_metric(self.problem), 0)
        steps, changes = state.steps * free, state.changes * free
        products = jnp.sum(steps * changes, 1)
        inverses = jnp.where(products > 0, 1 / products, 0)

        def back(q: Vector, pair: tuple[Vector, Vector, Scalar]) -> tuple[Vector, Scalar]:
            share = pair[2] * (pair[0] @ q)
            return q - share * pair[1], share

        def forth(r: Vector, pair: tuple[Vector, Vector, Scalar, Scalar]) -> tuple[Vector, None]:
            return r + (pair[3] - pair[2] * (pair[1] @ r)) * pair[0], None

        q, shares = lax.scan(back, jnp.where(free, -state.gradient, 0), (steps, changes, inverses))
        latest = products[0] / jnp.sum((scale * changes[0]) ** 2)
        first = jnp.where(products[0] > 0, latest, 1 / (largest(scale * q) + tiny(q)))
        pairs = steps, changes, inverses, shares
        return lax.scan(forth, first * scale**2 * q, pairs, reverse=True)[0]

    def step(self, state: _State) -> Stride:
        problem, x = self.problem, state.x
        direction = self._direction(state, unpressed(problem, x, state.gradient))
        length = largest(direction / problem.lengths(x))
        extent = largest(direction / jnp.maximum(jnp.abs(x), first_metric(problem)))
        ahead = problem.clip(x + state.fraction * jnp.minimum(1 / extent, 1) * direction)
        ahead = jnp.where(length < jnp.inf, ahead, x)
        fun, gradient = jax.value_and_grad(problem.value)(ahead)
        step, change = ahead - x, problem.where_varying(gradient - state.gradient)
        slope, rise = problem.where_varying(state.gradient) @ step, fun - state.fun
        accepted = is_progress(fun, rise, slope, change @ step)
        steps, changes = [
            jnp.where(change @ step > 0, jnp.concatenate([new[None], old[:-1]]), old)
            for new, old in ((step, state.steps), (change, state.changes))
        ]
        shorter = state._replace(fraction=state.fraction * shortened(slope, rise))
        moved = _State(ahead, fun, gradient, steps, changes, jnp.ones_like(fun))
        state = choose(accepted, moved, shorter)
        goes_on = may_go_on(problem, length, state.fraction)
        return Stride(state, jnp.ones_like(length), goes_on, accepted)

    def finding(self, state: _State) -> Finding:
        problem, x = self.problem, state.x
        if problem.size <= _FEW:
            return finding_by_hessian(second_order(problem, x, None))
        verdict, free = within_bounds(Model(problem, x, state.fun, state.gradient, x[:0]))
        scale = jnp.where(free, verdict.sizes, 0)
        bend = jax.linearize(jax.grad(problem.value), x)[1]

        def curve(v: Vector, shift: Scalar) -> Vector:
            return scale * bend(scale * v) / verdict.unit + shift * v

        right = jnp.where(free, -scale * state.gradient / verdict.unit, 0)
        found, is_convex = newton_by_products(curve, right, free, problem.tol)
        return Finding(
            verdict, kkt.NewtonStep(scale * found, verdict.unit * (right @ found)), is_convex
        )
