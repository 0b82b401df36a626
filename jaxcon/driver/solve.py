"""From a traced problem to a `Solution`: flatten, loop, attach the derivative, unflatten."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import PyTree, Vector, all_finite, frozen, join, library_settings
from jaxcon.batching.pool import pooled
from jaxcon.driver import loop
from jaxcon.driver.loop import Settings
from jaxcon.driver.rounds import search_regions
from jaxcon.reading.problem import Problem
from jaxcon.sensitivity import implicit
from jaxcon.solution import History, Multipliers, Solution
from jaxcon.solvers.choice import can_factor, default_solver
from jaxcon.solvers.shared.method import Start
from jaxcon.standard_form.program import Program
from jaxcon.status import RUNNING, Status, first_status


class Warm(NamedTuple):
    """What is reused from an earlier `Solution`."""

    x: PyTree
    multipliers: Multipliers
    status: Any


@library_settings()
def solve(
    settings: Settings,
    problem: Problem,
    x0: PyTree,
    warm: Warm | None,
    tol: Any,
    scale: Vector | None,
) -> Solution:
    x0, warm, tol, scale = frozen((x0, warm, tol, scale))
    layout, sign = problem.layout, problem.sign
    program = Program(frozen(problem), tol)
    solver = settings.solver or default_solver(program)
    method = solver._method(program, warm is not None)
    start = _start(program, layout.ravel(x0), warm)._replace(scale=scale)
    status = program.input_status()
    sensible = (
        all_finite(start.x) if scale is None else all_finite(start.x, scale) & jnp.all(scale >= 0)
    )
    status = first_status((~sensible, Status.INVALID_INPUT), (status != RUNNING, status))
    max_steps = method.default_steps if settings.max_steps is None else settings.max_steps
    settings = settings._replace(solver=solver, max_steps=max_steps)
    outcome, smooth = pooled(loop.stages(program, settings, start, status)), problem
    own_rows: Any = slice(None)
    if problem.structure.on_regions is not None:
        smooth, outcome, is_switch = search_regions(problem, tol, settings, outcome)
        own_rows = np.flatnonzero(~is_switch)
    found, status, steps, history, typical, fault, undecided = outcome
    sizes = program.sizes(found.x, typical)

    success = status == int(Status.CONVERGED)
    can_doubt = method.has_barrier and smooth is problem
    basis = implicit.Basis(found, sizes, success, undecided & success if can_doubt else None)
    answer = implicit.differentiable(smooth, basis, solver._factors or can_factor(program))
    aux = None
    if jax.tree.structure(problem.objective.result[1]) != jax.tree.structure(None):
        aux = implicit.only_where(success, problem.objective)(layout.leaves(answer.x))[1]
    if history is not None:
        history = History(jax.vmap(layout.unravel)(history.x), sign * history.fun, *history[2:])
    return Solution(
        x=layout.unravel(answer.x),
        fun=sign * answer.fun,
        status=status,
        steps=steps,
        multipliers=program.places.pack(sign * answer.z + 0, sign * answer.y[own_rows] + 0),
        residuals=found.residuals,
        violations=program.violations_by_constraint(found.x),
        tol=program.tol,
        history=history,
        aux=implicit.only_where(success, aux),
        _fault=_function_at_fault(program, fault),
        _sign=jnp.asarray(sign, jnp.int8),
    )


def _start(program: Program, x0: Vector, warm: Warm | None) -> Start:
    if warm is None:
        return Start.cold(program, x0)
    x = program.layout.ravel(warm.x)
    z, y = (
        program.source.sign * part
        for part in program.places.unpack(warm.multipliers, program.dtype, "warm_start")
    )
    # A problem that went wrong last time must not spoil the next one in a scan.
    resumable = (Status.CONVERGED, Status.MAX_STEPS, Status.STALLED)
    usable = all_finite(x, y, z) & jnp.isin(warm.status, jnp.array(resumable))
    return Start(jnp.where(usable, x, x0), jnp.where(usable, y, 0), jnp.where(usable, z, 0), usable)


def _function_at_fault(program: Program, fault: Array) -> Array:
    """From the row at fault to its function: 0 is `fun`, and `k + 1` is `constraints[k]`."""
    numbers = np.arange(program.row_count)
    by_item = program.places.pack(jnp.zeros(program.size, program.dtype), numbers == fault // 2 - 1)
    function = jnp.zeros_like(fault)
    for number, item in enumerate(by_item.constraints, 1):
        function = jnp.where(join(jax.tree.leaves(item), bool).any(), number, function)
    return jnp.where(fault < 0, fault, 2 * function + fault % 2)
