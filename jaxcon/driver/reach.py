"""How much of a plan is compiled.

Most problems need only its first part. An eager call can look at the result, so it compiles each
later part only when a problem gets there. Under a transformation, all of it is compiled.
"""

from collections.abc import Callable, Hashable
from enum import IntEnum
from typing import Any
from weakref import WeakKeyDictionary

import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import Flag, PyTree, is_traced
from jaxcon.batching.cache import call_compiled, compiled, is_eager
from jaxcon.solution import Solution
from jaxcon.status import RUNNING


class Reach(IntEnum):
    """Of one way. Each includes those before it."""

    FIRST_TRY = 0
    ROBUST = -RUNNING  # which is the status that a failed try leaves
    ROUNDS = 2  # of a search over regions

    def asked_for(self, where: Flag, status: Array) -> Array:
        """A solve that is cut off has minus the reach that it needs as its status."""
        return jnp.where(where, jnp.int32(-self), status)


# For each compiled program, the reaches that its calls have needed so far.
_needed: WeakKeyDictionary[Any, tuple[Reach, ...]] = WeakKeyDictionary()


def in_way(number: int, status: Array) -> Array:
    """With a status that asks for more reach counted on from those of the earlier ways."""
    return jnp.where(status < 0, status - number * len(Reach), status)


def asking_for_way(number: int, where: Flag, status: Array) -> Array:
    return jnp.where(where, jnp.int32(-number * len(Reach)), status)


def call_within_reach(
    run: Callable[..., Solution], settings: Hashable, may_repeat: bool, *args: PyTree
) -> Solution:
    """`run((settings, reaches), *args)`, with as little reach as has served so far.

    There is a reach for each way that is to be compiled, or None for the whole plan.
    """
    if may_repeat and is_eager(args):
        program, *given = compiled(run, settings, args)
        while True:
            reaches = _needed.get(program, (Reach.FIRST_TRY,))
            solution = program((settings, reaches), *given)
            if is_traced(solution.status):  # A solver has closed over a traced learning rate.
                break
            if (status := int(solution.status)) >= 0:
                return solution
            way, reach = divmod(-status, len(Reach))
            _needed[program] = (*reaches[:way], Reach(reach), *reaches[way + 1 :])
    return call_compiled(run, (settings, None), *args)
