"""Interval arithmetic, against values at points of the box."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcon.staging.enclosures import Enclosure, enclosed

MATRIX = np.array([[1.0, -2, 0], [0.5, 0, 3]])
KNOWN = {
    "linear": lambda x: MATRIX @ x - x[::-1][:2] + jnp.cumsum(x)[1:],
    "products": lambda x: x * x[0] + x @ x,
    "powers": lambda x: jnp.stack([x**2, x**3, jnp.square(x - 1), (x**2 + 1) ** -2]),
    "quotients": lambda x: x / (2 + jnp.tanh(x[1])),
    "rising": lambda x: jnp.exp(x) + jnp.log1p(x**2) + jnp.sqrt(jnp.exp(x)) + jax.nn.sigmoid(x),
    "real powers": lambda x: jnp.exp(x) ** -1.5 + 2.0**x,
    "waves": lambda x: jnp.sin(x) * jnp.cos(3 * x),
    "indexed": lambda x: jnp.zeros(2).at[np.array([0, 1, 0])].add(x[np.array([2, 2, 1])]),
}
UNKNOWN = {
    "poles": lambda x: 1 / x + x**-2 + x**2.0,
    "outside a domain": lambda x: jnp.log(x) * jnp.sqrt(x),
    "choices": lambda x: jnp.where(x > 0, x, 5 - x) + x[jnp.argmax(x)],
    "a loop": lambda x: jax.lax.fori_loop(0, 3, lambda _, y: 1 - y * x, x),
}


@pytest.mark.parametrize("name", [*KNOWN, *UNKNOWN])
def test_values_and_slopes_lie_within_their_limits(name):
    function, rng = (KNOWN | UNKNOWN)[name], np.random.default_rng(0)
    lower = rng.normal(size=(60, 3))
    upper = lower + rng.choice([0, 0.1, 2], (60, 3))
    points = lower + rng.random((40, 60, 3)).round(1) * (upper - lower)

    def both(x):
        return function(x), jax.jacfwd(function)(x)

    def limits(*box):
        return [(own.lower, own.upper) for own in enclosed(both, Enclosure(*box))]

    found, seen = jax.jit(jax.vmap(limits))(lower, upper), jax.jit(jax.vmap(jax.vmap(both)))(points)
    for (low, high), values in zip(found, seen, strict=True):
        slack = 1e-12 * (1 + abs(values))
        assert not np.any((values < low - slack) | (values > high + slack))
        assert name in UNKNOWN or np.isfinite([low, high]).all()


def test_a_linear_function_has_exact_slopes_on_an_open_box():
    box = Enclosure(jnp.zeros(3), jnp.full(3, jnp.inf))
    (slopes,) = enclosed(jax.jacfwd(lambda x: MATRIX @ x + 0 * x[0] ** 2), box)
    assert np.array_equal(slopes.lower, MATRIX) and np.array_equal(slopes.upper, MATRIX)
