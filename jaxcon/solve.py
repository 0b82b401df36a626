"""From a traced problem to a `Solution`: flatten, loop, attach the derivative, unflatten."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcon import implicit, loop
from jaxcon.arrays import PyTree, Vector, all_finite, frozen, join, largest, library_settings
from jaxcon.flat import Flat
from jaxcon.problem import Problem
from jaxcon.solution import History, Multipliers, Solution
from jaxcon.solvers.base import Solver, Start
from jaxcon.solvers.choice import DENSE_BY_DEFAULT, default_solver, dense_size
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
    flat = Flat(frozen(problem), tol)
    solver = settings.solver or default_solver(flat)
    method = solver._method(flat, warm is not None)
    start = _start(flat, layout.ravel(x0), warm)
    status = flat.input_status()
    status = first_status((~all_finite(start.x), Status.INVALID_INPUT), (status != RUNNING, status))
    max_steps = method.default_steps if settings.max_steps is None else settings.max_steps
    found, status, steps, history = loop.run(
        flat, solver, start, status, max_steps, settings.history
    )

    success = status == int(Status.CONVERGED)
    dense = method.is_dense or dense_size(flat) <= DENSE_BY_DEFAULT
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
        multipliers=flat.places.pack(sign * answer.z + 0, sign * answer.y + 0),
        residuals=found.residuals,
        violations=violations_by_constraint(flat, found.x),
        tol=flat.tol,
        history=history,
        aux=implicit.only_where(success, aux),
    )


def _start(flat: Flat, x0: Vector, warm: Warm | None) -> Start:
    if warm is None:
        return Start.cold(flat, x0)
    x = flat.layout.ravel(warm.x)
    z, y = (
        flat.source.sign * part
        for part in flat.places.unpack(warm.multipliers, flat.dtype, "warm_start")
    )
    # A problem that went wrong last time must not spoil the next one in a scan.
    resumable = (Status.CONVERGED, Status.MAX_STEPS, Status.STALLED)
    usable = all_finite(x, y, z) & jnp.isin(warm.status, jnp.array(resumable))
    return Start(jnp.where(usable, x, x0), jnp.where(usable, y, 0), jnp.where(usable, z, 0), usable)


def violations_by_constraint(flat: Flat, x: Vector) -> tuple[Any, ...]:
    by_row = flat.places.pack(jnp.zeros_like(x), flat.violations(flat.rows(x)))
    return tuple(largest(join(jax.tree.leaves(item), flat.dtype)) for item in by_row.constraints)
