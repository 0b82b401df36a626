"""A search on objective values, for variables that the derivatives do not determine.

An unused variable, one at a flat minimum and one on a plateau all have zero gradient and curvature,
but they differ farther away. The objective never changes with the first, and rises on both sides of
the second. On a plateau it falls somewhere, or rises on one side only.

An equilibrium has no objective, so the size of the variable's own residual takes its place.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import ROUNDINGS, Flag, Mask, Scalar, Vector, eps, largest, tiny, when
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.smoothing import Barriers
from jaxcon.verdict.kkt import NewtonStep, Verdict, long_entries
from jaxcon.verdict.underflow import may_underflow, underflowed

# Each trial point is this many times as far away as the previous one.
_EXPANSION = 4.0
# Up to this many variables are searched one at a time, and the rest together.
_MOST_ALONE = 8


class Plateau(NamedTuple):
    found: Flag
    falls: Flag
    lower: Vector  # a better point, if it `falls`


class _Walk(NamedTuple):
    side: Array  # 0 is back toward the start, and 1 is onward
    length: Scalar
    lowest: Vector
    value: Scalar  # the height at `lowest`
    rises: Array  # the number of sides on which the objective rose
    level: Array  # the number of sides that had room to move, but showed no rise


def may_have_plateaus(problem: Program) -> bool:
    return not problem.structure.has_quadratic_objective


def undetermined(verdict: Verdict, newton: NewtonStep) -> Mask:
    """The variables that neither the objective's derivatives, an active row nor a barrier fix."""
    model, found = verdict.model, verdict.iterate
    negligible = ROUNDINGS * eps(found.x) * verdict.unit + tiny(found.x)
    slopes = jnp.abs(model.gradient) + jnp.abs(model.own_curvature(verdict.sizes)) * verdict.sizes
    loose = (slopes * verdict.sizes <= negligible) | long_entries(verdict, newton)
    if found.y.size:
        loose &= model.multiplier_terms(found.active.astype(found.y.dtype)) == 0
    if barriers := Barriers.of(model.problem):
        held = barriers.held_rows(model.problem.cones).astype(found.y.dtype)
        loose &= ~barriers.held_variables & (model.multiplier_terms(held) == 0)
    return loose & ~model.problem.fixed


def find_plateau(verdict: Verdict, newton: NewtonStep, wanted: Flag) -> Plateau:
    """If `wanted`, search along the undetermined variables until one shows a plateau."""
    problem, false = verdict.model.problem, jnp.asarray(False)
    none = Plateau(false, false, verdict.iterate.x)
    if not may_have_plateaus(problem):
        return none
    loose = undetermined(verdict, newton)

    def search(state: tuple[Array, Mask, Plateau]) -> tuple[Array, Mask, Plateau]:
        count, left, _ = state
        moved = left & ((jnp.arange(left.size) == jnp.argmax(left)) | (count >= _MOST_ALONE))
        return count + 1, left & ~moved, _search(verdict, moved)

    def search_all() -> Plateau:
        found = false
        if problem.source.is_equilibrium and may_underflow(problem):
            # Other variables may have made an entry fade, so moving its own would show nothing.
            found = jnp.any(loose & underflowed(problem, verdict.iterate.x, problem.scaling.origin))
        first = jnp.int32(0), loose, none._replace(found=found)
        return lax.while_loop(lambda state: state[1].any() & ~state[2].found, search, first)[2]

    return when(wanted & loose.any(), search_all, none)


def _search(verdict: Verdict, loose: Mask) -> Plateau:
    """Move the `loose` variables both ways with growing steps, and compare the Lagrangian."""
    problem, found, sizes = verdict.model.problem, verdict.iterate, verdict.sizes
    # Put the other variables exactly on their active bounds. With a small gap left, as in
    # `a · f(b)` for `a ≈ 0`, the objective would depend on a variable that has no effect at the
    # solution.
    bound = jnp.where(found.z > 0, problem.lower, problem.upper)
    x = jnp.where((found.z == 0) | loose, found.x, bound)
    if barriers := Barriers.of(problem):
        x = jnp.where(barriers.held_variables, found.x, x)
    travelled = x - problem.scaling.origin
    onward = jnp.where(loose, jnp.where(travelled == 0, jnp.where(x == 0, sizes, x), travelled), 0)
    held = jnp.where(found.active, found.y, 0)

    def lagrangian(x: Vector) -> Scalar:
        return problem.value(x) - held @ problem.rows(x) if held.size else problem.value(x)

    def height(x: Vector) -> Scalar:
        if problem.source.is_equilibrium:
            return jnp.where(loose, jnp.abs(jax.grad(lagrangian)(x)) * sizes, 0).sum()
        return lagrangian(x)

    here = height(problem.confine(x))
    visible = ROUNDINGS * eps(x) * (verdict.unit + jnp.abs(here)) + tiny(x)
    # An integrator may take forever far from the start.
    farthest = 1 if problem.structure.is_noisy else 1 / problem.tol
    # Lengths are multiples of `onward`. If that is short, because the solve has hardly moved,
    # extend the search so that it covers the same distance relative to `sizes`.
    farthest /= jnp.clip(largest(onward / sizes), eps(x), 1)
    # An integer power of `_EXPANSION`, so that one trial has length 1 and lands on the start.
    nearest = jnp.asarray(_EXPANSION ** round(math.log(eps(x), _EXPANSION) * 2 / 3), x.dtype)

    def advance(walk: _Walk) -> _Walk:
        there = problem.confine(x + jnp.where(walk.side == 0, -walk.length, walk.length) * onward)
        value = height(there)
        falls, rises = value < walk.value - visible, value > walk.value + visible
        has_room = jnp.any(jnp.abs(there - x) > jnp.sqrt(problem.tol) * sizes)
        ends = rises | ~(walk.length < farthest)
        return _Walk(
            walk.side + ends,
            jnp.where(ends, nearest, _EXPANSION * walk.length),
            jnp.where(falls, there, walk.lowest),
            jnp.where(falls, value, walk.value),
            walk.rises + rises,
            walk.level + (ends & ~rises & has_room),
        )

    def goes_on(walk: _Walk) -> Flag:
        return (walk.side == 0) | ((walk.side == 1) & ~((walk.value < here) & (walk.rises > 0)))

    zero = jnp.int32(0)
    walk = lax.while_loop(goes_on, advance, _Walk(zero, nearest, x, here, zero, zero))
    # An equilibrium's residual need not be zero on a bound, so a smaller one proves nothing.
    falls = (walk.value < here) & (not problem.source.is_equilibrium)
    # Beyond a kink a function may be constant at its minimum, as a hinge loss is.
    one_sided = (walk.rises > 0) & (walk.level > 0) & (not problem.structure.may_have_kinks)
    return Plateau(falls | one_sided, falls, walk.lowest)
