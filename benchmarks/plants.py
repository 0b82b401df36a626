"""Plants that bounded inputs must bring to rest, from a batch of first states."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from benchmarks import trajectories

TOL, GRAVITY, LAST_WEIGHT = 1e-6, 9.81, 10


class Plant(NamedTuple):
    rates: Any
    tick: float
    horizon: int
    spreads: Any  # of the first states
    weights: Any  # of the states' squares; those of the inputs' are one
    idle: Any  # the inputs at rest
    limits: tuple[float, float]

    def first_states(self, count=128):
        """And the same states a moment later."""
        rng = np.random.default_rng(0)
        states = self.spreads * rng.uniform(-1, 1, (count, self.spreads.size))
        return states, states + self.spreads * rng.normal(0, 0.02, states.shape)

    def advance(self, state, inputs, xp=jnp, stack=jnp.stack):
        return trajectories.runge_kutta(state, inputs, self.tick, xp, stack, self.rates)

    def _cost(self, states, inputs):
        errors, effort = states**2 @ self.weights, jnp.sum((inputs - self.idle) ** 2)
        return (errors[:-1].sum() + LAST_WEIGHT * errors[-1] + effort) / 2

    def by_shooting(self, first, tol=TOL, **options):
        def defects(plan):
            states, inputs = plan
            return states - jax.vmap(self.advance)(jnp.vstack([first, states[:-1]]), inputs)

        return jc.minimize(
            lambda plan: self._cost(*plan),
            (jnp.tile(first, (self.horizon, 1)), np.tile(self.idle, (self.horizon, 1))),
            domain=(None, jc.Interval(*self.limits)),
            constraints=jc.Equality(defects),
            tol=tol,
            **options,
        )

    def by_rollout(self, first):
        def cost(inputs):
            _, states = jax.lax.scan(lambda x, u: 2 * (self.advance(x, u),), first, inputs)
            return self._cost(states, inputs)

        start = np.tile(self.idle, (self.horizon, 1))
        return jc.minimize(cost, start, domain=jc.Interval(*self.limits), tol=TOL)


def _flight(state, thrusts, xp, stack):
    """The state is the position, roll, pitch and yaw, the velocity, and the body's rates."""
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


def _balance(state, force, xp, stack):
    """The cart-pole, with its angle from upright."""
    hanging = [state[0], state[1] + np.pi, state[2], state[3]]
    return trajectories.rates(hanging, 4 * force[0], xp, stack)


def _drive(state, inputs, xp, stack):
    """A car's offset from its lane, heading, extra speed, side slip, yaw rate and steering."""
    _, heading, extra, slip, yaw, steering = (state[k] for k in range(6))
    speed = 15 + extra
    front = 6 * xp.tanh(8 * (steering - (slip + 1.2 * yaw) / speed))
    rear = 6 * xp.tanh(10 * (1.4 * yaw - slip) / speed)
    across = front * xp.cos(steering)
    lane = speed * xp.sin(heading) + slip * xp.cos(heading)
    forward = 3 * inputs[0] - front * xp.sin(steering) + slip * yaw
    turning = 0.7 * across - 0.8 * rear
    return stack([lane, yaw, forward, across + rear - speed * yaw, turning, inputs[1] / 2])


QUADROTOR = Plant(
    _flight,
    0.05,
    30,
    np.repeat([1, 0.3, 1, 0.5], 3),
    np.repeat([10, 3, 1, 0.1], 3),
    np.full(4, GRAVITY / 4),
    (0, 5),
)
CART_POLE = Plant(
    _balance,
    0.03,
    50,
    np.array([1, 0.3, 0.5, 0.5]),
    np.array([10, 20, 1, 1.0]),
    np.zeros(1),
    (-3, 3),
)
CAR = Plant(
    _drive,
    0.05,
    40,
    np.array([2, 0.1, 3, 0.3, 0.1, 0.03]),
    np.array([1, 10, 1, 0.1, 1, 1]),
    np.zeros(2),
    (-1, 1),
)
PLANTS = {"quadrotor": QUADROTOR, "cart_pole": CART_POLE, "car": CAR}
