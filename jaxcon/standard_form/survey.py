"""What is learnt at the start: sizes, strides, constant derivatives, and what is not finite."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import (
    ROUNDINGS,
    Flag,
    Scalar,
    Vector,
    choose,
    eps,
    largest,
    probe,
    tiny,
    zeros_like_tree,
)
from jaxcon.staging.code import Traced
from jaxcon.standard_form.bowl import hidden_by_cancelling
from jaxcon.standard_form.models import JacobianModel, Model, NewtonModel, finite_or_zero
from jaxcon.standard_form.program import Program, Survey
from jaxcon.standard_form.sizes import ratio, typical_sizes

# A stride changes the objective by the square of this times all that is at stake.
_STRIDE = 10.0
# A start with no finite derivatives is moved by this share of its size, in so many directions.
_NUDGE, _MOST_NUDGES = 1e-2, 2
NO_FAULT = -1


class Findings(NamedTuple):
    survey: Survey
    fault: Array  # twice the row at fault, counting the objective as row 0, plus one for a slope


def _strides(model: Model, sizes: Vector, is_answer: Any) -> tuple[Vector, Scalar]:
    """Each variable's stride, and how much of the objective is at stake."""
    problem, curvature = model.problem, model.own_curvature(sizes)
    # At an answer, negative curvature is that of a bound's singularity, not of a feature.
    curvature = jnp.maximum(curvature, jnp.where(is_answer, 0, -curvature))
    slope = problem.where_varying(jnp.abs(model.gradient))
    stake = jnp.abs(model.fun) + largest(slope * jnp.fmin(slope / curvature, sizes))
    if model.rows.size:
        # Meeting the constraints may cost the objective more than it can gain.
        shortfall = largest(ratio(problem.violations(model.rows), model.reach(sizes)))
        stake += jnp.minimum(shortfall, 1) ** 2 * largest(curvature * sizes**2)
    strides = _STRIDE * jnp.sqrt(ratio(stake, curvature))
    # With nothing at stake, or no curvature, there is no narrow feature to see.
    shortest = _STRIDE * eps(sizes) * sizes
    return jnp.where(strides > 0, jnp.maximum(strides, shortest), jnp.inf), stake


def objective_unit(model: Model, lengths: Vector) -> tuple[Vector, Scalar]:
    """The size of each slope of the objective within `lengths`, and its largest change there."""
    problem, x = model.problem, model.x
    near = lengths
    if problem.has_lower or problem.has_upper:
        # Near a bound curvature counts only over the room there is, since it may be a singularity.
        room = jnp.minimum(x - problem.lower, problem.upper - x)
        near = jnp.minimum(lengths, room + ROUNDINGS * eps(x) / problem.tol * jnp.abs(x))
    slopes = jnp.abs(model.gradient) + model.stiffness(problem.where_varying(near))
    return slopes, largest(problem.where_varying(slopes * lengths))


def _fault(model: Model) -> Array:
    problem, ones = model.problem, jnp.ones_like(model.x)
    slopes = problem.where_varying(model.gradient)
    if isinstance(model, NewtonModel):
        slopes += problem.where_varying(model.objective_hessian @ problem.where_varying(ones))
    values = jnp.concatenate([model.fun[None], model.rows])
    slopes = jnp.concatenate([slopes.sum()[None], model.push(ones)])
    broken = ~jnp.isfinite(jnp.concatenate([values, slopes]))
    first = jnp.argmax(broken).astype(jnp.int32)
    code = jnp.where(first < values.size, 2 * first, 2 * (first - values.size) + 1)
    return jnp.where(broken.any(), code, NO_FAULT)


def take_survey(
    problem: Program,
    model_at: Callable[[Program, Vector], Model],
    x: Vector,
    scale: Vector | None,
    is_answer: Any,
    may_nudge: bool = True,
    typical: Vector | None = None,
) -> Findings:
    """Survey at `x`, or nearby if the functions or their derivatives are not finite there.

    Args:
        problem: With no survey yet.
        model_at: Gives the derivatives that the solver can afford.
        x: In the domain.
        scale: The sizes that the user gave, and zero for the others.
        is_answer: Whether `x` is taken to be at or near an answer.
        may_nudge: Whether to try nearby.
        typical: The sizes, if an earlier survey has found them.
    """
    # An answer of zero may be so exact that its square underflows, and that is no size.
    given = jnp.where(x * x < tiny(x), 0, jnp.abs(x))
    if scale is not None:
        given = jnp.where(scale > 0, scale, given)

    def at(point: Vector) -> Findings:
        model = model_at(problem, point)
        sizes = typical_sizes(model, given, is_answer) if typical is None else typical
        whole = finite_or_zero(objective_unit(model, sizes)[1])
        stride, cancelled = jnp.full_like(x, jnp.inf), jnp.zeros_like(whole)
        if isinstance(model, NewtonModel):
            stride, stake = _strides(model, sizes, is_answer)
            cancelled = hidden_by_cancelling(model, sizes, stake, whole)
        if scale is not None:
            stride = jnp.where(scale > 0, scale, stride)
        unit = objective_unit(model, jnp.minimum(sizes, stride))[1]
        is_given = (point != 0) & jnp.logical_not(is_answer)
        survey = Survey(sizes, stride, point, is_given, finite_or_zero(unit), whole, cancelled)
        if isinstance(model, JacobianModel) and problem.structure.has_linear_rows:
            survey = survey._replace(jacobian=model.jacobian)
        if isinstance(model, NewtonModel) and problem.structure.has_quadratic_objective:
            survey = survey._replace(hessian=model.objective_hessian)
        return Findings(survey, _fault(model))

    if not may_nudge or problem.structure.is_quadratic:
        return at(x)

    traced = Traced.of(at, x)  # once, for its types and for its code

    def attempt(state: tuple[Array, Findings]) -> tuple[Array, Findings]:
        count, last = state
        lengths = jnp.minimum(last.survey.typical, last.survey.stride)
        offset = jnp.where(count == 1, 1, -1) * _NUDGE * jnp.abs(probe(x.size, x.dtype))
        nudged = problem.move_inside(x + offset * lengths, _NUDGE, lengths)
        found = traced(jnp.where(count == 0, x, nudged))
        return count + 1, choose((count == 0) | (found.fault == NO_FAULT), found, last)

    def goes_on(state: tuple[Array, Findings]) -> Flag:
        return (state[0] == 0) | ((state[0] <= _MOST_NUDGES) & (state[1].fault != NO_FAULT))

    return lax.while_loop(goes_on, attempt, (jnp.int32(0), zeros_like_tree(traced.result)))[1]
