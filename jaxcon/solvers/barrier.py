"""The classical barrier method: a sequence of barrier problems, each solved by Newton.

It shares the interior-point method's Newton step and line search. It differs in holding μ until
the barrier problem is solved, and in keeping every inequality strictly satisfied.
"""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from jaxcon.arrays import ROUNDINGS, Flag, Scalar, Vector, choose, eps, largest, tiny
from jaxcon.solvers.interior_point.newton_system import InverseBarrier, NewtonSystem, powered
from jaxcon.solvers.interior_point.phases import WARM_MU, State
from jaxcon.solvers.interior_point.primal_dual import Centring, PrimalDual
from jaxcon.solvers.shared.descent import Baseline
from jaxcon.solvers.shared.method import Method, Report, Solver
from jaxcon.standard_form.models import NewtonModel
from jaxcon.standard_form.program import Program
from jaxcon.verdict.kkt import is_negligible

_POWERS = {"log": 1, "inverse": 2}
# The least first μ, relative to the objective's scale. With a smaller one the iterates reach the
# boundary too early, and Newton's steps along it are very short.
_LEAST_FIRST_MU = 1e-4
# Unlike `log h`, the barrier `1 / h` depends on the units of `h`. If any variable's size is beyond
# this factor from one, each distance to a bound is divided by its variable's size.
_ORDINARY_SIZE = 1e2


class _Sequence(PrimalDual):
    default_steps = 1000
    # The proximal term is proportional to μ, so at a fixed μ a larger weight would slow Newton.
    proximal_weight = 1.0
    # That term is also divided by size², so a size that shrank with `x` would trap it near zero.
    learns_sizes = False
    escape_mu = _LEAST_FIRST_MU

    def __init__(self, problem: Program, settings: "Barrier") -> None:
        super().__init__(problem)
        self.settings, self.power = settings, _POWERS[settings.kind]

    def cold_mu(self, unit: Scalar) -> Scalar:
        mu0, shrink = self.settings.mu0, self.settings.shrink
        earlier = jnp.ceil(jnp.log(_LEAST_FIRST_MU * unit / mu0) / -math.log(shrink))
        return mu0 / shrink ** jnp.maximum(earlier, 0)

    def warm_mu(self, unit: Scalar) -> Scalar:
        return unit * WARM_MU**self.power

    def unit_of(self, base: Baseline, state: State) -> Scalar:
        """The scale of the barrier problem: the user's μ may be far above the objective's scale."""
        return jnp.maximum(base.unit, largest(state.point.z * state.point.gaps))

    def _rescaled(self, state: State, model: NewtonModel, h: Vector) -> tuple[State, Baseline]:
        """Add the barrier terms' rounding error to the noise. At a large μ it dominates."""
        state, base = super()._rescaled(state, model, h)
        rounding = ROUNDINGS * eps(h) * (state.point.z @ state.point.gaps)
        return state, base._replace(measured_noise=base.measured_noise + rounding)

    def inverse_barrier(self, restoring: Flag) -> InverseBarrier | None:
        if self.power == 1:
            return None
        sizes = self.problem.scaling.floor
        ordinary = largest(jnp.maximum(sizes, 1 / sizes)) <= _ORDINARY_SIZE
        ones = jnp.ones_like(self.sides.slack_lower)
        return InverseBarrier(~restoring, self.sides.gather(jnp.where(ordinary, 1, sizes), ones))

    def kept_rows(self) -> Any:
        return ~self.sides.slack_fixed

    def needs_restoration(self, rows: Vector) -> Flag:
        return jnp.any(
            self.kept_rows() & ~(self.sides.slack_room(rows[self.problem.equalities :]) > 0)
        )

    def centre(self, system: NewtonSystem, h: Vector, state: State, base: Baseline) -> Centring:
        point, tol, unit = system.point, self.problem.tol, base.unit
        central = state.mu / powered(point.gaps, system.inverse)
        probe = system.direction(central, h)
        unbalanced = (system.reduced - self.sides.scatter(point.z)[0]) * base.lengths
        balanced = largest(unbalanced) <= tol * unit
        balanced &= largest(state.scales.weights * h) <= tol
        off_centre = largest(jnp.where(self.sides.present, point.z / central - 1, 0))
        still = is_negligible(10 * probe.x, base.lengths, tol)
        solved = (balanced & (off_centre <= tol)) | (still & (off_centre <= 0.1))
        mu = jnp.maximum(jnp.where(solved, self.settings.shrink * state.mu, state.mu), tiny(unit))
        # Phase one only seeks a strictly feasible point, so it uses `PrimalDual`'s adaptive μ.
        quickest = super().centre(system, h, state, base)
        return choose(
            state.phase.restoring, quickest, Centring(mu, 0 * point.z, 0 * h, quickest.affine)
        )

    def step(self, state: State) -> tuple[State, Report]:
        advanced, report = super().step(state)
        return advanced, report._replace(
            mu=jnp.where(state.phase.restoring, self.cold_mu(state.scales.unit), state.mu)
        )


@dataclass(frozen=True)
class Barrier(Solver):
    r"""The classical barrier method, which follows the central path through feasible points.

    With inequalities written as :math:`h_i(x) \ge 0`, it minimizes one of

    .. math::

        f(x) - \mu \sum_i \log h_i(x), \qquad f(x) + \mu \sum_i \frac{1}{h_i(x)},

    subject to any equalities, by Newton's method. Once that problem is solved to `tol`, it
    multiplies :math:`\mu` by `shrink` and solves the next. If the start does not satisfy the
    inequalities strictly, a first phase finds a point that does, and later iterates keep to them.
    In `Solution.history`, the last row with each `mu` is that barrier problem's minimizer.

    It takes a domain, :class:`~jaxcon.Equality`, :class:`~jaxcon.Inequality` and sets as
    constraints. It raises `ValueError` for cones, :class:`~jaxcon.Complementary`,
    :class:`~jaxcon.Integer`, `smoothing` and :func:`~jaxcon.equilibrium`, and for a problem beyond
    the size limits of :class:`~jaxcon.InteriorPoint`. It does not lift kinks. `max_steps` is 1,000
    by default.

    Args:
        kind: `"log"` for the logarithmic barrier, or `"inverse"` for :math:`1 / h`. If any
            variable's size is outside 0.01 to 100, the inverse barrier measures each variable's
            distance to its bounds in units of its own size.
        mu0: The first :math:`\mu`, which is positive. If it is below 1e-4 of the objective's
            scale, the sequence starts earlier, at `mu0` divided by a power of `shrink`.
        shrink: The factor from each :math:`\mu` to the next, strictly between 0 and 1.

    Raises:
        ValueError: If `kind` is unknown, or `mu0` or `shrink` is out of range.

    Examples:
        The minimizer of :math:`x - \mu \log(x - 1)` is :math:`1 + \mu`, which tends to 1:

        >>> import jaxcon as jc
        >>> solver = jc.Barrier(mu0=1.0, shrink=0.1)
        >>> solution = jc.minimize(lambda x: x, 3.0, domain=jc.HalfLine(lower=1), solver=solver)
        >>> print(f"{solution.x:.3f}")
        1.000
    """

    kind: str = "log"
    mu0: float = 1.0
    shrink: float = 0.5

    def __post_init__(self) -> None:
        if self.kind not in _POWERS:
            raise ValueError(f"Barrier has no kind={self.kind!r}. Use one of {list(_POWERS)}.")
        for name, limit in (("mu0", math.inf), ("shrink", 1)):
            value = getattr(self, name)
            if not (isinstance(value, numbers.Real) and 0 < float(value) < limit):
                raise ValueError(
                    f"Barrier got {name}={value!r}. Give a number with 0 < {name} < {limit}."
                )
            object.__setattr__(self, name, float(value))

    def _method(self, problem: Program, warm: bool) -> Method:
        self._require_small(problem)
        return _Sequence(problem, self)
