"""Functions with one mode of automatic differentiation, or none."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.ode import odeint

import jaxcon as jc
from tests.support import close, converged, sampled

TIMES = np.linspace(0, 2, 9)


def by_diffrax(adjoint):
    def decay(p):
        term, steps = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.PIDController(1e-6, 1e-8)
        options = {
            "saveat": diffrax.SaveAt(ts=TIMES),
            "stepsize_controller": steps,
            "max_steps": 64,
        }
        return diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, 2, 0.1, *p, adjoint=adjoint, **options
        ).ys

    return decay


@jax.custom_vjp
def by_custom_vjp(p):
    return p[0] * jnp.exp(-p[1] * TIMES)


by_custom_vjp.defvjp(
    lambda p: (by_custom_vjp(p), p),
    lambda p, g: (jnp.stack([g, -p[0] * TIMES * g]) @ jnp.exp(-p[1] * TIMES),),
)


def by_while_loop(p):
    def add_term(state):
        k, term, total = state
        return k + 1, term * p[1] * TIMES / k, total + term

    start = 1.0, jnp.ones(TIMES.size), jnp.zeros(TIMES.size)
    return p[0] / jax.lax.while_loop(lambda s: abs(s[1]).max() > 1e-18, add_term, start)[2]


MODELS = {
    "custom_vjp": by_custom_vjp,
    "while_loop": by_while_loop,
    "odeint": lambda p: odeint(lambda y, t, k: -k * y, p[0], TIMES, p[1]),
    "diffrax": by_diffrax(diffrax.RecursiveCheckpointAdjoint()),
    "diffrax forward": by_diffrax(diffrax.ForwardMode()),
}


def fit(title, rate):
    data = 2 * jnp.exp(-rate * TIMES)
    return jc.least_squares(lambda p: MODELS[title](p) - data, [1.0, 1.0], domain=jc.HalfLine(0))


@pytest.mark.parametrize(
    ("title", "batched"),
    sampled(
        [(title, batched) for title in MODELS for batched in (False, True)],
        lambda title, batched: batched and title != "diffrax forward",
    ),
)
def test_fitting_a_decay(title, batched):
    rates = np.array([1.5, 0.7, 2.0]) if batched else np.array(1.5)
    solve = jax.vmap(fit, (None, 0)) if batched else fit
    close(converged(solve(title, rates)).x, np.stack([2 + 0 * rates, rates], -1), 1e-5)


@pytest.mark.parametrize("title", sampled(zip(MODELS), lambda title: title == "while_loop"))
def test_constraints_and_the_derivative_of_the_answer(title):
    def rate(level):
        """A decay from 2 reaches `level` at the last time if its rate is log(2 / level) / 2."""
        ends = jc.Equality(lambda p: MODELS[title](p)[np.array([0, -1])] - jnp.array([2, level]))
        return jc.minimize(
            lambda p: jnp.sum(MODELS[title](p) ** 2),
            [1, 1],
            domain=jc.Interval(0, 3),
            constraints=ends,
        ).x[1]

    close(jax.value_and_grad(rate)(0.5), [np.log(2), -1], 1e-4)


def test_optax_needs_only_a_gradient():
    def cost(p):
        return jnp.sum((by_custom_vjp(p) - 2 * np.exp(-1.5 * TIMES)) ** 2)

    close(converged(jc.minimize(cost, [1.0, 1.0], solver=jc.Optax(optax.lbfgs()))).x, [2, 1.5])


def test_a_function_with_no_derivative_is_named():
    opaque = jc.Equality(lambda x: jax.pure_callback(np.sin, x, x))
    with pytest.raises(TypeError, match=r"constraints\[0\].*custom_jvp"):
        jc.minimize(jnp.sum, [1.0], constraints=opaque)


def test_a_backward_rule_on_the_data_is_followed_in_both_modes():
    rounded = jax.custom_vjp(lambda t: jnp.round(t))
    rounded.defvjp(lambda t: (rounded(t), rounded(t)), lambda value, g: (value * g,))

    def solve(t):
        return jc.minimize(jax.jit(lambda x, t: (x - rounded(t)) ** 2), 0.0, (t,)).x

    # By the rule, the slope of `rounded` is itself.
    close(jax.jit(lambda t: (jax.grad(solve)(t), jax.hessian(solve)(t)))(2.49999), [2, 2])
