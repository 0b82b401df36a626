"""Complex arithmetic, short FFTs and random numbers stay on the native route."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from jaxcon.staging.code import Traced
from jaxcon.staging.pairs import in_real_arithmetic
from tests.backends.harness import assert_same, compare, natively
from tests.support import close, converged

DATA = np.array([1 + 2j, -3j, 0.5])


def arithmetic(x):
    z = x[0] + 1j * x[1]
    some = [z * DATA, DATA / z, z**3, z**-2, z**0.3, 2**z, jnp.sqrt(z), jnp.log(z), jnp.exp(z)]
    some += [jnp.sin(z), jnp.cos(z), jnp.tanh(z), z.conj(), abs(z), jnp.angle(z), jnp.cumsum(z)]
    some += [jnp.outer(z, DATA) @ z, jnp.where(x[0] > 0, z, 1), z[np.array([2, 0, 0])]]
    return [*some, jax.lax.scan(lambda c, v: (c * v + 1, c), z[0], z)[1]]


def transforms(x):
    z, fft = x + 1j * x[::-1], jnp.fft
    halves = fft.rfft2(x), fft.rfft(x), fft.irfft(z), fft.irfft2(z, (2, 5))
    return [fft.fft(x), fft.ifft(z), fft.fft2(z), fft.ifft2(z), *halves]


@pytest.mark.parametrize("function", [arithmetic, transforms])
def test_pairs_of_reals_give_the_values_and_derivatives_of_jax(function):
    def parts(x):
        return [(v.real, v.imag) for v in function(x)]

    def with_slopes(function):
        return lambda x: jax.jvp(function, (x,), (x[::-1] + 1,))

    x = np.random.default_rng(0).normal(size=(9, 2, 3))
    rewritten = in_real_arithmetic(Traced.of(parts, x[0]), x[0])
    expected = jax.jit(jax.vmap(with_slopes(parts)))(x)
    assert_same(natively(with_slopes(rewritten), x), expected, roundings=1e3, floor=1)


def test_a_magnitude_of_zero_has_a_finite_slope():
    def solve(target):
        return jc.minimize(lambda x: abs(x[0] + 1j * x[1] - target) ** 2, jnp.zeros(2))

    with jc.backend("native"):
        close(converged(jax.vmap(solve)(np.array([0j, 1 - 2j]))).x, [[0, 0], [1, -2]])


def test_random_numbers_are_those_of_jax(target):
    fixed = jax.random.split(jax.random.key(7))
    bell = jax.random.logistic if target == "ptx" else jax.random.normal  # That needs `erf_inv`.

    def draws(key, seed):
        def trip(key, _):
            key, own = jax.random.split(key)
            return key, jax.random.uniform(own, (2,))

        raw, keys = jax.random.PRNGKey(seed), jax.random.split(key, (2, 9))
        return (
            [jax.random.bits(key, (3, 50), f"u{size}") for size in (1, 2, 4, 8)],
            jax.random.key_data(jax.random.fold_in(keys[1, 3], seed)),
            jax.random.split(raw),
            bell(jax.random.key(jnp.int32(seed)), (4,)),
            jax.vmap(jax.random.uniform)(fixed),
            jax.lax.scan(trip, key, length=3)[1],
        )

    seeds = np.array([0, 1, -5, 2**40 + 3, 17])
    compare(draws, jax.random.split(jax.random.key(0), 5), seeds, roundings=1e3)
