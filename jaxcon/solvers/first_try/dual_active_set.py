"""A dense, strictly convex quadratic program, by the dual active-set method.

A step is a round of pivots, which nearly always finds the working set. Its point then comes from a
new factorization, refined against the user's own functions. Bounds count as rows.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcon.arrays import Flag, Matrix, Vector, join
from jaxcon.linalg.dense import DenseFactor, symmetric_product
from jaxcon.linalg.matrices import masked
from jaxcon.linalg.range_space import Held, RangeSpace
from jaxcon.solvers.first_try.active_set import equality_penalties, is_weakly_held, warm_guess
from jaxcon.solvers.first_try.attempt import Attempt, Finding, Stride, detached
from jaxcon.solvers.first_try.pivoting import pivoted
from jaxcon.solvers.shared.method import Start
from jaxcon.standard_form.models import NewtonModel
from jaxcon.verdict import kkt

# With more rows than this for each variable, few columns of their Gram matrix are ever read.
_MANY_ROWS = 3
# A round has so many pivots for each row that can be working. Each costs more than the last.
_PIVOTS = 3
# The first solve gives the point, the second refines it, and the third is Newton's step from there.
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
    is_solved: Flag


class DualActiveSet(Attempt):
    most_trials = 12
    keeps_progress = True
    purpose = "dual active sets, since it is a dense quadratic program"

    @property
    def _bounded(self) -> slice:
        spans = [span for span in self.problem.bounded_spans[:2] if span is not None]
        return slice(
            min((s.start for s in spans), default=0), max((s.stop for s in spans), default=0)
        )

    def _as_rows(self, of_variables: Vector, of_rows: Vector) -> Vector:
        return join([of_rows, of_variables[self._bounded]], self.problem.dtype)

    def _limits(self) -> tuple[Vector, Vector]:
        """A variable that is fixed never moves, so it needs none."""
        problem = self.problem
        return (
            self._as_rows(jnp.where(problem.fixed, -jnp.inf, problem.lower), problem.row_lower),
            self._as_rows(jnp.where(problem.fixed, jnp.inf, problem.upper), problem.row_upper),
        )

    def _pull(self, first: NewtonModel, y: Vector) -> Vector:
        count = self.problem.row_count
        return first.pull(y[:count]).at[self._bounded].add(y[count:])

    def init(self, start: Start, model: NewtonModel) -> _State:
        problem = self.problem
        held = self._as_rows(*jnp.split(warm_guess(problem, start, model), [problem.size]))
        held = jnp.where(jnp.isfinite(jnp.where(held > 0, *self._limits())), held, 0)
        point = _Point(model.x, 0 * held, model.fun, model.gradient, model.rows, 0 * model.x)
        return _State(detached(replace(model, hessian=None)), held, point, jnp.asarray(False))

    def _stiffened(self, first: NewtonModel, rows: Matrix) -> tuple[DenseFactor, Any]:
        """With curvature across the equalities. Also the slope that goes with it, at some rows."""
        problem, count = self.problem, self.problem.equalities
        hessian = masked(first.objective_hessian, problem.varying, problem.varying)
        fixed = jnp.asarray(problem.fixed, problem.dtype)
        if not count:
            return DenseFactor.of(hessian, fixed), lambda _: 0
        stiff = equality_penalties(problem, first)[:, None] * rows[:count]
        factor = DenseFactor.of(symmetric_product(stiff, rows[:count], hessian), fixed)
        return factor, lambda values: (values - problem.row_lower)[:count] @ stiff

    def step(self, state: _State) -> Stride:
        problem, first, (lower, upper) = self.problem, state.first, self._limits()
        bounds = np.eye(problem.size, dtype=problem.dtype)[self._bounded]
        rows = masked(first.jacobian, None, problem.varying)
        factor, penalty_slope = self._stiffened(first, rows)
        space = RangeSpace.of(factor, jnp.concatenate([rows, bounds]))
        gram = space.gram() if lower.size <= _MANY_ROWS * problem.size else None

        def column_of(row: Any) -> Vector:
            return space.normals[:, row] @ space.normals if gram is None else gram[row]

        slope = space.inward(problem.where_varying(first.gradient + penalty_slope(first.rows)))
        values, scales = (
            self._as_rows(first.x, first.rows),
            jnp.where(space.scales > 0, space.scales, 1),
        )
        found = pivoted(
            column_of,
            scales * values - slope @ space.normals,
            (scales * lower, scales * upper),
            jnp.where(lower == upper, 1, state.held),
            factor.is_positive(),
            _PIVOTS * min(lower.size, problem.size) + 1,
        )
        held = space.holding(found.held != 0, gram)
        point = self._solved(
            first, held, jnp.where(found.held < 0, upper, lower), found.held != 0, penalty_slope
        )
        is_solved = ~(found.goes_on | found.has_failed) & held.schur.is_positive()
        advanced = _State(first, found.held, point, is_solved)
        return Stride(advanced, jnp.ones_like(first.fun), found.goes_on)

    def _solved(
        self, first: NewtonModel, held: Held, targets: Vector, working: Any, penalty_slope: Any
    ) -> _Point:
        problem, count, span = self.problem, self.problem.row_count, self._bounded

        def improved(carry: tuple[Vector, Vector, _Point], _: None) -> tuple[Any, None]:
            x, y, _ = carry
            (fun, gradient), rows = jax.value_and_grad(problem.value)(x), problem.rows(x)
            slope = problem.where_varying(gradient + penalty_slope(rows) - self._pull(first, y))
            step, dy = held.solve(-slope, jnp.where(working, targets - self._as_rows(x, rows), 0))
            ahead = jnp.where(jnp.isfinite(step), x + step, x)
            ahead = ahead.at[span].set(jnp.where(working[count:], targets[count:], ahead[span]))
            return (problem.confine(ahead), y + dy, _Point(x, y, fun, gradient, rows, step)), None

        zeros = jnp.zeros_like(targets)
        blank = _Point(first.x, zeros, first.fun, first.gradient, first.rows, first.x)
        return lax.scan(improved, (first.x, zeros, blank), length=_SOLVES)[0][2]

    def finding(self, state: _State) -> Finding:
        problem, (x, y, fun, gradient, rows, step) = self.problem, state.point
        own: Any = {"x": x, "fun": fun, "gradient": gradient, "rows": rows}
        model = replace(self.attached(state.first), hessian=state.first.objective_hessian, **own)
        verdict = kkt.check(model, y[: problem.row_count])
        scaled = y * self._as_rows(verdict.sizes, verdict.row_scales)
        is_weak = is_weakly_held(
            jnp.where(jnp.equal(*self._limits()), 0, state.held), scaled, verdict
        )
        newton = kkt.NewtonStep(step, jnp.abs(problem.where_varying(gradient) @ step))
        return Finding(verdict, newton, state.is_solved & ~is_weak)
