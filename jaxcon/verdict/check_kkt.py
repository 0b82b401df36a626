"""The KKT check for a point that the user supplies."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import PyTree, Vector, eps, frozen, largest, largest_in, library_settings
from jaxcon.batching.cache import call_compiled
from jaxcon.batching.pool import pooled
from jaxcon.kinks.regions import noting_kinks
from jaxcon.reading.multipliers import read_multipliers, shown_multipliers
from jaxcon.reading.options import read_scale, read_tolerance
from jaxcon.reading.problem import Problem
from jaxcon.reading.rewriting import build_problem
from jaxcon.reading.variables import read_variables
from jaxcon.solution import Multipliers, Residuals
from jaxcon.staging.manual_axes import device_by_device
from jaxcon.staging.recipes import Recipe
from jaxcon.standard_form.faces import Faces
from jaxcon.standard_form.integers import with_integers_at
from jaxcon.standard_form.models import Model, first_order, second_order
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.scaling import examine_start
from jaxcon.standard_form.structure import with_structure
from jaxcon.status import RUNNING
from jaxcon.verdict import kkt
from jaxcon.verdict.decrement import newton_step
from jaxcon.verdict.multipliers import estimate_multipliers
from jaxcon.verdict.plateau import find_plateau

_PASSES = 20


class KKTReport(NamedTuple):
    """The result of :func:`~jaxcon.check_kkt`.

    Attributes:
        satisfied: Whether the KKT conditions hold to `tol`, Newton's step predicts no further
            gain, and the point is not on a plateau of the objective.
        residuals: The KKT :class:`~jaxcon.Residuals`. Here `feasibility` also counts the distance
            outside the domain.
        multipliers: The :class:`~jaxcon.Multipliers` that were given, or else those that fit the
            stationarity condition best.
        active: Booleans shaped like `multipliers`, which are true where a constraint is at one of
            its bounds.
        violations: The largest violation of each constraint. They are in a tuple, or in a dict if
            the constraints have names.

    Examples:
        At the minimum of :math:`(x - 2)^2` on :math:`[0, 1]` the upper bound is active, and its
        multiplier is the objective's derivative:

        >>> import jaxcon as jc
        >>> report = jc.check_kkt(lambda x: (x - 2) ** 2, 1.0, domain=jc.Interval(0, 1))
        >>> print(report.satisfied, report.active.domain, f"{report.multipliers.domain:.2f}")
        True True -2.00
    """

    satisfied: Array
    residuals: Residuals
    multipliers: Multipliers
    active: Multipliers
    violations: Any


@device_by_device
def check_kkt(
    fun: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    domain: PyTree = None,
    constraints: Any = (),
    multipliers: Multipliers | None = None,
    tol: float | None = None,
    maximize: bool = False,
    scale: PyTree = None,
) -> KKTReport:
    r"""Test whether a given point satisfies the KKT conditions of a problem.

    For constraints :math:`l \le c(x) \le u`, which include the domain, a minimum must have

    .. math::

        \nabla f(x) = \sum_i \lambda_i \nabla c_i(x), \qquad l \le c(x) \le u,

    with :math:`\lambda_i > 0` only where :math:`c_i(x) = l_i`, and :math:`\lambda_i < 0` only
    where :math:`c_i(x) = u_i`. This is the test that jaxcon's own solutions must pass, except that
    it does not look for negative curvature or examine the pieces that meet at a kink. So a saddle
    point can pass it.

    A point outside the domain fails, and `fun` is then evaluated at a nearby point inside. Any
    :class:`~jaxcon.Integer` is held fixed, so the test does not say whether other integer values
    are better.

    Args:
        fun: The objective, a scalar function called as `fun(x, *args)`.
        x: The point to test, which may come from any solver.
        args: Extra arguments for `fun` and for every constraint function.
        domain: As for :func:`~jaxcon.minimize`.
        constraints: As for :func:`~jaxcon.minimize`, but with no :class:`~jaxcon.Complementary`.
        multipliers: :class:`~jaxcon.Multipliers` shaped like those of a solution. By default they
            are estimated. Those of the domain's bounds are always estimated.
        tol: The tolerance on the residuals. The default is 1e-8 in float64 and 1e-5 in float32.
        maximize: Whether to test for a maximum instead.
        scale: Each variable's typical magnitude, as for :func:`~jaxcon.minimize`.

    Returns:
        A :class:`~jaxcon.KKTReport`.

    Raises:
        ValueError: If a constraint is a :class:`~jaxcon.Complementary`.

    Examples:
        The minimum of :math:`(x - 2)^2` on :math:`[0, 1]` is at 1:

        >>> import jaxcon as jc
        >>> for x in (0.5, 1.0):
        ...     report = jc.check_kkt(lambda x: (x - 2) ** 2, x, domain=jc.Interval(0, 1))
        ...     print(x, report.satisfied)
        0.5 False
        1.0 True
    """
    x, layout = read_variables(x, "x")
    problem = build_problem(fun, x, layout, args, domain, constraints, sign=-1 if maximize else 1)
    if any(condition.is_paired for condition in problem.conditions):
        raise ValueError(
            "check_kkt takes no Complementary, whose branches need a search. Give `minimize` this "
            "point as its start."
        )
    multipliers = multipliers and read_multipliers(problem, multipliers, "`multipliers`")
    options = read_tolerance(tol, layout), read_scale(scale, layout)
    inputs = noting_kinks(with_structure(with_integers_at(problem, x))), x, multipliers, *options
    return call_compiled(_check, None, *frozen(inputs))


@library_settings()
def _check(_: None, *inputs: Any) -> KKTReport:
    return pooled(Recipe.of(_report, *inputs))


def _report(
    problem: Problem, point: PyTree, given: Multipliers | None, tol: Any, scale: Vector | None
) -> KKTReport:
    program = Program(problem, tol)
    x, sign = problem.layout.ravel(point), problem.sign
    inside = program.confine(x)

    def model_at(program: Program, x: Vector, y: Vector | None = None) -> Model:
        return second_order(program, x, y) if program.can_factor else first_order(program, x)

    program = program.restated(*examine_start(program, model_at, inside, scale, False)[:2])
    y = given and sign * program.places.unpack(given, program.dtype, "`multipliers`")[1]
    smooth, faces = program, None
    if program.cones:
        faces = Faces.at(program, inside, y, program.sizes(inside))
        smooth = Program(faces.problem(problem), tol, scaling=program.scaling)
    if y is None:
        unknown, model = np.ones(program.row_count, bool), model_at(smooth, inside)
        y = estimate_multipliers(model, jnp.zeros_like(model.rows), unknown, _PASSES)
        if faces:
            faces, y = faces._replace(y=y), faces.cone_multipliers(program, inside, y)
    model = model_at(program, inside, y)
    verdict = on_faces = kkt.check(model, y)
    if faces:
        active = program.cones.with_tail(verdict.iterate.active, faces.active)
        iterate = verdict.iterate._replace(y=faces.y, active=active)
        on_faces = verdict._replace(model=model_at(smooth, inside, faces.y), iterate=iterate)
    newton = newton_step(on_faces)
    satisfied = kkt.is_final(verdict, newton)
    satisfied &= ~find_plateau(verdict, newton, satisfied).found
    found, outside = verdict.iterate, jnp.abs(x - inside)
    in_domain = jnp.all(outside <= jnp.maximum(program.tol, 64 * eps(x)) * verdict.sizes)

    def on_bound(values: Array, lower: Array, upper: Array, scale: Array) -> Array:
        distance = jnp.minimum(jnp.abs(values - lower), jnp.abs(upper - values))
        return distance <= kkt.NEGLIGIBLE * program.tol * scale

    is_active = program.places.pack(
        on_bound(inside, program.lower, program.upper, verdict.sizes) | (found.z != 0),
        on_bound(model.rows, program.row_lower, program.row_upper, verdict.row_scales)
        | (found.active & verdict.feasible),
    )
    violations = program.violations_in_place(inside)
    return KKTReport(
        satisfied & in_domain & (program.input_status() == RUNNING),
        found.residuals._replace(
            feasibility=jnp.maximum(found.residuals.feasibility, largest(outside))
        ),
        shown_multipliers(problem, program.places.pack(sign * found.z + 0, sign * found.y + 0)),
        shown_multipliers(problem, is_active),
        problem.by_name(largest_in(rows, program.dtype) for rows in violations),
    )
