"""Newton's method on the smooth Kuhn-Tucker variable.

On `[a, b]`, with `k = 2 (b - a)`, one variable `m` carries the point and both multipliers:

    m < 0           x = a                  lower multiplier m²
    0 <= m < 1/2    x = a + k m²
    1/2 <= m <= 1   x = b - k (1 - m)²
    m > 1           x = b                  upper multiplier (m - 1)²

An entry with `m` outside `[0, 1]` appears only in its own equation, which is solved exactly by
setting its multiplier to the gradient. For the others, Newton's equations `H x'(m) dm = -g` are
those of `Projected` for `dx = x'(m) dm`. So only the path differs: it follows `x(m + dm)`. The
line search and the curvature test of `Projected` keep it away from maxima and saddle points.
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
        # `dm / m`, with `m` measured from the nearer bound, avoids cancellation in a wide interval.
        growth = toward_inside * step / (2 * gap)
        curved = jnp.where(
            growth > -1, x + step * (1 + growth / 2), jnp.where(toward_inside > 0, lower, upper)
        )
        m = jnp.sqrt(gap / (2 * width)) * (1 + growth)
        far_end = jnp.where(toward_inside > 0, upper, lower)
        beyond_middle = far_end - toward_inside * 2 * width * jnp.maximum(1 - m, 0) ** 2
        curved = jnp.where((m > 0.5) & (jnp.abs(growth) > 1e-3), beyond_middle, curved)
        # Near a bound `x'(m)` vanishes and `dm = dx / x'(m)` is huge, so step in `x` there.
        return self.problem.clip(jnp.where((gap > 0) & (growth < 2), curved, x + step))


@dataclass(frozen=True)
class KuhnTucker(Solver):
    r"""Newton's method for bounds, on one variable that encodes an entry and its multipliers.

    For an entry :math:`x \in [a, b]`, one unconstrained variable :math:`m` gives the point and the
    multipliers of both bounds:

    .. math::

        x(m) &= \begin{cases}
            a + 2 (b - a) \max(m, 0)^2 & m < 1/2, \\
            b - 2 (b - a) \max(1 - m, 0)^2 & m \ge 1/2,
        \end{cases} \\
        \lambda_a(m) &= \max(-m, 0)^2, \qquad \lambda_b(m) = \max(m - 1, 0)^2.

    Feasibility and complementarity then hold for every :math:`m`, and the Kuhn-Tucker conditions
    reduce to the smooth equations :math:`\nabla f(x(m)) = \lambda_a(m) - \lambda_b(m)`. The
    direction is that of projected Newton, and the line search follows the curve :math:`x(m)`. A
    test of curvature keeps it away from maxima and saddle points.

    It takes only :class:`~jaxcon.Interval`, :class:`~jaxcon.HalfLine` and free variables in
    `domain`. It raises `ValueError` for any other set, for `constraints`, `smoothing`,
    :func:`~jaxcon.root` and :func:`~jaxcon.equilibrium`, and for a problem beyond the size limits
    of :class:`~jaxcon.InteriorPoint`. It does not lift kinks. `max_steps` is 300 by default.

    Examples:
        On :math:`[0, 1]`, the function :math:`(x - 2)^2` is least at 1, where its slope is -2:

        >>> import jaxcon as jc
        >>> box = jc.Interval(0, 1)
        >>> solution = jc.minimize(lambda x: (x - 2) ** 2, 0.5, domain=box, solver=jc.KuhnTucker())
        >>> print(f"{solution.x:.2f} {solution.multipliers.domain:.2f}")
        1.00 -2.00
    """

    def _method(self, problem: Program, warm: bool) -> Method:
        if problem.row_count or not problem.is_box:
            raise ValueError(
                "solver=KuhnTucker() takes only Interval and HalfLine in `domain`, and no "
                "`constraints`. Use InteriorPoint() or solver=None."
            )
        self._require_small(problem)
        return _AlongTheVariable(problem)
