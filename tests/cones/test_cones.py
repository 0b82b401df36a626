"""Second-order and semidefinite constraints, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from tests.support import close, converged

IN_CONE = jc.SecondOrderCone(lambda f: (f[0], f[1:]))


def onto_cone(point, **options):
    start = jnp.zeros_like(point)
    return jc.minimize(
        lambda f: jnp.sum((f - point) ** 2) / 2, start, constraints=IN_CONE, **options
    )


def cone_projection(point):
    t, norm = point[0], jnp.linalg.norm(point[1:])
    on_boundary = (t + norm) / 2 * jnp.r_[1, point[1:] / norm]
    return jnp.where(norm <= t, point, jnp.where(norm <= -t, 0, on_boundary))


def onto_matrices(matrix):
    target, start = (matrix + matrix.T) / 2, jnp.eye(len(matrix), dtype=matrix.dtype)
    positive = jc.Semidefinite(lambda x: x)
    return jc.minimize(lambda x: jnp.sum((x - target) ** 2) / 2, start, constraints=positive)


def matrix_projection(matrix):
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * jnp.maximum(values, 0)) @ vectors.T


@pytest.mark.parametrize(
    ("solve", "exact", "shape"),
    [(onto_cone, cone_projection, (4,)), (onto_matrices, matrix_projection, (3, 3))],
)
@pytest.mark.parametrize("mode", [jax.jacrev, pytest.param(jax.jacfwd, marks=pytest.mark.slow)])
def test_projections_their_multipliers_and_both_derivatives(solve, exact, shape, mode):
    points = np.random.default_rng(0).normal(size=(60, *shape))
    identity = np.eye(*shape) if len(shape) == 2 else np.eye(*shape)[0]
    points += np.multiply.outer(np.linspace(-3, 3, 60), identity)  # from the tip to the inside

    def found(point):
        solution = solve(point)
        dual = jnp.hstack(jax.tree.leaves(solution.multipliers))
        return (solution.x, dual), (solution, dual)

    def expected(point):
        return exact(point), exact(-point)

    slopes, (solutions, duals) = jax.jit(jax.vmap(mode(found, has_aux=True)))(points)
    close((converged(solutions).x, duals), jax.vmap(expected)(points))
    close(slopes, jax.vmap(jax.jacfwd(expected))(points), 1e-5)


def test_second_derivatives_on_the_boundary_and_float32():
    point = np.array([0.2, 1.0, -0.5])
    close(jax.hessian(lambda p: onto_cone(p).x)(point), jax.hessian(cone_projection)(point), 1e-5)
    points = np.random.default_rng(1).normal(size=(200, 3)).astype("float32")
    found = converged(jax.jit(jax.vmap(onto_cone))(points))
    close(found.x, jax.vmap(cone_projection)(points), 1e-3)


def test_nonlinear_functions_inside_and_the_check_of_any_point():
    """The cone says that `x₀² + exp(2 x₁) <= 2`, which a curved row would too."""

    def fun(x):
        return -x[0] - x[1]

    cone = jc.SecondOrderCone(lambda x: (2**0.5, jnp.array([x[0], jnp.exp(x[1])])))
    solution = converged(jc.minimize(fun, [3.0, 2.0], constraints=cone))
    close(solution.x, [1, 0])
    assert jc.check_kkt(fun, [1.0, 0.0], constraints=cone).satisfied
    assert not jc.check_kkt(fun, [0.2, np.log(1.4)], constraints=cone).satisfied


def test_statuses_in_one_batch():
    """Minimize `cost x` with `[[x, 1], [1, corner]]` semidefinite."""

    def solve(cost, corner):
        matrix = jc.Semidefinite(lambda x: [[x, 1], [1, corner]])
        return jc.minimize(lambda x: cost * x, 0.0, constraints=matrix)

    found = jax.jit(jax.vmap(solve))(np.array([1.0, 1, -1, 1]), np.array([4.0, -1, 4, np.nan]))
    names = ["CONVERGED", "INFEASIBLE", "UNBOUNDED", "NONFINITE"]
    assert [jc.Status(int(status)).name for status in found.status] == names
    close(found.x[0], 0.25)
    close(found.multipliers.constraints[0][0], [[1, -0.25], [-0.25, 1 / 16]], 1e-5)


def test_many_small_cones_are_factored_sparsely():
    points = np.random.default_rng(0).normal(size=(700, 3))

    def solve(points):
        cones = jc.SecondOrderCone(lambda f: (f[:, 0], f[:, 1:]))
        return jc.minimize(lambda f: jnp.sum((f - points) ** 2), 0 * points, constraints=cones)

    solution, change = jax.jvp(solve, (points,), (points,))
    close([converged(solution).x, change.x], [jax.vmap(cone_projection)(points)] * 2, 1e-5)


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        (jc.Semidefinite(lambda x: jnp.outer(x, x)[:1]), "square"),
        (jc.Semidefinite(lambda x: jnp.array([[1, x[0]], [0, 1]])), "not symmetric"),
        (jc.SecondOrderCone(lambda x: (x, x)), "shape"),
        (jc.SecondOrderCone(lambda x: x), "pair"),
    ],
)
def test_a_wrong_value_names_its_constraint(constraint, words):
    with pytest.raises((TypeError, ValueError), match=rf"constraints\[1\].*{words}"):
        jc.minimize(lambda x: x @ x, jnp.ones(2), constraints=[jc.Ball(), constraint])


def test_other_solvers_name_the_one_that_takes_cones():
    with pytest.raises(ValueError, match="InteriorPoint"):
        onto_cone(np.ones(3), solver=jc.AugmentedLagrangian())
