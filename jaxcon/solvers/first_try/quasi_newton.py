"""Limited-memory BFGS on the variables that are not held by a bound, at one gradient per step.

The initial matrix is a diagonal that is updated at each step (Gilbert and Lemaréchal, 1989). Once
the quasi-Newton step is negligible, conjugate gradients compute the true Newton step. That step is
taken, and the iteration ends if it was negligible too.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcon.arrays import (
    ROUNDINGS,
    Flag,
    Mask,
    Matrix,
    Scalar,
    Vector,
    choose,
    eps,
    largest,
    sqrt_eps,
    tiny,
    when,
)
from jaxcon.linalg.krylov import conjugate_gradient, search_for_curvature
from jaxcon.solvers.first_try.attempt import Attempt, Finding, Stride
from jaxcon.solvers.first_try.bounded import finding_by_hessian, is_lower, unpressed, within_bounds
from jaxcon.solvers.shared.descent import ARMIJO, shortened
from jaxcon.solvers.shared.method import Start
from jaxcon.standard_form.models import Model, ProbedModel, second_order
from jaxcon.standard_form.program import Program
from jaxcon.verdict import kkt

# The steps that are remembered.
_MEMORY = 10
# Up to this many variables, forming the Hessian takes no more Hessian-vector products than
# conjugate gradients would, so the final check uses the Hessian.
_FEW = 32
# The quasi-Newton step is assumed to underestimate the Newton step by at most this factor.
UNDERESTIMATE = 30
# Conjugate gradients are costly, so they run only once the step is below this fraction of `tol`.
_NEAR = 0.2
# The relative residual for conjugate gradients when only the Newton step's size is needed.
ROUGH_STEP = 1e-2
# The search for negative curvature misses an eigenvector only if the right-hand side's component
# along it is below this fraction of the typical `1 / √n`.
_UNLUCKY = 1e-3


def _probed(model: Model) -> ProbedModel:
    problem, x = model.problem, model.x
    lengths = jnp.minimum(jnp.where(x * x < tiny(x), 1, jnp.abs(x)), problem.width)
    return ProbedModel.of(model, lengths, ~problem.fixed)


def first_metric(problem: Program, model: Model) -> Vector:
    """Initial variable scales: the start's sizes, to the extent that they reflect real units.

    If sizes reflect units, the probed curvature falls like `size⁻²`. If they are an accident of the
    start, it falls at most like `size⁻¹`. The fitted exponent interpolates between the sizes
    themselves and their geometric mean.
    """
    curvatures = (model if isinstance(model, ProbedModel) else _probed(model)).curvatures
    logarithms, known = jnp.log(problem.scaling.first_sizes), (curvatures > 0) & ~problem.fixed
    spread = jnp.where(known, logarithms - logarithms.mean(where=known), 0)
    power = -(spread @ jnp.where(known, jnp.log(curvatures), 0)) / (spread @ spread)
    share = jnp.where(jnp.isfinite(power), jnp.clip(power - 1, 0, 1), 1)
    return jnp.exp(share * logarithms + (1 - share) * logarithms.mean())


def is_progress(
    problem: Program, value: Scalar, rise: Scalar, slope: Scalar, curvature: Scalar
) -> Flag:
    """The Armijo test. If rounding hides the decrease, it is estimated from the gradients.

    This is the approximate condition of Hager and Zhang (2005).
    """
    is_hidden = (
        jnp.abs(rise)
        <= sqrt_eps(value) * jnp.abs(value) + ROUNDINGS**2 * eps(value) * problem.scaling.unit
    )
    return is_lower(value, jnp.where(is_hidden, slope + curvature / 2, rise), slope)


def is_convex(
    curve: Callable[[Vector], Vector], metric: Callable[[Vector], Vector], free: Mask, tol: Scalar
) -> Flag:
    """Whether conjugate gradients find no negative curvature in the operator `curve`.

    A small multiple of `metric` is added first: where minima form a valley, as a neural network's
    do, the curvature along it is zero only to within the tolerance. `metric` multiplies by the
    objective's scale over the squared sizes, in the coordinates of `curve`.
    """
    shift, enough = (
        jnp.minimum(sqrt_eps(tol), tol),
        jnp.maximum(_UNLUCKY / free.size**0.5, sqrt_eps(tol)),
    )
    found = search_for_curvature(
        lambda v: curve(v) + shift * metric(v), free, jnp.zeros(free.size, tol.dtype), enough
    )
    return found.curvature > 0


class _Point(NamedTuple):
    x: Vector
    fun: Scalar
    gradient: Vector


class _State(NamedTuple):
    point: _Point
    steps: Matrix  # newest first, like the changes in the gradient
    changes: Matrix
    metric: Vector
    diagonal: Vector  # of the inverse Hessian
    direction: Vector
    fraction: Scalar
    is_last: Flag  # `direction` is a Newton step, short enough to be the last


class QuasiNewton(Attempt):
    most_trials = 1000
    purpose = "quasi-Newton steps, since a Hessian costs many gradients"

    @staticmethod
    def model_at(problem: Program, x: Vector) -> Model:
        return _probed(Model(problem, x, *jax.value_and_grad(problem.value)(x), x[:0]))

    def init(self, start: Start, model: Model) -> _State:
        problem, point = self.problem, _Point(model.x, model.fun, model.gradient)
        none, sizes = (
            jnp.zeros((_MEMORY, problem.size), problem.dtype),
            first_metric(problem, model),
        )
        slopes = jnp.where(unpressed(problem, model.x, model.gradient), model.gradient, 0)
        diagonal = sizes**2 / (
            largest(sizes * slopes) + problem.tol * problem.scaling.unit + tiny(sizes) ** 0.5
        )
        first = -diagonal * slopes, jnp.ones_like(model.fun), jnp.asarray(False)
        return _State(point, none, none, sizes, diagonal, *first)

    def _secant(self, state: _State, free: Mask) -> Vector:
        """The L-BFGS direction, by the two-loop recursion (Nocedal and Wright, algorithm 7.4)."""
        products = (state.steps * state.changes) @ free.astype(state.steps.dtype)
        inverses = jnp.where(products > 0, 1 / products, 0)

        def back(q: Vector, pair: tuple[Vector, Vector, Scalar]) -> tuple[Vector, Scalar]:
            share = pair[2] * (pair[0] @ q)
            return jnp.where(free, q - share * pair[1], 0), share

        def forth(r: Vector, pair: tuple[Vector, Vector, Scalar, Scalar]) -> tuple[Vector, None]:
            return jnp.where(free, r + (pair[3] - pair[2] * (pair[1] @ r)) * pair[0], 0), None

        pairs = state.steps, state.changes, inverses
        q, shares = lax.scan(back, jnp.where(free, -state.point.gradient, 0), pairs)
        return lax.scan(forth, state.diagonal * q, (*pairs, shares), reverse=True)[0]

    def _curve(self, x: Vector, scale: Vector) -> Callable[[Vector], Vector]:
        bend = jax.linearize(jax.grad(self.problem.value), x)[1]
        return lambda v: jnp.where(scale > 0, scale * bend(scale * v), 0)

    def _newton(self, state: _State, free: Mask) -> Vector:
        """A rough Newton step, as the verdict needs only its size. NaN at negative curvature."""
        scale, (x, _, gradient) = jnp.where(free, jnp.sqrt(state.diagonal), 0), state.point
        found = conjugate_gradient(
            self._curve(x, scale), jnp.where(free, -scale * gradient, 0), ROUGH_STEP
        )
        return jnp.where(found.curvature > 0, scale * found.solution, jnp.nan)

    def _learnt(self, state: _State, step: Vector, change: Vector) -> _State:
        """Store the pair `(step, change)` if its curvature is positive, and update the diagonal."""
        product, diagonal = change @ step, state.diagonal
        # Skip variables that a bound kept from moving: the step says nothing of their curvature.
        own = jnp.where(step == 0, 0, change)
        curvatures = (own @ (diagonal * own) / product) / diagonal
        expected = curvatures * step
        updated = 1 / (curvatures + own**2 / product - expected**2 / (expected @ step))
        steps, changes = (
            jnp.where(product > 0, jnp.concatenate([new[None], old[:-1]]), old)
            for new, old in ((step, state.steps), (change, state.changes))
        )
        is_sound = (product > 0) & (updated > 0) & (updated < jnp.inf)
        return state._replace(
            steps=steps, changes=changes, diagonal=jnp.where(is_sound, updated, diagonal)
        )

    def _is_within(self, step: Vector, x: Vector, tolerances: float) -> Flag:
        sizes = jnp.minimum(self.problem.sizes(x), jnp.maximum(jnp.abs(x), 1))
        share = jnp.maximum(tolerances * self.problem.tol, ROUNDINGS * eps(x))
        return jnp.all(jnp.abs(step) <= share * sizes)

    def step(self, state: _State) -> Stride:
        problem, (x, value, slopes) = self.problem, state.point
        extent = largest(state.direction / jnp.maximum(jnp.abs(x), state.metric))
        ahead = problem.clip(x + state.fraction * jnp.minimum(1 / extent, 1) * state.direction)
        ahead = jnp.where(extent < jnp.inf, ahead, x)
        fun, gradient = jax.value_and_grad(problem.value)(ahead)
        step, change = ahead - x, problem.where_varying(gradient - slopes)
        slope, rise = problem.where_varying(slopes) @ step, fun - value
        accepted = is_progress(problem, fun, rise, slope, change @ step)
        fraction = jnp.where(accepted, 1, state.fraction * shortened(slope, rise))
        point = choose(accepted, _Point(ahead, fun, gradient), state.point)
        state = self._learnt(state._replace(point=point), jnp.where(accepted, step, 0), change)

        free = unpressed(problem, point.x, point.gradient)
        direction = jnp.where(accepted, self._secant(state, free), state.direction)
        is_sound = (extent < jnp.inf) & (fraction > ARMIJO**2)
        if problem.size <= _FEW:
            goes_on = is_sound & ~self._is_within(direction, point.x, 1 / UNDERESTIMATE)
            advanced = state._replace(direction=direction, fraction=fraction)
            return Stride(advanced, jnp.ones_like(fun), goes_on, accepted)
        flat = kkt.negligible_slope(point.gradient, problem.tol) / ROUGH_STEP / kkt.NEGLIGIBLE
        is_near = self._is_within(direction, point.x, _NEAR) & (
            largest(jnp.where(free, point.gradient, 0)) <= flat
        )
        is_near &= accepted & ~state.is_last
        direction = jnp.where(state.is_last, state.direction, direction)
        direction = when(is_near, lambda: self._newton(state, free), direction)
        is_last = state.is_last | (
            is_near & self._is_within(direction, point.x, kkt.NEGLIGIBLE / 2)
        )
        advanced = state._replace(direction=direction, fraction=fraction, is_last=is_last)
        goes_on = is_sound & ~state.is_last
        return Stride(advanced, jnp.ones_like(fun), goes_on, accepted)

    def finding(self, state: _State) -> Finding:
        problem, (x, fun, gradient) = self.problem, state.point
        if problem.size <= _FEW:
            return finding_by_hessian(second_order(problem, x, None))
        model = Model(problem, x, fun, gradient, x[:0])
        model = ProbedModel.of(model, problem.sizes(x), unpressed(problem, x, gradient))
        verdict, free = within_bounds(model)
        scale = jnp.where(free, jnp.sqrt(state.diagonal), 0)
        metric = verdict.unit * (scale / verdict.sizes) ** 2
        is_strict = state.is_last & is_convex(
            self._curve(x, scale), lambda v: metric * v, free, problem.tol
        )
        gain = jnp.abs(problem.where_varying(gradient) @ state.direction)
        return Finding(verdict, kkt.NewtonStep(state.direction, gain), is_strict)
