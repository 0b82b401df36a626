"""Answers of rewritten problems hold for the functions as the user wrote them."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcon as jc
from jaxcon.driver import plan
from jaxcon.driver.reductions.base import Reduction
from jaxcon.staging.code import Traced
from tests.support import close, converged


@pytest.mark.parametrize("shifted", ["objective", "constraint"])
def test_a_reduction_that_solves_another_problem_is_caught(shifted, monkeypatch):
    @jax.tree_util.register_dataclass
    @dataclass(frozen=True)
    class Shifted(Reduction):
        rewrites_functions = True

        @classmethod
        def apply(cls, problem, settings, x0):
            functions, k = problem.functions, int(shifted == "constraint")
            functions[k] = Traced.of(lambda x, f=functions[k]: f(x + 0.5), problem.layout.example)
            return cls(), replace(problem.with_functions(functions))

        def __str__(self):
            return "a shift"

    def solve(level):
        floor = jc.Inequality(lambda x: x - level)
        return jc.minimize(lambda x: x**2, 3.0, constraints=floor)

    monkeypatch.setattr(plan, "REDUCTIONS", (Shifted,))
    found, change = jax.jvp(solve, (1.0,), (1.0,))
    assert found.status == jc.Status.STALLED and "your own functions" in found.message
    close([found.fun, found.violations[0], change.x], [found.x**2, 1 - found.x, 0])
    assert "the plan is a shift, then one smooth solve" in jc.routes(solve, 1.0)[0].reason


def test_a_kink_in_a_pair_is_not_lifted_and_an_answer_may_lie_on_one():
    def solve(goal):
        pair = jc.Complementary(lambda z: (z[1], 1 - jnp.abs(z[0])))
        return jc.minimize(
            lambda z: jnp.sum((z - goal) ** 2) + 0.1 * jnp.log1p(jnp.abs(z[0] - 0.5)),
            jnp.zeros(2),
            constraints=pair,
        )

    found = converged(jax.vmap(solve)(np.array([[0.52, -1], [3, 0.7]])))
    close(
        [found.x, found.violations[0][:, None] * np.ones(2)], [[[0.5, 0], [1, 0.7]], [[0, 0]] * 2]
    )


def test_an_empty_pair_asks_nothing():
    none = jc.Complementary(lambda x: (x[:0], x[:0]))
    close(converged(jc.minimize(lambda x: (x - 1) @ (x - 1), np.zeros(2), constraints=none)).x, 1)


def test_a_kink_under_a_function_that_levels_off():
    found = jax.vmap(
        lambda x0: jc.minimize(lambda x: jax.scipy.special.erf(abs(x)) + (x - 2) ** 2, x0)
    )(np.linspace(-40, 40, 33))
    best = scipy.optimize.brentq(lambda x: np.exp(-(x**2)) / np.pi**0.5 + x - 2, 1, 3)
    close(converged(found).x, best)


@pytest.mark.parametrize(
    ("kink", "slope"),
    [
        (lambda x: jnp.abs(x).sum(), [1, -1]),
        (jnp.linalg.norm, [0.6, -0.8]),
        (lambda x: jnp.sort(jnp.r_[x, 0, 1])[-2:].sum(), [1, 0]),
        (lambda x: jnp.linalg.eigvalsh(jnp.array([[x[0], x[1]], [x[1], -x[0]]]))[-1], [0.6, -0.8]),
    ],
    ids=["abs", "norm", "sort", "eigenvalue"],
)
def test_a_kink_of_weight_zero_has_a_derivative_in_that_weight(kink, slope):
    goal = np.array([3.0, -4])

    def solve(weight):
        found = jc.minimize(lambda x: jnp.sum((x - goal) ** 2) / 2 + weight * kink(x), np.ones(2))
        return jnp.r_[found.x, found.fun]

    close(jax.jacfwd(solve)(0.0), [*-np.array(slope), kink(goal)], 1e-5)


def test_a_piece_that_is_minus_infinity_only_at_run_time_drops_out():
    def solve(offsets):
        return jc.minimize(lambda x: jnp.max(np.array([2, -1, 5]) * x + offsets), 1.0)

    close(converged(jax.jit(solve)(np.array([0, 3, -np.inf]))).x, 1)


def test_the_root_of_a_trace_is_no_norm_and_its_edge_no_answer():
    def solve(goal):
        def fun(x):
            return jnp.sqrt(jnp.einsum("ij,ji->", x, x)) + jnp.sum((x - goal) ** 2)

        found = jc.minimize(fun, goal)
        return found.success, jnp.abs(jax.grad(fun)(found.x)).max()

    success, slopes = jax.vmap(solve)(np.array([[[5.0, 1], [-1, 5]], [[1, 0.6], [-0.6, 1]]]))
    assert success.tolist() == [True, False] and slopes[0] < 1e-6


def test_a_random_key_may_pass_through_a_scan_after_a_kink():
    def total(scale):
        def step(key, _):
            return jax.random.split(key)[0], scale * jax.random.uniform(key)

        return jax.lax.scan(step, jax.random.key(1), length=3)[1].sum()

    found = jc.minimize(lambda p: (total(jnp.abs(p)) - 2) ** 2, 1.0)
    close(converged(found).x, 2 / total(1.0))


def test_complex_functions_keep_jaxs_branches_and_its_curvature_at_zero():
    cut = jc.minimize(
        lambda x: (jnp.sqrt(4 / (x + 0j)).imag - 1) ** 2, -1.0, domain=jc.Interval(-9, -0.5)
    )
    close(converged(cut).x, -4)

    def nearest(a):
        return jc.minimize(lambda z: abs(z - a * (1 + 2j)) ** 2, 1j).x

    close(jax.vmap(jax.jacfwd(nearest))(np.linspace(-1, 1, 9)), 1 + 2j)


def test_a_modulus_is_a_norm_whose_tip_can_be_the_answer():
    def shrunk(a):
        return jc.minimize(lambda z: abs(z - a * (0.6 + 0.8j)) ** 2 / 2 + abs(z), 1 + 1j)

    close(converged(jax.vmap(shrunk)(np.array([0.5, 3]))).x, [0, 1.2 + 1.6j])


def test_the_derivative_through_a_saturated_spectral_norm():
    """Its extra variable has no curvature of its own, but for rounding."""
    mixing = np.random.default_rng(0).normal(size=(2, 3, 3))

    def solve(goal):
        def cost(x):
            a, b, c = mixing[0] @ x
            radius = jnp.abs(jnp.linalg.eigvalsh(jnp.array([[a, b], [b, c]]))).max()
            return jnp.sum((x - goal) ** 2) + jnp.tanh(radius)

        return jc.minimize(cost, np.ones(3), constraints=jc.Inequality(lambda x: 1 - x @ x)).x

    both = jax.jit(jax.vmap(lambda goal: jax.jvp(solve, (goal,), (np.ones(3),))))
    goals = np.random.default_rng(1).normal(0, 2, (24, 3))
    close(both(goals)[1], (both(goals + 1e-4)[0] - both(goals - 1e-4)[0]) / 2e-4, 1e-2)


def test_a_start_where_a_constraints_eigenvalues_tie_is_nudged():
    def radius(x):
        return jnp.abs(jnp.linalg.eigvalsh(jnp.array([[x[0], x[1]], [x[1], -x[0]]]))).max()

    def solve(start):
        circle = jc.Equality(lambda x: radius(x) - 1)
        return jc.minimize(
            lambda x: jnp.sum((x - np.array([3, 4])) ** 2), start, constraints=circle
        )

    close(converged(solve(np.zeros(2))).x, [0.6, 0.8])
