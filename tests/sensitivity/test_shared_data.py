"""Derivatives of a batch in data that its problems share, which are summed in one of two ways."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from tests.support import close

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
