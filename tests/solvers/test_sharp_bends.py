"""Smoothed absolute values, on which Newton's steps overshoot."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import jaxcon as jc
from tests.support import close, converged

WEIGHT, CORNER, ROUNDING = 2.0, 0.3, 1e-4


def by_root_finding(target):
    """The problem is convex, and separable once the ball's multiplier is known."""

    def point(multiplier):
        def slope(x, t):
            bend = WEIGHT * (x - CORNER) / np.hypot(x - CORNER, ROUNDING)
            return 2 * (x - t) + bend + 2 * multiplier * x

        return np.array([brentq(slope, -5, 5, (t,)) for t in target])

    def excess(multiplier):
        return np.sum(point(multiplier) ** 2) - 1

    return point(brentq(excess, 0, 10) if excess(0) > 0 else 0)


def test_a_smoothed_lasso_on_a_ball():
    def solve(target, start):
        return jc.minimize(
            lambda x: jnp.sum((x - target) ** 2 + WEIGHT * jnp.hypot(x - CORNER, ROUNDING)),
            start,
            constraints=jc.Inequality(lambda x: 1 - x @ x),
        )

    rng = np.random.default_rng(0)
    targets, starts = rng.uniform(-2, 2, (100, 3)), rng.normal(size=(100, 3))
    solutions = converged(jax.lax.map(lambda pair: solve(*pair), (targets, starts)))
    close(solutions.x, [by_root_finding(target) for target in targets], 1e-5)
