"""The jobs that are timed. Each gives a call with no arguments."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from benchmarks import cones, contacts, equations, fits, large, trajectories
from benchmarks.timing import timed
from benchmarks.workloads import WORKLOADS


def _batched(solve, *data):
    return partial(jax.jit(jax.vmap(solve)), *jax.device_put(data))


def _workload(name):
    return partial(jc.batch(WORKLOADS[name].solve), WORKLOADS[name].data())


def _gradient(name):
    workload = WORKLOADS[name]
    return _batched(jax.grad(lambda p: jnp.sum(workload.solve(p).x ** 3)), workload.data())


def _warm(name):
    workload, data = WORKLOADS[name], WORKLOADS[name].data()
    earlier = _batched(workload.solve, data)()
    return _batched(lambda p, start: workload.solve(p, warm_start=start), 1.01 * data, earlier)


def _cart_pole(horizon, count):
    firsts = np.random.default_rng(0).uniform(-0.2, 0.2, (count, 4)) * (count > 1)
    return _batched(partial(trajectories.swing_up, horizon=horizon), firsts)


def _curve_fits():
    workload = WORKLOADS["peak_fit"]
    start, box = workload.start(None, np), jc.Interval(*workload.bounds(None, np))
    return _batched(
        lambda y: jc.curve_fit(fits.peak, fits.POINTS, y, start, domain=box), workload.data()
    )


def _least_deviations():
    rng = np.random.default_rng(0)
    design, data = rng.normal(size=(20, 4)), rng.normal(size=(2048, 20))
    return _batched(lambda y: jc.minimize(lambda x: abs(design @ x - y).sum(), np.zeros(4)), data)


def _pairs():
    pair = jc.Complementary(lambda z: (z[:2], z[2:]))
    return _batched(
        lambda a: jc.minimize(lambda z: jnp.sum((z - a) ** 2), np.zeros(4), constraints=pair),
        np.random.default_rng(0).normal(size=(2048, 4)),
    )


SHORT = {
    **{name: partial(_workload, name) for name in WORKLOADS},
    "cart-pole, horizon 400": partial(_cart_pole, 400, 1),
}
JOBS = SHORT | {
    "cart-poles, horizon 100": partial(_cart_pole, 100, 64),
    "friction cones": lambda: _batched(contacts.contact_forces, contacts.wanted_wrenches()),
    "semidefinite": lambda: _batched(cones.cut_bound, cones.cut_weights()),
    "roots": lambda: _batched(equations.reach, equations.arm_goals()[1]),
    "membrane": equations.membrane_solve,
    "curve fits": _curve_fits,
    "tall fit": lambda: fits.tall_fit(10**6)[0],
    "Bellman steps": lambda: fits.bellman_steps(fits.over_a_table),
    "least deviations": _least_deviations,
    "complementary pairs": _pairs,
    "budget": lambda: partial(jax.jit(large.budget), large.targets(100_000), large.MEAN_SQUARE),
    "obstacle": lambda: partial(jax.jit(partial(large.obstacle, 63)), large.LOAD),
    **{f"{name}, gradient": partial(_gradient, name) for name in ("hs71", "portfolio")},
    **{f"{name}, warm": partial(_warm, name) for name in ("hs71", "portfolio")},
}


def names(is_short):
    return list(SHORT if is_short else JOBS)


@cache
def _prepared(name):
    return JOBS[name]()


def seconds(name):
    return timed(_prepared(name))[0]
