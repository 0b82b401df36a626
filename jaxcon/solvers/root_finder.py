"""Finds a root within bounds, by Levenberg-Marquardt steps on equilibrated equations.

Each equation is divided by how much it changes over the variables' lengths, so its units affect
neither the iterates nor the verdict. As the residuals fall, the lengths shrink toward `|x|`, so
that a tiny variable is also found to full relative accuracy.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcon.arrays import Scalar, Vector, choose, eps, largest, tiny
from jaxcon.reading.problem import Goal, Structure
from jaxcon.solvers.levenberg_marquardt import TrustRegion
from jaxcon.solvers.shared.descent import short_of_bounds
from jaxcon.solvers.shared.method import Method, Report, Solver, Start
from jaxcon.staging.code import Traced
from jaxcon.standard_form.models import JacobianModel, with_jacobian
from jaxcon.standard_form.program import Program
from jaxcon.status import Status, first_status
from jaxcon.verdict import kkt
from jaxcon.verdict.plateau import find_plateau

# Beyond this many unknowns plus equations the interior-point method's steps are the cheaper.
_MOST_ENTRIES = 400
# The weights are kept until the residual norm has fallen to this fraction, since changing them at
# every step could make the iterates cycle.
_PROGRESS = 0.5
# The weights are also renewed once any of them is out of date by this factor.
_STALE = 100.0


class _Weighting(NamedTuple):
    weights: Vector
    lengths: Vector
    norm: Scalar  # of the weighted residuals, when the weights were chosen


class _State(NamedTuple):
    fit: Any  # the state of the `TrustRegion` method
    weighting: _Weighting


class _ShortOfBounds(TrustRegion):
    def within_bounds(self, x: Vector, ahead: Vector) -> Vector:
        return short_of_bounds(self.problem, x, ahead)


class _Weighted(Method):
    proves_conflicts = True

    def model_at(self, problem: Program, x: Vector) -> JacobianModel:
        return with_jacobian(problem, x)

    def init(self, start: Start) -> _State:
        ones, never = jnp.ones(self.problem.row_count, self.problem.dtype), self.scalar(jnp.inf)
        fit = TrustRegion(self.problem).init(start)
        return _State(fit, _Weighting(ones, jnp.ones_like(fit.x), never))

    def _reweighted(self, model: JacobianModel, last: _Weighting) -> _Weighting:
        lengths, residuals = self.problem.lengths(model.x), jnp.abs(model.rows)
        error = largest(residuals / (model.row_scales(lengths) + residuals + tiny(lengths)))
        lengths = jnp.maximum(jnp.abs(model.x), jnp.maximum(error, eps(error) ** 2) * lengths)
        scales = model.row_scales(lengths) + residuals
        weights = jnp.where(scales > 0, 1 / (scales + tiny(scales)), 0)
        fresh = _Weighting(weights, lengths, jnp.linalg.norm(weights * residuals))
        is_due = ~(jnp.linalg.norm(last.weights * residuals) > _PROGRESS * last.norm)
        is_due |= jnp.any((weights > _STALE * last.weights) | (_STALE * weights < last.weights))
        return choose(is_due & jnp.isfinite(fresh.norm), fresh, last)

    def _as_fit(self, weighting: _Weighting) -> Program:
        (source, tol), known = self.problem.arguments, self.problem.structure

        def residuals(x: Any) -> tuple[Vector, None]:
            return weighting.weights * self.problem.rows(source.layout.ravel(x)), None

        fit = replace(
            source,
            objective=Traced.of(residuals, source.layout.example),
            constraints=[],
            is_least_squares=True,
            goal=Goal.OPTIMUM,
            structure=Structure(
                has_linear_rows=True,
                has_quadratic_objective=known.has_linear_rows,
                may_fix_variables=known.may_fix_variables,
                is_noisy=known.is_noisy,
                may_have_kinks=known.may_have_kinks,
            ),
        )
        one = self.scalar(1)
        scaling = self.problem.scaling._replace(
            typical=weighting.lengths, first_value=one, unit=one
        )
        return Program(fit, tol, prepare=False, scaling=scaling)

    def step(self, state: _State) -> tuple[_State, Report]:
        model = with_jacobian(self.problem, state.fit.x)
        weighting = self._reweighted(model, state.weighting)
        method = _ShortOfBounds(self._as_fit(weighting))
        fit, report = method.step(state.fit._replace(scale=1 / weighting.lengths))

        # At a least-squares minimum that is not a root, the predicted decrease is a tiny fraction
        # of the cost.
        is_spent = report.newton.gain <= jnp.sqrt(self.problem.tol) * report.verdict.model.fun
        # A row whose gradient overflows gets zero weight, so the cost can vanish without a root.
        is_spent &= report.verdict.model.fun > 0
        is_least = kkt.is_final(report.verdict, report.newton) & is_spent & ~report.saddle
        plateau = find_plateau(report.verdict, report.newton, is_least & report.usable)
        beyond = fit._replace(x=plateau.lower, radius=self.scalar(jnp.inf), moved=plateau.falls)
        failure = first_status(
            (plateau.falls, first_status()),
            (plateau.found, Status.STALLED),
            (is_least & report.usable, Status.INFEASIBLE),
            (True, report.failure),
        )
        return _State(choose(plateau.falls, beyond, fit), weighting), report._replace(
            verdict=kkt.check(model, jnp.zeros_like(model.rows)),
            newton=report.newton._replace(gain=self.scalar(0)),
            saddle=jnp.asarray(False),
            failure=failure,
        )


@dataclass(frozen=True)
class RootFinder(Solver):
    """The default for a small system of equations with bounds alone."""

    def _method(self, problem: Program, warm: bool) -> Method:
        return _Weighted(problem)


def suits_root_finder(problem: Program) -> bool:
    is_plain = problem.is_box and len(problem.source.constraints) == 1
    is_small = problem.size + problem.row_count <= _MOST_ENTRIES
    return problem.source.goal is Goal.ROOT and is_plain and is_small
