"""Small problems of the kinds that trip optimizers up. The answers are from mathematics."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy

import jaxcon as jc
from tests.support import (
    ALL_SOLVERS,
    BOUND_SOLVERS,
    DOMAIN_SOLVERS,
    GENERAL_SOLVERS,
    close,
    converged,
    distance,
    sampled,
)

INF = np.inf
# Every case is solved as stated, and with its objective rescaled or offset.
SCALES, OFFSETS = np.array([1, 1e-8, 1e8, 1]), np.array([0, 0, 0, 1000.0])


class Case(NamedTuple):
    fun: Any
    x0: Any
    answers: Any  # the acceptable points, or a status
    domain: Any = None
    constraints: Any = ()
    multiplier: Any = None  # a function of the multipliers, and its right value
    tol: Any = None
    accuracy: float = 1e-6


def revenue(x):
    return -0.7 * (x[1:].sum() - 175000) * (x[0] ** 2 + 3 * x[0] + 3)


TOP = [1.5, 250000, 125000, 75000]
CASES = {
    "infeasible": Case(
        lambda x: x @ x,
        [1, 2],
        jc.Status.INFEASIBLE,
        jc.HalfLine(lower=[2, 0]),
        jc.Equality(lambda x: x.sum() - 1),
    ),
    "unbounded": Case(lambda x: -x, 1, jc.Status.UNBOUNDED, jc.HalfLine(lower=0)),
    "large units": Case(revenue, [0, 0, 0, 0], [TOP], jc.Interval([0.5, 45000, 10000, 5000], TOP)),
    "small gradient": Case(
        lambda x: -(0.05 * x[0] ** 0.64 + 0.4 * x[1] ** 0.36),
        [2500, 2500],
        [[3901.6915, 1098.3085]],
        jc.Interval(0, 5000),
        jc.Equality(lambda x: x.sum() - 5000),
    ),
    "progress below rounding": Case(
        lambda x: x**2 + jnp.exp(x), 0, [-0.35173371], tol=1e-10, accuracy=1e-8
    ),
    "saddle by symmetry": Case(
        lambda x: -x @ x,
        [2, 2],
        [[10, 0], [0, 10]],
        jc.Interval(0, 100),
        jc.Inequality(jnp.sum, upper=10),
    ),
    "start on a maximum": Case(lambda x: -(x**2), 0, [-1, 1], jc.Interval(-1, 1)),
    "start on a shallow saddle": Case(
        lambda x: x[1] ** 2 - 1e-3 * x[0] ** 2,
        [0, 0],
        [[-1, 0], [1, 0]],
        jc.Interval(-1, 1),
        accuracy=1e-4,
    ),
    "start on a bound": Case(
        lambda x: (x[0] - 0.3) ** 2 + x[1] ** 2,
        [0, 0.5],
        [[0.3, 0]],
        jc.Interval(0, 1),
        accuracy=1e-5,
    ),
    "start outside": Case(
        lambda x: (x - 1) ** 2, 10, [0], jc.HalfLine(upper=0), multiplier=(lambda m: m.domain, -2)
    ),
    "equal bounds": Case(
        lambda x: 0.4 * x[0] ** 2 + 0.6 * x[0] * x[1] + 0.85 * x[1] ** 2 - 5 * x[1],
        [0, 0],
        [[0, 50 / 17]],
        jc.Interval([0, None], [0, None]),
        multiplier=(lambda m: m.domain[:, 0], 30 / 17),
    ),
    "all fixed": Case(lambda x: x, 5, [4], jc.Interval(4, 4), multiplier=(lambda m: m.domain, 1)),
    "undefined outside": Case(
        lambda x: jnp.sum(x * jnp.log(x)), [1, 0, 0, 0, 0], [[0.2] * 5], jc.Simplex()
    ),
    "huge box": Case(lambda x: (x - 2) ** 2, 1.5, [2], jc.Interval(1e-15, 1e9)),
    "infinite row": Case(
        lambda x: 4 * x[0] ** 2 + 2 * x[0] * x[1] + 5 * x[1] ** 2 + 1.5 * x[0] - 2 * x[1],
        [0, 0],
        [[0.7625, 0.475]],
        jc.Interval(0, [20, INF]),
        jc.LinearInequality([[-1, 2], [2, 1], [0, 1]], [-INF, 2, -INF], [6, INF, INF]),
        multiplier=(lambda m: m.constraints[0][:, 1], 4.275),
    ),
    "no rows": Case(
        lambda x: 2.5 * x[0] ** 2 - 5 * x[0],
        [0],
        [[1]],
        jc.LinearEquality(np.zeros((0, 1)), np.zeros(0)),
        jc.LinearInequality(np.zeros((0, 1)), upper=np.zeros(0)),
    ),
    "redundant rows": Case(
        distance,
        [3, 3],
        [[0, 1]],
        constraints=[
            jc.Equality(lambda x: jnp.array([x.sum() - 1, x.sum() - 1, 0.0])),
            jc.LinearEquality([[2, 2], [0, 0]], [2, 0]),
        ],
    ),
    "weakly active": Case(
        lambda x: x @ x / 2,
        [0, 0],
        [[0.5, 0.5]],
        constraints=[
            jc.Equality(lambda x: x.sum() - 1),
            jc.Inequality(lambda x: x[0] - 2 * x[1], upper=-0.5),
        ],
        accuracy=1e-4,
    ),
    "constraint flat at the start": Case(
        distance, [0, 0], [np.array([1, 2]) / 5**0.5], constraints=jc.Equality(lambda x: x @ x - 1)
    ),
    "steep start": Case(lambda x: x**2 + jnp.exp(x), 50, [-0.35173371]),
}


def accepts(name, case):
    if case.constraints != ():
        return name in GENERAL_SOLVERS
    return name not in BOUND_SOLVERS or not isinstance(case.domain, jc.Simplex)


def solve_all_scalings(case, solver):
    def solve(scale, offset):
        return jc.minimize(
            lambda x: scale * case.fun(x) + offset,
            case.x0,
            domain=case.domain,
            constraints=case.constraints,
            solver=solver,
            tol=case.tol,
        )

    return jax.lax.map(lambda pair: solve(*pair), (SCALES, OFFSETS))


SCALAR = [case for case in CASES.values() if np.ndim(case.x0) == 0]


@partial(jax.jit, static_argnums=0)
def solve_scalar_case(solver, number, x0, lower, upper, tol):
    """The cases in one variable share a compilation."""
    fun = partial(jax.lax.switch, number, [case.fun for case in SCALAR])
    return solve_all_scalings(Case(fun, x0, None, jc.Interval(lower, upper), tol=tol), solver)


def solve_case(case, solver):
    if solver is None or np.ndim(case.x0):
        return solve_all_scalings(case, solver)
    lower, upper = (case.domain or jc.Real()).bounds(None)
    numbers = case.x0, -INF if lower is None else lower, INF if upper is None else upper
    return solve_scalar_case(
        solver, [c.fun for c in SCALAR].index(case.fun), *np.array([*numbers, case.tol or 1e-8])
    )


@pytest.mark.parametrize(
    ("title", "name"),
    sampled(
        [(title, name) for name in ALL_SOLVERS for title in CASES if accepts(name, CASES[title])],
        lambda title, name: (
            name == ("interior" if CASES[title].constraints else "default")
            or (title in ("infeasible", "saddle by symmetry") and name in ("log", "augmented"))
            or not np.ndim(CASES[title].x0)
            or (title, name) == ("undefined outside", "newton")
        ),
    ),
)
def test_hard_case(title, name):
    case, solver = CASES[title], ALL_SOLVERS[name]
    solution = solve_case(case, solver)
    assert np.isfinite(solution.x).all()
    if isinstance(case.answers, jc.Status):
        assert not solution.success.any()
        assert isinstance(solver, jc.Optax) or (solution.status == case.answers).all(), solution
        return
    if not isinstance(solver, jc.Optax):  # A first-order solver may run out of steps.
        converged(solution)
    solved = np.asarray(solution.success)
    for x in solution.x[solved]:
        close(
            x,
            min(case.answers, key=lambda answer: np.abs(x - np.asarray(answer)).max()),
            case.accuracy,
        )
    if case.multiplier:
        pick, expected = case.multiplier
        close((pick(solution.multipliers) / SCALES)[solved], expected)


@pytest.mark.parametrize("via", ["sigmoid", "cosine", "quadratic"])
@pytest.mark.parametrize("name", DOMAIN_SOLVERS)
def test_start_on_a_bound_with_every_map(name, via):
    case = CASES["start on a bound"]
    solution = jc.minimize(
        case.fun, case.x0, domain=jc.Interval(0, 1, via), solver=ALL_SOLVERS[name]
    )
    close(converged(solution).x, [0.3, 0], 1e-5)


def test_maximize_in_large_units():
    case = CASES["large units"]
    solution = converged(jc.maximize(lambda x: -revenue(x), case.x0, domain=case.domain))
    close(solution.fun, 1_876_875, 1e-12)
    close(solution.multipliers.domain, [0.7 * 275000 * 6, *[0.7 * 9.75] * 3])


@pytest.mark.parametrize("name", ["default", "newton", "interior", "augmented"])
def test_nan_trial_points_and_infinite_slopes_are_backed_away_from(name):
    def fun(x):  # The first entry has no bound to keep it positive.
        return x[0] - jnp.log(x[0]) + 10 * x[1] - jnp.sqrt(x[1]) + xlogy(x[2], x[2]) + 5 * x[2]

    solution = jc.minimize(
        fun, [30, 4, 3], domain=jc.HalfLine(lower=[-INF, 0, 0]), solver=ALL_SOLVERS[name]
    )
    close(converged(solution).x, [1, 1 / 400, np.exp(-6)])


@pytest.mark.parametrize("name", ["default", "interior", "augmented"])
def test_a_flat_minimum_and_a_singular_hessian(name):
    solution = jc.minimize(
        lambda x: (x[0] - 1) ** 4 + (x[1] + x[2]) ** 2,
        [3, 1, 2, 7],
        domain=jc.Interval(-10, 10),
        solver=ALL_SOLVERS[name],
    )
    assert converged(solution).fun < 1e-12


def test_an_objective_undefined_until_the_constraints_hold():
    solution = jc.minimize(
        lambda x: x - jnp.log(x - 2), 0, constraints=jc.Inequality(lambda x: x - 2.5)
    )
    close(converged(solution).x, 3)


@pytest.mark.parametrize(
    ("x0", "lower", "upper"),
    [
        ([1, 1], [0, None], 3),
        (np.array([1, 1]), np.array([0, -INF]), (3, INF)),
        (jnp.ones(2, int), jnp.array([0, -9]), None),
        (np.ones(2, np.float32), np.zeros(()), np.array([3.0, 3.0])),
    ],
)
def test_input_as_typed(x0, lower, upper):
    solution = jc.minimize(
        lambda x, t: jnp.sum((x - t) ** 2),
        x0,
        (np.array([-1.0, 2.0]),),
        domain=jc.Interval(lower, upper),
    )
    close(converged(solution).x, [0, 2], 1e-5)
    expected = np.float32 if np.asarray(x0).dtype == np.float32 else np.float64
    assert {solution.x.dtype, solution.fun.dtype, solution.multipliers.domain.dtype} == {
        np.dtype(expected)
    }


@pytest.mark.parametrize("name", ALL_SOLVERS)
def test_float32_stays_float32_under_strict_promotion(name):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):

        def solve(target):
            return jc.minimize(
                lambda x: jnp.sum((x - target) ** 2),
                jnp.zeros(2, "float32"),
                domain=jc.Interval(-1, 1),
                solver=ALL_SOLVERS[name],
            )

        solution, change = jax.jvp(
            solve, (jnp.array([0.5, 2], "float32"),), (jnp.ones(2, "float32"),)
        )
    assert solution.x.dtype == np.float32
    close(converged(solution).x, [0.5, 1], 1e-4)
    close(change.x, [1, 0], 1e-4)
