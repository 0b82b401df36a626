"""Nearest points of the matrix factors and of the ball in the 1-norm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from tests.support import close, converged

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("solver", [None, pytest.param(jc.Newton(), marks=pytest.mark.slow)])
def test_a_gaussian_likelihood_finds_the_cholesky_factor(solver):
    covariance = np.cov(RNG.normal(size=(3, 20)))

    def surprise(root):
        inverse = jax.scipy.linalg.solve_triangular(root, jnp.eye(3), lower=True)
        return jnp.log(jnp.diag(root)).sum() + jnp.trace(inverse @ covariance @ inverse.T) / 2

    found = jc.minimize(surprise, np.ones((3, 3)), domain=jc.Cholesky(), solver=solver)
    close(converged(found).x, np.linalg.cholesky(covariance))


def test_the_nearest_orthonormal_columns_are_the_polar_factor():
    def nearest(matrix):
        return jc.minimize(
            lambda x: jnp.sum((x - matrix) ** 2), np.eye(4, 2), domain=jc.Orthogonal()
        ).x

    def polar(matrix):
        left, _, right = jnp.linalg.svd(matrix, full_matrices=False)
        return left @ right

    matrices = RNG.normal(size=(2, 30, 4, 2))
    close(*(jax.jvp(jax.vmap(f), *zip(matrices)) for f in (nearest, polar)))
    assert jc.Orthogonal().contains(jc.Orthogonal().forward(matrices)).all()


@pytest.mark.parametrize("place", ["domain", "constraints"])
def test_the_ball_in_the_one_norm_thresholds(place):
    target = np.array([3.0, -2, 0.5, 0])

    def nearest(radius, **options):
        ball = {place: jc.Ball(radius, norm=1)}
        return jc.minimize(lambda x: jnp.cosh(x - target).sum(), np.ones(4), **ball, **options)

    found, change = jax.jvp(nearest, (2.0,), (1.0,))
    close([converged(found).x, change.x], [[1.5, -0.5, 0, 0], [0.5, -0.5, 0, 0]])
    close(jax.tree.leaves(found.multipliers), [-np.sinh(1.5)])
    inside = converged(nearest(9.0, warm_start=found, history=True))
    close(inside.x, target)
