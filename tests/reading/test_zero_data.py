"""A datum of zero under a root, a power or a logarithm, where the chain rule gives `0 * inf`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from tests.support import close, converged

DOSES, TRUTH = np.array([0, 0.1, 1, 10]), np.array([0.4, 0.8])
CURVES = {
    "power": lambda t, p, xp: 1 / (1 + (t / p[0]) ** p[1]),
    "negative power": lambda t, p, xp: 1 / (1 + (p[0] / t) ** p[1]),
    "logarithm": lambda t, p, xp: 1 / (1 + xp.exp(p[1] * xp.log(t / p[0]))),
    "root": lambda t, p, xp: p[1] * xp.exp(-xp.sqrt(p[0] * t)),
}


@pytest.mark.parametrize("title", CURVES)
def test_a_fit_with_a_dose_of_zero_has_the_answer_and_derivative_of_the_limit(title):
    curve = CURVES[title]
    with np.errstate(divide="ignore"):
        responses = curve(DOSES, TRUTH, np)

    def fit(responses, doses):
        found = jc.least_squares(
            lambda p: curve(doses, p, jnp) - responses, [1.0, 1.0], domain=jc.HalfLine(0)
        )
        return found.x, found

    slopes, solution = jax.jit(jax.jacrev(fit, has_aux=True))(responses, DOSES)
    close(converged(solution).x, TRUTH)
    nearby = jax.jacfwd(lambda p: curve(DOSES + 1e-40, p, jnp))(TRUTH)
    close(slopes, np.linalg.pinv(nearby))


def test_a_factor_of_zero_after_the_root_keeps_its_derivative():
    def answer(weight):
        return jc.minimize(lambda x: (x - 1) ** 2 + weight * jnp.sqrt(DOSES * x)[2], 2.0).x

    close(jax.grad(answer)(0.0), -0.25)
