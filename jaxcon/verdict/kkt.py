"""The one test of an answer, in the user's coordinates.

It has two parts. The residuals of the KKT conditions must be small beside the terms that they are
sums of. And Newton's step on the active constraints must show that nothing is left to gain, since
small residuals alone say little in a narrow valley. Neither part depends on the units of the
objective or of any variable.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcon.arrays import ROUNDINGS, Flag, Mask, Scalar, Vector, eps, largest, tiny
from jaxcon.solution import Residuals
from jaxcon.standard_form.models import Model, NewtonModel
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.survey import objective_unit

# Each variable is allowed this fraction of the largest one's scale, since errors spread.
_SHARED_SCALE = 1e-2
# Rounding excuses at most this many times the objective's scale.
_MOST_EXCUSED = 1e4
# A step is negligible within this many times the tolerance.
_NEGLIGIBLE = 10
# Rounding in the slopes may keep Newton's method this many roundings of `x` from a minimum.
_JITTER = 1e3


class Iterate(NamedTuple):
    """A point with its multipliers: what an answer is made from."""

    x: Vector
    fun: Scalar
    y: Vector  # of the rows
    z: Vector  # of the bounds; zero where none is active
    active: Mask  # of the rows
    residuals: Residuals


class Verdict(NamedTuple):
    """On the residuals."""

    iterate: Iterate
    passed: Flag
    feasible: Flag
    error: Scalar  # the worst relative residual
    plain_error: Scalar  # stationarity as a user would compute it, over `max(1, |gradient|)`
    sizes: Vector
    reach: Vector  # about how much each row changes over `sizes`
    lengths: Vector
    unit: Scalar  # about how much the objective changes over `lengths`
    whole: Scalar  # and over `sizes`
    cancelled: Scalar  # how much of it the rounding of terms that cancel may hide
    pressure: Scalar  # how much it changes if every active constraint gives way by its own scale
    rounding: (
        Scalar  # how much it changes with the last digits of its value, of `x` and of the rows
    )


class Prospect(NamedTuple):
    """Newton's step on the active constraints."""

    step: Vector
    gain: Scalar  # the change in the objective that it predicts: the squared Newton decrement


class _Part(NamedTuple):
    """What the bounds, or the rows, add to a verdict."""

    complementarity: Scalar
    error: Scalar
    active: Mask
    to_bounds: Vector  # a step onto the bounds that are near


def is_final(verdict: Verdict, prospect: Prospect, problem: Program, can_step: bool = True) -> Flag:
    """Whether the point is an answer.

    The objective's scale at the start limits what is forgiven, since beside a pole any gain is
    small compared with the slope. Low in a bowl that scale is too small. There a point may be `tol`
    from the bottom, or, if a solver `can_step` on from it, as far as rounding explains.
    """
    tol, first = problem.tol, problem.survey.unit
    forgiven = tol * (jnp.abs(verdict.iterate.fun) + jnp.minimum(verdict.pressure, first))
    forgiven += tol**2 * jnp.minimum(verdict.unit, first)
    distance = jnp.minimum(tol, _JITTER * eps(tol)) if can_step else tol
    forgiven += jnp.minimum(distance**2 * verdict.whole, verdict.cancelled)
    small = jnp.all(jnp.abs(prospect.step) <= jnp.sqrt(tol) * verdict.sizes)
    return verdict.passed & (prospect.gain <= verdict.rounding + jnp.where(small, forgiven, 0))


def is_negligible(step: Vector, sizes: Vector, tol: Scalar) -> Flag:
    return jnp.all(jnp.abs(step) <= jnp.maximum(_NEGLIGIBLE * tol, ROUNDINGS * eps(step)) * sizes)


def check(model: Model, y: Vector) -> Verdict:
    problem, x = model.problem, model.x
    tol, sizes, lengths = problem.tol, problem.sizes(x), problem.lengths(x)
    if y.size:
        # A flat objective needs no multipliers, and only exact zeros could certify it.
        y = jnp.where(jnp.all(problem.where_varying(model.gradient) == 0), 0, y)
    reduced, inverse_sizes = model.gradient - model.pull(y), 1 / sizes
    slopes, whole = objective_unit(model, sizes)
    inverse_scale = 1 / _gradient_scale(model, y, slopes, whole * inverse_sizes)
    relative = problem.where_varying(jnp.abs(reduced) * inverse_scale)

    near, bounds = _bounds(model, reduced, relative, inverse_sizes)
    stationarity = largest(jnp.where(near, 0, relative))
    z = jnp.where(bounds.active, reduced, 0)
    pressure, terms = jnp.abs(z) @ lengths, jnp.abs(problem.where_varying(model.gradient * x)).sum()
    complementarity, error, to_bounds = bounds.complementarity, bounds.error, bounds.to_bounds
    reach, active, feasibility, feasible = y, y != 0, jnp.zeros_like(whole), jnp.asarray(True)
    if y.size:
        reach, row_terms = model.reach(sizes), model.reach(jnp.abs(x)) + jnp.abs(model.rows)
        violations = problem.violations(model.rows)
        feasibility = largest(violations)
        feasible = jnp.all(violations <= _allowed_violations(reach, row_terms, tol))
        rows = _rows(model, y, reach, sizes, whole, inverse_scale)
        active, to_bounds = rows.active, to_bounds + rows.to_bounds
        complementarity = jnp.maximum(complementarity, rows.complementarity)
        error = jnp.maximum(error, rows.error)
        held = jnp.where(active, jnp.abs(y), 0)
        pressure, terms = pressure + held @ jnp.minimum(reach, 1), terms + held @ row_terms

    passed = feasible & (stationarity <= tol) & (complementarity <= tol)
    passed &= jnp.isfinite(model.fun + whole + reduced.sum())
    has_bounds = problem.has_lower or problem.has_upper or problem.equalities < y.size
    if has_bounds and not problem.structure.has_quadratic_objective:
        passed &= ~_plunges(model, to_bounds, sizes)
    residuals = Residuals(stationarity, feasibility, complementarity)
    curvature, first = jnp.abs(model.own_curvature(sizes)), problem.survey.unit
    last_digits = 4 * eps(x) * terms + curvature @ problem.where_varying(2 * eps(x) * x) ** 2
    # A steep bowl at the start says nothing of flatter ground beyond it.
    cancelled = problem.survey.cancelled * jnp.fmin(whole / problem.survey.whole, 1)
    # Beside a pole the last digits of `x` change everything, so the first scale limits them.
    most = jnp.where(first > 0, tol * first + cancelled, jnp.inf)
    return Verdict(
        Iterate(x, model.fun, y, z, active, residuals),
        passed,
        feasible,
        error,
        largest(reduced - z) / jnp.maximum(largest(model.gradient), 1),
        sizes,
        reach,
        lengths,
        objective_unit(model, lengths)[1],
        whole,
        cancelled,
        pressure,
        4 * eps(x) * jnp.abs(model.fun) + jnp.minimum(last_digits, most),
    )


def _gradient_scale(model: Model, y: Vector, slopes: Vector, shared: Vector) -> Vector:
    """The size of the terms in each entry of the Lagrangian's gradient."""
    scale = slopes + _SHARED_SCALE * shared + tiny(slopes)
    if not y.size:
        return scale
    force = noisy = model.force(y)
    if model.problem.has_pivots and isinstance(model, NewtonModel):
        # Between two tiny pivots, rounding `x` alone moves the rows' gradients by more than `tol`.
        noisy += abs(model.hessian - model.objective_hessian) @ jnp.abs(model.x)
    excused = ROUNDINGS * eps(y) / model.problem.tol * noisy
    return scale + jnp.minimum(force, shared) + jnp.minimum(excused, _MOST_EXCUSED * shared)


def _gap(values: Vector, lower: Vector, upper: Vector, multipliers: Vector) -> Vector:
    """The distance to the bound that a multiplier of this sign belongs to, less rounding."""
    distance = jnp.where(multipliers > 0, values - lower, upper - values)
    return jnp.maximum(distance - 4 * eps(values) * jnp.abs(values), 0)


def _bounds(
    model: Model, reduced: Vector, relative: Vector, inverse_sizes: Vector
) -> tuple[Any, _Part]:
    """Which variables are near the bound that their slope points to, and complementarity there."""
    problem, x, tol = model.problem, model.x, model.problem.tol
    if not (problem.has_lower or problem.has_upper):
        none = jnp.zeros(x.size, bool)
        return none, _Part(jnp.zeros_like(tol), largest(relative), none, jnp.zeros_like(x))
    share = jnp.minimum(_gap(x, problem.lower, problem.upper, reduced) * inverse_sizes, 1)
    near = share <= jnp.sqrt(tol)
    return near, _Part(
        complementarity=largest(jnp.where(near, relative * share, 0)),
        error=largest(relative * share),
        active=near & (share <= jnp.maximum(relative, _SHARED_SCALE * tol)),
        to_bounds=jnp.where(near, jnp.where(reduced > 0, problem.lower, problem.upper) - x, 0),
    )


def _rows(
    model: Model, y: Vector, reach: Vector, sizes: Vector, unit: Scalar, inverse_scale: Vector
) -> _Part:
    problem, rows, tol = model.problem, model.rows, model.problem.tol
    inverse_reach, violations = 1 / (reach + tiny(y)), problem.violations(rows)
    infeasibility = jnp.minimum(largest(violations * inverse_reach), 1)
    if problem.equalities == y.size:
        return _Part(jnp.zeros_like(tol), infeasibility, jnp.ones(y.size, bool), 0 * sizes)
    equal = problem.row_lower == problem.row_upper
    gap = jnp.where(equal, 0, _gap(rows, problem.row_lower, problem.row_upper, y))
    share = jnp.minimum(gap * inverse_reach, 1)
    near = (y != 0) & (share <= jnp.sqrt(tol))
    complementarity = largest(problem.where_varying(model.force(y * share) * inverse_scale))
    short = jnp.where(
        near & ~equal, jnp.where(y > 0, problem.row_lower, problem.row_upper) - rows, 0
    )
    return _Part(
        complementarity=complementarity,
        error=jnp.maximum(complementarity, infeasibility),
        active=equal | (near & ((share <= tol) | (share * unit <= jnp.abs(y) * reach))),
        to_bounds=sizes**2 * model.pull(short / (model.row_norms(sizes) ** 2 + tiny(y))),
    )


def _allowed_violations(reach: Vector, terms: Vector, tol: Scalar) -> Vector:
    """`tol`, or less for a row of small scale, or else the rounding error of its terms.

    A variable near zero may be added to constants of its own size, whose rounding is excused too.
    """
    noise = ROUNDINGS * eps(reach)
    hidden = jnp.minimum(noise * reach, _NEGLIGIBLE * tol)
    return jnp.maximum(tol * jnp.minimum(reach, 1), jnp.maximum(noise * terms, hidden))


def _plunges(model: Model, to_bounds: Vector, sizes: Vector) -> Flag:
    """Whether the objective falls like a logarithm, without limit, over the little way left.

    Its slope then doubles on the way, and is so large that every residual looks small beside it.
    """
    change, slope = model.bend(to_bounds), jnp.abs(model.gradient)
    steepest = slope * sizes > 0.1 * largest(slope * sizes)
    doubles = steepest & (jnp.sign(model.gradient) * change > 0.99 * slope)
    return jnp.any(doubles) & (change @ to_bounds < 0)
