"""Whole numbers, against enumeration and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from benchmarks.planted_integers import FAMILIES, draw
from tests.support import close, converged, sampled

Status = jc.Status
QUICK = {("linear", "float64"), ("far from zero", "float32"), ("ellipsoid", "float32")}


@pytest.mark.parametrize(
    ("family", "dtype"),
    sampled(itertools.product(FAMILIES, ["float64", "float32"]), lambda *case: case in QUICK),
)
def test_convex_problems_agree_with_enumeration(family, dtype):
    found, is_right, _ = FAMILIES[family].outcomes(draw(1, 100), dtype)
    assert is_right.all(), found


@pytest.mark.parametrize(("family",), sampled([("lattice",), ("smooth",)], lambda _: False))
def test_the_xla_route_agrees_with_enumeration(family):
    with jc.backend("xla"):
        assert FAMILIES[family].outcomes(draw(2, 20))[1].all()


def machines(demand, capacity, **options):
    """Each costs one, and the shortfall is paid by its square. The count is at most `capacity`."""

    def room(x):
        return 2 * x["count"] - x["made"], capacity - x["count"]

    return jc.minimize(
        lambda x: x["count"] + (demand - x["made"]) ** 2 + (x["spare"] - demand * x["count"]) ** 2,
        {"count": 0.0, "made": 0.0, "spare": 0.0},
        domain={"count": jc.Integer(0), "made": None, "spare": None},
        constraints=jc.Inequality(room),
        **options,
    )


@pytest.mark.parametrize(("solver",), sampled([(None,), (jc.InteriorPoint(),)], lambda s: not s))
def test_derivatives_hold_the_integers_fixed(solver):
    def answer(data):
        found = machines(*data, solver=solver)
        return jnp.stack([found.fun, *found.x.values()]), found

    data = np.array([[4.5, 9], [5.5, 9], [9, 3], [np.nan, 3]])
    slopes, found = jax.jit(jax.vmap(jax.jacrev(answer, has_aux=True)))(data)
    assert found.status.tolist() == [Status.CONVERGED] * 3 + [Status.NONFINITE]
    assert found.x["count"][:3].tolist() == [2, 3, 3]
    close(slopes[:, :, 0], [[1, 0, 0, 2], [0, 0, 1, 3], [6, 0, 0, 3], [0, 0, 0, 0]])
    # The third problem is at its capacity, but a little more would buy no machine.
    close(slopes[:, :, 1], 0)


def knapsack(**options):
    rng = np.random.default_rng(0)
    weights = rng.uniform(1, 2, 12)
    worth = weights + rng.uniform(0, 0.1, 12)
    every = np.array([*itertools.product([0, 1], repeat=12)])
    fits = jc.Inequality(lambda z: 8.3 - weights @ z)
    found = jc.maximize(
        lambda z: worth @ z, jnp.ones(12), domain=jc.Integer(0, 1), constraints=fits, **options
    )
    assert np.all(found.x % 1 == 0) and np.isclose(found.fun, worth @ found.x)
    return found, (every @ worth)[every @ weights <= 8.3].max()


def test_a_search_that_is_cut_short_gives_its_incumbent_and_a_warm_start_keeps_that():
    early, best = knapsack(max_steps=25)
    assert early.status == Status.MAX_STEPS and early.steps == 25
    assert early.violations[0] == 0 and 0.8 * best < early.fun < best
    assert knapsack(max_steps=1, warm_start=early)[0].fun >= early.fun


def test_a_history_has_a_row_for_each_node():
    found, best = knapsack(history=True, max_steps=3000)
    close(converged(found).fun, best)
    values = np.asarray(found.history.fun)
    assert np.isfinite(values[0]) and np.isnan(values[found.steps + 1 :]).all()
    close(values[found.steps], best)


def test_bad_bounds_cost_only_their_own_problem():
    def nearest(bounds):
        return jc.minimize(lambda z: (z + 0.3) ** 2, 7.0, domain=jc.Integer(*bounds))

    bounds = [[0.2, 0.8], [3, 1], [np.nan, 1], [1.5, np.inf], [-np.inf, np.inf], [-4.5, -3.5]]
    found = jax.vmap(nearest)(np.array(bounds))
    assert found.status.tolist() == [Status.INFEASIBLE, *[Status.INVALID_INPUT] * 2, 0, 0, 0]
    assert found.x[3:].tolist() == [2, 0, -4] and not np.signbit(found.x[4])


def test_what_cannot_take_integers_says_so():
    whole = jc.Integer(0, 3)
    with pytest.raises(ValueError, match="no whole number"):
        jc.Integer([0, 0.2], [1, 0.8])
    with pytest.raises(ValueError, match="belongs in `domain`"):
        jc.minimize(jnp.sum, jnp.zeros(2), constraints=whole)
    with pytest.raises(ValueError, match="takes no Integer"):
        jc.minimize(jnp.sum, jnp.zeros(2), domain=whole, solver=jc.Newton())
    with pytest.raises(ValueError, match="takes no Integer"):
        jc.equilibrium(jnp.sin, jnp.zeros(2), domain=whole)
    assert whole.contains(jnp.array([2, 2.5, 4])).tolist() == [True, False, False]


def test_unbounded_needs_a_whole_point_that_follows_the_fall():
    def falling(gap):
        apart = jc.Inequality(lambda z: 2 * z[0] - 2 * z[1] - gap, -0.5, 0.5)
        options = {"domain": jc.Integer(0), "constraints": apart, "max_steps": 30}
        return jc.minimize(lambda z: -z.sum(), jnp.zeros(2), **options)

    even, odd = jax.vmap(falling)(jnp.array([2.0, 1.0])).status
    assert even == Status.UNBOUNDED and odd not in (Status.UNBOUNDED, Status.CONVERGED)


def test_a_conflict_that_is_only_local_does_not_end_the_search():
    """At the start every slope of the product is zero."""

    def factors(product):
        return jc.minimize(
            lambda z: jnp.sum(z**2),
            jnp.zeros(2),
            domain=jc.Integer(-12, 12),
            constraints=jc.Equality(lambda z: z[0] * z[1] - product),
        )

    found = jax.vmap(factors)(jnp.array([77.0, 35.0, 13.0]))
    assert found.status.tolist() == [0, 0, Status.INFEASIBLE]
    assert found.fun[:2].tolist() == [7**2 + 11**2, 5**2 + 7**2]
    assert "No whole numbers" in found[2].message


def test_a_whole_root():
    found = jc.root(lambda z: z**3 + z - jnp.array([30.0, -10]), jnp.zeros(2), domain=jc.Integer())
    assert converged(found).x.tolist() == [3, -2]


def test_the_check_and_the_covariance_hold_the_integers_fixed():
    def cost(x):
        return (x[0] - 1.3) ** 2 + 2 * (x[1] - x[0]) ** 2

    domain = jc.Integer(0, 5), None
    found = converged(jc.minimize(cost, (0.0, 0.0), domain=domain))
    checked = [jc.check_kkt(cost, x, domain=domain).satisfied for x in (found.x, (1.3, 1.3))]
    assert checked == [True, False]
    close(jc.covariance(cost, found, domain=domain), [[0, 0], [0, 1 / 4]])
    with pytest.raises(TypeError, match="No smooth map"):
        domain[0].forward(0.0)


def test_a_big_m_prunes_no_better_choice():
    """Each customer is served by the cheapest of the plants that are open."""
    rng, choices = np.random.default_rng(2), np.array(list(itertools.product([0, 1], repeat=4)))[1:]
    rents, fares = rng.integers(5, 40, (300, 4)) * 1.0, rng.integers(1, 60, (300, 4, 3)) * 1.0

    def solve(rent, fare):
        return jc.minimize(
            lambda x: rent @ x[0] + (fare * x[1]).sum(),
            (jnp.zeros(4), jnp.zeros((4, 3))),
            domain=(jc.Integer(0, 1), jc.HalfLine(lower=0)),
            constraints=[
                jc.Inequality(lambda x: 1e6 * x[0] - x[1].sum(1)),
                jc.Equality(lambda x: x[1].sum(0) - 1),
            ],
        )

    found = jax.jit(jax.vmap(solve))(rents, fares)
    served = np.where(choices[:, :, None], fares[:, None], np.inf).min(2).sum(2)
    converged(found)
    close(found.fun, (rents @ choices.T + served).min(1))


def test_an_infinite_slope_at_a_choice_is_no_failure_and_nan_data_are_no_conflict():
    def solve(worths):
        budget = jc.Inequality(lambda x: 2 - x.sum())
        return jc.maximize(
            lambda x: worths @ jnp.sqrt(x), jnp.ones(2), domain=jc.Integer(0, 5), constraints=budget
        )

    found = jax.vmap(solve)(np.array([[1, 0.3], [np.nan, 1]]))
    assert found.status.tolist() == [jc.Status.CONVERGED, jc.Status.NONFINITE]
    assert found.x[0].tolist() == [2, 0]
