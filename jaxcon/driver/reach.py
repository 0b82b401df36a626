"""How much of a plan is compiled.

Most problems need only its first part. An eager call can look at the result, so it compiles each
later part only when a problem gets there. Under a transformation, all of it is compiled.
"""

from collections.abc import Callable, Hashable
from enum import IntEnum

import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import Flag, PyTree, is_traced
from jaxcon.batching.cache import call_compiled, compiled, is_eager
from jaxcon.solution import Solution
from jaxcon.status import RUNNING


class Reach(IntEnum):
    """Each includes those before it. A solve that is cut off has minus the next as its status."""

    FIRST_TRY = 0
    ROBUST = -RUNNING
    ROUNDS = 2  # of a search over regions
    EVERY_WAY = 3

    def needed(self, where: Flag, status: Array) -> Array:
        return jnp.where(where, jnp.int32(-self), status)


def call_within_reach(
    run: Callable[..., Solution], settings: Hashable, may_repeat: bool, *args: PyTree
) -> Solution:
    """`run((settings, reach), *args)`, with as little reach as has served so far."""
    if may_repeat and is_eager(args):
        program, *given = compiled(run, (settings, Reach.FIRST_TRY), args)
        # A solver may have closed over a traced value, such as a learning rate.
        while not is_traced((solution := program(*given)).status):
            if (status := int(solution.status)) >= 0:
                return solution
            program.replace_static((settings, Reach(-status)))
    return call_compiled(run, (settings, Reach.EVERY_WAY), *args)
