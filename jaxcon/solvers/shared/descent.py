"""Line searches on one objective, shared by the solvers that keep every iterate feasible."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import ROUNDINGS, Flag, Mask, Scalar, Vector, eps, largest, sqrt_eps, tiny, when
from jaxcon.linalg.matrices import AnyMatrix, masked
from jaxcon.linalg.saddle import Saddle, System, factor_saddle, negative_curvature
from jaxcon.solvers.shared.method import LONGEST_STEP
from jaxcon.standard_form.models import Model, NewtonModel
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.scaling import objective_unit
from jaxcon.verdict.kkt import Verdict

# The share of its predicted fall that a step must achieve.
ARMIJO = 1e-4
# In a batch every lane waits for the longest search, so a long one is continued next time round.
TRIALS_AT_A_TIME = 4
# A search that is not continued ends after this many, each of which at least halves the step.
_MOST_TRIALS = 30
# An escape from a saddle must go this share of the variables' lengths.
SHORTEST_ESCAPE = 1e-3
# Negative curvature is looked for once the KKT error is this small.
NEARLY_STATIONARY = 1e-4
# A variable with no curvature of its own is given this share of the objective's.
_METRIC_FLOOR = 1e-4
# A bound holds only a variable that is within this share of its length.
_BINDING_GAP = 1e-3
# The share of its way to a bound that a step toward a root leaves.
_GAP_LEFT = 1e-2


class Baseline(NamedTuple):
    """The point that a search starts from."""

    x: Vector
    value: Scalar
    gradient: Vector
    lengths: Vector
    unit: Scalar  # how much the objective changes over those
    measured_noise: Scalar

    @staticmethod
    def of(model: Model) -> "Baseline":
        problem, lengths = model.problem, model.problem.lengths(model.x)
        noise = problem.scaling.noise
        if problem.structure.is_noisy:
            # An adaptive integrator's values and gradients disagree by about its own tolerance.
            noise += jnp.sqrt(problem.tol) * jnp.abs(model.fun)
        gradient, unit = problem.where_varying(model.gradient), objective_unit(model, lengths)
        return Baseline(model.x, model.fun, gradient, lengths, unit, noise)

    def noise(self, predicted: Scalar) -> Scalar:
        """The rise in the objective that may be noise alone, for a step of the `predicted` fall.

        Without this allowance Newton's last steps, which gain less than rounding, would be refused.
        Only they get the part that depends on the objective's scale.
        """
        rounding = ROUNDINGS * eps(self.value)
        terms = ROUNDINGS**2 * jnp.abs(self.value) + jnp.abs(self.gradient) @ jnp.abs(self.x)
        hidden = rounding * jnp.minimum(self.unit, terms) + self.measured_noise
        return rounding * jnp.abs(self.value) + jnp.where(jnp.abs(predicted) <= hidden, hidden, 0)

    def escapes(self, change: Scalar, curvature: Scalar, length: Scalar) -> Flag:
        """Whether a step along negative curvature has realized enough of it."""
        rounding = ROUNDINGS * eps(self.value) * jnp.abs(self.value)
        return change < ARMIJO * curvature * length**2 - rounding


class Search(NamedTuple):
    x: Vector
    length: Scalar  # the one accepted, or else the next to try
    accepted: Flag
    trials: Array


def newton_metric(hessian: AnyMatrix, gradient: Vector, lengths: Vector, unit: Scalar) -> Vector:
    """A diagonal of the size of the Hessian's rows, so that shifts are free of units."""
    own = abs(hessian) @ lengths + jnp.abs(gradient)
    return (own + _METRIC_FLOOR * unit / lengths) / lengths + tiny(unit)


def resumed_shift(verdict: Verdict, last_shift: Scalar) -> Scalar:
    """A step that is to certify an answer must not be shortened by more shift than it needs."""
    return jnp.where(verdict.passed, sqrt_eps(last_shift), last_shift)


def factor_free(
    model: NewtonModel, hessian: AnyMatrix, free: Mask, metric: Vector, last_shift: Any
) -> Saddle:
    """The Hessian on the `free` variables, with the metric for the others."""
    hessian, plan = masked(hessian, free, free), model.problem.structure.elimination
    system = System.unconstrained(hessian, jnp.where(free, 0, metric), metric, model.jacobian, plan)
    return factor_saddle(system, 4 * eps(metric), last_shift)


def capped(direction: Vector, lengths: Vector, longest: Any = LONGEST_STEP) -> Vector:
    """`direction` no longer than `longest` times `lengths`, or zero if it is not finite."""
    size = largest(direction / lengths)
    return jnp.where(jnp.isfinite(size), direction / jnp.maximum(1, size / longest), 0)


def short_of_bounds(problem: Program, x: Vector, ahead: Vector) -> Vector:
    """`ahead`, but an entry that overshoots its bound stops just short of it.

    A logarithm has no value on its bound, and a product of amounts no slope.
    """
    if not (problem.has_lower or problem.has_upper):
        return ahead
    bound = problem.clip(ahead)
    return jnp.where(bound == ahead, ahead, bound + _GAP_LEFT * (x - bound))


def shortened(slope: Scalar, change: Scalar) -> Scalar:
    """The share of a refused step at which its parabola is least, kept within reason."""
    ratio = slope / (2 * (slope - change))
    return jnp.where(ratio > 0.1, jnp.minimum(ratio, 0.5), jnp.where(slope < 0, 0.1, 0.5))


def backtrack(
    objective: Callable[[Vector], Scalar],
    arc: Callable[[Scalar], Vector],
    base: Baseline,
    length: Any = 1.0,
    curvature: Any = 0.0,
    trials: Any = _MOST_TRIALS,
) -> Search:
    """Shorten `length` until `arc(length)` lowers the objective enough. NaN is never enough.

    A negative `curvature` marks an escape from a saddle, which must realize part of it.
    """

    def attempt(search: Search) -> Search:
        x = arc(search.length)
        slope = base.gradient @ (x - base.x)
        change = objective(x) - base.value
        armijo = change <= ARMIJO * jnp.minimum(slope, 0) + base.noise(slope / search.length)
        escaped = base.escapes(change, curvature, search.length)
        accepted = jnp.isfinite(change) & jnp.where(curvature < 0, escaped, armijo)
        shorter = search.length * shortened(slope, change)
        return Search(x, jnp.where(accepted, search.length, shorter), accepted, search.trials + 1)

    first = Search(base.x, jnp.asarray(length, base.x.dtype), jnp.asarray(False), jnp.int32(0))
    search = lax.while_loop(lambda s: ~s.accepted & (s.trials < trials), attempt, first)
    return search._replace(x=jnp.where(search.accepted, search.x, base.x))


def retreat(x: Vector, last: Vector, lengths: Vector, usable: Flag) -> tuple[Vector, Flag]:
    """Halfway back to the last finite point, and whether there is nowhere left to go."""
    distance = largest((x - last) / jnp.maximum(lengths, jnp.abs(x)))
    return (x + last) / 2, ~usable & ~(distance > ROUNDINGS * eps(x))


def binding(base: Baseline, lower: Vector, upper: Vector, lengths: Vector, metric: Vector) -> Mask:
    """The variables that the gradient presses against a bound they are on, or nearly on."""
    gap = jnp.where(base.gradient > 0, base.x - lower, upper - base.x)
    near = jnp.minimum(_BINDING_GAP * lengths, jnp.abs(base.gradient) / metric)
    return (lower == upper) | ((gap <= near) & (base.gradient != 0))


def inward(direction: Vector, x: Vector, lower: Vector, upper: Vector, lengths: Vector) -> Vector:
    """`direction` or its opposite, whichever the bounds cut less."""

    def kept(move: Vector) -> Scalar:
        return jnp.sum(((jnp.clip(x + move, lower, upper) - x) / lengths) ** 2)

    short = SHORTEST_ESCAPE * direction
    return jnp.where(kept(short) >= kept(-short), direction, -direction)


def follow_curvature(
    objective: Callable[[Vector], Scalar],
    clip: Callable[[Vector], Vector],
    base: Baseline,
    direction: Vector,
    curvature: Scalar,
) -> tuple[Vector, Flag]:
    """A lower point along `direction` if `curvature` is negative, and whether one was found."""
    trials = jnp.where(curvature < 0, _MOST_TRIALS, 0)
    search = backtrack(
        objective, lambda t: clip(base.x + t * direction), base, 1, curvature, trials
    )
    return search.x, search.accepted & (search.length >= SHORTEST_ESCAPE)


def leave_saddle(
    model: NewtonModel, hessian: AnyMatrix, base: Baseline, metric: Vector, suspect: Flag
) -> tuple[Vector, Flag]:
    """`follow_curvature`, within the bounds, if there is any to follow."""
    problem, x, lengths = model.problem, model.x, base.lengths

    def search() -> tuple[Vector, Flag]:
        # A bound whose multiplier is zero holds nothing.
        pressed = jnp.abs(base.gradient) > problem.tol * metric * lengths
        held = binding(base, problem.lower, problem.upper, lengths, metric) & pressed
        saddle = factor_free(model, hessian, ~(held | problem.fixed), metric, sqrt_eps(x))
        direction, curvature = negative_curvature(saddle, lengths, suspect)
        direction = inward(direction, x, problem.lower, problem.upper, lengths)
        return follow_curvature(problem.value, problem.confine, base, direction, curvature)

    return when(suspect, search, (x, jnp.asarray(False)))
