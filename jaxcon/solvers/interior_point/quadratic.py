"""The interior-point method on a quadratic program, after Mehrotra (1992).

If it is convex, Newton's model is exact, so it needs no line search and may start anywhere. It
then starts far inside the bounds, where degenerate problems do not jam. If it is not convex, or
stops making progress, the general method goes on from there and decides whether it is infeasible.
"""

import jax
import jax.numpy as jnp

from jaxcon.arrays import Flag, Scalar, Vector, all_finite, choose, sqrt_eps, tiny, when
from jaxcon.linalg.matrices import masked
from jaxcon.linalg.saddle import is_semidefinite
from jaxcon.sets.ranges import Range
from jaxcon.solvers.interior_point.cone_terms import central_dual, inside_cones, stepped
from jaxcon.solvers.interior_point.line_search import BOUNDARY, Backtracking, LineSearch, Trial
from jaxcon.solvers.interior_point.newton_system import Point, residual
from jaxcon.solvers.interior_point.phases import State
from jaxcon.solvers.interior_point.primal_dual import Centring, PrimalDual
from jaxcon.solvers.shared.method import LONGEST_STEP, Start

# The least gap at Mehrotra's starting point, relative to the variables' sizes.
_LEAST_MARGIN = 0.1


class PredictorCorrector(PrimalDual):
    def init(self, start: Start) -> State:
        problem, state = self.problem, super().init(start)
        if problem.in_domain.any():
            # The domain's rows must hold at every iterate, so Mehrotra's start is not usable.
            return state
        hessian = masked(problem.constants.hessian, problem.varying, problem.varying)
        if problem.source.is_equilibrium:
            hessian = jax.tree.map(jnp.add, hessian, hessian.T)
        lengths = problem.lengths(state.point.x)
        convex = is_semidefinite(
            hessian, lengths, problem.constants.jacobian, problem.structure.elimination
        )
        convex &= start.if_warm(False, True)
        (weights, unit), phase = state.scales, state.phase._replace(convex=convex)
        point = state.point._replace(z=0 * state.point.z, conic=0 * state.point.conic)
        point = self._inside(point, self._scales(weights, lengths), unit)
        # `short_steps = -1` tells `next_point` to move to Mehrotra's starting point first.
        phase = phase._replace(short_steps=jnp.int32(-1))
        return choose(convex, state._replace(point=point, mu=unit, phase=phase), state)

    def _scales(self, weights: Vector, lengths: Vector) -> tuple[Vector, Vector]:
        return lengths, 1 / weights[self.problem.equalities :]

    def _inside(self, point: Point, insets: tuple[Vector, Vector], mu: Scalar) -> Point:
        """Move `point` inward until its gaps reach `insets` and each `gap * z` reaches `mu`."""
        problem, sides = self.problem, self.sides

        def moved(values: Vector, lower: Vector, upper: Vector, inset: Vector) -> Vector:
            beyond = jnp.maximum(lower - values, values - upper)
            inset = jnp.minimum(jnp.maximum(inset, beyond), (upper - lower) / 4)
            return Range(lower, upper).clip(values, 1, inset, relative=False)

        x = moved(point.x, problem.lower, problem.upper, insets[0])
        slack = moved(point.slack, sides.slack_lower, sides.slack_upper, insets[1])
        cones, slack = sides.cones, inside_cones(sides.cones, slack, insets[1])
        gaps, pushing = sides.first_gaps(x, slack), cones.apply("projected", point.conic)
        in_cones = cones.tail(slack) @ (2 * pushing - point.conic)
        # Cap the gaps, so that a huge bound that stands for infinity does not inflate μ.
        near = jnp.minimum(gaps, LONGEST_STEP * sides.gather(*insets))
        mu = jnp.maximum(mu, sides.mean(near * jnp.abs(point.z), in_cones))
        z = jnp.where(sides.present, jnp.maximum(point.z, mu / gaps), 0)
        conic = pushing + central_dual(cones, slack, mu)
        return Point(x, slack, gaps, sides.row_multipliers(point.y, z, conic), z, conic)

    def _mehrotra_start(self, search: LineSearch, affine: Point) -> Point:
        sides, point = self.sides, search.system.point
        full = Point(*(now + change for now, change in zip(point, affine, strict=True)))
        scales = self._scales(search.weights, search.base.lengths)
        ratios = jnp.abs(affine.gaps) / sides.gather(*scales)
        in_cones = sides.cones.peak(jnp.abs(affine.slack) / scales[1]) @ sides.cones.identity
        margin = jnp.maximum(sides.mean(ratios, in_cones), _LEAST_MARGIN)
        least = self.with_barriers(self.scalar(tiny(margin)))
        return self._inside(full, (margin * scales[0], margin * scales[1]), least)

    def _corrected_step(self, search: LineSearch, centring: Centring) -> tuple[Point, Scalar]:
        system, sides, point = search.system, self.sides, search.system.point
        direction = system.toward(centring.mu, centring.corrector, search.h + centring.relaxation)
        wanted = centring.mu + system.levels.mean(sides) if system.levels else centring.mu
        fall = wanted / (sides.mean(point.gaps * point.z, point.conic_gap()) + tiny(point.x))
        primal, dual = system.longest(
            direction, 1 - jnp.clip(jnp.cbrt(fall), sqrt_eps(fall), BOUNDARY)
        )
        x = self.problem.clip(point.x + primal * direction.x)
        slack = stepped(sides.cones, point.slack, direction.slack, primal)
        gaps = sides.gaps(x, slack, point.gaps + primal * direction.gaps)
        z = jnp.where(sides.present, point.z + dual * direction.z, 0)
        conic = stepped(sides.cones, point.conic, direction.conic, dual)
        y = sides.row_multipliers(point.y + dual * direction.y, z, conic)
        return Point(x, slack, gaps, y, z, conic), primal

    def next_point(
        self, search: LineSearch, centring: Centring, state: State, usable: Flag
    ) -> tuple[Trial, Backtracking]:
        convex, weights = state.phase.convex, search.weights
        searched, progress = search.run(state.search, usable & ~convex)
        point, length = self._corrected_step(search, centring)
        first = (state.phase.short_steps < 0) & self.sides.any
        point = when(first, lambda: self._mehrotra_start(search, centring.affine), point)
        h = residual(self.problem.rows(point.x), point.slack, self.problem.row_lower)
        in_cones = sum(map(self.problem.cones.barrier, (point.slack, point.conic)))
        accepted = usable & all_finite(point.x, point.y, point.z) & jnp.isfinite(in_cones)
        before, after = (jnp.sum(jnp.abs(weights * part)) for part in (search.h, h))
        is_short = ~first & ~search.verdict.feasible & (after > (1 - BOUNDARY) * before)
        point, fun = choose(accepted, point, state.point), search.verdict.model.fun
        taken = Trial(point, h, fun, length, accepted, is_short)
        return choose(convex, taken, searched), progress
