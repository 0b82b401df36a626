"""The matrix-free route, and the sets for statistical models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxcon as jc
from benchmarks import large
from tests.support import ALL_SOLVERS, close, converged

RNG = np.random.default_rng(0)
SERIES = np.linspace(-1, 2, 15) + RNG.normal(size=15)
SAMPLES = RNG.normal(size=(40, 3)) @ RNG.normal(size=(3, 3))
COVARIANCE = SAMPLES.T @ SAMPLES / 40
FACES, LIMITS = RNG.normal(size=(20, 4)), RNG.uniform(0.5, 1.5, 20)
SOLVERS = pytest.mark.parametrize("name", ["default", "newton", "augmented"])


@SOLVERS
def test_isotonic_regression(name):
    solution = jc.least_squares(
        lambda x: x - SERIES, np.zeros(15), domain=jc.Ordered(lower=-0.5), solver=ALL_SOLVERS[name]
    )
    close(converged(solution).x, optimize.isotonic_regression(SERIES).x.clip(-0.5))


@SOLVERS
def test_leading_eigenvector_even_from_another_eigenvector(name):
    values, vectors = np.linalg.eigh(COVARIANCE)

    def solve(x0):
        return jc.maximize(
            lambda x: x @ COVARIANCE @ x, x0, domain=jc.Sphere(), solver=ALL_SOLVERS[name]
        )

    solution = converged(jax.vmap(solve)(np.vstack([vectors.T, [0, 0, -1], [0, 0, 0]])))
    close(np.abs(solution.x @ vectors[:, -1]), 1)
    close(solution.multipliers.domain, 2 * values[-1])


@SOLVERS
def test_covariance_by_maximum_likelihood(name):
    def deviance(sigma):
        return jnp.linalg.slogdet(sigma)[1] + jnp.trace(jnp.linalg.solve(sigma, COVARIANCE))

    solution = jc.minimize(
        deviance, np.eye(3), domain=jc.PositiveDefinite(), solver=ALL_SOLVERS[name]
    )
    close(converged(solution).x, COVARIANCE)


def semidefinite_part(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(0)) @ vectors.T


def nearest_correlation(matrix):
    """By alternating projections with Dykstra's correction."""
    point, correction = matrix, 0
    for _ in range(2000):
        projected = semidefinite_part(point - correction)
        correction = projected - (point - correction)
        point = projected - np.diag(np.diag(projected) - 1)
    return point


@pytest.mark.parametrize(
    ("region", "reference"),
    [(jc.Correlation(), nearest_correlation), (jc.PositiveDefinite(), semidefinite_part)],
    ids=["correlation", "covariance"],
)
def test_nearest_matrix_is_singular_and_found(region, reference):
    noise = (
        np.random.default_rng(1).uniform(-1, 1, (12, 5, 5))
        * np.linspace(0.5, 1.5, 12)[:, None, None]
    )
    targets = np.where(np.eye(5), 1, noise + noise.swapaxes(1, 2))
    solution = jax.lax.map(
        lambda t: jc.minimize(lambda x: jnp.sum((x - t) ** 2), np.eye(5), domain=region), targets
    )
    expected = np.array([reference(target) for target in targets])
    nullity = (np.linalg.eigvalsh(expected) < 1e-9).sum(1)
    assert {1, 2} <= set(nullity)
    close(solution.x, expected, 1e-5)
    assert (solution.success | ((nullity > 1) & (solution.status == jc.Status.STALLED))).all()


@pytest.mark.parametrize("name", ["default", "newton"])
def test_nonlinear_objective_on_a_polytope(name):
    def fun(x, xp=jnp):
        return xp.sum(xp.exp(x) - xp.array([6, 0.1, 3, 1]) * x)

    reference = optimize.minimize(
        fun,
        np.zeros(4),
        (np,),
        "SLSQP",
        "3-point",
        constraints=optimize.LinearConstraint(FACES, ub=LIMITS),
        tol=1e-14,
    )
    solution = jc.minimize(
        fun, np.ones(4), domain=jc.LinearInequality(FACES, upper=LIMITS), solver=ALL_SOLVERS[name]
    )
    close(converged(solution).x, reference.x)
    if "multipliers" in reference:  # SciPy 1.14 gives none.
        close(solution.multipliers.domain, -reference.multipliers, 1e-4)


def test_a_traced_polytope_may_be_empty_or_have_equal_sides():
    def solve(total):
        lower, upper = jnp.array([0, 0, total]), jnp.array([1, 1, total])
        return jc.minimize(
            lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
            [0, 0],
            domain=jc.LinearInequality([[1, 0], [0, 1], [1, 1]], lower, upper),
        )

    solution = jax.vmap(solve)(jnp.array([1.5, 3.0]))
    assert solution.status.tolist() == [0, jc.Status.INFEASIBLE]
    close(solution.x[0], [1, 0.5])


def test_the_default_goes_matrix_free_with_its_derivative():
    size = 50_000
    targets = large.targets(size)
    slope, solution = jax.jit(
        jax.grad(lambda r: (lambda s: (s.x.sum(), s))(large.budget(targets, r)), has_aux=True)
    )(0.2)
    close(converged(solution).x, large.budget_by_bisection(targets, 0.2))
    nudged = [large.budget_by_bisection(targets, 0.2 + h).sum() for h in (1e-7, -1e-7)]
    close(slope, (nudged[0] - nudged[1]) / 2e-7)


def test_an_obstacle_problem_matches_scipy():
    side = 45
    slope, solution = jax.jit(
        jax.grad(lambda w: (lambda s: (s.x.sum(), s))(large.obstacle(side, w)), has_aux=True)
    )(large.LOAD)
    close(converged(solution).x, large.obstacle_by_scipy(side).x.reshape(side, side), 1e-5)
    # Where the membrane is free, its change solves the Poisson equation for a unit load.
    line = 2 * np.eye(side) - np.eye(side, k=1) - np.eye(side, k=-1)
    free = np.ravel(solution.multipliers.domain == 0)
    laplacian = (np.kron(line, np.eye(side)) + np.kron(np.eye(side), line))[free][:, free]
    close(slope, -np.linalg.solve(laplacian, np.ones(free.sum())).sum() / (side + 1) ** 2)


def test_many_rows_and_a_large_simplex_need_no_matrix():
    series = np.sin(np.arange(210.0)) + np.arange(210) / 20
    rising = jc.least_squares(
        lambda x: x - series,
        np.zeros(210),
        constraints=jc.Ordered(),
        solver=jc.AugmentedLagrangian(),
    )
    close(converged(rising).x, optimize.isotonic_regression(series).x)
    targets = large.targets(8000)
    level = optimize.brentq(lambda t: (targets - t).clip(0).sum() - 100, -5, 5, xtol=1e-14)
    shares = jc.least_squares(lambda x: x - targets, np.ones(8000), domain=jc.Simplex(100))
    close(converged(shares).x, (targets - level).clip(0))
