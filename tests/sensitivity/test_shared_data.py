"""Derivatives of a batch in data that its problems share, which are summed in one of two ways."""

import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from tests.support import close, sampled

SCALES = np.array([1.0, 2, 4])


@pytest.mark.parametrize("entries", [2, 300])
def test_the_gradient_of_a_batch_and_its_derivative(entries):
    def total(shared):
        def solve(scale):
            return jc.minimize(lambda x: jnp.cosh(x - scale * shared @ shared), 0.0).x

        return jax.vmap(solve)(SCALES).sum()

    shared, direction = np.random.default_rng(0).normal(size=(2, entries)) / entries
    gradient, change = jax.jit(lambda s: jax.jvp(jax.grad(total), (s,), (direction,)))(shared)
    close([gradient, change], [14 * shared, 14 * direction])


def _nested(function, mapped):
    for axes in mapped:
        function = jax.vmap(function, axes)
    return function


@pytest.mark.parametrize(
    ("route", "levels"),
    sampled(
        itertools.product(["native", "xla"], ["100", "010", "001", "110", "011", "101"]),
        lambda route, levels: route == "native" and levels in ("010", "101"),
    ),
)
def test_tables_that_only_some_nested_batches_map_over(route, levels):
    """`levels` marks those, from the innermost. The answer is a table's product with a ramp."""
    rng, ramp, sizes = np.random.default_rng(0), np.linspace(0, 0.01, 300), (4, 3, 2)
    own = [size for size, mark in zip(sizes, levels, strict=True) if mark == "1"]
    tables, scales = rng.normal(size=(*own[::-1], 300)), rng.normal(size=sizes[::-1])
    mapped = [(0 if mark == "1" else None, 0) for mark in levels]

    def solve(table, scale):
        return jc.minimize(lambda x: jnp.sum(ramp * (x - scale * table) ** 2), 0.0).x

    def with_gradient(function):
        answers, pull = jax.vjp(lambda tables: _nested(function, mapped)(tables, scales), tables)
        return answers, pull(scales)[0]

    with jc.backend(route):
        found = jax.jit(lambda: with_gradient(solve))()
        text = jax.jit(_nested(solve, mapped)).lower(tables, scales).as_text()
    expected = with_gradient(lambda table, scale: scale * table @ ramp / ramp.sum())
    chex.assert_trees_all_close(found, expected, rtol=1e-6, atol=1e-6)
    assert ("24x300" in text) == (route == "xla" or levels == "101")
