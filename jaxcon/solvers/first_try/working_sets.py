"""What the active-set methods share.

A working set has 1 for a constraint that is held on its lower side, -1 on its upper, and else 0.
"""

import jax.numpy as jnp
import numpy as np

from jaxcon.arrays import Flag, Matrix, Vector, join, tiny
from jaxcon.linalg.matrices import masked
from jaxcon.solvers.shared.method import Start
from jaxcon.standard_form.models import JacobianModel
from jaxcon.standard_form.program import Program
from jaxcon.verdict import kkt


def warm_guess(problem: Program, start: Start, model: JacobianModel) -> tuple[Vector, Vector]:
    """The working set given by a warm start's multipliers: for the bounds, and for the rows."""
    if start.warm is None:
        return jnp.zeros_like(model.x), jnp.zeros_like(model.rows)
    scaled = jnp.abs(start.y) * model.row_scales(problem.lengths(model.x))
    y = jnp.where(scaled > kkt.NEGLIGIBLE * problem.tol * problem.scaling.unit, start.y, 0)
    return jnp.sign(start.z), jnp.sign(y)


def equality_penalties(problem: Program, first: JacobianModel) -> Vector:
    """Penalty weights for the equalities that add curvature comparable to the objective's."""
    rows, lengths = first.jacobian[: problem.equalities], problem.lengths(first.x)
    return problem.scaling.unit / (rows**2 @ lengths**2 + tiny(lengths))


def is_weakly_held(held: Vector, scaled_multipliers: Vector, verdict: kkt.Verdict) -> Flag:
    """Whether any working constraint has a negligible multiplier, or one of the wrong sign."""
    least = verdict.model.problem.tol * verdict.unit
    return jnp.any((held != 0) & (held * scaled_multipliers <= least))


class Rows:
    """A problem's rows, followed by its bounds as further rows.

    A fixed variable never moves, so its bounds are replaced by infinite ones.
    """

    def __init__(self, problem: Program) -> None:
        self.problem, self.count, self.bounded = problem, problem.row_count, problem.bounded
        self.lower = self.joined(
            jnp.where(problem.fixed, -np.inf, problem.lower), problem.row_lower
        )
        self.upper = self.joined(jnp.where(problem.fixed, np.inf, problem.upper), problem.row_upper)

    def joined(self, of_variables: Vector, of_rows: Vector) -> Vector:
        return join([of_rows, of_variables[self.bounded]], self.problem.dtype)

    def matrix(self, model: JacobianModel) -> Matrix:
        bounds = np.eye(self.problem.size, dtype=self.problem.dtype)[self.bounded]
        return jnp.concatenate([masked(model.jacobian, None, self.problem.varying), bounds])

    def pull(self, model: JacobianModel, y: Vector) -> Vector:
        return model.pull(y[: self.count]).at[self.bounded].add(y[self.count :])

    def guess(self, start: Start, model: JacobianModel) -> Vector:
        held = self.joined(*warm_guess(self.problem, start, model))
        return jnp.where(jnp.isfinite(self._targets(held)), held, 0)

    def _targets(self, held: Vector) -> Vector:
        return jnp.where(held > 0, self.lower, self.upper)

    def short(self, x: Vector, rows: Vector, held: Vector) -> Vector:
        """Bound minus value for each working constraint, and zero for the others."""
        return jnp.where(held != 0, self._targets(held) - self.joined(x, rows), 0)

    def onto(self, x: Vector, held: Vector) -> Vector:
        """`x`, with each variable whose bound is in the working set exactly on that bound."""
        targets, own = self._targets(held)[self.count :], x[self.bounded]
        return x.at[self.bounded].set(jnp.where(held[self.count :] != 0, targets, own))

    def is_weakly_held(self, held: Vector, y: Vector, verdict: kkt.Verdict) -> Flag:
        scaled = y * self.joined(verdict.sizes, verdict.row_scales)
        return is_weakly_held(jnp.where(self.lower == self.upper, 0, held), scaled, verdict)
