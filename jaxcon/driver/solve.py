"""From a traced problem to a `Solution`: flatten, loop, attach the derivative, unflatten."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcon.arrays import PyTree, Vector, all_finite, frozen, join, largest, library_settings
from jaxcon.driver import loop
from jaxcon.reading.problem import Problem
from jaxcon.sensitivity import implicit
from jaxcon.solution import History, Multipliers, Solution
from jaxcon.solvers.choice import DENSE_BY_DEFAULT, default_solver, dense_size
from jaxcon.solvers.shared.method import Solver, Start
from jaxcon.standard_form.program import Program
from jaxcon.status import RUNNING, Status, first_status


class Settings(NamedTuple):
    """What a compiled solve depends on, besides the problem's structure."""

    solver: Solver | None
    max_steps: int | None
    history: bool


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
) -> Solution:
    x0, warm, tol = frozen((x0, warm, tol))
    layout, sign = problem.layout, problem.sign
    program = Program(frozen(problem), tol)
    solver = settings.solver or default_solver(program)
    method = solver._method(program, warm is not None)
    start = _start(program, layout.ravel(x0), warm)
    status = program.input_status()
    status = first_status((~all_finite(start.x), Status.INVALID_INPUT), (status != RUNNING, status))
    max_steps = method.default_steps if settings.max_steps is None else settings.max_steps
    found, status, steps, history = loop.run(
        program, solver, start, status, max_steps, settings.history
    )

    success = status == int(Status.CONVERGED)
    dense = method.is_dense or dense_size(program) <= DENSE_BY_DEFAULT
    answer = implicit.differentiable(problem, found, success, dense)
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
        multipliers=program.places.pack(sign * answer.z + 0, sign * answer.y + 0),
        residuals=found.residuals,
        violations=violations_by_constraint(program, found.x),
        tol=program.tol,
        history=history,
        aux=implicit.only_where(success, aux),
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


def violations_by_constraint(program: Program, x: Vector) -> tuple[Any, ...]:
    by_row = program.places.pack(jnp.zeros_like(x), program.violations(program.rows(x)))
    return tuple(largest(join(jax.tree.leaves(item), program.dtype)) for item in by_row.constraints)
