"""The update of the Lagrange multipliers in a training loop.

A step uses the augmented Lagrangian's multipliers `y = λ + ρ (bound - c)`, clipped to the right
sign, and `λ` then moves a small part of the way to `y`. This is a proportional-integral controller
(Stooke, Achiam and Abbeel, 2020).

`c` estimates the rows (the entries of the constraints) on all the data. It is a running mean of the
batches' values, corrected by the rows' change over each step. That change has little noise, since
both of its ends are evaluated on one batch (Cutkosky and Orabona, 2019).

Each penalty `ρ` is set so that one step removes a small fraction of the violation. That needs the
norm of the row's gradient, and the optimizer's gain `|update| / |gradient|`. Both are measured, so
no result depends on a row's units. Each leaf is weighted by its own gain, so a frozen one has none.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import PyTree, Scalar, Vector, all_finite, choose
from jaxcon.standard_form.models import finite_or_zero

# The fraction of a violation that a step removes. With momentum 0.9, much more would oscillate.
_CORRECTION = 0.1
# The fraction of `y - λ` that is added to `λ` in a step. It must be slower than that momentum.
_INTEGRATION = 0.02
# That fraction grows, by at most the second factor, if the rows at their current rate of change
# would need more than the first number of steps to close the gap.
_PATIENCE, _MOST_HURRY = 100, 10
# `ρ` is capped so that a row's penalty gradient matches the loss's gradient in norm only when its
# violation is this many times its noise.
_DEVIATIONS = 10
# However large the violation, the penalty's gradient is at most this many times the loss's.
_STRONGEST = 3
# The fraction of a row's change per step that is taken as process noise in the estimate `c`.
_DRIFT = 0.1
# The estimate averages at most this many batches, so that it can follow data that change.
_LONGEST_MEMORY = 1000
# The running means cover about this many steps.
_RECENT_STEPS = 20
# Up to this many rows get exact gradients. With more, as many random probes estimate their norms.
_PROBES = 4

Pull = Callable[[Vector], PyTree]


def _length(values: Array, dtype: Any) -> Scalar:
    """The Euclidean norm, scaled so that it cannot overflow."""
    values = jnp.abs(values).astype(dtype)
    size = values.max(initial=0)
    return size * jnp.linalg.norm(_ratio(values, size).ravel())


def _by_leaf(tree: PyTree, dtype: Any) -> Vector:
    return jnp.stack([_length(leaf, dtype) for leaf in jax.tree.leaves(tree)])


def _weighted_length(tree: PyTree, weights: Vector) -> Scalar:
    return _length(weights * _by_leaf(tree, weights.dtype), weights.dtype)


def _ratio(a: Array, b: Array) -> Array:
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1), 0)


def _row_slopes(given: Pull, like: Vector, weights: Vector, seed: Array) -> tuple[Vector, Pull]:
    """The norm of each row's gradient, and a function `y -> Jᵀ y` that reuses them if it can."""

    def pull(y: Vector) -> PyTree:
        """Zero any non-finite entry, so that an inactive row such as `norm(0)` spreads no NaN."""
        return jax.tree.map(finite_or_zero, given(y))

    if like.size <= _PROBES:
        rows = jax.vmap(pull)(jnp.eye(like.size, dtype=like.dtype))

        def combined(y: Vector) -> PyTree:
            return jax.tree.map(lambda own: jnp.tensordot(y, own, 1).astype(own.dtype), rows)

        return jax.vmap(_weighted_length, (0, None))(rows, weights), combined
    example, push = jax.vjp(given, jnp.zeros_like(like))
    leaves, structure = jax.tree.flatten(example)

    def along(key: Array) -> Vector:
        parts = zip(jax.random.split(key, len(leaves)), leaves, weights, strict=True)
        way = (w.astype(v.dtype) * jax.random.normal(k, v.shape, v.dtype) for k, v, w in parts)
        return finite_or_zero(push(structure.unflatten(way))[0])

    images = jax.vmap(along)(jax.random.split(jax.random.key(seed), _PROBES))
    return jax.vmap(_length, (1, None))(images, like.dtype) / _PROBES**0.5, pull


class Means(NamedTuple):
    """Running means of the magnitudes that set the penalties. A slope is a gradient's norm."""

    loss_slope: Scalar
    row_slopes: Vector
    row_changes: Vector  # over a step
    row_trends: Vector  # the same, with their signs
    row_noise: Vector  # of one batch
    gradients: Vector  # the norm of the gradient given to the optimizer, for each leaf
    updates: Vector  # the norm of the update that it returned, for each leaf

    @property
    def gain(self) -> Scalar:
        """The optimizer's `|update| / |gradient|`, on the leaf where that is largest."""
        return _ratio(self.updates, self.gradients).max()

    @property
    def weights(self) -> Vector:
        """Each leaf's weight in a slope, `sqrt(its gain / gain)`, or 1 before any gradient."""
        shares = _ratio(_ratio(self.updates, self.gradients), self.gain)
        return jnp.where(self.gradients > 0, jnp.sqrt(shares), 1)


class Force(NamedTuple):
    """The constraints' part in one step. `ρ = pushes / widths` is not formed: it may overflow."""

    y: Vector
    pushes: Vector
    widths: Vector
    rates: Vector  # the fraction of `y - λ` that is added to `λ`
    pulled: PyTree  # `Jᵀ y`

    def energy(self, changes: Vector) -> Scalar:
        """The augmented Lagrangian's terms `ρ Δc² / 2 - y Δc`, for `changes` `Δc` in the rows."""
        return (self.pushes * _ratio(changes, self.widths) / 2 - self.y) @ changes


class Controller(NamedTuple):
    steps: Array
    multipliers: Vector
    values: Vector  # the estimate of the rows
    means: Means

    @staticmethod
    def of(values: Vector, leaves: int) -> "Controller":
        zeros, by_leaf = jnp.zeros_like(values), jnp.zeros(leaves, values.dtype)
        means = Means(zeros.sum(), zeros, zeros, zeros, zeros, by_leaf, by_leaf)
        return Controller(jnp.int32(0), zeros, values, means)

    def _with_means(self, **sizes: Array) -> "Controller":
        share = 1 / jnp.minimum(self.steps + 1, _RECENT_STEPS).astype(self.values.dtype)
        old = self.means._asdict()
        new = {name: old[name] + share * (size - old[name]) for name, size in sizes.items()}
        return self._replace(means=self.means._replace(**new))

    def _moved(self, pushes: Vector, widths: Vector, lower: Vector, upper: Vector) -> Vector:
        def toward(bound: Vector) -> Vector:
            moved = self.multipliers + pushes * _ratio(bound - self.values, widths)
            return jnp.where(jnp.isfinite(bound), moved, 0)

        return jnp.maximum(toward(lower), 0) + jnp.minimum(toward(upper), 0)

    @property
    def _trust(self) -> Vector:
        """A new batch's weight in the estimate, like the steady-state gain of a Kalman filter."""
        drift, noise = _DRIFT * self.means.row_changes, self.means.row_noise
        least = 1 / jnp.minimum(self.steps + 1, _LONGEST_MEMORY).astype(noise.dtype)
        return jnp.where(drift < noise, jnp.maximum(_ratio(drift, noise), least), 1)

    def observed(self, before: Vector, now: Vector) -> "Controller":
        """Update the estimate from one batch's rows at the previous and the current parameters."""
        surprise, changes = before - self.values, now - before
        trends = jnp.where(changes == 0, self.means.row_trends, changes)
        own = self._with_means(
            row_changes=jnp.abs(changes), row_trends=trends, row_noise=jnp.abs(surprise)
        )
        return own._replace(values=now - (1 - own._trust) * surprise)

    def _penalties(self, lower: Vector, upper: Vector) -> tuple[Vector, Vector, Vector]:
        """The numerator and denominator of `ρ`, and the fraction of the ideal `ρ` left by its caps.

        The numerator is the multiplier at which a row's gradient matches the loss's in norm. The
        denominator is the violation that produces that multiplier.
        """
        means = self.means
        # If the loss has no gradient, any scale will do for the rows.
        strength = jnp.where(means.loss_slope > 0, means.loss_slope, 1)
        ideal = means.gain * strength * means.row_slopes / _CORRECTION
        violations = jnp.abs(self.values - jnp.clip(self.values, lower, upper))
        noise = jnp.sqrt(self._trust) * means.row_noise
        widths = jnp.maximum(ideal, jnp.maximum(_DEVIATIONS * noise, violations / _STRONGEST))
        return _ratio(strength, means.row_slopes), widths, _ratio(ideal, widths)

    def force(
        self, of_loss: PyTree, pull: Pull, lower: Vector, upper: Vector
    ) -> tuple["Controller", Force]:
        """`pull` gives `Jᵀ y`."""
        weights = self.means.weights
        slopes, pull = _row_slopes(pull, self.values, weights, self.steps)
        own = self._with_means(loss_slope=_weighted_length(of_loss, weights), row_slopes=slopes)
        (pushes, widths, authority), slopes = own._penalties(lower, upper), own.means.row_slopes
        extra = self._moved(pushes, widths, lower, upper) - self.multipliers
        pushed = pull(extra)
        # Rows with aligned gradients would overshoot together, so scale down their joint push.
        alone, together = _length(extra * slopes, slopes.dtype), _weighted_length(pushed, weights)
        share = jnp.where(together > alone, _ratio(alone, together) ** 2, 1)
        easing = jnp.where(extra != 0, pushes * slopes * _ratio(self.means.row_trends, widths), 0)
        hurry = jnp.clip(_ratio(alone, _PATIENCE * _length(easing, easing.dtype)), 1, _MOST_HURRY)
        # Slow `λ` while the parameters barely respond, as at a tiny learning rate, or it winds up.
        rates = _INTEGRATION * hurry * authority
        pulled = jax.tree.map(
            lambda a, b: a + share.astype(b.dtype) * b, pull(self.multipliers), pushed
        )
        return own, Force(self.multipliers + share * extra, share * pushes, widths, rates, pulled)

    def after(
        self, force: Force, lower: Vector, upper: Vector, gradient: PyTree, updates: PyTree
    ) -> "Controller":
        """Update `λ`, unless the optimizer made no update, as while it accumulates gradients."""
        gradients, moves = (_by_leaf(tree, self.values.dtype) for tree in (gradient, updates))
        multipliers = self._moved(force.rates * force.pushes, force.widths, lower, upper)
        own = self._with_means(gradients=gradients, updates=moves)._replace(multipliers=multipliers)
        return choose(moves.any(), own, self)._replace(steps=self.steps + 1)

    def unless_spoilt(self, last: "Controller") -> "Controller":
        """A batch with a NaN is skipped, as `optax.apply_if_finite` skips it."""
        return choose(all_finite(self.multipliers, self.values, *self.means), self, last)
