"""Runs a function natively and by JAX, and compares."""

import jax
import numpy as np

import jaxcon as jc
from jaxcon.batching.pool import pooled
from jaxcon.staging.stages import Stages


def pooled_call(function):
    return pooled(Stages.of(function))


def natively(function, *batches):
    with jc.backend("native"):
        return jax.jit(jax.vmap(lambda *args: pooled_call(lambda: function(*args))))(*batches)


def assert_same(found, expected, roundings=16, floor=0.0, signed_zeros=False):
    pairs = zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True)
    for (path, a), b in pairs:
        a, b, where = np.asarray(a), np.asarray(b), jax.tree_util.keystr(path)
        assert (a.shape, a.dtype) == (b.shape, b.dtype), where
        if a.dtype.kind != "f":
            np.testing.assert_array_equal(a, b, err_msg=where)
            continue
        error = roundings * np.finfo(a.dtype).eps
        smallest = error * floor + 4 * np.finfo(a.dtype).tiny
        np.testing.assert_allclose(a, b, rtol=error, atol=smallest, err_msg=where)
        if signed_zeros:
            zero = (a == 0) & (b == 0)
            np.testing.assert_array_equal(np.signbit(a[zero]), np.signbit(b[zero]), err_msg=where)


def compare(function, *batches, **tolerances):
    """In lanes, and for two problems, which are solved one at a time."""
    expected = jax.jit(jax.vmap(function))(*batches)
    assert_same(natively(function, *batches), expected, **tolerances)
    pair = natively(function, *(batch[:2] for batch in batches))
    assert_same(pair, jax.tree.map(lambda leaf: leaf[:2], expected), **tolerances)
