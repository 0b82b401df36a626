"""Sequential quadratic programming with BFGS, for a problem whose Hessian is expensive.

A dense inverse Hessian approximation is stored. Its updates are damped (Powell, 1978), and it is
scaled up when it proves too small (Al-Baali, 1998). In the final check it preconditions the
conjugate gradients that compute the true Newton step and look for negative curvature.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcon.arrays import ROUNDINGS, Flag, Matrix, Scalar, Vector, choose, eps, largest, tiny
from jaxcon.linalg.krylov import conjugate_gradient
from jaxcon.linalg.matrices import diagonal_of, masked
from jaxcon.linalg.range_space import InverseRoot, RangeSpace
from jaxcon.solvers.first_try.attempt import Attempt, Finding, Stride, detached
from jaxcon.solvers.first_try.pivoting import pivoted
from jaxcon.solvers.first_try.quasi_newton import (
    ROUGH_STEP,
    UNDERESTIMATE,
    first_metric,
    is_convex,
    is_progress,
)
from jaxcon.solvers.first_try.working_sets import Rows
from jaxcon.solvers.interior_point.line_search import FREE_VIOLATION
from jaxcon.solvers.shared.descent import ARMIJO, shortened
from jaxcon.solvers.shared.method import Start
from jaxcon.standard_form.models import JacobianModel, with_jacobian
from jaxcon.standard_form.program import ConstantDerivatives, Program
from jaxcon.verdict import kkt

# Powell's damping keeps `sᵀy` at least this fraction of `sᵀBs`, with `B` the Hessian approximation.
_LEAST_CURVATURE = 0.2


class _Subproblem(NamedTuple):
    step: Vector
    held: Vector  # as in `Pivoted`
    y: Vector  # of the rows, and then of the bounds
    is_solved: Flag


class _State(NamedTuple):
    model: JacobianModel
    metric: Vector
    inverse: Matrix
    last: _Subproblem
    penalties: Vector
    fraction: Scalar
    has_learnt: Flag


class SecantSqp(Attempt):
    most_trials = 5000
    purpose = "quasi-Newton steps under the constraints, since a Hessian costs many gradients"
    model_at = staticmethod(with_jacobian)

    def __init__(self, problem: Program) -> None:
        super().__init__(problem)
        self.rows = Rows(problem)

    def init(self, start: Start, model: JacobianModel) -> _State:
        problem, held = self.problem, self.rows.guess(start, model)
        unit, false = problem.scaling.unit, jnp.asarray(False)
        metric = first_metric(problem, model)
        squares = problem.where_varying(metric**2) / jnp.where(unit > 0, unit, 1)
        last = _Subproblem(0 * model.x, held, 0 * held, false)
        penalties, one = jnp.zeros_like(model.rows), jnp.ones_like(unit)
        return _State(detached(model), metric, jnp.diag(squares), last, penalties, one, false)

    def _subproblem(self, state: _State) -> _Subproblem:
        model, inverse, rows, span = state.model, state.inverse, self.rows, self.rows.bounded
        jacobian = masked(model.jacobian, None, self.problem.varying)
        # The change in `x` per unit of each multiplier.
        moves = jnp.concatenate([jacobian @ inverse, inverse[span]])
        of_rows = moves @ jacobian.T
        squares = rows.joined(diagonal_of(inverse), diagonal_of(of_rows[: len(jacobian)]))
        scales = jnp.where(squares > 0, jax.lax.rsqrt(squares), 1)
        free = -(self.problem.where_varying(model.gradient) @ inverse)
        values = rows.joined(model.x, model.rows)
        found = pivoted(
            lambda row: scales[row] * scales * rows.joined(moves[row], of_rows[row]),
            scales * rows.joined(free, jacobian @ free),
            (scales * (rows.lower - values), scales * (rows.upper - values)),
            state.last.held,
            jnp.asarray(True),
            self.problem.size,
        )
        y = jnp.where(found.has_failed, 0, scales * found.multipliers)
        return _Subproblem(free + y @ moves, found.held, y, ~(found.goes_on | found.has_failed))

    def _slopes(self, model: JacobianModel, y: Vector) -> Vector:
        """The gradient of the Lagrangian."""
        return self.problem.where_varying(model.gradient - self.rows.pull(model, y))

    def step(self, state: _State) -> Stride:
        problem, model, count = self.problem, state.model, self.problem.row_count
        if problem.structure.has_linear_rows:
            problem = problem.restated(problem.scaling, ConstantDerivatives(None, model.jacobian))
        found, x = self._subproblem(state), model.x
        extents = jnp.maximum(jnp.abs(x), state.metric)
        share = state.fraction * jnp.minimum(1 / largest(found.step / extents), 1)
        length = jnp.where(found.is_solved, largest(found.step / problem.lengths(x)), jnp.inf)
        ahead = jnp.where(
            share < 1, x + share * found.step, self.rows.onto(x + found.step, found.held)
        )
        trial = detached(
            with_jacobian(problem, problem.confine(jnp.where(length < jnp.inf, ahead, x)))
        )

        step, slopes = trial.x - x, self._slopes(model, found.y)
        change, y = self._slopes(trial, found.y) - slopes, found.y[:count]
        penalties = jnp.maximum(jnp.abs(y), (state.penalties + jnp.abs(y)) / 2)
        before, after = (problem.violations(own.rows) for own in (model, trial))
        slope = problem.where_varying(model.gradient) @ step - share * penalties @ before
        rise = trial.fun - model.fun + penalties @ (after - before)
        # The l1 merit function rejects good steps because of the rows' curvature (the Maratos
        # effect). So near feasibility, a decrease in the Lagrangian is accepted too.
        own_rise = trial.fun - model.fun - found.y @ self.rows.joined(step, trial.rows - model.rows)
        is_near = jnp.all(after <= FREE_VIOLATION * model.row_scales(extents))
        accepted = is_near & is_progress(problem, trial.fun, own_rise, slopes @ step, change @ step)
        accepted |= rise < ARMIJO * jnp.minimum(slope, 0)
        shortest = jnp.maximum(problem.tol / UNDERESTIMATE, ROUNDINGS * eps(x))
        goes_on = (length > shortest) & (length < jnp.inf) & (state.fraction > ARMIJO**2)
        accepted &= goes_on & jnp.isfinite(change.sum() + rise)

        inverse, learns = _updated(state, step, change, -share * slopes, accepted)
        fraction = jnp.where(accepted, 1, state.fraction * shortened(slope, rise))
        own = (
            choose(accepted, trial, model),
            state.metric,
            inverse,
            found,
            penalties,
            fraction,
            learns,
        )
        return Stride(_State(*own), jnp.ones_like(length), goes_on, accepted)

    def finding(self, state: _State) -> Finding:
        problem, model, rows = self.problem, self.attached(state.model), self.rows
        (_, held, y, is_solved), count = state.last, problem.row_count
        verdict = kkt.check(model, y[:count])
        root = InverseRoot.of(state.inverse, problem.varying)
        space = RangeSpace.of(root, rows.matrix(model)).holding(held != 0, None)
        lagrangian = jax.grad(lambda x: problem.value(x) - y[:count] @ problem.rows(x))
        bend = jax.linearize(lagrangian, model.x)[1]

        def reduced(apply: Callable[[Vector], Vector], v: Vector) -> Vector:
            image = problem.where_varying(apply(space.space.outward(space.along(v))))
            return space.along(space.space.inward(image))

        def curve(v: Vector) -> Vector:
            return reduced(bend, v) + v - space.along(v)

        metric = partial(reduced, lambda move: verdict.unit * move / verdict.sizes**2)
        short = rows.short(model.x, model.rows, held)
        right = -space.along(space.space.inward(self._slopes(model, y)))
        found, _, _, curvature, *_ = conjugate_gradient(curve, right, ROUGH_STEP)
        is_strict = (curvature > 0) & is_convex(
            curve, metric, jnp.ones(problem.size, bool), problem.tol
        )
        step = space.space.outward(space.along(found)) + space.solve(0 * model.x, short)[0]
        newton = kkt.NewtonStep(step, jnp.abs(right @ found) + jnp.abs(y) @ jnp.abs(short))
        is_weak = rows.is_weakly_held(held, y, verdict)
        return Finding(verdict, newton, is_solved & is_strict & ~is_weak)


def _updated(
    state: _State, step: Vector, change: Vector, expected: Vector, wanted: Flag
) -> tuple[Matrix, Flag]:
    """The inverse Hessian after a damped BFGS update, and whether it has ever been updated.

    `change` is the actual change in the Lagrangian's gradient, and `expected` is the predicted
    `B s`.
    """
    foreseen, met = expected @ step, change @ step
    damping = jnp.minimum(
        (1 - _LEAST_CURVATURE) * foreseen / jnp.maximum(foreseen - met, tiny(met)), 1
    )
    change = damping * change + (1 - damping) * expected
    met, image = change @ step, change @ state.inverse
    scale = jnp.where(state.has_learnt, jnp.maximum(foreseen / met, 1), met / (change @ image))
    half = ((1 + scale * (change @ image) / met) / 2 * step - scale * image) / met
    wanted &= (foreseen > 0) & (met > 0) & jnp.isfinite(half.sum())
    half, step = (jnp.where(wanted, part, 0) for part in (half, step))
    inverse = jnp.where(wanted, scale, 1) * state.inverse + (
        half[:, None] * step + step[:, None] * half
    )
    return inverse, state.has_learnt | wanted
