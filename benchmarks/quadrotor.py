"""A quadrotor of 12 states, brought to a hover over 30 steps by four bounded thrusts."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from benchmarks.trajectories import runge_kutta

HORIZON, TICK, TOL, GRAVITY = 30, 0.05, 1e-6, 9.81
HOVER, MOST_THRUST = GRAVITY / 4, 5.0
# Of the position, the angles of roll, pitch and yaw, the velocity, and the body's rates.
SPREADS, WEIGHTS = np.repeat([1, 0.3, 1, 0.5], 3), np.repeat([10, 3, 1, 0.1], 3)
LAST_WEIGHT = 10
_THRUSTS = jc.Interval(0, MOST_THRUST)


def first_states(count=128):
    """And the same states a moment later."""
    rng = np.random.default_rng(0)
    states = SPREADS * rng.uniform(-1, 1, (count, 12))
    return states, states + SPREADS * rng.normal(0, 0.02, states.shape)


def _rates(state, thrusts, xp, stack):
    *velocity, p, q, r = (state[k] for k in range(6, 12))
    sin_roll, sin_pitch, sin_yaw = (xp.sin(state[k]) for k in range(3, 6))
    cos_roll, cos_pitch, cos_yaw = (xp.cos(state[k]) for k in range(3, 6))
    front, right, back, left = (thrusts[k] for k in range(4))
    total, yawing = front + right + back + left, (q * sin_roll + r * cos_roll) / cos_pitch
    turning = p + yawing * sin_pitch, q * cos_roll - r * sin_roll, yawing
    ahead, aside = total * cos_roll * sin_pitch, total * sin_roll
    acceleration = (
        ahead * cos_yaw + aside * sin_yaw,
        ahead * sin_yaw - aside * cos_yaw,
        total * cos_roll * cos_pitch - GRAVITY,
    )
    spin = 15 * (right - left) - q * r, 15 * (back - front) + p * r
    return stack([*velocity, *turning, *acceleration, *spin, 1.5 * (front + back - right - left)])


def advance(state, thrusts, xp=jnp, stack=jnp.stack):
    return runge_kutta(state, thrusts, TICK, xp, stack, _rates)


def _cost(states, thrusts):
    errors = states**2 @ WEIGHTS
    return (errors[:-1].sum() + LAST_WEIGHT * errors[-1] + jnp.sum((thrusts - HOVER) ** 2)) / 2


def by_shooting(first, **options):
    def defects(plan):
        states, thrusts = plan
        return states - jax.vmap(advance)(jnp.vstack([first, states[:-1]]), thrusts)

    return jc.minimize(
        lambda plan: _cost(*plan),
        (jnp.tile(first, (HORIZON, 1)), np.full((HORIZON, 4), HOVER)),
        domain=(None, _THRUSTS),
        constraints=jc.Equality(defects),
        tol=TOL,
        **options,
    )


def by_rollout(first):
    def cost(thrusts):
        _, states = jax.lax.scan(lambda x, u: 2 * (advance(x, u),), first, thrusts)
        return _cost(states, thrusts)

    return jc.minimize(cost, np.full((HORIZON, 4), HOVER), domain=_THRUSTS, tol=TOL)
