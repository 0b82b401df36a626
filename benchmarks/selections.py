"""Portfolios with a binary for each of 16 assets, whose risks come from three factors."""

import jax.numpy as jnp
import numpy as np

import jaxcon as jc

ASSETS, FACTORS, MOST_HELD, LEAST_WEIGHT, MOST_WEIGHT, AVERSION = 16, 3, 5, 0.05, 0.4, 4


def markets(count, seed=0):
    """Each row has the returns, the assets' own variances, and the loadings."""
    rng = np.random.default_rng(seed)
    returns, variances = (
        rng.normal(0.08, 0.04, (count, ASSETS)),
        rng.uniform(0.01, 0.06, (count, ASSETS)),
    )
    return np.hstack([returns, variances, rng.normal(0, 0.12, (count, FACTORS * ASSETS))])


def cost(weights, market):
    returns, variances, loadings = (
        market[:ASSETS],
        market[ASSETS : 2 * ASSETS],
        market[2 * ASSETS :],
    )
    risk = variances @ weights**2 + ((loadings.reshape(FACTORS, ASSETS) @ weights) ** 2).sum()
    return AVERSION / 2 * risk - returns @ weights


def equal_weights(market):
    """Which assets to hold, in equal parts."""
    count = jc.Equality(lambda held: held.sum() - MOST_HELD)
    return jc.minimize(
        lambda held: cost(held / MOST_HELD, market),
        jnp.zeros(ASSETS),
        domain=jc.Integer(0, 1),
        constraints=count,
    )


def free_weights(market):
    """The weights, and which assets are held. One that is held has a least weight."""

    def room(x):
        weights, held = x
        above, below = weights - LEAST_WEIGHT * held, MOST_WEIGHT * held - weights
        return above, below, MOST_HELD - held.sum()

    return jc.minimize(
        lambda x: cost(x[0], market),
        (jnp.zeros(ASSETS), jnp.zeros(ASSETS)),
        domain=(None, jc.Integer(0, 1)),
        constraints=[jc.Equality(lambda x: x[0].sum() - 1), jc.Inequality(room)],
    )
