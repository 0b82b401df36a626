"""A step under linearized constraints: gradient projection, then Newton on the face it finds.

The method needs no convexity and is meant for few variables. Some rows may be walls: boundaries of
a smooth piece, which the caller may cross.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import ROUNDINGS, Flag, Mask, Matrix, Vector, eps, largest, sqrt_eps, tiny
from jaxcon.kinks.crossing import SAME_NORMAL
from jaxcon.linalg.dense import DenseFactor
from jaxcon.linalg.matrices import first_marked, masked
from jaxcon.solvers.first_try.pivoting import pivoted
from jaxcon.solvers.first_try.working_sets import Rows
from jaxcon.standard_form.models import NewtonModel, second_order

# A wall's feasibility tolerance is this multiple of a constraint's. So where a wall and a
# constraint coincide, the constraint is the one that enters the working set.
_WALL_SLACK = 4
# With no curvature to stop it, a step is about this many times the variables' sizes.
_LONGEST = 10.0
# In `_units`, each variable's effect on the objective is at least this fraction of the largest.
# Otherwise its unit would be huge, and all rows that involve it would look parallel.
_LEAST_EFFECT = 1e-2
# In `FaceStep.beyond`, the offset across a wall that blocks the step is this many times the offset
# across the working walls.
_FURTHER = 10.0


class Face(NamedTuple):
    """The working set, in coordinates where the gradient step is a plain projection."""

    normals: Matrix  # the unit normal of each row, and then of each bound
    held: Vector
    numbers: Array  # the indices of the working rows, padded with arbitrary ones
    used: Mask
    edges: Matrix  # column k changes working row k by one, and no other working row
    along: Matrix  # the projector onto the null space of the working rows

    @staticmethod
    def of(normals: Matrix, held: Vector) -> "Face":
        numbers, used = first_marked(held != 0, normals.shape[1])
        own = jnp.where(used[:, None], normals.at[numbers].get(mode="clip"), 0)
        factor = DenseFactor.of(own @ own.T, (~used).astype(own.dtype))
        half = factor.inverse_pivots[:, None] * factor.substitute(own)
        edges = factor.substitute(half, transpose=True).T
        along = np.eye(own.shape[1], dtype=own.dtype) - edges @ own
        return Face(normals, held, numbers, used, edges, along)

    def working(self, values: Any) -> Array:
        own = jnp.asarray(values).at[self.numbers].get(mode="clip")
        return jnp.where(self.used, own, jnp.zeros_like(own))

    def multipliers(self, slope: Vector) -> Vector:
        own = jnp.where(self.used, slope @ self.edges, 0)
        return jnp.zeros_like(self.held).at[self.numbers].add(own, mode="clip")

    def newton(self, hessian: Matrix, slope: Vector, fixed: Mask) -> tuple[Vector, Flag]:
        """The Newton step within the face, and whether the reduced Hessian is positive definite.

        Negative pivots are replaced by their absolute values, so the step is always downhill.
        """
        across = np.eye(slope.size, dtype=slope.dtype) - self.along
        lift = jnp.where(fixed, 1, ROUNDINGS * eps(slope)).astype(slope.dtype)
        factor = DenseFactor.of(self.along @ hessian @ self.along + across, lift)
        is_convex = factor.is_positive() & (largest(factor.inverse_pivots) < 1 / sqrt_eps(slope))
        factor = factor._replace(inverse_pivots=jnp.abs(factor.inverse_pivots))
        return -self.along @ factor.solve(self.along @ slope), is_convex

    def explains(self, near: Mask, is_wall: np.ndarray, sides: Vector) -> Flag:
        """Whether every `near` wall duplicates a working wall, or cannot be crossed feasibly.

        `sides` has the sign of each working row. It is zero for an equality, since a wall's normal
        may include any multiple of an equality's.
        """
        zero = eps(self.edges) ** SAME_NORMAL
        shares = self.normals @ self.edges * self.working(sides)
        walls, rising = self.working(is_wall), shares > zero
        is_spanned = jnp.all(jnp.abs(self.normals @ self.along) <= zero, 1)
        is_explained = is_spanned & jnp.all(shares >= -zero, 1)
        is_explained &= (rising.sum(1) == 1) | ~jnp.any(rising & walls, 1)
        return jnp.all(is_explained | ~near)


class FaceStep(NamedTuple):
    step: Vector
    face: Face
    y: Vector  # of the rows, and then of the bounds
    # A direction across each wall that the step ends on, and off each active inequality.
    beyond: Vector
    meets_walls: Flag
    is_newton: Flag  # the curvature along the face is positive, and no row has cut the step short
    has_failed: Flag


def _units(model: NewtonModel, lengths: Vector) -> Vector:
    """Variable scales in which the Hessian's eigenvalues are at most one; zero if fixed."""
    problem = model.problem
    slopes = (
        abs(model.hessian) @ problem.where_varying(lengths) + jnp.abs(model.gradient) / _LONGEST
    )
    effects = problem.where_varying(slopes * lengths)
    effects += _LEAST_EFFECT * largest(effects) + tiny(lengths)
    return problem.where_varying(lengths * lax.rsqrt(effects))


def face_step(model: NewtonModel, is_wall: np.ndarray, has_walls: Flag) -> FaceStep:
    problem, x, rows = model.problem, model.x, Rows(model.problem)
    lengths, matrix, values = problem.lengths(x), rows.matrix(model), rows.joined(x, model.rows)
    units = _units(model, lengths)
    squares = jnp.sum((matrix * units) ** 2, 1)
    scales = jnp.where(squares > 0, lax.rsqrt(squares), 1)
    normals, slope = scales[:, None] * matrix * units, units * problem.where_varying(model.gradient)
    is_absent = is_wall & (~has_walls | (squares == 0))
    lower = jnp.where(is_absent, -jnp.inf, scales * (rows.lower - values))
    upper, spans = scales * (rows.upper - values), scales * (abs(matrix) @ lengths)
    slack = ROUNDINGS * eps(x) * spans * np.where(is_wall, _WALL_SLACK, 1).astype(x.dtype)
    given = -normals @ slope, (lower, upper), jnp.zeros_like(lower), jnp.asarray(True)
    found = pivoted(lambda row: normals @ normals[row], *given, problem.size, slack)
    face = Face.of(normals, found.held)
    first = face.edges @ face.working(jnp.where(found.held > 0, lower, upper)) - face.along @ slope

    hessian = model.hessian
    if not problem.structure.has_linear_rows:
        hessian = second_order(
            problem, x, (scales * found.multipliers)[: problem.row_count]
        ).hessian
    hessian = units[:, None] * masked(hessian, problem.varying, problem.varying) * units
    onward, is_convex = face.newton(hessian, slope + hessian @ first, problem.fixed)
    length = largest(units * onward / lengths)
    heading, onward = onward / (length + tiny(x)), onward * jnp.minimum(_LONGEST / length, 1)

    reached, rates = normals @ first, normals @ onward
    room = jnp.maximum(jnp.where(rates < 0, reached - lower, upper - reached) + slack, 0)
    ratios = jnp.where((found.held == 0) & (rates != 0), room / jnp.abs(rates), jnp.inf)
    share = jnp.minimum(ratios.min(), 1)
    whole, is_blocked = first + share * onward, jnp.any(is_wall & (ratios == share))
    sides = jnp.where(is_wall, -1, jnp.where(lower == upper, 0, found.held))
    beyond = face.edges @ face.working(sides * spans) + jnp.where(is_blocked, _FURTHER * heading, 0)
    # The pivots mix the rows, so each inherits the rounding of the whole gradient step. That can
    # make them fail on a cell with just one feasible point, so the step itself is checked.
    noise = ROUNDINGS * eps(x) * largest(slope)
    is_violated = ~jnp.all(jnp.maximum(lower - reached, reached - upper) <= slack + noise)
    return FaceStep(
        step=units * whole,
        face=face,
        y=scales * face.multipliers(slope + hessian @ whole),
        beyond=units * beyond,
        meets_walls=is_blocked | jnp.any(is_wall & (found.held != 0)),
        is_newton=is_convex & ((share == 1) | (length <= ROUNDINGS * eps(x))),
        has_failed=(found.has_failed & is_violated) | found.goes_on,
    )
