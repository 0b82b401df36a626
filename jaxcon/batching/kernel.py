"""Many elementwise operations, with many results, as one loop.

XLA's CPU backend gives each result a loop of its own and repeats the work that they share. Its one
loop with several results is the variadic reduction. So there a kernel is posed as a reduction over
two copies of its operands, whose combining step is the kernel. Other platforms need no such help.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

Kernel = Callable[..., Sequence[Array]]

# What a partial result of the reduction holds.
_NOTHING, _OPERANDS, _RESULTS = map(np.int32, range(3))


def fused(kernel: Kernel, operands: Sequence[Array], dtypes: Sequence[Any]) -> Sequence[Array]:
    """`kernel(*operands)`. All operands and results have one shape."""
    return _fused.bind(*operands, kernel=kernel, dtypes=tuple(dtypes))


def _plainly(*operands: Array, kernel: Kernel, dtypes: Sequence[Any]) -> Sequence[Array]:
    return kernel(*operands)


def _as_reduction(*operands: Array, kernel: Kernel, dtypes: Sequence[Any]) -> Sequence[Array]:
    if {np.dtype("float32"), np.dtype("float64")} <= {*dtypes, *(o.dtype for o in operands)}:
        return _in_one_precision(operands, kernel, dtypes)
    # Each result takes the slot of an operand of its dtype, or else a new slot.
    shape, slots = operands[0].shape, list(operands)
    vacant = defaultdict(list)
    for slot, operand in enumerate(operands):
        vacant[operand.dtype].append(slot)
    places = []
    for dtype in dtypes:
        if not vacant[dtype]:
            vacant[dtype].append(len(slots))
            slots.append(lax.full(shape, 0, dtype))
        places.append(vacant[dtype].pop())

    def combine(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        """Gives the results in whatever order XLA combines the two copies and the initial value."""
        *combined, holds = right
        empty, raw = lax.eq(holds, _NOTHING), lax.eq(holds, _OPERANDS)
        results = kernel(*right[: len(operands)])
        for slot in range(len(slots)):
            combined[slot] = lax.select(empty, left[slot], right[slot])
        for slot, result in zip(places, results, strict=True):
            combined[slot] = lax.select(raw, result, combined[slot])
        return [*combined, lax.select(empty, left[-1], _RESULTS)]

    doubled = [lax.broadcast(slot, (2,)) for slot in [*slots, lax.full(shape, _OPERANDS)]]
    initial = [*(np.zeros((), slot.dtype) for slot in slots), _NOTHING]
    # Without the barrier, the search for unused results takes exponential time.
    reduced = lax.optimization_barrier(lax.reduce(doubled, initial, combine, (0,)))
    return [reduced[slot] for slot in places]


def _in_one_precision(
    operands: Sequence[Array], kernel: Kernel, dtypes: Sequence[Any]
) -> list[Array]:
    """A reduction may not mix precisions, so float32 goes in and out as float64."""

    def cast(arrays: Sequence[Array], kinds: Sequence[Any]) -> list[Array]:
        return list(map(lax.convert_element_type, arrays, kinds))

    given = [operand.dtype for operand in operands]
    wide_in, wide_out = (
        [np.dtype("float64") if kind == np.float32 else kind for kind in kinds]
        for kinds in (given, dtypes)
    )

    def widened(*values: Array) -> list[Array]:
        return cast(kernel(*cast(values, given)), wide_out)

    return cast(_as_reduction(*cast(operands, wide_in), kernel=widened, dtypes=wide_out), dtypes)


def _types(*operands: Any, kernel: Kernel, dtypes: Sequence[Any]) -> list[Any]:
    return [jax.core.ShapedArray(operands[0].shape, dtype) for dtype in dtypes]


_fused = Primitive("jaxcon_kernel")
_fused.multiple_results = True
_fused.def_impl(_plainly)
_fused.def_abstract_eval(_types)
mlir.register_lowering(_fused, mlir.lower_fun(_plainly))
mlir.register_lowering(_fused, mlir.lower_fun(_as_reduction), platform="cpu")
