"""Lazy compilation of a plan. A "reach" says how much of one way is compiled.

Most problems need only the plan's first part. An eager call can inspect the result, so it compiles
each later part only when a problem needs it. Under a transformation, the whole plan is compiled.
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
    """How much of one way is compiled. Each level includes those before it."""

    FIRST_TRY = 0
    ROBUST = -RUNNING  # a failed first try leaves RUNNING, which thus requests this level
    ROUNDS = 2  # of a search over regions

    def asked_for(self, where: Flag, status: Array) -> Array:
        """`status`, replaced by `-self` where a solve needs this reach but it is not compiled."""
        return jnp.where(where, jnp.int32(-self), status)


# For each compiled program, the reaches that its calls have needed so far.
_needed: WeakKeyDictionary[Any, tuple[Reach, ...]] = WeakKeyDictionary()


def in_way(number: int, status: Array) -> Array:
    """Encode the way in a request for more reach, as `-(number * len(Reach) + reach)`."""
    return jnp.where(status < 0, status - number * len(Reach), status)


def asking_for_way(number: int, where: Flag, status: Array) -> Array:
    return jnp.where(where, jnp.int32(-number * len(Reach)), status)


def call_within_reach(
    run: Callable[..., Solution], settings: Hashable, may_repeat: bool, *args: PyTree
) -> Solution:
    """Call `run((settings, reaches), *args)`, and repeat with more reach while it asks for more.

    `reaches` has an entry for each way that is to be compiled, or is None for the whole plan. It
    starts from what earlier calls of the same program have needed.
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
