"""jaxcon's own primitives, on both routes and as a device's PTX."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from benchmarks.ptx import on_device
from jaxcon.linalg.columns import jacobians
from jaxcon.linalg.dense import DenseFactor, symmetric_product
from jaxcon.linalg.tableau import rank_one_loop
from jaxcon.staging.writing_out import by_rows, written_out
from tests.backends.harness import assert_same, pooled_call

ROUTES = pytest.mark.parametrize("route", ["native", "xla", "ptx"])


def on_route(route, function, *batches):
    device = on_device() if route == "ptx" else nullcontext()
    with device, jc.backend("xla" if route == "xla" else "native"):
        call = jax.jit(jax.vmap(lambda *args: pooled_call(lambda: function(*args))))
        return jax.block_until_ready(call(*batches))


@ROUTES
@pytest.mark.parametrize("size", [3, 16, 19])
def test_dense_factors_solve(route, size):
    rng = np.random.default_rng(size)
    roots, right = rng.normal(size=(11, size, size)), rng.normal(size=(11, size))
    matrices = roots @ roots.mT
    found = on_route(
        route, lambda m, b: DenseFactor.of(m, jnp.ones(size)).solve(b), matrices, right
    )
    expected = np.linalg.solve(matrices + np.eye(size), right[..., None])[..., 0]
    assert_same(found, expected, roundings=1e4, floor=1)


@ROUTES
def test_a_jacobian_by_columns_is_that_of_jacfwd(route):
    def function(x, order):
        moved = jnp.cumsum(jnp.sin(x)) * x[order]
        return (moved, None, x @ x), (jnp.tanh(x), x.at[order].add(moved), x[:0])

    def by_columns(x, order):
        return jacobians(lambda x: function(x, order), x)

    rng = np.random.default_rng(0)
    x, order = rng.normal(size=(11, 14)), rng.integers(0, 14, (11, 14))
    assert "by_columns" in str(jax.make_jaxpr(by_columns)(x[0], order[0]))
    expected = jax.jit(jax.vmap(jax.jacfwd(function, has_aux=True)))(x, order)
    assert_same(on_route(route, by_columns, x, order), expected, floor=100)


@ROUTES
@pytest.mark.parametrize("shape", [(2, 3), (23, 14), (3, 17)])
def test_a_symmetric_product(route, shape):
    rng = np.random.default_rng(0)
    left, weights = rng.normal(size=(11, *shape)), rng.normal(size=(11, shape[0], 1))
    first, right = left.mT @ left, weights * left
    found = on_route(route, symmetric_product, left, right, first)
    assert_same(found, first + left.mT @ right, floor=100)


@ROUTES
def test_functions_that_are_written_out_keep_their_values(route):
    rng = np.random.default_rng(0)
    constant, matrices = np.tril(rng.normal(size=(15, 15))), rng.normal(size=(11, 17, 15))

    def function(m):
        whole = written_out(lambda: jnp.tanh(m[:15] @ constant))
        return whole, written_out(lambda: m @ constant, 15), by_rows(lambda row: row @ whole, m)

    whole = np.tanh(matrices[:, :15] @ constant)
    expected = whole, matrices @ constant, matrices @ whole
    assert_same(on_route(route, function, matrices), expected, floor=100)


@ROUTES
def test_products_with_the_seeds_of_a_large_jacobian(route):
    def function(x, m):
        a, b = x[:30], x[30:]
        slopes = jax.grad(lambda x: x @ m @ x / 2)(x)
        return (slopes, m[:, :30] @ (2 * a - a / 3), (b * b) @ m[:40], m[:, :35] @ x[::2]), None

    rng = np.random.default_rng(0)
    x, m = rng.normal(size=(5, 70)), rng.normal(size=(5, 70, 70))
    found = on_route(route, lambda x, m: jacobians(lambda x: function(x, m), x)[0], x, m)
    assert_same(found, jax.vmap(jax.jacfwd(function, has_aux=True))(x, m)[0], floor=100)


@ROUTES
@pytest.mark.parametrize("size", [5, 19])
def test_a_loop_of_rank_one_terms_eliminates(route, size):
    def pivots(matrix, count):
        def step(state, taken):
            _, k, found = state
            column = matrix[k] - taken
            return (k + 1 < count, k + 1, found.at[k].set(column[k])), column, 1 / column[k]

        first = count > 0, jnp.int32(0), jnp.zeros(size)
        last, remainder = rank_one_loop(step, first, matrix[0], size, matrix)
        return last[2], remainder

    rng = np.random.default_rng(0)
    roots, counts = rng.normal(size=(11, size, 2 * size)), rng.integers(0, size + 3, 11)
    lower, is_done = np.linalg.cholesky(roots @ roots.mT), np.arange(size) < counts[:, None]
    found, remainder = on_route(route, pivots, roots @ roots.mT, counts)
    assert_same(found, lower.diagonal(0, 1, 2) ** 2 * is_done, roundings=1e3)
    assert_same(remainder, (lower * ~is_done[:, None]) @ lower.mT, roundings=1e4, floor=1)
