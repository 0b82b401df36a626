"""Solving a problem through its lifted form, of which the user sees nothing.

An answer counts only if it still holds with each extra variable at its kink's own value. That
fails where a sign that is known only at run time is wrong, and the search over pieces takes over.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxcon.arrays import Flag, PyTree, Vector, choose, frozen, join, library_settings
from jaxcon.batching.pool import pooled_aside
from jaxcon.driver.loop import Settings
from jaxcon.driver.solve import Warm, solve, start_of, with_aux
from jaxcon.kinks.lifting import Lifted
from jaxcon.reading.problem import Condition, Problem
from jaxcon.solution import Multipliers, Solution
from jaxcon.staging.tangents import only_where, with_value
from jaxcon.standard_form.models import first_order
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.scaling import START_MARGIN
from jaxcon.status import Obstacle, Status
from jaxcon.verdict.kkt import NEGLIGIBLE, allowed_violations


@library_settings()
def solve_lifted(
    settings: Settings,
    problem: Problem,
    lifted: Lifted,
    x0: PyTree,
    warm: Warm | None,
    tol: Any,
    scale: Vector | None,
) -> Solution:
    still, layout = frozen((problem, lifted, x0, warm, tol)), problem.layout
    start, sizes = pooled_aside(lambda: _start(*still))
    scale = join([jnp.zeros(layout.size) if scale is None else scale, sizes], layout.dtype)
    found = solve(settings, lifted.problem, start, None, tol, scale)
    known = frozen((found, scale))
    holds, fun, violations = pooled_aside(lambda: _checked(*still[:2], *known))

    def own(tree: PyTree) -> PyTree:
        return None if tree is None else tree[0]

    pairs = zip(problem.constraints, found.multipliers.constraints, strict=False)
    multipliers = tuple(m if isinstance(item, Condition) else own(m) for item, m in pairs)
    is_refuted, count = found.success & ~holds, len(problem.constraints)
    worst = jnp.max(jnp.stack([found.residuals.feasibility, *violations]))
    solution = replace(
        found,
        x=found.x[0],
        fun=found.fun if problem.is_equilibrium else with_value(fun, found.fun),
        status=jnp.where(is_refuted, int(Status.STALLED), found.status),
        multipliers=Multipliers(multipliers, own(found.multipliers.domain)),
        residuals=found.residuals._replace(feasibility=worst),
        violations=violations,
        history=found.history and found.history._replace(x=found.history.x[0]),
        _fault=jnp.where(is_refuted, int(Obstacle.KINK), _own_fault(found._fault, count)),
    )
    solution = with_aux(problem, only_where(solution.success, solution))
    if lifted.is_sure:
        return solution
    # A start of NaN ends a solve before its first step.
    x0, warm = jax.tree.map(lambda leaf: _nan_where(solution.success, leaf), (x0, warm))
    by_pieces = solve(settings, problem, x0, warm, tol, scale[: layout.size])
    return choose(solution.success, solution, by_pieces)


def _nan_where(flag: Flag, leaf: Any) -> Any:
    return jnp.where(flag, jnp.nan, leaf) if jnp.result_type(leaf).kind == "f" else leaf


def _own_fault(fault: Any, constraints: int) -> Any:
    """The extra rows name no function of the user's."""
    return jnp.where(fault // 2 > constraints, -1, fault)


def _start(
    problem: Problem, lifted: Lifted, x0: PyTree, warm: Warm | None, tol: Any
) -> tuple[PyTree, Vector]:
    """With each extra variable well above its kink. Also their sizes."""
    program, layout = Program(problem, tol), problem.layout
    x = start_of(program, layout.ravel(x0), warm).x
    lengths = jnp.minimum(jnp.where(x == 0, 1, jnp.abs(x)), program.width)
    inside = program.move_inside(x, START_MARGIN, lengths) if any(problem.domain) else x
    tight, spreads = jax.tree.map(jnp.nan_to_num, lifted.extras(layout.unravel(inside)))
    extra = [jnp.asarray(t + s, layout.dtype) for t, s in zip(tight, spreads, strict=True)]
    sizes = [jnp.abs(t) + s for t, s in zip(tight, spreads, strict=True)]
    return (layout.unravel(x), extra), join(sizes, layout.dtype)


def _checked(problem: Problem, lifted: Lifted, found: Solution, scale: Vector) -> PyTree:
    """Whether the answer holds, and the user's own objective and violations there."""
    program, plain, tol = Program(lifted.problem, found.tol), Program(problem), found.tol
    loose, x = program.layout.ravel(found.x), problem.layout.ravel(found.x[0])
    tight = program.layout.ravel((found.x[0], lifted.extras(found.x[0])[0]))
    sizes, model = jnp.maximum(jnp.abs(loose), scale), first_order(program, loose)
    value, rows = plain.value(x), program.rows(tight)
    reach = program.cones.levelled(model.reach(sizes) + jnp.abs(rows))
    # With the right signs this only keeps the extra rows' own violations from adding up.
    allowed = NEGLIGIBLE * allowed_violations(reach + lifted.is_sure, reach, tol)
    holds = jnp.all(program.violations(rows) <= program.violations(model.rows) + allowed)
    if not lifted.is_sure:
        terms = jnp.abs(value) + jnp.abs(program.where_varying(model.gradient)) @ sizes
        holds &= value <= model.fun + NEGLIGIBLE * tol * terms
        # A factor of a kink may be zero here, and still have a slope that depends on the kink.
        y = problem.sign * program.places.unpack(found.multipliers, program.dtype, "")[1]
        slopes = jax.grad(lambda z: program.value(z) - y @ program.rows(z))
        change = jnp.abs(slopes(tight) - slopes(loose))
        holds &= jnp.all(change <= jnp.sqrt(tol) * (jnp.abs(model.gradient) + model.force(y)))
    return holds, problem.sign * value, plain.violations_by_constraint(x)
