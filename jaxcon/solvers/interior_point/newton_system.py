"""Newton's equations for a barrier problem, reduced to the variables and the rows' multipliers.

Each inequality row gets a slack that carries its bounds. With `h = rows - slack`, the equations are

    ∇f - Jᵀy - (z on x) = 0,    y - (z on the slacks) = 0,    h + R y = 0,    z · gapᵖ = μ.

`p` is 1 for the log barrier and 2 for the inverse one. `R` makes the rows elastic, as a quadratic
penalty does. It is proportional to μ (Armand and Omheni, 2017), which keeps the multipliers bounded
where rows are dependent or leave no interior. In restoration `f = 0`, and `R = 1 / w²` makes these
the equations for the least weighted violation.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcon.arrays import Flag, Scalar, Vector, eps, largest, split, tiny
from jaxcon.linalg.matrices import AnyMatrix, masked
from jaxcon.linalg.saddle import System, factor_saddle
from jaxcon.solvers.interior_point.cone_terms import ConeTerms
from jaxcon.solvers.interior_point.levels import Levels
from jaxcon.solvers.interior_point.sides import Sides
from jaxcon.standard_form.models import NewtonModel

# Inequalities get a dual regularization of at least `eps ** _DUAL_REGULARIZATION`, relative to the
# Schur complement's diagonal. Otherwise an active row's barrier weight would grow without limit,
# and its rounding error would swamp the curvature along the constraint.
_DUAL_REGULARIZATION = 0.75
# Dense quadratic programs with more variables plus rows than this get iterative refinement.
_REFINED_FROM = 40


class Point(NamedTuple):
    """An iterate, or a change to one."""

    x: Vector
    slack: Vector
    gaps: Vector
    y: Vector
    z: Vector
    conic: Vector  # the duals of the last slacks, which lie in cones

    def conic_gap(self) -> Any:
        return self.slack[-self.conic.size :] @ self.conic if self.conic.size else 0.0

    def products(self, levels: Levels | None) -> tuple[Vector, Any]:
        """The complementarity product of each side, and the total over the cones.

        Under smoothing, returns their absolute distances from the target `levels`.
        """
        of_sides, of_cones = self.gaps * self.z, self.conic_gap()
        if levels is None:
            return of_sides, of_cones
        return jnp.abs(of_sides - levels.of_sides), jnp.abs(of_cones - levels.conic_gap)


class InverseBarrier(NamedTuple):
    """`Σ weights / gaps`, in place of the log barrier while it is `on`."""

    on: Flag
    weights: Vector


def residual(rows: Vector, slack: Vector, row_lower: Vector) -> Vector:
    """The primal residual `h = rows - slack`. An equality's bound takes the place of a slack."""
    return rows - jnp.concatenate([row_lower[: row_lower.size - slack.size], slack])


def powered(gaps: Vector, inverse: InverseBarrier | None) -> Vector:
    """The `g` in `z = μ / g`: `gaps`, or `gaps² / weights` for the inverse barrier."""
    return gaps if inverse is None else jnp.where(inverse.on, gaps**2 / inverse.weights, gaps)


def barrier_weights(point: Point, inverse: InverseBarrier | None) -> Vector:
    """The barrier's curvature along each side."""
    weights = point.z * (1 / point.gaps)
    return weights if inverse is None else jnp.where(inverse.on, 2 * weights, weights)


class Regularization(NamedTuple):
    metric: Vector
    proximal: Vector  # added to the Hessian's diagonal
    last_shift: Scalar
    compliance: Vector  # R
    schur_diagonal: Vector  # how far each row moves under a unit multiplier, roughly
    # Times `schur_diagonal`, added to the equalities' R in the matrix only.
    stabilization: Any = 0.0
    is_oriented: Any = False  # as in `System`, for an equilibrium
    sweep: Any = None  # a Riccati `Sweep` to use in place of the sparse factorization


class NewtonSystem:
    """Factored once for each step, and solved for several right-hand sides."""

    def __init__(
        self,
        sides: Sides,
        model: NewtonModel,
        hessian: AnyMatrix,
        point: Point,
        inverse: InverseBarrier | None,
        terms: Regularization,
        conic: Any = None,
        levels: Levels | None = None,
    ) -> None:
        """`conic` gives the cones' frames and their compliance, if those are known."""
        problem, first = model.problem, model.problem.equalities
        self.sides, self.point, self.inverse, self.first = sides, point, inverse, first
        self.jacobian, self.levels = masked(model.jacobian, None, problem.varying), levels
        cones = self.cones = problem.cones
        self.conic = conic or ConeTerms(cones, point.slack, point.conic)
        self.turned = partial(cones.rotated, self.conic.frames)
        self.jacobian = cones.rotated_rows(self.conic.frames, self.jacobian)
        self.reduced = problem.where_varying(model.gradient - model.pull(point.y))
        self.compliance, self.weights = terms.compliance, barrier_weights(point, inverse)
        self.is_quadratic = problem.structure.is_quadratic
        self.refine = self.is_quadratic and problem.size + problem.row_count > _REFINED_FROM
        on_variables, on_slacks = sides.scatter(self.weights, signed=False)

        precision, schur_diagonal = eps(point.x), terms.schur_diagonal
        self.dual_regularization = (
            terms.compliance + schur_diagonal * precision**_DUAL_REGULARIZATION
        )[first:]
        self.slack_compliance = jnp.where(
            sides.slack_fixed, 0, 1 / (on_slacks + tiny(point.x) ** 0.5)
        )
        self.slack_compliance = cones.with_tail(self.slack_compliance, self.conic.compliance)
        self.is_stiff = self.slack_compliance < schur_diagonal[first:]
        stabilized = terms.compliance + terms.stabilization * schur_diagonal
        system = System(
            hessian=hessian,
            diagonal=jnp.where(problem.fixed, terms.metric, on_variables + terms.proximal),
            metric=terms.metric,
            jacobian=self.jacobian,
            compliance=jnp.concatenate(
                [stabilized[:first], self.slack_compliance + self.dual_regularization]
            ),
            schur_diagonal=schur_diagonal,
            tight=first,
            elimination=terms.sweep or problem.structure.elimination,
            is_oriented=terms.is_oriented if problem.source.is_equilibrium else None,
        )
        self.saddle = factor_saddle(system, 4 * precision, terms.last_shift)
        self.is_indefinite = self.saddle.shift > 4 * precision

    def direction(self, pressure: Vector, primal: Vector, conic: Any = 0.0) -> Point:
        """Solve the Newton equations for one right-hand side.

        `primal` is the residual `h + R y` to remove. `pressure` and `conic` are the target duals of
        the sides and the cones at the current slacks, such as `μ / gaps`.
        """
        sides, point, first, cones = self.sides, self.point, self.first, self.cones
        pressure = jnp.where(sides.present, pressure, 0)
        on_variables, on_slacks = sides.scatter(pressure)
        dual = self.turned(point.y[first:] - cones.with_tail(on_slacks, conic))
        primal = self.turned(primal)
        right = jnp.concatenate([primal[:first], primal[first:] + self.slack_compliance * dual])
        dx, dy = self.saddle.solve(on_variables - self.reduced, -right, self.refine)
        slack = dual
        if dual.size:
            # Two formulas give the slack step. The one from complementarity is accurate for a
            # nearly active row, and the one from the linearized row is accurate for the others.
            by_row = (primal + self.jacobian @ dx)[first:] + self.dual_regularization * dy[first:]
            slack = jnp.where(self.is_stiff, -self.slack_compliance * (dy[first:] + dual), by_row)
        slack, dy = self.turned(slack, back=True), self.turned(dy, back=True)
        gaps, conic = sides.signed(dx, slack), cones.tail(point.y) - point.conic + cones.tail(dy)
        return Point(dx, slack, gaps, dy, pressure - point.z - self.weights * gaps, conic)

    def toward(self, mu: Scalar, corrector: Vector, primal: Vector) -> Point:
        """The step toward the central path. `corrector` is for the sides, and then the cones."""
        of_sides, of_cones = split(corrector, [self.point.z.shape, self.point.conic.shape])
        on_sides, in_cones = (mu + own for own in self.levels[:2]) if self.levels else (mu, mu)
        pressure = (on_sides - of_sides) * (1 / powered(self.point.gaps, self.inverse))
        conic = self.conic.pressure(in_cones) - of_cones if self.cones else 0.0
        return self.direction(pressure, primal, conic)

    def affine(self, primal: Vector) -> Point:
        """The affine-scaling step, which aims at μ = 0."""
        if self.levels is None:
            return self.direction(0 * self.point.z, primal)
        conic = self.levels.of_cones * self.conic.inverse
        return self.direction(self.levels.of_sides * (1 / self.point.gaps), primal, conic)

    def rates(self, direction: Point) -> list[Scalar]:
        """The largest fractions of any gap and of any multiplier that the full step uses up."""
        duals = jnp.where(self.sides.present, direction.z * (1 / self.point.z), 0)
        return [largest(jnp.minimum(r, 0)) for r in (direction.gaps * (1 / self.point.gaps), duals)]

    def longest(self, direction: Point, fraction: Any) -> tuple[Scalar, Scalar]:
        """The primal and dual step lengths that use at most `fraction` of any gap or multiplier."""
        fastest = self.rates(direction)
        if self.cones:
            in_cones = self.conic.rates(direction.slack, direction.conic, fraction)
            fastest = list(map(jnp.maximum, fastest, in_cones))
            # Unequal primal and dual lengths misalign a cone's slack and dual, which hurts
            # convergence on nonlinear problems. Only a quadratic program keeps separate lengths.
            fastest = fastest if self.is_quadratic else [jnp.maximum(*fastest)] * 2
        primal, dual = (fraction / jnp.maximum(fraction, rate) for rate in fastest)
        return primal, dual
