"""A batch, a cached compilation or an unusual input must give what JAX itself would."""

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from jax.extend.core import Primitive
from jax.interpreters import mlir

import jaxcon as jc
from tests.support import close, converged, sampled


def reproduced(value):
    """`value()`, as the answer of a problem."""
    start = jnp.zeros(jax.eval_shape(lambda: value()).shape)
    return jc.minimize(lambda x: jnp.sum((x - value()) ** 2), start).x


def test_the_cache_sees_an_array_that_an_inner_jit_captured_change():
    captured = np.zeros(2)
    for values in ([1, 2], [5, 6], [1, 2]):
        captured[:] = values
        close(reproduced(lambda: jax.jit(lambda s: s * captured.view())(1.0)), values)


def test_the_cache_sees_a_random_setting_change():
    def draw():
        return jax.random.uniform(jax.random.key(1), (2,))

    for setting in (False, True):
        with jax.threefry_partitionable(setting):
            close(reproduced(draw), draw())


def test_the_cache_tells_apart_primitives_of_one_name():
    for factor in (2.0, 3.0):
        twin = Primitive("twin")
        twin.def_abstract_eval(lambda kind: kind)
        mlir.register_lowering(twin, mlir.lower_fun(lambda x, k=factor: k * x, False))
        close(reproduced(lambda twin=twin: twin.bind(jnp.ones(()))), factor)


def test_the_cache_sees_what_a_custom_set_reads_change():
    floor = [0.0]

    class Above(jc.Set):
        def forward(self, u):
            return floor[0] + jnp.exp(u)

        def inverse(self, x):
            return jnp.log(x - floor[0])

        def bounds(self, x):
            return floor[0], None

    for floor[0] in (1.0, 2.0):
        close(converged(jc.minimize(jnp.square, 5.0, domain=Above())).x, floor[0])


def cubic_root(a):
    newton = optimistix.Newton(1e-12, 1e-12)
    return optimistix.root_find(lambda y, a: y**3 + y - a, newton, jnp.zeros(()), a).value


def decayed(a):
    term = diffrax.ODETerm(lambda t, y, k: -k * y)
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, 1.0, a, max_steps=4).ys[0]


KEYS, NUMBERS = jax.random.split(jax.random.key(0), 3), np.array([0.5, 1, 2])
UNDER_VMAP = {
    "optimistix": (cubic_root, NUMBERS),
    "diffrax": (decayed, NUMBERS),
    "shared result": (lambda a: a * eqxi.nonbatchable(eqxi.unvmap_any(a > 0)), NUMBERS),
    "one key": (jax.random.normal, KEYS[:1]),
    "keys in a loop": (lambda key: jax.random.poisson(key, 3.0) * 1.0, KEYS),
    "failed cholesky": (lambda a: jnp.nan_to_num(jnp.linalg.cholesky(jnp.eye(2) - a + 1)), NUMBERS),
}


@pytest.mark.parametrize("title", sampled(zip(UNDER_VMAP), lambda title: title != "diffrax"))
def test_what_works_under_vmap_works_in_a_batched_solve(title):
    function, data = UNDER_VMAP[title]
    found = jax.jit(jax.vmap(lambda row: reproduced(lambda: function(row))))(data)
    close(found, jax.jit(jax.vmap(function))(data))


def test_an_optimizer_with_bfloat16_state():
    solver = jc.Optax(optax.adam(0.1, mu_dtype=jnp.bfloat16))
    close(
        jax.vmap(lambda a: jc.minimize(lambda x: (x - a) ** 2, 0.0, solver=solver).x)(NUMBERS),
        NUMBERS,
    )


def test_numpy_arrays_and_python_numbers_under_transformations():
    def slope(k):
        return jax.jacfwd(lambda t: reproduced(lambda: k + t * k))(0.0)

    close(jax.jit(lambda: jax.vmap(slope)(NUMBERS))(), NUMBERS)


def test_batch_keeps_types_and_differentiates_closures():
    weak, keys = jnp.full(4, 2.0), jax.random.split(jax.random.key(0, impl="rbg"), 4)
    found = jc.batch(lambda a, b, key: (a * b, a, key))(weak, jnp.ones(4, "float32"), keys)
    assert (found[0].dtype, found[1].weak_type, found[2].dtype) == (np.float32, True, keys.dtype)
    close(jax.grad(lambda p: jc.batch(lambda x: p * x)(NUMBERS).sum())(2.0), NUMBERS.sum())
