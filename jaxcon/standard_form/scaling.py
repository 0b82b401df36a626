"""The scales of the variables and the objective: read at the start, then learnt from iterates."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import ROUNDINGS, Flag, Scalar, Vector, choose, eps, largest, probe, tiny
from jaxcon.staging.code import Traced
from jaxcon.standard_form.models import JacobianModel, Model, NewtonModel, finite_or_zero
from jaxcon.standard_form.program import ConstantDerivatives, Program, Scaling
from jaxcon.standard_form.sizes import UNCERTAINTY, first_sizes
from jaxcon.status import Fault, Reason

# How far a start is moved into the domain, or off a singularity, as a fraction of its size.
START_MARGIN = 1e-2


class Examined(NamedTuple):
    """The scaling, the constant derivatives and any non-finite function, found at the start."""

    scaling: Scaling
    constants: ConstantDerivatives
    fault: Fault  # its `place` numbers rows, not constraints


def objective_slopes(model: Model, lengths: Vector) -> Vector:
    """About how large each entry of the gradient gets within `lengths`: `|g| + |H| lengths`."""
    problem, x = model.problem, model.x
    if problem.has_lower or problem.has_upper:
        # The objective may be singular at a bound, so curvature counts only over the distance to
        # it.
        room = jnp.minimum(x - problem.lower, problem.upper - x)
        lengths = jnp.minimum(lengths, room + ROUNDINGS * eps(x) / problem.tol * jnp.abs(x))
    return jnp.abs(model.gradient) + model.stiffness(problem.where_varying(lengths))


def objective_unit(model: Model, lengths: Vector) -> Scalar:
    """About how much the objective changes within `lengths`."""
    return largest(model.problem.where_varying(objective_slopes(model, lengths) * lengths))


def _fault(model: Model) -> Fault:
    problem, ones = model.problem, jnp.ones_like(model.x)
    slopes = problem.where_varying(model.gradient)
    if isinstance(model, NewtonModel):
        slopes += problem.where_varying(model.objective_hessian @ problem.where_varying(ones))
    values = jnp.concatenate([model.fun[None], model.rows])
    of_rows = model.push(ones)
    if problem.structure.may_have_kinks and not problem.structure.has_linear_rows:
        # Where eigenvalues tie, as at a start of zero, only the curvature is not finite.
        along = problem.where_varying(probe(ones.size, ones.dtype))
        of_rows += problem.row_curvature(model.x, along)
    slopes = jnp.concatenate([slopes.sum()[None], of_rows])
    broken = ~jnp.isfinite(jnp.concatenate([values, slopes]))
    first = jnp.argmax(broken).astype(jnp.int32)
    in_slope = Fault.of(Reason.SLOPE, first - values.size)
    fault = in_slope.unless(first < values.size, Fault.of(Reason.VALUE, first))
    return fault.unless(~broken.any(), Fault.of())


def examine_start(
    problem: Program,
    model_at: Callable[[Program, Vector], Model],
    x: Vector,
    scale: Vector | None,
    may_nudge: bool = True,
) -> Examined:
    """Find the scaling at `x`, or nearby if the functions or derivatives are not finite there.

    Args:
        problem: With no scaling yet.
        model_at: Gives the derivatives that the solver can afford.
        x: In the domain.
        scale: The sizes that are known, and zero for the others.
        may_nudge: Whether to try nearby.
    """
    # A start taken from an earlier solution of zero may be so tiny that its square underflows. Such
    # an entry gives no size.
    given = jnp.where(x * x < tiny(x), 0, jnp.abs(x))
    if scale is not None:
        given = jnp.where(scale > 0, scale, given)

    def at(point: Vector) -> Examined:
        model, structure = model_at(problem, point), problem.structure
        sizes = first_sizes(model, given)
        if scale is not None:
            sizes = jnp.where(scale > 0, scale, sizes)
        unit = finite_or_zero(objective_unit(model, sizes))
        constants = ConstantDerivatives()
        if isinstance(model, JacobianModel) and structure.has_linear_rows:
            constants = constants._replace(jacobian=model.jacobian)
        if isinstance(model, NewtonModel) and structure.has_quadratic_objective:
            constants = constants._replace(hessian=model.objective_hessian)
        scaling = Scaling(point, sizes, sizes > given, unit, sizes, unit, jnp.zeros_like(unit))
        first = finite_or_zero(objective_unit(model, scaling.floor) + jnp.abs(model.fun))
        return Examined(scaling._replace(first_value=first), constants, _fault(model))

    if not may_nudge or problem.structure.is_quadratic:
        return at(x)

    traced = Traced.of(at, x)  # once, for its types and for its code

    def attempt(state: tuple[Array, Examined]) -> tuple[Array, Examined]:
        count, last = state
        sizes = last.scaling.typical
        offset = jnp.where(count == 1, 1, -1) * START_MARGIN * jnp.abs(probe(x.size, x.dtype))
        nudged = problem.move_inside(x + offset * sizes, START_MARGIN, sizes)
        found = traced(jnp.where(count == 0, x, nudged))
        return count + 1, choose((count == 0) | ~found.fault.is_in_a_function, found, last)

    def goes_on(state: tuple[Array, Examined]) -> Flag:
        return (state[0] == 0) | ((state[0] <= 2) & state[1].fault.is_in_a_function)

    blank = jax.tree.map(jnp.zeros_like, traced.result)
    return lax.while_loop(goes_on, attempt, (jnp.int32(0), blank))[1]


def learnt(scaling: Scaling, x: Vector) -> Scaling:
    """The scaling after a step to `x`. Sizes rise with `|x|` at once, and fall by half at most."""
    # A guessed size below one was moved toward one, so it may shrink back by the same factor.
    least = jnp.minimum(scaling.first_sizes, 1)
    least = jnp.where(scaling.is_guess & (least < 1), eps(x) ** -UNCERTAINTY * least, least)
    typical = jnp.maximum(jnp.abs(x), scaling.typical / 2)
    return scaling._replace(typical=jnp.fmax(typical, least))
