"""The KKT check, for a point from anywhere."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.api import read_tolerance
from jaxcon.arrays import PyTree, eps, frozen, largest, library_settings
from jaxcon.driver.solve import violations_by_constraint
from jaxcon.reading.problem import Problem, build_problem
from jaxcon.reading.variables import read_variables
from jaxcon.solution import Multipliers, Residuals
from jaxcon.solvers.choice import DENSE_BY_DEFAULT, dense_size
from jaxcon.staging.cache import call_compiled
from jaxcon.standard_form.models import dense_first_order, first_order
from jaxcon.standard_form.program import Program
from jaxcon.status import RUNNING
from jaxcon.verdict import kkt

_PASSES = 20


class KKTReport(NamedTuple):
    """What `check_kkt` found.

    Attributes:
        satisfied: Whether every first-order condition holds to `tol`.
        residuals: As in a `Solution`; feasibility includes the domain.
        multipliers: Those given, or else the ones that fit best.
        active: Shaped like `multipliers`; true where a constraint sits on a bound.
        violations: For each constraint, its largest violation.
    """

    satisfied: Array
    residuals: Residuals
    multipliers: Multipliers
    active: Multipliers
    violations: tuple[Array, ...]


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
) -> KKTReport:
    """Test any point against the first-order conditions that the solvers are held to.

    A point outside the domain fails, and `fun` is evaluated at a nearby point inside instead.

    Args:
        fun: As for `minimize`, like `args`, `domain`, `constraints` and `tol`.
        x: The point.
        multipliers: Shaped like a `Solution`'s. By default they are estimated; those of the
            domain's bounds always are.
        maximize: Test for a maximum.
    """
    x, layout = read_variables(x, "x")
    problem = build_problem(fun, layout, args, domain, constraints, sign=-1 if maximize else 1)
    return call_compiled(
        _check, None, *frozen((problem, x, multipliers, read_tolerance(tol, layout)))
    )


@library_settings()
def _check(
    _: None, problem: Problem, point: PyTree, given: Multipliers | None, tol: Any
) -> KKTReport:
    program = Program(problem, tol)
    x, sign = problem.layout.ravel(point), problem.sign
    inside = program.confine(x)
    model = (dense_first_order if dense_size(program) <= DENSE_BY_DEFAULT else first_order)(
        program, inside
    )
    if given is None:
        unknown = np.ones(program.row_count, bool)
        y = kkt.estimate_multipliers(model, jnp.zeros_like(model.rows), unknown, _PASSES)
    else:
        y = sign * program.places.unpack(given, program.dtype, "`multipliers`")[1]
    verdict = kkt.check(model, y)
    found, outside = verdict.iterate, jnp.abs(x - inside)
    in_domain = jnp.all(outside <= jnp.maximum(program.tol, 64 * eps(x)) * verdict.lengths)

    def on_bound(values: Array, lower: Array, upper: Array, scale: Array) -> Array:
        return (
            jnp.minimum(jnp.abs(values - lower), jnp.abs(upper - values))
            <= 10 * program.tol * scale
        )

    return KKTReport(
        verdict.passed & in_domain & (program.input_status() == RUNNING),
        found.residuals._replace(
            feasibility=jnp.maximum(found.residuals.feasibility, largest(outside))
        ),
        program.places.pack(sign * found.z + 0, sign * found.y + 0),
        program.places.pack(
            on_bound(inside, program.lower, program.upper, verdict.lengths) | (found.z != 0),
            on_bound(model.rows, program.row_lower, program.row_upper, verdict.reach)
            | (found.active & verdict.feasible),
        ),
        violations_by_constraint(program, inside),
    )
