"""What the dense and the sparse covariances share: the point, its scales and the result."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxcon.arrays import Flag, Mask, Matrix, Scalar, Vector, frozen, largest
from jaxcon.solution import Solution
from jaxcon.standard_form.faces import Faces
from jaxcon.standard_form.integers import integer_mask
from jaxcon.standard_form.program import Program

# A variable is undetermined if its relative component in a null vector exceeds `eps` to this power.
LEAST_SHARE = 1 / 3


class Estimate(NamedTuple):
    covariance: Matrix  # meaningless in the rows and columns of undetermined variables
    variances: Vector  # its diagonal, which may be much cheaper
    undetermined: Mask
    rank: Scalar  # how many directions the data determine
    is_minimum: Flag

    def matrix(self, valid: Flag) -> Matrix:
        either = self.undetermined | self.undetermined[:, None]
        return jnp.where(valid, jnp.where(either, jnp.inf, self.covariance), jnp.nan)

    def errors(self, valid: Flag) -> Vector:
        is_held = self.variances <= 0  # The square root is not differentiable at zero.
        roots = jnp.where(is_held, 0, jnp.sqrt(jnp.where(is_held, 1, self.variances)))
        return jnp.where(valid, jnp.where(self.undetermined, jnp.inf, roots), jnp.nan)


class Point(NamedTuple):
    """A primal-dual point, with the multipliers `y` of the rows and `z` of the bounds.

    A constraint counts as active if its multiplier exceeds its slack, once the variables are scaled
    to unit curvature. A test for zero would fail, since an interior-point method or smoothing
    leaves both positive.
    """

    x: Vector
    y: Vector
    z: Vector

    @staticmethod
    def of(program: Program, solution: Solution) -> tuple[Program, "Point"]:
        """The point, and a program in which each cone is replaced by the equations of its face."""
        z, y = program.places.unpack(solution.multipliers, program.dtype, "`solution`")
        x = program.layout.ravel(solution.x)
        if program.cones:
            still, tol, point, duals = frozen((program.source, solution.tol, x, y))
            sizes = jnp.where(largest(point) > 0, jnp.full_like(point, largest(point)), 1)
            faces = Faces.at(Program(still, tol), point, solution._sense * duals, sizes)
            program, y = Program(faces.problem(program.source)), solution._sense * faces.y
        return program, Point(x, y, z)

    def free_variables(self, program: Program, curvatures: Vector) -> Mask:
        gaps = jnp.minimum(self.x - program.lower, program.upper - self.x)
        is_clear = jnp.isfinite(curvatures) & (gaps * curvatures > jnp.abs(self.z))
        return ((self.z == 0) | is_clear) & ~program.fixed & ~integer_mask(program.source)

    def active_rows(self, program: Program, squares: Vector) -> Mask:
        """`squares` are the squared norms of the rows' gradients, in the scaled variables."""
        rows = program.rows(self.x)
        gaps = jnp.minimum(rows - program.row_lower, program.row_upper - rows)
        return (program.row_lower == program.row_upper) | (gaps < jnp.abs(self.y) * squares)


def inverse_roots(squares: Vector, x: Vector) -> Vector:
    """The scales `1 / sqrt(squares)` that give each variable unit curvature.

    A variable with none is scaled as if `squares * x**2` were the largest of the others'.
    """
    squares, sizes = frozen(squares), jnp.where(x != 0, jnp.abs(frozen(x)), 1)
    unit = jnp.max(squares * sizes**2)
    return jnp.where(
        squares > 0, lax.rsqrt(squares), sizes * lax.rsqrt(jnp.where(unit > 0, unit, 1))
    )
