"""Random programs with loops and branches, on both routes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcon as jc
from jaxcon.batching.pool import pooled
from jaxcon.staging.stages import Stages
from tests.backends.harness import assert_same
from tests.support import sampled


def random_program(rng, size, depth):
    """A function from two vectors to two others. It keeps their entries moderate."""
    matrix, order = rng.normal(size=(size, size)) / size, rng.integers(0, size, size)
    cut, inner = int(rng.integers(1, size)), None
    if depth:
        inner = [random_program(rng, size, depth - 1) for _ in range(2)]

    def until_small(a, b):
        def body(state):
            return (*inner[0](*state[:2]), state[2] * 0.5)

        return lax.while_loop(lambda s: s[2] > 0.3, body, (a, b, abs(a[0]) * 2))[:2]

    plain = [
        lambda a, b: (jnp.sin(a + b), a),
        lambda a, b: (b, a),
        lambda a, b: (jnp.tanh(matrix @ a), b[::-1]),
        lambda a, b: (a - a.mean(), b / (1 + abs(b).max())),
        lambda a, b: (jnp.concatenate([a[cut:], b[:cut]]), b[order]),
        lambda a, b: (a.at[order].add(b) / 2, jnp.full_like(b, a[cut])),
        lambda a, b: (jnp.cos(jnp.cumsum(a)), jnp.where(a > 0.1, a, b)),
        lambda a, b: (jnp.tanh(jnp.outer(a, b) + jnp.outer(b, a).T).mean(0), jnp.roll(b, cut)),
        lambda a, b: (a, b.at[jnp.int32(7.3 * a[0])].set(0.3)),
    ]
    nested = [
        until_small,
        lambda a, b: lax.cond(a[0] > 0.07, *inner, a, b),
        lambda a, b: lax.cond(b[1] > 0.07, lambda a, b: (b, a), inner[0], a, b),
        lambda a, b: lax.scan(lambda s, x: (inner[1](s[0] + x, s[1]), x), (a, b), b[:2])[0],
    ]
    steps = [plain[k] for k in rng.integers(0, len(plain), 3)]
    steps += [nested[k] for k in rng.integers(0, len(nested), 2 * bool(depth))]
    steps = [steps[k] for k in rng.permutation(len(steps))]

    def program(a, b):
        for step in steps:
            a, b = step(a, b)
        return a, b

    return program


@pytest.mark.usefixtures("_each_width")
@pytest.mark.parametrize("seed", sampled(zip(range(40)), lambda seed: seed < 6))
def test_both_routes_agree(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.choice([3, 7, 13, 22]))
    program, count = random_program(rng, size, 2), int(rng.choice([2, 37, 1100]))

    def run(a, b, steps):
        return pooled(
            Stages.of(
                lambda: (a, b, 0),
                lambda state: state[2] < steps,
                lambda state: (*program(*state[:2]), state[2] + 1),
                lambda state: state,
            )
        )

    args, found = (*rng.normal(size=(2, count, size)), rng.integers(0, 4, count)), {}
    for route in ("native", "xla"):
        with jc.backend(route):
            found[route] = jax.jit(jax.vmap(run))(*args)
    assert_same(found["native"], found["xla"], roundings=1e6, floor=1)
    np.testing.assert_array_equal(found["native"][2], args[2])
