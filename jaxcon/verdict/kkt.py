"""The optimality test that all solvers share, given the problem, a point and its multipliers.

Each KKT residual must be small relative to the terms that it is a sum of. Small residuals say
little in a narrow valley, so the duality gap and the Newton decrement must also show that the
objective cannot fall further. Nothing here depends on the solver's scaling. The start supplies the
variables' sizes, since a variable that is zero at the solution has no scale of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcon.arrays import ROUNDINGS, Flag, Mask, Scalar, Vector, eps, largest, tiny
from jaxcon.cones.product import Cones
from jaxcon.solution import Residuals
from jaxcon.standard_form.models import Model, NewtonModel
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.scaling import objective_slopes
from jaxcon.standard_form.smoothing import Barriers
from jaxcon.verdict.barriers import beyond_barriers

# A residual whose own terms vanish is measured against this fraction of the largest such term.
SHARED_SCALE = 1e-2
# A quantity that `tol` bounds only indirectly counts as zero below this multiple of `tol`.
NEGLIGIBLE = 10
# A variable is taken to converge to zero if `|x|` is less than this multiple of its Newton step.
_STEPS_TO_ZERO = 10
# An unscaled gradient residual looks like zero to a user below this multiple of `tol`.
_UNSCALED_SLOPE = 100
# Only gradient entries above this fraction of the largest are tested for a logarithmic singularity.
_AMONG_STEEPEST = 0.1
# A variable may be diverging once it exceeds `eps ** -RUNAWAY` times its initial size. That factor
# is about 8,000 in float64.
RUNAWAY = 0.25
# If `Jᵀy` is below `eps ** _CANCELLATION` times its terms, the rows are taken to be redundant.
_CANCELLATION = 0.3


class Iterate(NamedTuple):
    """A primal-dual point, with its active set and its KKT residuals."""

    x: Vector
    fun: Scalar
    y: Vector  # of the rows
    z: Vector  # of the bounds; zero where none is active
    active: Mask  # of the rows
    residuals: Residuals


class Verdict(NamedTuple):
    """The result of testing the KKT residuals at one point, with the scales that the test used."""

    iterate: Iterate
    passed: Flag
    feasible: Flag
    error: Scalar  # the worst relative residual
    model: Model
    sizes: Vector
    unit: Scalar  # about how much the objective changes over `sizes`
    row_scales: Vector  # about how much each row changes over `sizes`
    gap: Scalar  # the duality gap
    row_terms: Scalar  # the size of the terms that the active rows add to the Lagrangian
    given: Vector  # the solver's multipliers, which may be a Farkas vector


class NewtonStep(NamedTuple):
    """The Newton step with the active constraints held as equalities."""

    step: Vector
    gain: Scalar  # the change in the objective that it predicts: the squared Newton decrement


class _Part(NamedTuple):
    """The contribution of the bounds, or of the rows, to a `Verdict`."""

    complementarity: Scalar
    error: Scalar
    gap: Scalar
    to_bounds: Vector  # a step onto the bounds that are near


def rounding(verdict: Verdict) -> Scalar:
    """The objective's rounding error: from its own last digits, and those of `x` and the rows."""
    model = verdict.model
    problem, x, spacing = model.problem, model.problem.where_varying(model.x), 2 * eps(model.x)
    curvature = problem.where_varying(jnp.abs(model.own_curvature(verdict.sizes)))
    terms = jnp.abs(problem.where_varying(model.gradient) * x).sum() + verdict.row_terms
    last_digits = 2 * spacing * terms + curvature @ (spacing * x) ** 2
    return 2 * spacing * jnp.abs(model.fun) + _within_first_scale(last_digits, problem.tol, problem)


def _within_first_scale(allowance: Scalar, share: Scalar, problem: Program) -> Scalar:
    """`allowance`, capped at `share` times the objective's initial scale.

    Far from the start, or near a pole, the objective's terms are so large that an allowance
    proportional to them would let any point pass.
    """
    first = problem.scaling.first_value
    return jnp.where(first > 0, jnp.minimum(allowance, share * first), allowance)


def left_to_gain(verdict: Verdict, newton: NewtonStep) -> Scalar:
    return jnp.maximum(newton.gain, verdict.gap)


def long_entries(verdict: Verdict, newton: NewtonStep) -> Mask:
    """The variables that the Newton step would move by more than `√tol` times their size."""
    return ~(jnp.abs(newton.step) <= jnp.sqrt(verdict.model.problem.tol) * verdict.sizes)


def runs_away(verdict: Verdict, newton: NewtonStep) -> Flag:
    """Whether some variable has grown far beyond its initial size and is still undetermined.

    It is undetermined if the Newton step would still move it, or if it is so large that rounding
    hides the gradient. A bounded quadratic program has a minimizer (Frank and Wolfe, 1956), so
    there a long step only moves along a face of solutions, and is ignored.
    """
    model = verdict.model
    problem, x = model.problem, model.x
    grown = jnp.abs(x) > eps(x) ** -RUNAWAY * problem.scaling.ceiling
    hidden = eps(x) * jnp.abs(model.own_curvature(verdict.sizes)) * x**2
    scale = jnp.abs(model.fun) + problem.scaling.first_value
    loose = (hidden > jnp.sqrt(problem.tol) * scale) & (problem.scaling.first_value > 0)
    if not problem.structure.is_quadratic:
        loose |= long_entries(verdict, newton)
    return jnp.any(grown & loose)


def is_final(verdict: Verdict, newton: NewtonStep) -> Flag:
    """Whether the residuals are small and the objective cannot fall by more than the tolerance."""
    model = verdict.model
    problem, x, tol = model.problem, model.x, model.problem.tol
    # `tol · |f|` is too strict if the minimum is zero, so the allowance includes the objective's
    # terms. They are taken at `|x|`, or at `sizes` for a variable that is converging to zero.
    vanishes = _STEPS_TO_ZERO * jnp.abs(newton.step) + tol * verdict.sizes > jnp.abs(x)
    own = jnp.where(vanishes, verdict.sizes, jnp.abs(x))
    slopes = problem.where_varying(jnp.abs(model.gradient))
    curvature = problem.where_varying(jnp.abs(model.own_curvature(verdict.sizes)))
    by_terms = tol * SHARED_SCALE * (slopes @ jnp.abs(x) + verdict.row_terms)
    by_terms += tol**2 * ((slopes + curvature * own) @ own)
    allowed = tol * jnp.abs(model.fun) + _within_first_scale(by_terms, tol * SHARED_SCALE, problem)
    allowed = jnp.where(long_entries(verdict, newton).any(), 0, allowed) + rounding(verdict)
    is_spent = left_to_gain(verdict, newton) <= allowed
    return verdict.passed & is_spent & ~runs_away(verdict, newton) & ~falls_over_an_edge(verdict)


def falls_over_an_edge(verdict: Verdict) -> Flag:
    """Whether the objective is steep and strongly concave downhill, as `√s` is near `s = 0`.

    The curvature there is so large that the gradient looks small relative to it, and no step can
    follow the gradient. So the residuals may pass at a point that is no minimum.
    """
    model, problem, sizes = verdict.model, verdict.model.problem, verdict.sizes
    is_curved = not (problem.structure.has_quadratic_objective or problem.source.is_equilibrium)
    if problem.row_count or not is_curved:
        return jnp.asarray(False)
    slopes = problem.where_varying(jnp.where(verdict.iterate.z == 0, model.gradient * sizes, 0))
    steepest = largest(slopes)
    downhill = -sizes * slopes * (1 / (steepest + tiny(slopes)))
    is_concave = downhill @ problem.where_varying(model.bend(downhill)) < -steepest
    return is_concave & (steepest > jnp.sqrt(problem.tol) * jnp.abs(model.fun))


def is_negligible(step: Vector, sizes: Vector, tol: Scalar) -> Flag:
    return jnp.all(jnp.abs(step) <= jnp.maximum(NEGLIGIBLE * tol, ROUNDINGS * eps(step)) * sizes)


def negligible_slope(gradient: Vector, tol: Scalar) -> Scalar:
    """The gradient residual that looks like zero to a user.

    It depends on the problem's units, so it never decides whether a point is a solution.
    """
    return _UNSCALED_SLOPE * tol * jnp.maximum(largest(gradient), 1)


def check(model: Model, y: Vector) -> Verdict:
    """Test the KKT residuals at the model's point, with the row multipliers `y`."""
    problem, x = model.problem, model.x
    cones = problem.cones
    y = cones.with_tail(y, cones.apply("projected", y))
    tol, sizes, given, barriers = problem.tol, problem.sizes(x), y, Barriers.of(problem)
    if y.size:
        # Where the gradient is zero, so is its scale, and only multipliers of exactly zero can pass
        # the stationarity test. Those are valid there, so use them.
        is_flat = jnp.all(problem.where_varying(model.gradient) == 0)
        y = jnp.where(is_flat & (barriers.mu == 0) if barriers else is_flat, 0, y)
    reduced, inverse_sizes = model.gradient - model.pull(y), 1 / sizes
    slopes = objective_slopes(model, sizes)
    unit = largest(problem.where_varying(slopes * sizes))
    unbalanced = reduced
    if barriers:
        unit = jnp.maximum(unit, barriers.mu)
        unbalanced = barriers.variables.unexplained(barriers.mu, x, reduced, tol * sizes)
    inverse_scale = 1 / _gradient_scale(model, y, slopes, unit * inverse_sizes)
    relative = problem.where_varying(jnp.abs(unbalanced) * inverse_scale)

    near, z, bounds = _bounds(model, unbalanced, relative, inverse_sizes)
    z = jnp.where(barriers.held_variables, reduced, z) if barriers else z
    stationarity = largest(jnp.where(near, 0, relative))
    complementarity, error, gap, to_bounds = bounds
    row_scales, active, feasible = y, y != 0, jnp.asarray(True)
    feasibility = row_terms = jnp.zeros_like(unit)
    if y.size:
        row_scales, terms = (
            model.row_scales(sizes),
            model.row_scales(jnp.abs(x)) + jnp.abs(model.rows),
        )
        row_scales, terms = cones.levelled(row_scales), cones.levelled(terms)
        violations = problem.violations(model.rows)
        feasibility = largest(violations)
        feasible = jnp.all(violations <= allowed_violations(row_scales, terms, tol))
        own = y
        if barriers:
            own, off_path = beyond_barriers(model, barriers, y, row_scales, terms, unit)
            complementarity, error = (jnp.maximum(v, off_path) for v in (complementarity, error))
        active, rows = _rows(model, own, violations, row_scales, sizes, unit, inverse_scale)
        complementarity = jnp.maximum(complementarity, rows.complementarity)
        error, gap = jnp.maximum(error, rows.error), gap + rows.gap
        held = active | barriers.held_rows(cones) if barriers else active
        row_terms, to_bounds = jnp.where(held, jnp.abs(y), 0) @ terms, to_bounds + rows.to_bounds
        if problem.equalities > 1:
            row_terms *= _share_not_cancelled(model, y, sizes)

    passed = feasible & (stationarity <= tol) & (complementarity <= tol)
    passed &= jnp.isfinite(model.fun + unit + problem.where_varying(reduced).sum())
    has_bounds = problem.has_lower or problem.has_upper or problem.equalities < y.size
    if has_bounds and not problem.structure.has_quadratic_objective:
        passed &= ~_falls_like_a_logarithm(model, to_bounds, sizes)
    residuals = Residuals(stationarity, feasibility, complementarity)
    iterate = Iterate(x, model.fun, y, z, active, residuals)
    return Verdict(
        iterate, passed, feasible, error, model, sizes, unit, row_scales, gap, row_terms, given
    )


def _gradient_scale(model: Model, y: Vector, slopes: Vector, shared: Vector) -> Vector:
    """The size of the terms in each entry of the Lagrangian's gradient."""
    scale = slopes + SHARED_SCALE * shared + tiny(slopes)
    if not y.size:
        return scale
    multiplier_terms = noisy = model.multiplier_terms(y)
    if model.problem.has_pivots and isinstance(model, NewtonModel):
        # Where the rows are pivots of a positive definite matrix and two are tiny, rounding `x`
        # alone changes the rows' gradients by more than `tol`.
        noisy += abs(model.hessian - model.objective_hessian) @ jnp.abs(model.x)
    excused = ROUNDINGS * eps(y) / model.problem.tol * noisy
    # Large multipliers bring rounding error, but may loosen the test only from `tol` to `√tol`.
    excused = jnp.minimum(excused, shared / jnp.sqrt(model.problem.tol))
    return scale + jnp.minimum(multiplier_terms, shared) + excused


def _share_not_cancelled(model: Model, y: Vector, sizes: Vector) -> Scalar:
    """A factor in [0, 1] that discounts the rows' terms when `Jᵀy` is mostly cancellation.

    Redundant rows may have huge multipliers that cancel, which must not loosen the tolerances.
    """
    slope, multiplier_terms = (
        largest(v * sizes) for v in (model.pull(y), model.multiplier_terms(y))
    )
    return jnp.where(
        multiplier_terms > 0, jnp.minimum(eps(y) ** -_CANCELLATION * slope / multiplier_terms, 1), 1
    )


def _distance(values: Vector, lower: Vector, upper: Vector, multipliers: Vector) -> Vector:
    """The distance to the bound that each multiplier's sign refers to, minus rounding error."""
    distance = jnp.where(multipliers > 0, values - lower, upper - values)
    return jnp.maximum(distance - 4 * eps(values) * jnp.abs(values), 0)


def _distance_in_cones(cones: Cones, rows: Vector, y: Vector) -> Vector:
    """Each cone's duality gap divided by the size of its multiplier, minus rounding error."""
    rows, y = cones.tail(rows), cones.tail(y)
    distance = cones.total(rows * y) / (cones.total(jnp.abs(y)) + tiny(y))
    rounding = ROUNDINGS * eps(y) * cones.peak(jnp.abs(rows)) * cones.total(cones.identity)
    return jnp.maximum(distance - rounding, 0)


def _bounds(
    model: Model, reduced: Vector, relative: Vector, inverse_sizes: Vector
) -> tuple[Mask, Vector, _Part]:
    """Test complementarity for the variables' bounds.

    Returns which variables are near the bound that their reduced gradient pushes them toward, the
    bounds' multipliers, and the bounds' part of the verdict.
    """
    problem, x, tol = model.problem, model.x, model.problem.tol
    if not (problem.has_lower or problem.has_upper):
        zero, zeros = jnp.zeros_like(tol), jnp.zeros_like(x)
        return jnp.zeros(x.size, bool), zeros, _Part(zero, largest(relative), zero, zeros)
    distance = _distance(x, problem.lower, problem.upper, reduced)
    share = jnp.minimum(distance * inverse_sizes, 1)
    near = share <= jnp.sqrt(tol)
    active = near & (share <= jnp.maximum(relative, SHARED_SCALE * tol))
    part = _Part(
        complementarity=largest(jnp.where(near, relative * share, 0)),
        error=largest(relative * share),
        gap=problem.where_varying(jnp.where(active, jnp.abs(reduced) * distance, 0)).sum(),
        to_bounds=jnp.where(near, jnp.where(reduced > 0, problem.lower, problem.upper) - x, 0),
    )
    return near, jnp.where(active, reduced, 0), part


def _rows(
    model: Model,
    y: Vector,
    violations: Vector,
    row_scales: Vector,
    sizes: Vector,
    unit: Scalar,
    inverse_scale: Vector,
) -> tuple[Mask, _Part]:
    """Test complementarity for the rows. Returns which are active, and their part of a verdict."""
    problem, rows, tol = model.problem, model.rows, model.problem.tol
    inverse_scales, cones = 1 / (row_scales + tiny(y)), problem.cones
    infeasibility = jnp.minimum(largest(violations * inverse_scales), 1)
    if problem.equalities == y.size:
        zero = jnp.zeros_like(tol)
        return jnp.ones(y.size, bool), _Part(zero, infeasibility, zero, 0 * sizes)
    equal = problem.row_lower == problem.row_upper
    distance = jnp.where(equal, 0, _distance(rows, problem.row_lower, problem.row_upper, y))
    distance = cones.with_tail(distance, _distance_in_cones(cones, rows, y) if cones else 0)
    share, pressure = jnp.minimum(distance * inverse_scales, 1), cones.levelled(jnp.abs(y))
    near = (pressure != 0) & (share <= jnp.sqrt(tol))
    complementarity = largest(
        problem.where_varying(model.multiplier_terms(y * share) * inverse_scale)
    )
    bound = jnp.where(y > 0, problem.row_lower, problem.row_upper)
    short = jnp.where(near & ~equal & ~problem.in_cone, bound - rows, 0)
    active = equal | (near & ((share <= tol) | (share * unit <= pressure * row_scales)))
    return active, _Part(
        complementarity=complementarity,
        error=jnp.maximum(complementarity, infeasibility),
        gap=jnp.where(active | problem.in_cone, jnp.abs(y) * distance, 0).sum(),
        to_bounds=sizes**2 * model.pull(short / (model.row_norms(sizes) ** 2 + tiny(y))),
    )


def allowed_violations(row_scales: Vector, terms: Vector, tol: Scalar) -> Vector:
    """Each row's allowed violation: `tol · min(scale, 1)`, or its rounding error if larger.

    The rounding error is that of the row's `terms`. A variable near zero may be added to constants
    of its nominal size, which `terms` misses, so rounding at `row_scales` is allowed too.
    """
    noise = ROUNDINGS * eps(row_scales)
    hidden = jnp.minimum(noise * row_scales, NEGLIGIBLE * tol)
    return jnp.maximum(tol * jnp.minimum(row_scales, 1), jnp.maximum(noise * terms, hidden))


def _falls_like_a_logarithm(model: Model, to_bounds: Vector, sizes: Vector) -> Flag:
    """Whether the objective falls without limit, as `log` does, on the short step `to_bounds`.

    This is assumed if the Hessian predicts that the gradient doubles over the step. The gradient
    is then so large that every residual looks small relative to it.
    """
    change, slope = model.bend(to_bounds), jnp.abs(model.gradient)
    steepest = slope * sizes > _AMONG_STEEPEST * largest(slope * sizes)
    doubles = steepest & (jnp.sign(model.gradient) * change > (1 - SHARED_SCALE) * slope)
    return jnp.any(doubles) & (change @ to_bounds < 0)
