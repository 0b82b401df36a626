"""Variational inequalities and complementary pairs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from tests.support import central_difference, close, converged, sampled

COSTS, POSITIVE = np.array([1.0, 2, 6]), jc.HalfLine(lower=0)


def losses(q, demand):
    return COSTS - demand + q.sum() + q


def cournot(demand):
    """Only the firms whose costs are below the price produce."""
    for count in (3, 2, 1, 0):
        price = (demand + COSTS[:count].sum()) / (count + 1)
        if not count or price > COSTS[count - 1]:
            return np.maximum(price - COSTS, 0), (price > COSTS) / (count + 1)


def test_firms_with_capacities():
    def solve(demand):
        return jc.equilibrium(losses, jnp.zeros(3), (demand,), domain=jc.Interval(0, 3))

    solution, change = jax.jvp(solve, (10.0,), (1.0,))
    close([converged(solution).x, change.x], [[3, 2.5, 0], [0, 0.5, 0]])
    assert solution.fun <= solution.tol


@pytest.mark.parametrize(
    ("matrix", "offset", "start", "expected"),
    [
        ([[11, 0, 10], [0, 11, 10], [10, 10, 21]], [50, 50, 10], [6, 0, 0], 2),
        ([[0, 1, -1], [-1, 0, 1], [1, -1, 0]], 0, [0.8, 0.1, 0.1], 1 / 3),
    ],
)
@pytest.mark.parametrize("solver", [None, jc.InteriorPoint()])
def test_flows_and_a_pure_rotation_on_a_simplex(matrix, offset, start, expected, solver):
    def fun(x):
        return np.array(matrix, float) @ x + np.array(offset, float)

    close(
        converged(jc.equilibrium(fun, start, domain=jc.Simplex(sum(start)), solver=solver)).x,
        expected,
    )


@pytest.mark.parametrize("solver", [None, jc.InteriorPoint()])
def test_kojima_and_shindo(solver):
    def fun(x):
        a, b, c, d = x
        return [
            3 * a * a + 2 * a * b + 2 * b * b + c + 3 * d - 6,
            2 * a * a + a + b * b + 10 * c + 2 * d - 2,
            3 * a * a + a * b + 2 * b * b + 2 * c + 9 * d - 9,
            a * a + 3 * b * b + 2 * c + 3 * d - 3,
        ]

    x = converged(jc.equilibrium(fun, jnp.zeros(4), domain=POSITIVE, solver=solver)).x
    close(x, [1, 0, 3, 0] if x[2] > 1 else [6**0.5 / 2, 0, 0, 0.5], 1e-4)


def test_a_trap_for_merit_functions_and_a_problem_with_no_solution():
    def solve(a, b):
        return jc.equilibrium(lambda x: a * (x - 1) ** 2 - b, 0.0, domain=POSITIVE)

    found = jax.vmap(solve)(np.array([1.0, 0, -1, np.nan]), np.array([1.01, 1, 1, 1]))
    assert found.success.tolist() == [True, False, False, False]
    close(found.x[0], 1 + 1.01**0.5)


@pytest.mark.parametrize("dtype", sampled(zip([np.float64, np.float32]), lambda t: t is np.float64))
def test_a_marginal_profit_that_only_fades_is_no_equilibrium(dtype):
    """With a demand of `exp(-p)` and a cost of 1, the best price is 2, or a lower cap."""

    def solve(start, cap):
        def losses(p):
            return jnp.stack([p[0] ** 3 - 1, (p[1] - 2) * jnp.exp(-p[1])])

        return jc.equilibrium(losses, start * jnp.ones(2, dtype), domain=jc.Interval(0, cap))

    starts, caps = np.meshgrid([0.5, 1.5, 3.001, 4, 10, 50, 900], [1.5, 60, 1000, np.inf])
    found = jax.vmap(solve)(starts.ravel().astype(dtype), caps.ravel().astype(dtype))
    assert found.success[starts.ravel() < 2].all()
    close(found.x[found.success, 1], np.minimum(2, caps.ravel())[found.success], 1e-3)


@pytest.mark.parametrize(
    ("second", "constraints", "is_answer"),
    sampled(
        [
            (lambda p: 0 * p[1], (), True),
            (lambda p: (p[1] - 2) ** 3, (), True),
            (lambda p: -jax.nn.relu(2 - p[1]), (), True),
            (lambda p: -jnp.exp(-jnp.abs(p[1])), (), False),
            (lambda p: -jnp.exp(-p[1]), jc.Equality(lambda p: p[1] - p[2]), False),
        ],
        lambda *row: not row[2],
    ),
    ids=["unused", "flat", "level beyond a kink", "fades beyond a kink", "fades along a row"],
)
def test_an_entry_with_no_slope(second, constraints, is_answer):
    def fun(p):
        return jnp.stack([p[0] - 3, second(p), 0])

    capped = jc.Interval(0, [2, np.inf, np.inf])
    found = jc.equilibrium(fun, jnp.ones(3), domain=capped, constraints=constraints)
    assert found.success == is_answer
    if is_answer:
        close([found.x[0], second(found.x)], [2, 0])


def test_an_unused_variable_costs_no_answer():
    """From this start, only full steps get past the cubic's local minimum."""
    found = jc.equilibrium(lambda x: jnp.stack([x[0] ** 3 - 2 * x[0] + 2, 0]), [0.6, 2.9])
    close(converged(found).x[0], np.roots([1, 0, -2, 2]).real.min())


def test_both_modes_through_a_jacobian_that_is_not_symmetric():
    matrix = np.array([[1.0, 3, 0], [-2, 1, 1], [0.5, -2, 2]])

    def solve(p):
        disk = jc.Inequality(lambda x: p[3] - x @ x)
        return jc.equilibrium(lambda x: matrix @ x + x**3 - p[:3], jnp.zeros(3), constraints=disk).x

    point = np.array([3.0, -2, 4, 0.7])
    expected = central_difference(jax.jit(solve), point)
    close([jax.jit(mode(solve))(point) for mode in (jax.jacfwd, jax.jacrev)], [expected] * 2)


@pytest.mark.parametrize("route", ["native", pytest.param("xla", marks=pytest.mark.slow)])
def test_a_sparse_problem_with_drift(route):
    rng = np.random.default_rng(0)
    answer = np.maximum(rng.normal(size=300), 0)

    def operator(u):
        padded = jnp.pad(u, 1)
        return 2.1 * u - 1.9 * padded[:-2] - 0.1 * padded[2:]

    def solve(load):
        return jc.equilibrium(lambda u: operator(u) - load, jnp.zeros(300), domain=POSITIVE).x

    load, free = operator(answer) - (answer == 0), np.ix_(answer > 0, answer > 0)
    with jc.backend(route):
        x, pull = jax.vjp(solve, load)
        slopes = pull(answer)[0]
    close(x, answer)
    close(slopes[answer > 0], np.linalg.solve(jax.jacfwd(operator)(x)[free].T, answer[answer > 0]))


def test_a_value_of_the_wrong_shape_names_both():
    with pytest.raises(ValueError, match=r"\(3,\).*\(2,\)"):
        jc.equilibrium(lambda x: x[:2], jnp.zeros(3))


def test_a_corner_that_looks_stationary():
    def solve(target, bend):
        pair = jc.Complementary(lambda z: (z[0], z[1]))

        def fun(z):
            return (z[0] - target[0]) ** 2 + bend * (z[1] - target[1]) ** 2

        return jc.minimize(fun, jnp.zeros(2), domain=jc.Interval(-5, 5), constraints=pair)

    targets, bends = np.array([[1.0, 1], [-1, 2], [-1, -1], [0, 0]]), np.array([1.0, 1, 1, -1])
    slopes, found = jax.vmap(jax.jacrev(lambda *p: ((s := solve(*p)).x, s), has_aux=True))(
        targets, bends
    )
    close(np.sort(converged(found).x), [[0, 1], [0, 2], [0, 0], [0, 5]], 1e-5)
    close(slopes[:3], [np.diag(np.round(found.x[0])), np.diag([0, 1]), np.zeros((2, 2))])


def test_a_corner_that_is_left_for_a_gain_too_small_to_resolve():
    """From far off the search meets the corner first. The answer is `(gap, 0, 0)`."""

    def solve(gap, start):
        def fun(z):
            return (z[0] - gap) ** 2 + (z[1] + 1) ** 2 + z[2] ** 2 + 30 * jnp.tanh(abs(z[2]) / 3)

        return jc.minimize(fun, start, constraints=jc.Complementary(lambda z: (z[0], z[1])))

    rng = np.random.default_rng(0)
    gaps, starts = 10 ** rng.uniform(-2, -0.5, 64), rng.uniform(1, 20, (64, 3))
    found = jax.vmap(solve)(gaps.astype(np.float32), starts.astype(np.float32))
    assert found.success.mean() > 0.9
    close(found.x[found.success, 0], gaps[found.success], 5e-3)


def test_branches_that_no_one_set_of_multipliers_rules_out():
    """Scholtes's example: zero is the answer on both branches, each with a negative multiplier."""

    def solve(lower):
        rows = jc.Inequality(lambda z: 4 * z[:2] - z[2]), jc.Complementary(lambda z: (z[0], z[1]))
        start, above = jnp.array([0, 1, 0.0]), jc.HalfLine(lower)
        return jc.minimize(lambda z: z[0] + z[1] - z[2], start, domain=above, constraints=rows)

    found = jax.vmap(solve)(np.array([-1.0, 1]))
    assert found.status.tolist() == [jc.Status.CONVERGED, jc.Status.INFEASIBLE]
    close(found.x[0], 0)


@pytest.mark.parametrize(
    "constraints",
    [
        jc.Complementary(lambda q, demand: (q, losses(q, demand))),
        [jc.Inequality(losses), jc.Equality(lambda q, demand: q * losses(q, demand))],
    ],
)
def test_the_firms_as_constraints(constraints):
    def solve(demand):
        start = jnp.zeros(3)
        return jc.minimize(
            lambda *_: 0.0, start, (demand,), domain=POSITIVE, constraints=constraints
        )

    demands = np.random.default_rng(0).uniform(0, 30, 300)
    found, change = jax.jit(jax.vmap(lambda d: jax.jvp(solve, (d,), (1.0,))))(demands)
    close(np.stack([converged(found).x, change.x], 1), list(map(cournot, demands)), 1e-5)
