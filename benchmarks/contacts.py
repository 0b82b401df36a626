"""Forces at four feet, each inside its friction cone."""

import jax.numpy as jnp
import numpy as np

import jaxcon as jc

FRICTION = 0.6
FEET = np.array([[0.3, 0.2, -0.4], [0.3, -0.2, -0.4], [-0.3, 0.2, -0.4], [-0.3, -0.2, -0.4]])
WRENCH = np.hstack([np.vstack([np.eye(3), np.cross(np.eye(3), foot)]) for foot in FEET])
EFFORT = 0.01
CONE_ROWS = np.kron(np.eye(4), [[0, 0, FRICTION], [1, 0, 0], [0, 1, 0]])


def wanted_wrenches():
    spreads = np.repeat([2, 0.5], 3)
    return np.random.default_rng(0).normal([0, 0, 4, 0, 0, 0], spreads, (32_768, 6))


def contact_forces(wanted):
    """Four feet come as near to a force and a torque as their friction cones allow."""
    cones = jc.SecondOrderCone(lambda f: (FRICTION * f[:, 2], f[:, :2]))

    def cost(f):
        return (jnp.sum((WRENCH @ f.ravel() - wanted) ** 2) + EFFORT * jnp.sum(f**2)) / 2

    return jc.minimize(cost, np.tile([0, 0, 1.0], (4, 1)), constraints=cones)
