"""Objectives that are zero at their minimum, where their terms cancel and leave only rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from tests.support import ALL_SOLVERS, close, converged, sampled

COUNTS = np.array([0.25, 3.0, 40.0], np.float32)
ONE_ZERO = np.array([0.0, 0.5, 2.0], np.float32)
# Each with its minimizer.
OBJECTIVES = [
    (lambda x: jnp.sum(COUNTS * jnp.log(COUNTS / x) - COUNTS + x), COUNTS),
    (lambda x: x @ x - 2 * COUNTS @ x + COUNTS @ COUNTS, COUNTS),
    (lambda x: jnp.sum(1 - jnp.cos(x - COUNTS / 40)), COUNTS / 40),
    (lambda x: jnp.sum(jnp.exp(x - ONE_ZERO) - 1 - (x - ONE_ZERO)), ONE_ZERO),
    (lambda x: jnp.sum(1 - jnp.cos(x)), 0 * COUNTS),
    (lambda x: jnp.sum(jnp.exp(x) - 1 - x), 0 * COUNTS),
    (lambda x: jnp.sqrt(1 + x @ x) - 1, 0 * COUNTS),
]


def objective(x, which):
    return jax.lax.switch(which, [fun for fun, _ in OBJECTIVES], x)


def near_the_minimizers(offsets, dtype):
    """Starts, which objective each is for, and its minimizer."""
    count = len(OBJECTIVES)
    which = np.repeat(np.arange(count), offsets.size)
    best = np.array([minimizer for _, minimizer in OBJECTIVES], dtype)[which]
    directions = np.random.default_rng(0).uniform(-1, 1, best.shape)
    moves = np.tile(offsets, count)[:, None] * directions * np.where(best == 0, 1, best)
    return (best + moves).astype(dtype), which, best


@pytest.mark.parametrize(
    ("solver", "dtype"),
    sampled(
        [(s, d) for s in ("default", "interior", "augmented") for d in (np.float32, np.float64)],
        lambda solver, dtype: solver == "default" or (solver, dtype) == ("interior", np.float64),
    ),
)
def test_a_start_however_near_converges_and_so_does_its_answer(solver, dtype):
    @jax.jit
    @jax.vmap
    def solve(start, which):
        return jc.minimize(objective, start, (which,), solver=ALL_SOLVERS[solver])

    starts, which, best = near_the_minimizers(np.geomspace(0.1, np.finfo(dtype).eps, 60), dtype)
    answers = converged(solve(starts, which)).x
    close(answers, best, 1e-4 if dtype == np.float32 else 1e-8)
    # Conjugate gradients underflow from float32 answers that are near 1e-20.
    if (solver, dtype) != ("augmented", np.float32):
        converged(solve(answers, which))


def test_a_warm_start_from_such_an_answer_converges():
    def solve(start, which):
        first = jc.minimize(objective, start, (which,))
        return jc.minimize(objective, start, (which,), warm_start=first)

    starts, which, best = near_the_minimizers(np.geomspace(0.1, 1e-12, 30), np.float64)
    close(converged(jax.jit(jax.vmap(solve))(starts, which)).x, best, 1e-8)


def test_check_kkt_accepts_a_point_within_the_tolerance_and_no_farther():
    starts, which, best = near_the_minimizers(np.array([1e-5, 1e-10, 1e-12, 1e-14]), np.float64)
    satisfied = jax.vmap(lambda x, w: jc.check_kkt(objective, x, (w,)).satisfied)(starts, which)
    assert satisfied[best.any(1)].tolist() == 4 * [False, True, True, True]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_steep_bowl_at_the_start_excuses_nothing_beyond_it(dtype):
    def walled(x):
        # Without a line search, Newton's method diverges on the second term.
        return 1e12 * jnp.where(x > 10, (x - 10) ** 2, 0) + jnp.sqrt(1 + (x - 1) ** 2)

    solutions = jax.vmap(lambda x: jc.minimize(walled, x))(np.geomspace(10.01, 1e3, 8, dtype=dtype))
    close(converged(solutions).x, 1, 1e-2)
