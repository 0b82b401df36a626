"""The terms that `smoothing` adds to the KKT conditions that are differentiated.

A smoothed row's multiplier is given by the derivative of its barriers: `y = p(row)`, where
`p = μ / slack` for a lower bound. That equation is multiplied by the "compliance" `-1 / p'`, which
keeps it well scaled as the slack goes from one to zero.

The smaller of a slack and its multiplier may be pure rounding error. Their product is known to be
`μ`, so both are recomputed from their difference.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcon.arrays import Mask, Matrix, PyTree, Scalar, Vector, eps, tiny
from jaxcon.cones.base import positive_parts
from jaxcon.reading.problem import Problem
from jaxcon.staging.tangents import with_value
from jaxcon.standard_form.models import first_order
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.scaling import objective_unit
from jaxcon.standard_form.smoothing import Barriers, OnPath, Ranges
from jaxcon.verdict.kkt import Iterate

# μ is raised to at least `eps ** _LEAST_MU` times the objective's scale.
_LEAST_MU = 1.5


def _signs(like: Vector) -> Any:
    return np.array([[1], [-1]], like.dtype)


class _Sides(NamedTuple):
    """Slacks and multipliers. Each matrix has a row for lower bounds and a row for upper bounds."""

    gaps: Matrix
    pushes: Matrix  # the multipliers of `gaps`, and zero where there is no barrier
    has_barrier: Mask

    @staticmethod
    def at(
        ranges: Ranges, values: Vector, y: Vector, sizes: Vector, mu: Scalar, unit: Scalar
    ) -> "_Sides":
        signs, bounds = _signs(y), jnp.stack(ranges[:2])
        counts, gaps = ranges.has_barrier & jnp.isfinite(bounds), signs * (values - bounds)
        pushes = jnp.where(gaps <= gaps[::-1], signs * y + mu / gaps[::-1], mu / gaps)
        sizes = jnp.maximum(sizes, gaps) + tiny(y) ** 0.25
        gaps, pushes = positive_parts(gaps / sizes - pushes * sizes / unit, mu / unit)
        gaps, pushes = (
            jnp.where(counts, gaps * sizes, 1),
            jnp.where(counts, pushes * unit / sizes, 0),
        )
        return _Sides(gaps, pushes, ranges.has_barrier)

    @property
    def stiffness(self) -> Vector:
        return jnp.sum(self.pushes / self.gaps, 0)

    def slope(self, values: Vector, lower: Vector, upper: Vector) -> Vector:
        """`p(values)` at fixed μ, written with ratios so that its derivatives do not overflow."""
        signs, bounds = _signs(values), jnp.where(self.pushes > 0, jnp.stack([lower, upper]), 0)
        changes = with_value(0 * self.gaps, signs * (values - bounds))
        return jnp.sum(signs * self.pushes / (1 + changes / self.gaps), 0)


class Centre(NamedTuple):
    """A solution on the central path. The rows of its cones are rotated into `frames`."""

    mu: Scalar
    variables: _Sides
    rows: _Sides
    compliance: Vector  # zero for a row that has no barrier
    frames: list[PyTree]

    @staticmethod
    def at(problem: Problem, found: Iterate, sizes: Vector) -> "Centre":
        program = Program(problem, prepare=False)
        barriers, model, cones = Barriers.of(program), first_order(program, found.x), program.cones
        assert barriers is not None
        unit = jnp.maximum(objective_unit(model, sizes), barriers.mu) + tiny(sizes) ** 0.25
        mu = jnp.maximum(barriers.mu, eps(unit) ** _LEAST_MU * unit)
        row_scales = model.row_scales(sizes)
        variables = _Sides.at(barriers.variables, found.x, found.z, sizes, mu, unit)
        rows = _Sides.at(barriers.rows, model.rows, found.y, row_scales, mu, unit)
        compliance = jnp.where(rows.has_barrier, 1 / (rows.stiffness + tiny(mu) ** 0.5), 0)
        if not cones:
            return Centre(mu, variables, rows, compliance, [])
        exchange = cones.peak(row_scales + jnp.abs(model.rows)) ** 2 / unit
        path = OnPath.of(cones, model.rows, found.y, mu * barriers.cone_weights, exchange)
        return Centre(
            mu, variables, rows, cones.with_tail(compliance, path.compliance), path.frames
        )

    @property
    def has_barrier(self) -> Mask:
        """Which rows have a barrier."""
        return self.compliance > 0

    def terms(self, program: Program, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        """The barriers' terms in the Lagrangian's gradient, and in the rows' equations.

        Only their derivatives are meaningful, not their values.
        """
        barriers, rows, cones = Barriers.of(program), program.rows(x), program.all_cones
        assert barriers is not None
        growth = with_value(self.mu, barriers.mu) / self.mu
        scaled = self.rows._replace(pushes=self.compliance * self.rows.pushes)
        slopes = scaled.slope(rows, program.row_lower, program.row_upper)
        if cones:
            roots = jnp.sqrt(cones.tail(self.compliance) * self.mu * barriers.cone_weights)
            changes = with_value(0 * roots, cones.tail(rows)) / roots
            slopes = cones.with_tail(slopes, roots * cones.apply("inverse_near_identity", changes))
        of_rows = jnp.where(self.has_barrier, self.compliance * y - growth * slopes - rows, 0)
        return -growth * self.variables.slope(x, program.lower, program.upper), of_rows
