"""A quick part of the CUTEst benchmark, and changes of form that must not change an answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from benchmarks import cutest
from benchmarks.cutest_problems import load
from tests.support import close, converged, sampled

QUICK = ["BT8", "HS55", "HS106"]
MORE = ["DEGENLPB", "HS27", "HS38", "HS54", "HS61", "HS116", "LSNNODOC", "PALMER2B", "TENBARS3"]


@pytest.mark.parametrize("name", sampled(zip(QUICK + MORE), lambda name: name in QUICK))
def test_reaches_the_best_known_objective(name):
    result = cutest.run(name)
    assert result.is_best and not result.is_false, result


@pytest.mark.slow
@pytest.mark.parametrize("name", ["PALMER2", "PALMER7E", "PALMER8E"])
def test_polishing_along_a_flat_valley_ends_on_its_floor(name):
    case = load(name)
    values = cutest.derivatives(case)
    start = cutest.perturbed(case.start, 1) if name == "PALMER2" else converged(case.solve()).x
    solution = converged(case.solve(start))
    assert not cutest.judge(name, case, solution, values(solution.x)).is_false


@pytest.mark.parametrize("route", ["native", "xla"])
def test_an_answer_at_a_cusp_has_no_multipliers_but_is_reached(route):
    """The routes round differently, which must not let a step trade the objective for nothing."""
    starts = np.random.default_rng(0).uniform(0, 1.5, (100, 2))
    with jc.backend(route):
        solutions = jax.lax.map(load("HS13").solve, starts)
    close(solutions.x[:, 0], 1, 1e-2)
    # No multipliers exist there, so some starts stall beside it.
    assert solutions.success.mean() >= 0.75
    close(solutions.x[solutions.success, 0], 1, 2e-3)


def test_the_independent_check_rejects_a_feasible_point_that_is_not_optimal():
    case = load("HS21")
    values = cutest.derivatives(case)
    assert cutest.independent_check(case, np.array([2.0, 0]), values(np.array([2.0, 0])))[1] < 1e-12
    assert cutest.independent_check(case, np.array([3.0, 0]), values(np.array([3.0, 0])))[1] > 1e-2


@pytest.mark.parametrize(
    "name", sampled(zip(["HS14", "HS71", "HS73", "HS114"]), lambda name: name == "HS71")
)
def test_scaling_permuting_and_repeating_leave_the_answer(name):
    case, rng = load(name), np.random.default_rng(0)
    orders = np.array([rng.permutation(case.start.size) for _ in range(12)])
    scales = 10 ** rng.uniform(-6, 6, (12, 3))

    def solve(order, scale):
        back = jnp.argsort(order)
        start, lower, upper = (
            jnp.asarray(part)[order] for part in (case.start, case.lower, case.upper)
        )
        rows = [
            jc.Equality(lambda x: scale[1] * case.equality(x[back])),
            jc.Inequality(lambda x: scale[2] * case.inequality(x[back])),
        ]
        found = jc.minimize(
            lambda x: scale[0] * case.objective(x[back]),
            start,
            domain=jc.Interval(lower, upper),
            constraints=rows * 2,
        )
        return found, found.x[back]

    solutions, answers = jax.jit(lambda: jax.lax.map(lambda pair: solve(*pair), (orders, scales)))()
    converged(solutions)
    close(answers, np.tile(converged(case.solve()).x, (12, 1)))
