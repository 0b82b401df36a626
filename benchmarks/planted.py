"""Control problems and dense QPs whose global minima are planted through the KKT conditions.

Each family gives a solve of one problem, and a batch of data. Every least objective is one.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc

# The share of inequalities that hold with no room at the answer.
ACTIVE = 0.25
# Of the sines in the dynamics. The Lagrangian stays convex, so the planted minimum is the only one.
BEND = 0.1


class Family(NamedTuple):
    solve: Any  # from one problem's data and options
    violation: Any  # of its constraints, from its data and a point
    data: Any

    def outcomes(self, **options):
        """The solutions, and whether each point is the minimum."""
        found = jax.jit(jax.vmap(partial(self.solve, **options)))(self.data)
        is_feasible = jax.vmap(self.violation)(self.data, found.x) <= 1e-6
        return found, np.asarray(is_feasible & (abs(found.fun - 1) <= 1e-6))


def _inequalities(rng, shape, weak=0.0, active=ACTIVE):
    """Their slacks and multipliers. The share `weak` has neither."""
    draw, sizes = rng.random(shape), rng.uniform(0.1, 1, (2, *shape))
    return sizes[0] * (draw >= active + weak), sizes[1] * (draw < active)


class Plant(NamedTuple):
    drift: Any
    gain: Any
    path: Any  # the planted states, with the first
    inputs: Any
    costates: Any
    room: Any  # inside a ball around zero, at each stage
    room_prices: Any
    bound_prices: Any
    guess: Any

    def advance(self, state, push):
        return self.drift @ state + self.gain @ push + BEND * jnp.sin(state[::-1])

    def offsets(self):
        return self.path[1:] - jax.vmap(self.advance)(self.path[:-1], self.inputs)

    def defects(self, states, inputs):
        before = jnp.vstack([self.path[0], states[:-1]])
        return states - jax.vmap(self.advance)(before, inputs) - self.offsets()

    def rolled_out(self, inputs):
        def step(state, given):
            return 2 * (self.advance(state, given[0]) + given[1],)

        return jax.lax.scan(step, self.path[0], (inputs, self.offsets()))[1]

    def clearance(self, states):
        return self.room + jnp.sum(self.path[1:] ** 2 - states**2, 1)

    def cost(self, states, inputs):
        def priced(states, inputs):
            rows = jnp.vdot(self.costates, self.defects(states, inputs))
            bounds = jnp.vdot(self.bound_prices, inputs)
            return rows + self.room_prices @ self.clearance(states) + bounds

        ways = states - self.path[1:], inputs - self.inputs
        slopes = jax.grad(priced, (0, 1))(self.path[1:], self.inputs)
        return 1 + sum(jnp.sum(d * (slope + d / 2)) for d, slope in zip(ways, slopes, strict=True))


def _plants(rng, count, shape, growth, far, weak, has_balls):
    horizon, states, inputs = shape
    drift = growth * np.linalg.qr(rng.normal(size=(count, states, states)))[0]
    slacks, prices = _inequalities(rng, (count, horizon, inputs), weak)
    sides = rng.choice([-1.0, 1.0], slacks.shape)
    room, room_prices = _inequalities(rng, (count, horizon), weak, ACTIVE / 2)
    return Plant(
        drift,
        rng.normal(size=(count, states, inputs)) / 2,
        rng.normal(size=(count, horizon + 1, states)),
        sides * (1 - slacks),
        rng.uniform(-1, 1, (count, horizon, states)),
        room,
        room_prices * has_balls,
        -sides * prices,
        far * rng.normal(size=(count, horizon, states)),
    )


def control(rng, count, shape=(24, 4, 2), growth=0.9, far=1.0, weak=0.0, rows=(), rollout=False):
    """The shape is the horizon, the states and the inputs. `rows` names the further constraints."""

    def constraints(plant, states, inputs):
        """Equalities, and rows that must not be negative."""
        equal = [] if rollout else [plant.defects(states, inputs)]
        ends = states[-1] - plant.path[-1]
        equal += [ends] * rows.count("goal") + [ends[:2].sum()] * rows.count("sum")
        return equal, [plant.clearance(states)] * rows.count("balls")

    def parts(plant, z):
        return (plant.rolled_out(z), z) if rollout else z

    def solve(plant, **options):
        start, box = 0 * plant.inputs, jc.Interval(-1, 1)
        kinds = zip(
            (jc.Equality, jc.Inequality), constraints(plant, plant.guess, start), strict=True
        )
        return jc.minimize(
            lambda z: plant.cost(*parts(plant, z)),
            start if rollout else (plant.guess, start),
            domain=box if rollout else (None, box),
            constraints=[
                kind(lambda z, k=k: constraints(plant, *parts(plant, z))[k])
                for k, (kind, own) in enumerate(kinds)
                if own
            ],
            **options,
        )

    def violation(plant, z):
        equal, unequal = constraints(plant, *parts(plant, z))
        over = [abs(parts(plant, z)[1]) - 1, *map(abs, equal), *(-row for row in unequal)]
        return jnp.stack([part.max() for part in over]).max()

    return Family(solve, violation, _plants(rng, count, shape, growth, far, weak, "balls" in rows))


CONTROL = {
    "stable": control,
    "unstable": partial(control, growth=1.3),
    "far start": partial(control, growth=1.1, far=100.0, rows=("balls",)),
    "path and goal": partial(control, shape=(40, 3, 2), rows=("balls", "goal")),
    "dependent rows": partial(control, rows=("goal", "goal", "sum", "balls", "balls")),
    "degenerate": partial(control, weak=0.2, rows=("balls",)),
    "rollout": partial(control, shape=(40, 4, 2), rollout=True),
    "unstable rollout": partial(control, shape=(40, 4, 2), growth=1.1, rollout=True),
    "rollout with rows": partial(control, shape=(40, 4, 2), rows=("balls", "goal"), rollout=True),
}


class Quadratic(NamedTuple):
    root: Any  # of the Hessian
    slope: Any
    answer: Any
    normals: Any
    slacks: Any
    start: Any

    def rows(self, x):
        return self.normals @ (x - self.answer) + self.slacks

    def cost(self, x):
        return (
            1 + self.slope @ (x - self.answer) + jnp.sum((self.root @ (x - self.answer)) ** 2) / 2
        )


def quadratic(
    rng, count, shape=(40, 8, 40), rank=80, decades=0, weak=0.0, active=ACTIVE, repeats=0, box=False
):
    """The shape is the variables, the equalities and the inequalities."""
    size, equal, unequal = shape
    root = rng.normal(size=(count, rank, size)) / rank**0.5 * np.logspace(0, -decades, size)
    normals = rng.normal(size=(count, equal + unequal, size)) / size**0.5
    slacks, prices = _inequalities(rng, normals.shape[:2], weak, active)
    slacks[:, :equal], prices[:, :equal] = 0, rng.normal(size=(count, equal))
    for first in (0, equal):  # Of each kind, some rows are the sums of two others.
        made, used = first + np.arange(repeats), first + repeats + np.arange(repeats)
        for table in (normals, slacks):
            table[:, made] = table[:, used] + table[:, used + 1]
        prices[:, made] = 0
    room, bound_prices = _inequalities(rng, (count, size), weak)
    sides = rng.choice([-1.0, 1.0], room.shape)
    slope = np.einsum("kr,krn->kn", prices, normals) - box * sides * bound_prices
    start = 10 * rng.normal(size=room.shape)

    def solve(own, **options):
        kinds = [jc.Equality(lambda x: own.rows(x)[:equal])] * bool(equal)
        kinds += [jc.Inequality(lambda x: own.rows(x)[equal:])] * bool(unequal)
        domain = jc.Interval(-1, 1) if box else None
        return jc.minimize(own.cost, own.start, domain=domain, constraints=kinds, **options)

    def violation(own, x):
        rows = own.rows(x)
        return jnp.r_[abs(rows[:equal]), -rows[equal:], box * (abs(x) - 1)].max()

    turned = root @ np.linalg.qr(rng.normal(size=(count, size, size)))[0]
    data = Quadratic(turned, slope, sides * (1 - room), normals, slacks, start)
    return Family(solve, violation, data)


QUADRATIC = {
    "plain": quadratic,
    "boxed": partial(quadratic, shape=(60, 5, 20), box=True),
    "many rows": partial(quadratic, shape=(20, 0, 200), active=0.06),
    "ill-conditioned": partial(quadratic, decades=4),
    "singular": partial(quadratic, rank=25),
    "singular with a flat answer": partial(quadratic, rank=10, box=True),
    "dependent rows": partial(quadratic, repeats=3),
    "degenerate": partial(quadratic, weak=0.25),
    "too many active": partial(quadratic, shape=(20, 4, 60), active=0.4),
}
