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

# The fraction of the predicted decrease that a step must achieve (the Armijo constant).
ARMIJO = 1e-4
# Line-search trials per solver step. In a batch, every problem waits for the longest search, so a
# search that needs more trials is continued in the next step.
TRIALS_AT_A_TIME = 4
# The trial limit for a search that runs within one step. Each trial at least halves the length.
_MOST_TRIALS = 30
# The shortest step that counts as an escape from a saddle, relative to the variables' lengths.
SHORTEST_ESCAPE = 1e-3
# Negative curvature is looked for once the KKT error is this small.
NEARLY_STATIONARY = 1e-4
# The floor of `newton_metric`, as a fraction of the objective's scale over the squared length. It
# keeps the metric positive for a variable with no curvature or slope.
_METRIC_FLOOR = 1e-4
# A bound can be binding only if the variable is within this fraction of its length from the bound.
_BINDING_GAP = 1e-3
# A root-finding step that would cross a bound stops with this fraction of the gap remaining.
_GAP_LEFT = 1e-2


class Baseline(NamedTuple):
    """The point that a search starts from."""

    x: Vector
    value: Scalar
    gradient: Vector
    lengths: Vector
    unit: Scalar  # the objective's scale: about how much it changes over `lengths`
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
        """The increase in the objective to tolerate as noise, given a step's `predicted` decrease.

        Without this allowance, the last Newton steps would be rejected, as they gain less than the
        rounding error. Every step is allowed the rounding error of the value. The larger allowance
        `hidden` goes only to steps whose predicted decrease is itself below `hidden`.
        """
        rounding = ROUNDINGS * eps(self.value)
        terms = ROUNDINGS**2 * jnp.abs(self.value) + jnp.abs(self.gradient) @ jnp.abs(self.x)
        hidden = rounding * jnp.minimum(self.unit, terms) + self.measured_noise
        return rounding * jnp.abs(self.value) + jnp.where(jnp.abs(predicted) <= hidden, hidden, 0)

    def escapes(self, change: Scalar, curvature: Scalar, length: Scalar) -> Flag:
        """The sufficient-decrease test for a step along a direction of negative curvature."""
        rounding = ROUNDINGS * eps(self.value) * jnp.abs(self.value)
        return change < ARMIJO * curvature * length**2 - rounding


class Search(NamedTuple):
    x: Vector
    length: Scalar  # the accepted step length, or else the next one to try
    accepted: Flag
    trials: Array


def newton_metric(hessian: AnyMatrix, gradient: Vector, lengths: Vector, unit: Scalar) -> Vector:
    """A positive diagonal scaling whose entries are about as large as the Hessian's rows.

    The inertia correction adds `shift * metric` to the Hessian, so `shift` is dimensionless.
    """
    own = abs(hessian) @ lengths + jnp.abs(gradient)
    return (own + _METRIC_FLOOR * unit / lengths) / lengths + tiny(unit)


def resumed_shift(verdict: Verdict, last_shift: Scalar) -> Scalar:
    """The Hessian shift from which the inertia correction resumes its search.

    Once the KKT residuals pass, the search restarts from `√eps`. The stopping test reads the Newton
    step, and a needlessly large shift would make that step misleadingly short.
    """
    return jnp.where(verdict.passed, sqrt_eps(last_shift), last_shift)


def factor_free(
    model: NewtonModel, hessian: AnyMatrix, free: Mask, metric: Vector, last_shift: Any
) -> Saddle:
    """Factor the Hessian on the `free` variables, with `metric` as the diagonal of the others."""
    hessian, plan = masked(hessian, free, free), model.problem.structure.elimination
    system = System.unconstrained(hessian, jnp.where(free, 0, metric), metric, model.jacobian, plan)
    return factor_saddle(system, 4 * eps(metric), last_shift)


def capped(direction: Vector, lengths: Vector, longest: Any = LONGEST_STEP) -> Vector:
    """Scale `direction` down to at most `longest * lengths`. Returns zero if it is not finite."""
    size = largest(direction / lengths)
    return jnp.where(jnp.isfinite(size), direction / jnp.maximum(1, size / longest), 0)


def short_of_bounds(problem: Program, x: Vector, ahead: Vector) -> Vector:
    """The trial point `ahead`, with each entry that crosses a bound stopped just inside it.

    Landing exactly on a bound is harmful: a logarithm is undefined there, and a product of
    variables that are zero has no gradient.
    """
    if not (problem.has_lower or problem.has_upper):
        return ahead
    bound = problem.clip(ahead)
    return jnp.where(bound == ahead, ahead, bound + _GAP_LEFT * (x - bound))


def shortened(slope: Scalar, change: Scalar) -> Scalar:
    """The factor by which to shorten a rejected step: quadratic interpolation, in [0.1, 0.5]."""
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
    """Backtrack from `length` until `arc(length)` gives sufficient decrease. NaN is rejected.

    If `curvature` is negative, the step is an escape from a saddle. The decrease must then be a
    fraction of `|curvature| * length²`, in place of the Armijo condition.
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
    """The midpoint of `x` and the last finite point, and whether retreating has failed.

    Retreating has failed if `x` is not `usable` and already equals `last` to within rounding.
    """
    distance = largest((x - last) / jnp.maximum(lengths, jnp.abs(x)))
    return (x + last) / 2, ~usable & ~(distance > ROUNDINGS * eps(x))


def binding(base: Baseline, lower: Vector, upper: Vector, lengths: Vector, metric: Vector) -> Mask:
    """Mark the variables that are fixed, or near a bound that steepest descent would cross."""
    gap = jnp.where(base.gradient > 0, base.x - lower, upper - base.x)
    near = jnp.minimum(_BINDING_GAP * lengths, jnp.abs(base.gradient) / metric)
    return (lower == upper) | ((gap <= near) & (base.gradient != 0))


def inward(direction: Vector, x: Vector, lower: Vector, upper: Vector, lengths: Vector) -> Vector:
    """`direction` or its opposite, whichever loses less when clipped to the bounds."""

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
    """If a saddle is `suspect`, search along negative curvature within the bounds.

    Returns the new point, and whether a lower one was found.
    """
    problem, x, lengths = model.problem, model.x, base.lengths

    def search() -> tuple[Vector, Flag]:
        # A variable on a bound whose multiplier is zero stays free, since it may move inward.
        pressed = jnp.abs(base.gradient) > problem.tol * metric * lengths
        held = binding(base, problem.lower, problem.upper, lengths, metric) & pressed
        saddle = factor_free(model, hessian, ~(held | problem.fixed), metric, sqrt_eps(x))
        direction, curvature = negative_curvature(saddle, lengths, suspect)
        direction = inward(direction, x, problem.lower, problem.upper, lengths)
        return follow_curvature(problem.value, problem.confine, base, direction, curvature)

    return when(suspect, search, (x, jnp.asarray(False)))
