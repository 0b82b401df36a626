"""An infeasibility test for a node that the solver could neither solve nor prove infeasible.

Levenberg-Marquardt steps reduce the sum of the squared violations. If the linearization of that sum
is positive over the whole box, so is the sum itself, provided that the constraints are convex.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import Flag, Matrix, Scalar, Vector, choose, repeated, sqrt_eps
from jaxcon.driver.searches.integers.shared import densely, suits_dense_algebra
from jaxcon.linalg.dense import DenseFactor, symmetric_product
from jaxcon.linalg.matrices import masked
from jaxcon.solvers.first_try.bounded import unpressed
from jaxcon.solvers.shared.method import LONGEST_STEP
from jaxcon.standard_form.models import with_jacobian
from jaxcon.standard_form.program import Program
from jaxcon.verdict.kkt import NEGLIGIBLE

_MOST_STEPS, _BISECTIONS = 100, 20
# The damping falls by this factor after a step that gains, and rises by it after any other.
_DAMPING_FACTOR = 4.0


class _Point(NamedTuple):
    x: Vector
    rows: Vector
    jacobian: Matrix
    misses: Vector  # the rows' signed violations, each divided by its scale
    slopes: Matrix  # the Jacobian of `misses`, with its columns scaled by the variables' sizes


def can_seek_conflicts(program: Program) -> bool:
    is_smooth = not (program.structure.may_have_kinks or program.cones or program.has_pivots)
    return suits_dense_algebra(program) and is_smooth and program.is_box and program.row_count > 0


def least_violation(program: Program, x: Vector, floor: Vector) -> tuple[Vector, Flag]:
    """A point that is nearer to feasible, and whether it shows that the rows conflict."""
    program = Program(densely(program.arguments[0]), program.tol, prepare=False)
    x = program.clip(x)
    sizes = program.where_varying(program.sizes(x, floor))
    first = with_jacobian(program, x)
    scales = first.row_scales(sizes) + program.violations(first.rows)
    weights = 1 / jnp.where(scales > 0, scales, 1)

    def missed(rows: Vector) -> Vector:
        return weights * (rows - jnp.clip(rows, program.row_lower, program.row_upper))

    def at(x: Vector) -> _Point:
        model = with_jacobian(program, x)
        jacobian, misses = masked(model.jacobian, None, program.varying), missed(model.rows)
        counts = (misses != 0) | (program.row_lower == program.row_upper)
        slopes = jnp.where(counts, weights, 0)[:, None] * jacobian * sizes
        return _Point(x, model.rows, jacobian, misses, slopes)

    def best_share(point: _Point, move: Vector) -> Scalar:
        """The step length that minimizes the linearized violations, by bisection.

        The upper end is returned, so the step ends just past any row that becomes violated there.
        """
        change = point.jacobian @ move

        def halved(_: Array, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle = (ends[0] + ends[1]) / 2
            falls = missed(point.rows + middle * change) @ (weights * change) < 0
            return choose(falls, (middle, ends[1]), (ends[0], middle))

        return repeated(_BISECTIONS, halved, (jnp.zeros((), x.dtype), jnp.ones((), x.dtype)))[1]

    def is_violated(point: _Point) -> Flag:
        return jnp.any(jnp.abs(point.misses) > NEGLIGIBLE * program.tol)

    def conflicts(point: _Point) -> Flag:
        gradient = point.misses @ point.slopes
        room = jnp.where(gradient > 0, point.x - program.lower, program.upper - point.x) / sizes
        fall = jnp.abs(gradient) @ jnp.fmin(room, LONGEST_STEP)
        return is_violated(point) & (fall < point.misses @ point.misses / 2)

    def step(last: tuple[Array, _Point, Scalar]) -> tuple[Array, _Point, Scalar]:
        count, point, damping = last
        gradient = point.misses @ point.slopes
        slopes = masked(point.slopes, None, unpressed(program, point.x, gradient))
        factor = DenseFactor.of(symmetric_product(slopes, slopes), jnp.full_like(x, damping))
        move = sizes * factor.solve(point.misses @ slopes)
        move = program.clip(point.x - jnp.where(jnp.isfinite(move), move, 0)) - point.x
        trial = at(program.clip(point.x + best_share(point, move) * move))
        gains = trial.misses @ trial.misses < point.misses @ point.misses
        damping *= jnp.where(gains, 1 / _DAMPING_FACTOR, _DAMPING_FACTOR)
        return count + 1, choose(gains, trial, point), jnp.maximum(damping, sqrt_eps(x))

    def goes_on(last: tuple[Array, _Point, Scalar]) -> Flag:
        return (last[0] < _MOST_STEPS) & is_violated(last[1]) & ~conflicts(last[1])

    point = lax.while_loop(goes_on, step, (jnp.int32(0), at(x), jnp.ones((), x.dtype)))[1]
    return point.x, conflicts(point)
