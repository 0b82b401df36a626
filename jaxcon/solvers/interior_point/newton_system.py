"""Newton's equations for a barrier problem, condensed to the variables and the equalities.

Each inequality row gets a slack that carries its bounds. With `h = rows - slack`, the equations are

    ∇f - Jᵀy - (z on x) = 0,    y - (z on the slacks) = 0,    h + R y = 0,    z · gapᵖ = μ.

`p` is 1 for the log barrier and 2 for the inverse one. `R` is zero, except in restoration: there
`f = 0`, and `R = 1 / w²` makes these the equations for the least weighted violation.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcon.arrays import Matrix, Scalar, Vector, eps, largest
from jaxcon.linalg.saddle import factor_saddle, plus_diagonal, restricted
from jaxcon.solvers.interior_point.sides import Sides
from jaxcon.standard_form.models import NewtonModel

# The most weight that a row gets in the matrix, as a power of the rounding unit.
_EQUALITY_STIFFNESS = -0.38
_INEQUALITY_STIFFNESS = -0.75


class Point(NamedTuple):
    """An iterate, or a change to one."""

    x: Vector
    slack: Vector
    gaps: Vector
    y: Vector
    z: Vector


def powered(gaps: Vector, inverse: Any) -> Vector:
    """`gapsᵖ`. `inverse` is False, or a flag that says whether the barrier is the inverse one."""
    return gaps if inverse is False else jnp.where(inverse, gaps**2, gaps)


def barrier_weights(point: Point, inverse: Any) -> Vector:
    """The barrier's curvature along each side."""
    weights = point.z / point.gaps
    return weights if inverse is False else jnp.where(inverse, 2 * weights, weights)


class Regularization(NamedTuple):
    metric: Vector
    least_shift: Scalar
    last_shift: Scalar
    compliance: Vector  # R
    softness: Vector  # how far each row moves under a unit multiplier, roughly
    stabilization: Scalar


class NewtonSystem:
    """Factored once for each step, and solved for several right-hand sides."""

    def __init__(
        self,
        sides: Sides,
        model: NewtonModel,
        hessian: Matrix,
        point: Point,
        inverse: Any,
        terms: Regularization,
    ) -> None:
        problem, first = model.problem, model.problem.equalities
        self.sides, self.point, self.inverse, self.first = sides, point, inverse, first
        self.free = ~problem.fixed
        self.jacobian = jnp.where(self.free, model.jacobian, 0)
        self.reduced = jnp.where(self.free, model.gradient - model.pull(point.y), 0)
        self.compliance = terms.compliance
        self.weights = barrier_weights(point, inverse)
        on_variables, on_slacks = sides.scatter(self.weights, signed=False)

        # An active row's weight grows without limit, and would round away the curvature along it.
        precision = eps(point.x)
        self.give = (terms.compliance + terms.softness * precision**-_INEQUALITY_STIFFNESS)[first:]
        self.slack_weights = jnp.where(sides.slack_fixed, 1 / (precision * self.give), on_slacks)
        self.relief = 1 / (1 + self.slack_weights * self.give)
        matrix = plus_diagonal(restricted(hessian, self.free, terms.metric), on_variables)
        if on_slacks.size:
            rows = self.jacobian[first:]
            matrix += rows.T @ ((self.slack_weights * self.relief)[:, None] * rows)
        equalities = (
            self.jacobian[:first],
            (terms.compliance + terms.softness * (precision**1.5 + terms.stabilization))[:first],
            precision**_EQUALITY_STIFFNESS / terms.softness[:first],
        )
        self.saddle = factor_saddle(
            matrix, terms.metric, terms.least_shift, terms.last_shift, equalities
        )

    def direction(self, pressure: Vector, h: Vector) -> Point:
        """The step toward `z = pressure` at the present gaps, and toward removing `h`."""
        sides, point, first = self.sides, self.point, self.first
        pressure = jnp.where(sides.present, pressure, 0)
        on_variables, on_slacks = sides.scatter(pressure)
        primal = h + self.compliance * point.y
        dual = jnp.where(sides.slack_fixed, 0, point.y[first:] - on_slacks)
        rows = self.jacobian[first:]
        right = on_variables - self.reduced
        if dual.size:
            right -= ((self.slack_weights * primal[first:] + dual) * self.relief) @ rows
        dx, of_equalities = self.saddle.solve(right, -primal[:first])
        moved = primal[first:] + rows @ dx
        of_inequalities = -(self.slack_weights * moved + dual) * self.relief
        slack = jnp.where(sides.slack_fixed, 0, (moved - self.give * dual) * self.relief)
        gaps = sides.signed(dx, slack)
        dz = pressure - point.z - self.weights * gaps
        return Point(dx, slack, gaps, jnp.concatenate([of_equalities, of_inequalities]), dz)

    def longest(self, direction: Point, fraction: Any) -> tuple[Scalar, Scalar]:
        """The primal and dual step lengths that use at most `fraction` of any gap or multiplier."""

        def limit(rates: Vector) -> Scalar:
            return fraction / jnp.maximum(fraction, largest(jnp.minimum(rates, 0)))

        rates = jnp.where(self.sides.present, direction.z / self.point.z, 0)
        return limit(direction.gaps / self.point.gaps), limit(rates)
