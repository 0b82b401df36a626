"""The first try and the derivative of a rollout, both computed with the states as variables.

If the plant is unstable, the user's own rollout magnifies any remaining defects in the dynamics. So
a result is accepted only if it also passes with the values of the user's own functions.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcon.arrays import PyTree, Vector, join, split, tiny
from jaxcon.driver import first_try
from jaxcon.driver.loop import Outcome
from jaxcon.driver.settings import Settings
from jaxcon.reading.problem import Problem
from jaxcon.sensitivity.implicit import Answer, Basis, differentiable
from jaxcon.solvers.first_try.attempt import Finding
from jaxcon.solvers.first_try.riccati import Riccati
from jaxcon.solvers.shared.method import Start
from jaxcon.staging.stages import Loop
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.rollouts import held_point, restated_point
from jaxcon.standard_form.structure import with_states
from jaxcon.verdict import kkt

# The rollout of a warm start may cost more than keeping the states at their initial values. If the
# excess is over this multiple of that cost, the rollout is taken to have diverged.
_WARM_EXCESS = 10


class Hidden(NamedTuple):
    """The part of the solution that exists only when the states are variables."""

    states: Vector
    costates: Vector


def stages(plain: Program, settings: Settings, start: Start) -> Loop:
    program = Program(with_states(plain.arguments[0]), plain.tol, prepare=False)
    size, count, first = plain.size, program.size - plain.size, plain.confine(start.x)

    def padded(own: Vector) -> Vector:
        return join([own, jnp.zeros(count)], plain.dtype)

    class Rollout(Riccati):
        def finding(self, state: Any) -> Finding:
            found = super().finding(state)
            model, tol = found.verdict.model, plain.tol
            fun, rows = plain.value(model.x[:size]), plain.rows(model.x[:size])
            terms = jnp.abs(fun) + tol * found.verdict.unit
            allowed = tol * terms + kkt.rounding(found.verdict)
            agrees = jnp.abs(fun - model.fun) <= allowed
            if plain.row_count:
                own = replace(model, rows=jnp.concatenate([model.rows[:count], rows]))
                agrees &= kkt.check(own, found.verdict.iterate.y).passed
            else:  # Reject a local minimum that is higher than the start.
                agrees &= ~(fun > plain.value(first) + allowed)
            iterate = found.verdict.iterate
            violation = jnp.max(plain.violations(rows), initial=0)
            iterate = iterate._replace(
                fun=fun, residuals=iterate.residuals._replace(feasibility=violation)
            )
            verdict = found.verdict._replace(iterate=iterate)
            return found._replace(verdict=verdict, is_strict=found.is_strict & agrees)

    def begin() -> PyTree:
        x, y = restated_point(plain, program, first, start.y)
        # If an unstable plant diverges under the guess, it is better to start with every state at
        # its initial value.
        held = held_point(plain, first)
        still = program.value(held)
        rolls = program.value(x) <= still + start.if_warm(_WARM_EXCESS * jnp.abs(still), 0)
        rolls |= start.resumes
        x, warm = jnp.where(rolls, x, held), None if start.warm is None else start.warm & rolls
        y = jnp.zeros_like(y) if warm is None else jnp.where(warm, y, 0)
        scale = None if start.scale is None else padded(start.scale)
        own = start._replace(x=x, y=y, z=padded(start.z), scale=scale, warm=warm)
        return first_try.stages(program, settings, own, Rollout).begin()

    loop = first_try.stages(program, settings, start, Rollout)  # Only its `begin` reads the start.

    def finish(carry: PyTree) -> Outcome:
        outcome = loop.finish(carry)
        x, fun, y, z, active, residuals = outcome.iterate
        own = kkt.Iterate(x[:size], fun, y[count:], z[:size], active[count:], residuals)
        hidden = Hidden(x[size:], y[:count])
        return outcome._replace(iterate=own, floor=outcome.floor[:size], piece=hidden)

    return loop._replace(begin=begin, finish=finish)


def with_hidden(problem: Problem, tol: Any, outcome: Outcome) -> Outcome:
    """The robust solver's outcome, with the states and costates of its point added."""
    plain, other = (Program(own, tol, prepare=False) for own in (problem, with_states(problem)))
    found = outcome.iterate
    x, y = restated_point(plain, other, found.x, jnp.where(found.active, found.y, 0))
    return outcome._replace(piece=Hidden(x[plain.size :], y[: other.size - plain.size]))


def differentiable_by_states(problem: Problem, basis: Basis, hidden: Hidden) -> Answer:
    """The solution as a differentiable function of the data, with the states as variables.

    Differentiating through an unstable rollout would magnify the solution's rounding error.
    """
    found, (states, costates), shapes = basis.found, hidden, problem.structure.rollouts.shapes
    dtype, size, count = states.dtype, found.x.size, states.size
    peaks = [jnp.broadcast_to(abs(own).max(0), own.shape) for own in split(states, shapes)]
    sizes = join([basis.sizes, *(jnp.where(own**2 > tiny(own), own, 1) for own in peaks)], dtype)
    whole = found._replace(
        x=join([found.x, states], dtype),
        y=join([costates, found.y], dtype),
        z=join([found.z, jnp.zeros(count)], dtype),
        active=join([jnp.ones(count, bool), found.active], bool),
    )
    defining = None if basis.defining is None else join([jnp.zeros(count), basis.defining], dtype)
    basis = basis._replace(found=whole, sizes=sizes, defining=defining)
    x, y, z, fun = differentiable(with_states(problem), basis, factor=True)
    return Answer(x[:size], y[count:], z[:size], fun)
