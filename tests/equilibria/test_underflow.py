"""A condition that underflows is zero in floats, but does not hold."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from tests.support import close, converged, sampled

SOLVES = jc.equilibrium, jc.root


def fading_together(x):
    return (x - 1) * jnp.exp(-x @ x)


def faded_by_another(x):
    return jnp.stack([x[0] - 400, jnp.exp(-2 * x[0]) * (x[1] ** 3 - 27)])


@pytest.mark.parametrize(
    ("solve", "fun", "dtype"),
    sampled(
        itertools.product(SOLVES, (fading_together, faded_by_another), (np.float32, np.float64)),
        lambda _, fun, dtype: fun is faded_by_another and dtype is np.float64,
    ),
)
def test_no_start_leads_to_a_false_answer(solve, fun, dtype):
    starts = np.random.default_rng(0).uniform(-2, 4, (400, 2)).astype(dtype)
    found = jax.vmap(lambda start: solve(fun, start))(starts)
    answer = np.array([1, 1] if fun is fading_together else [400, 3])
    assert np.all(np.abs(found.x[found.success] - answer) < 1e-2)


@pytest.mark.parametrize(
    ("solve", "samples"),
    sampled(
        itertools.product(SOLVES, (0, 64)),
        lambda solve, samples: solve is jc.root and not samples,
    ),
)
def test_drawn_starts_do_not_displace_the_answer(solve, samples):
    found = solve(fading_together, [0.9, 1.1], starts=16, samples=samples)
    close(converged(found).x, [1, 1])


@pytest.mark.slow
def test_a_drawn_start_may_lie_where_a_kinked_function_is_zero():
    def fun(x):
        return jnp.maximum(x * (5 - x), 0) + jnp.maximum(2 - x, 0)

    assert not jc.root(fun, 1.0, domain=jc.Interval(0, 10)).success
    assert converged(jc.root(fun, 1.0, domain=jc.Interval(0, 10), starts=8)).x >= 5


@pytest.mark.parametrize("solve", sampled(zip(SOLVES), lambda _: False))
def test_a_variable_that_has_no_effect_at_the_answer_costs_no_answer(solve):
    def fun(x):
        return jnp.stack([x[0] - 2, (x[0] - 2) ** 2 * jnp.cos(x[1])])

    close(converged(solve(fun, jnp.ones(2))).x[0], 2)


@pytest.mark.slow
def test_a_drawn_start_may_leave_the_faded_range():
    """The cubic traps the given start, and the third equation underflows at most others."""

    def fun(x):
        return jnp.stack([x[0] ** 3 - 2 * x[0] + 2, x[1] - 50, jnp.exp(50 - x[1]) * (x[2] - 2)])

    box = jc.Interval([-5, 40, -5], [5, 1000, 5])
    found = jc.root(fun, np.float32([0, 50, 0]), domain=box, starts=8)
    close(converged(found).x, [np.roots([1, 0, -2, 2]).real.min(), 50, 2], 1e-3)


def test_a_nested_solve_may_be_zero_over_a_region():
    def excess(x):
        return jc.minimize(lambda y: (y - (x - 1)) ** 2, 1.0, domain=jc.HalfLine(lower=0)).x

    close(converged(jc.root(lambda x: jnp.stack([x + 2, excess(x)]), 3.0)).x, -2)
