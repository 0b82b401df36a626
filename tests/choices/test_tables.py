"""Interpolated tables, whose answers lie in cells, on edges, on nodes and on bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.interpolate import RegularGridInterpolator
from jax.scipy.ndimage import map_coordinates

import jaxcon as jc
from jaxcon.driver.searches import regions
from jaxcon.staging.stages import Loop
from tests.support import close, converged, sampled

NODES = np.linspace(-2, 2, 9)
READERS = {
    "interp": lambda table, x: jnp.interp(x[0], NODES, table),
    "grid": lambda table, x: RegularGridInterpolator((NODES,) * x.size, table)(x[None])[0],
    "coordinates": lambda table, x: map_coordinates(table, list(2 * x + 4), 1, "nearest"),
}
CASES = [
    ("interp", 1, "float64"),
    ("grid", 2, "float32"),
    ("coordinates", 3, "float64"),
    ("grid", 4, "float64"),
]


@pytest.fixture
def walk_alone(monkeypatch):
    """What the walk leaves open is STALLED."""

    def given_up(program, settings, start, regions):
        def result():
            blank = regions.widened(program.arguments[0], _blank(program, settings, start.x), 1e-8)
            return blank._replace(status=jnp.int32(jc.Status.STALLED))

        return Loop.of_no_steps(result)

    _blank = regions.loop.blank_outcome
    monkeypatch.setattr(regions, "_all_at_once", given_up)


def shrunk(goals):
    """The minimum of `(x - goal)²` plus the interpolant of `x²`, within the nodes."""
    free = goals[..., None] - (NODES[:-1] + NODES[1:]) / 2
    points = np.clip(free, NODES[:-1], NODES[1:])
    best = np.argmin((points - goals[..., None]) ** 2 + np.interp(points, NODES, NODES**2), -1)
    x, free = (np.take_along_axis(a, best[..., None], -1)[..., 0] for a in (points, free))
    return x, 1.0 * (x == free)


@pytest.mark.usefixtures("walk_alone")
@pytest.mark.parametrize(("reader", "size", "dtype"), sampled(CASES, lambda _, n, __: n < 4))
def test_a_sum_of_squares_is_shrunk_to_its_nodes(reader, size, dtype):
    table = sum(np.meshgrid(*[NODES**2] * size)).astype(dtype)
    goals, starts = np.random.default_rng(0).uniform(-5, 5, (2, 200, size)).astype(dtype)

    def solve(goal, start):
        def cost(x):
            return jnp.sum((x - goal) ** 2) + READERS[reader](table, x)

        found = jc.minimize(cost, start, domain=jc.Interval(-2, 2))
        return found.x.sum(), found

    slopes, found = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(goals, starts)
    x, expected = shrunk(goals)
    close([converged(found).x, slopes], [x, expected], 1e-4 if dtype == "float32" else 1e-7)
    assert "walk" in jc.routes(solve, goals[0], starts[0])[0].reason


def household(table, wealth):
    nodes = np.linspace(0, 4, len(table))

    def value(x):
        later = RegularGridInterpolator((nodes, nodes), table, fill_value=None)(x[None, 1:])[0]
        return jnp.log(x[0]) + 0.95 * later

    return jc.maximize(
        value,
        wealth * jnp.array([0.4, 0.1, 0.5]),
        domain=jc.Interval(jnp.array([1e-3, 0, 0]), jnp.array([jnp.inf, 4, 4])),
        constraints=jc.Equality(lambda x: x.sum() - wealth),
    )


def concave_table(size):
    nodes = np.linspace(0, 4, size)
    return np.log1p(nodes)[:, None] + np.log1p(0.2 * nodes)


@pytest.mark.usefixtures("walk_alone")
def test_a_failure_spoils_no_shared_table_and_no_problem_gets_a_copy():
    """A value's gradient in the table is its interpolation weights, and in wealth `1 / c`."""
    table, wealth = concave_table(41), np.r_[np.linspace(0.2, 12, 299), np.nan]

    def total(table, wealth):
        found = jax.vmap(household, (None, 0))(table, wealth)
        return jnp.where(found.success, found.fun, 0).sum(), found

    compiled = jax.jit(jax.grad(total, (0, 1), has_aux=True)).lower(table, wealth).compile()
    (in_table, in_wealth), found = compiled(table, wealth)
    x, nodes = converged(found[:-1]).x, np.linspace(0, 4, 41)
    first, second = (np.maximum(1 - 10 * abs(x[:, k, None] - nodes), 0) for k in (1, 2))
    close(in_table, 0.95 * first.T @ second)
    close(in_wealth, np.r_[1 / x[:, 0], 0])
    assert compiled.memory_analysis().temp_size_in_bytes < wealth.size * table.nbytes / 4


def test_a_jump_between_cells_is_no_answer():
    """The objective falls toward 1 from the left, and then drops to a slope that goes on to 2.5."""

    def cost(x):
        return (x - 2.5) ** 2 + jnp.array([3.0, 0, 0, 9])[jnp.floor(x).astype(int)]

    found = jax.vmap(lambda x: jc.minimize(cost, x, domain=jc.Interval(0, 3.5)))(
        jnp.array([0.2, 1])
    )
    close(converged(found).x, 2.5)


def spent(weights, budgets, *other_rows):
    """Solutions and true values: each step of an asset has a worth, and the best are bought."""
    size, utility = weights.shape[1], np.log1p(np.arange(5.0))

    def solve(weight, budget):
        table = sum(jnp.meshgrid(*(weight[:, None] * utility), indexing="ij"))
        return jc.maximize(
            lambda x: map_coordinates(table, list(x), 1, "nearest"),
            jnp.full(size, 0.3),
            domain=jc.Interval(0, 4),
            constraints=[jc.Inequality(lambda x: budget - x.sum()), *other_rows],
        )

    worths = -np.sort(-(weights[..., None] * np.diff(utility)).reshape(len(weights), -1))
    values = (worths * np.clip(budgets[:, None] - np.arange(4 * size), 0, 1)).sum(1)
    return jax.jit(jax.vmap(solve))(weights, budgets), values


@pytest.mark.usefixtures("walk_alone")
def test_a_budget_may_pass_through_nodes():
    rng = np.random.default_rng(0)
    found, values = spent(rng.uniform(0.5, 2, (200, 3)), rng.integers(2, 24, 200) / 2)
    close(converged(found).fun, values)


@pytest.mark.usefixtures("walk_alone")
@pytest.mark.parametrize(
    "rows", [(), (jc.Inequality(lambda x: 100 - x @ x),)], ids=["alone", "ball"]
)
def test_a_lengthened_step_keeps_to_a_linear_budget(rows):
    """The poorest asset sets the multiplier, so overspending on the other two looks like a gain."""
    found, values = spent(np.array([[0.516, 1.97, 1.985]]), np.array([5.5]), *rows)
    close(converged(found).fun, values)


@pytest.mark.usefixtures("walk_alone")
def test_rounding_seldom_empties_a_cell_whose_only_feasible_point_is_a_node():
    rng, count = np.random.default_rng(0), 20_000
    found, values = spent(rng.uniform(0.5, 2, (count, 4)), rng.integers(1, 16, count) * 1.0)
    solved = np.asarray(found.success)
    assert solved.mean() > 0.9995
    close(found.fun[solved], values[solved])


def test_a_wall_with_no_multiplier_is_crossed_beside_one_along_a_bound():
    """At `(1, 4)` the left cell is level in the first variable, and the right one falls."""
    table, nodes = np.zeros((5, 5)), (np.arange(5.0),) * 2
    table[:2, 3], table[2, 3:] = (2, 1), -1

    def cost(x):
        read = RegularGridInterpolator(nodes, table, fill_value=None)(x[None])[0]
        return read + 0.3 * ((x - np.array([1, 5])) ** 2).sum()

    found = jc.minimize(cost, np.array([1, 4.0]), domain=jc.Interval(0, 4))
    converged(found)
    close(found.x, [2, 4])
