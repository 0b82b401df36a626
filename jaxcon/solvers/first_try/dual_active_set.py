"""A dense, strictly convex quadratic program, by the dual active-set method.

One step is a round of pivots, which nearly always finds the working set. The point is then computed
from a fresh factorization, with iterative refinement against the user's own functions. Bounds are
treated as rows.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcon.arrays import Vector
from jaxcon.linalg.dense import DenseFactor, symmetric_product
from jaxcon.linalg.matrices import masked
from jaxcon.linalg.range_space import Held, KeptFactors, RangeSpace
from jaxcon.solvers.first_try.attempt import Attempt, Finding, Stride, detached
from jaxcon.solvers.first_try.pivoting import pivoted
from jaxcon.solvers.first_try.working_sets import Rows, equality_penalties
from jaxcon.solvers.shared.method import Start
from jaxcon.standard_form.models import NewtonModel
from jaxcon.standard_form.program import Program
from jaxcon.verdict import kkt

# With more rows per variable than this, the pivots read few columns of the rows' Gram matrix, so
# the columns are computed on demand.
_MANY_ROWS = 3
# The first solve gives the point, the second refines it, and the third gives the remaining Newton
# step for the stopping test.
_SOLVES = 3


class _Point(NamedTuple):
    x: Vector
    y: Vector  # of the rows, and then of the bounds
    fun: Any
    gradient: Vector
    rows: Vector
    step: Vector


class _State(NamedTuple):
    first: NewtonModel  # at the start
    held: Vector  # for each row and then each bound: 1 on its lower side, -1 on its upper
    point: _Point
    factors: KeptFactors  # usable once the pivots have found the working set


class DualActiveSet(Attempt):
    most_trials = 12
    keeps_progress = keeps_factors = True
    purpose = "dual active sets, since it is a dense quadratic program"

    def __init__(self, problem: Program) -> None:
        super().__init__(problem)
        self.rows = Rows(problem)

    def init(self, start: Start, model: NewtonModel) -> _State:
        held = self.rows.guess(start, model)
        point = _Point(model.x, 0 * held, model.fun, model.gradient, model.rows, 0 * model.x)
        return _State(detached(replace(model, hessian=None)), held, point, self.blank_factors())

    def blank_factors(self) -> KeptFactors:
        return KeptFactors.blank(self.problem.size, self.rows.lower.size, self.problem.dtype)

    def _stiffened(self, first: NewtonModel) -> tuple[DenseFactor, Any]:
        """Factor the Hessian plus a quadratic penalty on the equalities.

        Also returns a function that gives the penalty's gradient from the rows' values.
        """
        problem, count = self.problem, self.problem.equalities
        hessian = masked(first.objective_hessian, problem.varying, problem.varying)
        fixed = jnp.asarray(problem.fixed, problem.dtype)
        if not count:
            return DenseFactor.of(hessian, fixed), lambda _: 0
        rows = masked(first.jacobian[:count], None, problem.varying)
        stiff = equality_penalties(problem, first)[:, None] * rows
        factor = DenseFactor.of(symmetric_product(stiff, rows, hessian), fixed)
        return factor, lambda values: (values - problem.row_lower)[:count] @ stiff

    def step(self, state: _State) -> Stride:
        problem, first, rows = self.problem, state.first, self.rows
        factor, penalty_slope = self._stiffened(first)
        space = RangeSpace.of(factor, rows.matrix(first))
        gram = space.gram() if rows.lower.size <= _MANY_ROWS * problem.size else None

        def column_of(row: Any) -> Vector:
            return space.normals[:, row] @ space.normals if gram is None else gram[row]

        slope = space.inward(problem.where_varying(first.gradient + penalty_slope(first.rows)))
        scales = jnp.where(space.scales > 0, space.scales, 1)
        free = scales * rows.joined(first.x, first.rows) - slope @ space.normals
        limits = scales * rows.lower, scales * rows.upper
        found = pivoted(column_of, free, limits, state.held, factor.is_positive(), problem.size)
        system = space.holding(found.held != 0, gram)
        is_solved = ~(found.goes_on | found.has_failed) & system.schur.is_positive()
        point = self._solved(first, system, found.held, penalty_slope)
        advanced = _State(first, found.held, point, KeptFactors.of(system, is_solved))
        return Stride(advanced, jnp.ones_like(first.fun), found.goes_on)

    def _solved(self, first: NewtonModel, system: Held, held: Vector, penalty_slope: Any) -> _Point:
        problem = self.problem

        def improved(carry: tuple[Vector, Vector, _Point], _: None) -> tuple[Any, None]:
            x, y = carry[:2]
            (fun, gradient), rows = jax.value_and_grad(problem.value)(x), problem.rows(x)
            slope = problem.where_varying(gradient + penalty_slope(rows) - self.rows.pull(first, y))
            step, dy = system.solve(-slope, self.rows.short(x, rows, held))
            ahead = self.rows.onto(jnp.where(jnp.isfinite(step), x + step, x), held)
            return (problem.confine(ahead), y + dy, _Point(x, y, fun, gradient, rows, step)), None

        zeros = jnp.zeros_like(held)
        blank = _Point(first.x, zeros, first.fun, first.gradient, first.rows, first.x)
        return lax.scan(improved, (first.x, zeros, blank), length=_SOLVES)[0][2]

    def finding(self, state: _State) -> Finding:
        problem, (x, y, fun, gradient, rows, step) = self.problem, state.point
        own: Any = {"x": x, "fun": fun, "gradient": gradient, "rows": rows}
        model = replace(self.attached(state.first), hessian=state.first.objective_hessian, **own)
        verdict = kkt.check(model, y[: problem.row_count])
        is_weak = self.rows.is_weakly_held(state.held, y, verdict)
        newton = kkt.NewtonStep(step, jnp.abs(problem.where_varying(gradient) @ step))
        # The derivative can reuse the factors only if every active row is in the working set. With
        # dependent active rows, it spreads the multiplier over all of them.
        holds_all = jnp.all((state.held[: problem.row_count] != 0) == verdict.iterate.active)
        is_solved = state.factors.is_usable
        factors = state.factors._replace(is_usable=is_solved & holds_all)
        return Finding(verdict, newton, is_solved & ~is_weak, factors)
