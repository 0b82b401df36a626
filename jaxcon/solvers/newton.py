"""Newton's method in the unconstrained coordinates of the domain's map.

At the boundary of its set, a map's Jacobian vanishes or is singular. There Newton's method
converges slowly, or stops at a point that is stationary in `u` but is no KKT point in `x`. So once
the iterate nears the boundary, or makes no progress, a solver that works in `x` takes over.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import Flag, Scalar, Vector, all_finite, eps, largest, zeros_like_tree
from jaxcon.linalg.saddle import System, factor_saddle
from jaxcon.solvers.interior_point.primal_dual import PrimalDual
from jaxcon.solvers.interior_point.sides import Sides
from jaxcon.solvers.levenberg_marquardt import for_bounds
from jaxcon.solvers.shared.chart import Chart
from jaxcon.solvers.shared.descent import (
    NEARLY_STATIONARY,
    Baseline,
    backtrack,
    capped,
    newton_metric,
    resumed_shift,
)
from jaxcon.solvers.shared.method import Method, Report, Solver, Start
from jaxcon.standard_form.models import second_order
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.scaling import START_MARGIN
from jaxcon.status import first_status
from jaxcon.verdict import kkt
from jaxcon.verdict.multipliers import estimate_multipliers

# Switch to `x` once any distance to the boundary is below this fraction of its first value.
_NEAR_BOUNDARY = 0.05
_MOST_MAPPED_STEPS = 30


class _Mapped(NamedTuple):
    u: Vector
    first_gaps: Vector
    shift: Scalar
    steps: Array
    done: Flag


class _State(NamedTuple):
    mapped: _Mapped
    direct: Any
    handed_over: Flag


class _ThroughTheMap(Method):
    def __init__(self, problem: Program, direct: Method) -> None:
        super().__init__(problem)
        self.direct, self.sides = direct, Sides(problem)
        self.chart = Chart(problem, False, scaled=True)

    def _gaps(self, x: Vector) -> Vector:
        slack = self.problem.rows(x)[self.problem.equalities :]
        return self.sides.gaps(x, slack, jnp.zeros(self.sides.size, x.dtype))

    def _direct_start(self, x: Vector) -> Any:
        return self.direct.init(Start.cold(self.problem, x))

    def init(self, start: Start) -> _State:
        u = self.chart.from_x(start.x, START_MARGIN)
        false = jnp.asarray(False)
        mapped = _Mapped(u, self._gaps(self.chart.to_x(u)), self.scalar(0), jnp.int32(0), false)
        return _State(mapped, zeros_like_tree(jax.eval_shape(self._direct_start, start.x)), false)

    def step(self, state: _State) -> tuple[_State, Report]:
        def through_the_map() -> tuple[_State, Report]:
            mapped, report = self._mapped_step(state.mapped)
            return state._replace(mapped=mapped), report

        def directly() -> tuple[_State, Report]:
            direct = lax.cond(
                state.handed_over,
                lambda: state.direct,
                lambda: self._direct_start(self.chart.to_x(state.mapped.u)),
            )
            direct, report = self.direct.step(direct)
            return _State(state.mapped, direct, jnp.asarray(True)), report

        return lax.cond(state.mapped.done, directly, through_the_map)

    def _mapped_step(self, state: _Mapped) -> tuple[_Mapped, Report]:
        problem, chart, u = self.problem, self.chart, state.u
        x, no_multipliers = chart.to_x(u), jnp.zeros(problem.row_count, u.dtype)
        model = second_order(problem, x, None)
        fitted = estimate_multipliers(model, no_multipliers, problem.in_domain, 1)
        verdict = kkt.check(model, fitted)

        # The Hessian of `f(T(u))` by the chain rule: `Jᵀ ∇²f J + Σ (∇f)ᵢ ∇²Tᵢ`.
        slopes = jax.jacfwd(chart.to_x)(u)
        bending = jax.hessian(lambda u: model.gradient @ chart.to_x(u))(u)
        hessian = slopes.T @ model.curvature(verdict.error) @ slopes + bending
        base = Baseline.of(model)._replace(x=u, gradient=model.gradient @ slopes)
        lengths, least_shift = chart.lengths(u), 4 * eps(u)
        metric = newton_metric(hessian, base.gradient, lengths, base.unit)
        unconstrained = System.unconstrained(hessian, jnp.zeros_like(u), metric, hessian[:0], None)
        system = factor_saddle(unconstrained, least_shift, resumed_shift(verdict, state.shift))
        newton = system.solve(-base.gradient, u[:0])[0]
        promised = kkt.NewtonStep(slopes @ newton, -base.gradient @ newton)
        direction = capped(newton, lengths)
        search = backtrack(
            lambda u: problem.value(chart.to_x(u)), lambda t: u + t * direction, base
        )

        usable, indefinite = all_finite(model.fun, metric), system.shift > least_shift
        settled = kkt.is_negligible(promised.step, base.lengths, problem.tol)
        trapped = ~search.accepted | settled | (indefinite & (verdict.error <= NEARLY_STATIONARY))
        near = jnp.any(self._gaps(chart.to_x(search.x)) < _NEAR_BOUNDARY * state.first_gaps)
        # A step that is negligible in `x` but not in `u` may still be needed to pass the KKT check.
        trapped &= ~search.accepted | indefinite | (largest(direction / lengths) <= problem.tol)
        done = trapped | near | ~usable | (state.steps >= _MOST_MAPPED_STEPS)
        shift = jnp.where(indefinite, system.shift, state.shift)
        report = Report(
            verdict, promised, usable, jnp.asarray(True), indefinite, first_status(), self.scalar(0)
        )
        return _Mapped(search.x, state.first_gaps, shift, state.steps + 1, done), report


@dataclass(frozen=True)
class Newton(Solver):
    r"""Safeguarded Newton's method through the domain's map, for problems with no constraints.

    With the map :math:`x = T(u)` of the domain, it minimizes :math:`F(u) = f(T(u))` by the steps

    .. math::

        u \leftarrow u - t \, \big( \nabla^2 F(u) + \delta D \big)^{-1} \nabla F(u).

    :math:`D` is a diagonal scaling, the shift :math:`\delta` makes the matrix positive definite,
    and :math:`t` comes from a backtracking line search.

    A map is flat or singular at the boundary of its set. So near the boundary, when it stops
    making progress, or after 30 steps, the solver continues in `x` itself: by projected Newton or
    Levenberg-Marquardt for bounds, and by interior-point steps for other sets. It works in `x`
    throughout from a warm start, and on a problem that it factors as sparse.

    It takes any domain but :class:`~jaxcon.Integer`. It raises `ValueError` for that, for
    `constraints`, `smoothing`, :func:`~jaxcon.root` and :func:`~jaxcon.equilibrium`, and for a
    problem beyond the size limits of :class:`~jaxcon.InteriorPoint`. It does not lift kinks.
    `max_steps` is 300 by default.

    Examples:
        The function :math:`x - 2 \log x` is least at 2:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> solution = jc.minimize(
        ...     lambda x: x - 2 * jnp.log(x), 1.0, domain=jc.HalfLine(lower=0), solver=jc.Newton()
        ... )
        >>> print(f"{solution.x:.2f}")
        2.00
    """

    def _method(self, problem: Program, warm: bool) -> Method:
        self._require_domain_only(problem)
        self._require_small(problem)
        direct = (
            PrimalDual(problem) if problem.row_count else for_bounds(problem)._method(problem, warm)
        )
        direct.has_barrier = False
        is_free = problem.is_box and not (problem.has_lower or problem.has_upper)
        if warm or is_free or problem.structure.sparsity is not None:
            return direct
        mapped = _ThroughTheMap(problem, direct)
        return mapped if mapped.chart.layout.size else direct
