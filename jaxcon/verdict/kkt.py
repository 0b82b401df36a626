"""The one test of an answer: the KKT conditions, in the user's coordinates.

Each residual is compared with quantities at the point itself, so the verdict depends neither on
the objective's units or offset nor on where the solver started.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcon.arrays import Flag, Mask, Scalar, Vector, eps, largest, repeated, tiny
from jaxcon.linalg.krylov import conjugate_gradient
from jaxcon.linalg.saddle import plus_diagonal, solve_semidefinite
from jaxcon.solution import Residuals
from jaxcon.standard_form.models import DenseModel, Model, NewtonModel

# How many roundings of a sum's terms its value may be off by.
_ROUNDINGS = 16
# Each variable is allowed this fraction of the largest one's scale, since errors spread.
_SHARED_SCALE = 1e-2
_HUGE = 1e4


class Iterate(NamedTuple):
    """A point with its multipliers: what an answer is made from."""

    x: Vector
    fun: Scalar
    y: Vector  # of the rows
    z: Vector  # of the bounds; zero where none is active
    active: Mask  # of the rows
    residuals: Residuals


class Verdict(NamedTuple):
    iterate: Iterate
    passed: Flag
    feasible: Flag
    error: Scalar  # the worst relative residual
    absolute: Scalar  # the worst of stationarity and complementarity, in the objective's units
    slope: Scalar  # the largest entry of the objective's gradient
    unit: Scalar  # about how much the objective changes over `lengths`
    lengths: Vector
    reach: Vector  # about how much each row changes over `lengths`


def _gap(values: Vector, lower: Vector, upper: Vector, multipliers: Vector) -> Vector:
    """The distance to the bound that a multiplier of this sign belongs to, less rounding."""
    distance = jnp.where(multipliers > 0, values - lower, upper - values)
    return jnp.maximum(distance - 4 * eps(values) * jnp.abs(values), 0)


def _plunges(model: Model, to_bounds: Vector, lengths: Vector) -> Flag:
    """Whether the objective falls like a logarithm, without limit, over the little way left.

    Its slope is then so large that every residual looks small beside it.
    """
    change, slope = model.bend(to_bounds), jnp.abs(model.gradient)
    steepest = slope * lengths > 0.1 * largest(slope * lengths)
    doubles = steepest & (jnp.sign(model.gradient) * change > 0.99 * slope)
    return jnp.any(doubles) & (change @ to_bounds < 0)


def _terms(model: Model, lengths: Vector) -> Vector:
    """About the size of what each row adds up, which sets its rounding error.

    A small variable counts at its whole length, for the constants that it may be added to. Beside
    a huge one it does not, or their product would excuse any violation.
    """
    sizes = jnp.abs(model.x)
    least = _HUGE / jnp.maximum(largest(sizes), _HUGE)
    return model.reach(jnp.clip(sizes, least * lengths, lengths)) + jnp.abs(model.rows)


def check(model: Model, y: Vector) -> Verdict:
    problem, x, gradient = model.problem, model.x, model.gradient
    tol, noise = problem.tol, _ROUNDINGS * eps(x)
    lengths = problem.lengths(x)

    # Near a bound curvature counts only over the room there is, since it may be a singularity.
    room = jnp.minimum(x - problem.lower, problem.upper - x) + noise / tol * jnp.abs(x)
    own = jnp.abs(gradient) + model.stiffness(
        jnp.where(problem.fixed, 0, jnp.minimum(lengths, room))
    )
    unit = largest(jnp.where(problem.fixed, 0, own * lengths))
    shared = unit / lengths
    scale = own + _SHARED_SCALE * shared + tiny(x)
    if y.size:
        # A flat objective needs no multipliers, and only exact zeros could certify it.
        y = jnp.where(largest(jnp.where(problem.fixed, 0, gradient)) == 0, 0, y)
        force = model.force(y)
        scale += jnp.minimum(force, shared) + jnp.minimum(noise / tol * force, 1e4 * shared)

    reduced = gradient - model.pull(y)
    relative = jnp.abs(reduced) / scale
    gap = _gap(x, problem.lower, problem.upper, reduced)
    share = jnp.minimum(gap / lengths, 1)
    near = share <= tol**0.5
    blur: Any = 0.0
    if problem.has_pivots and isinstance(model, NewtonModel):
        # Between two tiny pivots, rounding `x` alone moves the rows' gradients by more than `tol`.
        bending = jnp.abs(model.hessian - model.objective_hessian) @ jnp.abs(x)
        blur = jnp.minimum(noise / tol * bending, 1e4 * shared)
    stationarity = largest(jnp.where(near, 0, jnp.abs(reduced) / (scale + blur)))
    complementarity = largest(jnp.where(near, relative * share, 0))
    z = jnp.where(near & ((share <= relative) | (share <= tol * 1e-2)), reduced, 0)
    error, absolute = largest(relative * share), largest(reduced * jnp.minimum(gap, 1))

    to_bounds = jnp.where(near, jnp.where(reduced > 0, problem.lower, problem.upper) - x, 0)

    reach, active = y, y != 0
    feasibility, feasible = jnp.zeros_like(unit), jnp.asarray(True)
    if y.size:
        reach = model.reach(lengths)
        violations = problem.violations(model.rows)
        allowed = jnp.maximum(tol * jnp.minimum(reach, 1), noise * _terms(model, lengths))
        feasibility, feasible = largest(violations), jnp.all(violations <= allowed)
        equal = problem.row_lower == problem.row_upper
        row_gap = jnp.where(equal, 0, _gap(model.rows, problem.row_lower, problem.row_upper, y))
        row_share = jnp.minimum(row_gap / (reach + tiny(x)), 1)
        if problem.equalities < y.size:
            idle = largest(jnp.where(problem.fixed, 0, model.force(y * row_share)) / scale)
            complementarity = jnp.maximum(complementarity, idle)
            absolute = jnp.maximum(absolute, largest(y * jnp.minimum(row_gap, 1)))
        pressed = (row_share <= tol) | (
            (row_share <= tol**0.5) & (row_share * unit <= jnp.abs(y) * reach)
        )
        active = equal | (active & pressed)
        if problem.equalities < y.size:
            short = jnp.where(y > 0, problem.row_lower, problem.row_upper) - model.rows
            short = jnp.where(
                (y != 0) & (row_share <= tol**0.5) & ~equal,
                short / (model.row_norms(lengths) ** 2 + tiny(x)),
                0,
            )
            to_bounds += lengths**2 * model.pull(short)
        infeasibility = largest(violations / (reach + violations + tiny(x)))
        error = jnp.maximum(jnp.maximum(error, complementarity), infeasibility)

    passed = (
        feasible & (stationarity <= tol) & (complementarity <= tol) & jnp.isfinite(model.fun + unit)
    )
    if problem.has_lower or problem.has_upper or problem.equalities < y.size:
        passed &= ~_plunges(model, to_bounds, lengths)
    iterate = Iterate(
        x, model.fun, y, z, active, Residuals(stationarity, feasibility, complementarity)
    )
    return Verdict(
        iterate, passed, feasible, error, absolute, largest(gradient), unit, lengths, reach
    )


def estimate_multipliers(
    model: Model, known: Vector, unknown: np.ndarray, passes: int = 3
) -> Vector:
    """The multipliers of the `unknown` rows that come nearest to meeting the KKT conditions.

    This is least squares on stationarity and complementarity. Each residual's weight depends on
    which bound its sign points to, so the signs are settled over a few passes.
    """
    problem, x = model.problem, model.x
    if not unknown.any():
        return known
    lengths = problem.lengths(x)
    reach = model.reach(lengths)
    reach = jnp.where(reach > 0, reach, 1)
    equal = problem.row_lower == problem.row_upper
    select = jnp.where(unknown, 1 / reach, 0)

    def improve(number: int, y: Vector) -> Vector:
        reduced = model.gradient - model.pull(y)
        toward = jnp.where(number == 0, problem.upper - x > x - problem.lower, reduced > 0)
        weights = jnp.minimum(jnp.where(toward, x - problem.lower, problem.upper - x), lengths) ** 2
        below, above = model.rows - problem.row_lower, problem.row_upper - model.rows
        gaps = jnp.where(jnp.where(number == 0, below < above, y > 0), below, above)
        penalty = jnp.where(unknown, jnp.where(equal, 0, jnp.clip(gaps / reach, 0, 1) ** 2), 1)
        right = select * model.push(weights * reduced) - jnp.where(unknown, penalty * y * reach, 0)
        if isinstance(model, DenseModel):
            scaled = select[:, None] * model.jacobian
            change = solve_semidefinite(
                plus_diagonal((scaled * weights) @ scaled.T, penalty), right
            )
        else:
            change = conjugate_gradient(
                lambda v: select * model.push(weights * model.pull(select * v)) + penalty * v,
                right,
                eps(x) ** 0.5,
                min(2 * y.size, 500),
            ).solution
        return y + select * change

    y = repeated(passes, improve, jnp.where(unknown, 0, known))
    return jnp.where(jnp.isinf(jnp.where(y > 0, problem.row_lower, problem.row_upper)), 0, y)
