"""The one thing that a problem may know about the others in its pool of lanes.

It may decide when work is done, and never what is computed: no answer depends on its neighbours.
"""

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxcon.arrays import Flag


def headcount(flag: Flag) -> Array:
    """For how many of the problems at this point of the code `flag` holds. Alone, one or none."""
    return HEADCOUNT.bind(jnp.asarray(flag, jnp.int32))


HEADCOUNT = Primitive("jaxcon_headcount")
HEADCOUNT.def_impl(lambda own: own)
HEADCOUNT.def_abstract_eval(lambda own: own)
mlir.register_lowering(HEADCOUNT, lambda context, own: [own])
batching.defvectorized(HEADCOUNT)
