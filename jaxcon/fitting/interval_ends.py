"""One end of a profile-likelihood interval, found by root finding over penalized solves.

The end is where the profile of the objective `f` has risen by a threshold `Δ`. Let `d(x)` be one
parameter's distance from its estimate. Each solve minimizes

    f(x) + Δ k (d(x) / a - 1)²,

whose penalty is a spring of stiffness `k` that pulls `d` toward the anchor `a`. Every minimizer
lies on the profile, and unlike a constraint `d(x) = a` the penalty cannot make the problem
infeasible. The secant method adjusts `a` until `f` has risen by `Δ`. It works on the square root of
the rise, which is nearly linear in `a` (Bates and Watts, 1988).

The penalty is relative to `a`, so the first anchor need only be a rough guess.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import Flag, Scalar, Vector, choose, frozen
from jaxcon.staging.code import Traced

# The first `k`, the penalty at the estimate over `Δ`. It must outweigh the profile's concavity.
_STIFFNESS = 10.0
# Until the end is bracketed, the anchor grows by at most this factor in a round.
_GROWTH = 4.0
_MOST_ROUNDS = 80
# The relative tolerance on the rise, as a multiple of the solves' tolerance.
_PRECISION = 100
# If the search stalls, a rise this close to `Δ` is accepted, and the distance is extrapolated.
_COARSEST = 0.1
# If `d < a / 2`, a boundary or a steep objective holds the parameter back. The anchor then shrinks
# by up to the first factor. If `d` has not more than doubled, `k` also grows by the second.
_RETREAT, _STIFFENING = 16.0, 30.0
# A parameter that is still held back after this many increases of `k` is taken to be at a boundary.
_MOST_STIFFENINGS = 5


class Spring(NamedTuple):
    anchor: Scalar  # a distance from the estimate
    stiffness: Scalar

    def stretch(self, distance: Scalar) -> Scalar:
        """The residual whose square is the penalty divided by `Δ`."""
        return jnp.sqrt(self.stiffness) * (distance / self.anchor - 1)


class Pulled(NamedTuple):
    """The result of one penalized solve."""

    spring: Spring
    distance: Scalar
    rise: Scalar  # the increase of the objective, divided by `Δ`
    x: Vector
    is_solved: Flag
    is_feasible: Flag

    @property
    def height(self) -> Scalar:
        return jnp.sqrt(jnp.maximum(self.rise, 0))


class _Search(NamedTuple):
    inside: Pulled
    low: Scalar  # the anchors that bracket the end
    high: Scalar
    last: Pulled
    following: Spring
    stiffenings: Array
    rounds: Array
    is_root: Flag  # the last solve found the end
    is_unlimited: Flag


def _advanced(search: _Search, now: Pulled, tol: Scalar) -> _Search:
    """Update the bracket with the latest solve, and choose the next spring.

    A feasible point whose rise is below `Δ` is inside the interval, even if its solve failed.
    """
    (anchor, stiffness), last = now.spring, search.last
    lags = now.distance < anchor / 2
    is_inside = now.is_feasible & (now.rise < 1) & (now.is_solved | ~lags)
    lags &= is_inside
    low, high = choose(is_inside, (anchor, search.high), (search.low, anchor))
    secant = anchor + (1 - now.height) * (anchor - last.spring.anchor) / (now.height - last.height)
    is_sound = now.is_solved & (secant > low) & (secant < jnp.minimum(high, _GROWTH * anchor))
    between = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / _GROWTH)
    onward = jnp.where(is_sound, secant, jnp.where(high < jnp.inf, between, _GROWTH * low))
    stiffens = lags & (now.distance <= 2 * jnp.maximum(search.inside.distance, 0))
    nearer = jnp.maximum(3 * now.distance, anchor / _RETREAT)
    is_stuck = (high - low <= _PRECISION * tol * low) | (now.distance == last.distance)
    allowed = jnp.where(is_stuck, _COARSEST, _PRECISION * tol)
    is_level = now.rise <= 2 * search.inside.rise + tol
    return _Search(
        inside=choose(is_inside, now, search.inside),
        low=jnp.where(lags, jnp.maximum(now.distance, 0), low),
        high=jnp.where(lags, jnp.inf, high),
        last=now,
        following=Spring(
            jnp.where(lags, nearer, onward), jnp.where(stiffens, _STIFFENING, 1) * stiffness
        ),
        stiffenings=search.stiffenings + stiffens,
        rounds=search.rounds + 1,
        is_root=now.is_solved & (jnp.abs(now.rise - 1) <= allowed),
        is_unlimited=is_inside & is_level & (now.distance * tol >= 1),
    )


def find_end(
    solve: Callable[[Spring, Vector], Pulled], best: Vector, tol: Scalar, wanted: Flag
) -> Scalar:
    """The end's distance from the estimate, in units of a first guess, or NaN if the solves fail.

    `solve(spring, start)` solves one penalized problem.
    """
    zero, true, none = jnp.zeros((), best.dtype), jnp.asarray(True), jnp.int32(0)
    spring = Spring(zero + 1 + 1 / _STIFFNESS, zero + _STIFFNESS)
    pulled = Traced.of(solve, spring, best)
    still, best, tol = frozen((pulled, best, tol))

    def is_held(search: _Search) -> Flag:
        return search.stiffenings >= _MOST_STIFFENINGS

    def goes_on(search: _Search) -> Flag:
        has_ended = search.is_root | search.is_unlimited | is_held(search)
        return wanted & ~has_ended & (search.rounds < _MOST_ROUNDS)

    def advance(search: _Search) -> _Search:
        return _advanced(search, still(search.following, search.inside.x), tol)

    origin = Pulled(spring._replace(anchor=zero), zero, zero, best, true, true)
    first = _Search(origin, zero, zero + jnp.inf, origin, spring, none, none, ~true, ~true)
    search = lax.while_loop(goes_on, advance, first)
    found, is_root = search.last, search.is_root

    def at(anchor: Scalar) -> Pulled:
        return pulled(found.spring._replace(anchor=anchor), found.x)

    def excess(anchor: Scalar) -> Scalar:
        return jnp.where(is_root, at(anchor).rise - 1, anchor - found.spring.anchor)

    # The root is already known. `custom_root` only attaches its implicit derivative.
    end = at(
        lax.custom_root(excess, found.spring.anchor, lambda _, a: a, lambda g, y: y / g(zero + 1))
    )
    distance = end.distance / jnp.where(is_root, frozen(end.height), 1)
    is_found = end.is_solved & (is_root | is_held(search))
    return jnp.where(search.is_unlimited, jnp.inf, jnp.where(is_found, distance, jnp.nan))
