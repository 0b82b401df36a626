"""Newton's method on the smooth Kuhn-Tucker variable.

On `[a, b]`, with `k = 2 (b - a)`, one variable `m` carries the point and both multipliers:

    m < 0           x = a                  lower multiplier m²
    0 <= m < 1/2    x = a + k m²
    1/2 <= m <= 1   x = b - k (1 - m)²
    m > 1           x = b                  upper multiplier (m - 1)²

An entry with `m` outside `[0, 1]` appears only in its own equation, which is solved exactly by
setting its multiplier to the gradient. For the others, Newton's equations `H x'(m) dm = -g` are
those of `Projected` for `dx = x'(m) dm`. So only the path differs: it follows `x(m + dm)`. The
line search and the curvature test of `Projected` keep it from the wrong kind of extremum.
"""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxcon.arrays import Vector
from jaxcon.solvers.projected_newton import Projected
from jaxcon.solvers.shared.method import Method, Solver
from jaxcon.standard_form.program import Program


class _AlongTheVariable(Projected):
    def arc(self, x: Vector, step: Vector) -> Vector:
        lower, upper = self.problem.lower, self.problem.upper
        toward_inside = jnp.where(x - lower <= upper - x, 1, -jnp.ones_like(x))
        gap, width = jnp.minimum(x - lower, upper - x), upper - lower
        # `dm / m`, measured from the nearer end. Written so, nothing cancels in a wide range.
        growth = toward_inside * step / (2 * gap)
        curved = jnp.where(
            growth > -1, x + step * (1 + growth / 2), jnp.where(toward_inside > 0, lower, upper)
        )
        m = jnp.sqrt(gap / (2 * width)) * (1 + growth)
        far_end = jnp.where(toward_inside > 0, upper, lower)
        beyond_middle = far_end - toward_inside * 2 * width * jnp.maximum(1 - m, 0) ** 2
        curved = jnp.where((m > 0.5) & (jnp.abs(growth) > 1e-3), beyond_middle, curved)
        # The slope x'(m) vanishes at the ends, where `dm` explodes; there the step is taken in x.
        return self.problem.clip(jnp.where((gap > 0) & (growth < 2), curved, x + step))


@dataclass(frozen=True)
class KuhnTucker(Solver):
    """Newton on one smooth variable that carries each entry and its multipliers. Bounds only."""

    def _method(self, problem: Program, warm: bool) -> Method:
        if problem.row_count or not problem.is_box:
            raise ValueError(
                "solver=KuhnTucker() takes only Interval and HalfLine in `domain`, and no "
                "`constraints`. Use InteriorPoint() or solver=None."
            )
        self._require_small(problem)
        return _AlongTheVariable(problem)
