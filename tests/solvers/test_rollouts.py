"""Problems that roll their states out by `scan`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax

import jaxcon as jc
from tests.support import close, converged, sampled

HORIZON, FIRST, LIMIT = 40, np.array([1.0, 0.0]), 0.4


def advance(state, torque):
    return state + 0.1 * jnp.stack([state[1], torque - jnp.sin(state[0])])


def path(torques, first):
    return lax.scan(lambda state, torque: 2 * (advance(state, torque),), first, torques)[1]


def by_states(torques, first):
    return jnp.sum(path(torques, first) ** 2) + torques @ torques


def by_total(torques, first):
    def trip(carry, torque):
        state = advance(carry[0], torque)
        return (state, carry[1] + state @ state + torque**2), None

    return lax.scan(trip, (first, 0.0), torques)[0][1]


def by_counter(torques, first):
    def trip(k, carry):
        state = advance(carry[0], torques[k])
        return state, carry[1] + state @ state

    return lax.fori_loop(0, HORIZON, trip, (first, 0.0))[1] + torques @ torques


def backward(torques, first):
    def trip(carry, torque):
        state = advance(jnp.stack(carry), torque)
        return (state[0], state[1]), state @ state + torque**2

    return jax.jit(lambda u: lax.scan(trip, tuple(first), u, reverse=True))(torques[::-1])[1].sum()


def swing(first, cost=by_states, **options):
    box = jc.Interval(-LIMIT, LIMIT)
    return jc.minimize(cost, np.zeros(HORIZON), (first,), domain=box, **options)


def by_scipy(rows=()):
    both, box = jax.jit(jax.value_and_grad(by_states)), [(-LIMIT, LIMIT)] * HORIZON
    given = {"jac": True, "bounds": box, "constraints": rows, "method": "SLSQP", "tol": 1e-14}
    return scipy.optimize.minimize(both, np.zeros(HORIZON), (FIRST,), **given).x


def reason(*args, **options):
    return jc.routes(swing, FIRST, *args, **options)[0].reason


@pytest.mark.parametrize("cost", [by_states, by_total, by_counter, backward])
def test_the_states_are_found(cost):
    assert f"sweeps over {HORIZON} stages of 2 states and 1 inputs" in reason(cost)


@pytest.mark.usefixtures("_alone")
@pytest.mark.parametrize(
    "cost", sampled([(by_total,), (by_counter,), (backward,)], lambda cost: cost is by_counter)
)
def test_each_form_reaches_scipys_answer(cost):
    close(converged(swing(FIRST, cost)).x, by_scipy(), 1e-5)


@pytest.mark.usefixtures("_alone")
def test_rows_share_the_objectives_states_and_the_derivative_is_the_rollouts_own():
    def speeds(torques, first):
        return path(torques, first)[:, 1] + 0.6

    def torques(first):
        found = swing(first, constraints=jc.Inequality(speeds))
        return found.x, found

    assert "of 2 states" in reason(constraints=jc.Inequality(speeds))
    slopes, found = jax.jit(jax.jacfwd(torques, has_aux=True))(FIRST)
    x, y = converged(found).x, found.multipliers.constraints[0]
    close(x, by_scipy({"type": "ineq", "fun": jax.jit(lambda u: speeds(u, FIRST))}), 1e-4)

    free, active = np.flatnonzero(abs(x) < LIMIT - 1e-6), np.flatnonzero(y > 1e-6)
    assert active.size and free.size < HORIZON

    def conditions(unknown, first):
        own, prices = x.at[free].set(unknown[: free.size]), unknown[free.size :]
        slope = jax.grad(lambda u: by_states(u, first) - prices @ speeds(u, first)[active])(own)
        return jnp.concatenate([slope[free], speeds(own, first)[active]])

    matrix, right = jax.jit(jax.jacfwd(conditions, (0, 1)))(np.r_[x[free], y[active]], FIRST)
    close(slopes[free], -np.linalg.solve(matrix, right)[: free.size], 1e-5)


def test_scans_that_differ_in_a_number_keep_their_own_states():
    other = jc.Inequality(lambda torques, first: path(torques, first + 0.5)[:, 1] + 2)
    assert "of 4 states" in reason(constraints=other)


def test_routes_say_why_a_rollout_has_no_sweep():
    assert "since its steps are watched" in reason(history=True)
    assert "no Riccati sweep" in reason(lambda u, first: jnp.log(by_states(u, first)))


@pytest.mark.slow
def test_rollouts_that_are_cut_short_go_on_from_each_other():
    def tick(earlier, _):
        return swing(FIRST, warm_start=earlier, max_steps=1), None

    last = lax.scan(tick, swing(FIRST, max_steps=1), length=30)[0]
    close(converged(last).x, by_scipy(), 1e-5)


def test_an_unstable_plant_does_not_magnify_rounding_in_the_derivative():
    """Its rollout grows by 1e7. The least cost is `P first²`, by Riccati's equation."""
    growth, least = 1.5, 0.0
    for _ in range(HORIZON):
        gain = growth * (1 + least) / (2 + least)
        least = growth * gain

    def solve(first):
        def cost(inputs):
            states = lax.scan(lambda x, u: 2 * (growth * x + u,), first, inputs)[1]
            return states @ states + inputs @ inputs

        found = jc.minimize(cost, np.zeros(HORIZON))
        return jnp.stack([found.fun, found.x[0]])

    close(jax.jit(jax.jacrev(solve))(0.3), [2 * least * 0.3, -gain], 1e-8)


def test_a_carry_that_only_aux_reads_is_no_state():
    def cost(torques, first):
        def trip(carry, torque):
            state = advance(carry[0], torque)
            return (state, carry[1] * jnp.arcsin(1.5 * state[0])), state

        (_, diagnostic), states = lax.scan(trip, (first, jnp.ones(())), torques)
        return jnp.sum(states**2) + torques @ torques, diagnostic

    assert "of 2 states" in reason(cost, has_aux=True)
    found = jax.jit(jax.grad(lambda first: swing(first, cost, has_aux=True).fun))(FIRST)
    close(found, jax.grad(by_states, 1)(by_scipy(), FIRST), 1e-5)


def test_a_state_that_a_step_sets_to_a_python_number():
    """The states are linear in the inputs, so the answer is that of a ridge regression."""

    def states(inputs):
        def step(carry, u):
            return (0.9 * carry[0] + carry[1] + u, 0.0), carry[0]

        return lax.scan(step, (1.0, inputs[0]), inputs)[1]

    zeros = np.zeros(30)
    found = jc.minimize(lambda u: jnp.sum(states(u) ** 2) + u @ u, zeros)
    slopes = jax.jacfwd(states)(zeros)
    expected = np.linalg.solve(slopes.T @ slopes + np.eye(30), -slopes.T @ states(zeros))
    close(converged(found).x, expected)
