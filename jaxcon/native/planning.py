"""Whether a task suits the native route, and how wide and how unrolled its kernel should be."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from jaxcon.arrays import Shape
from jaxcon.native import rules  # noqa: F401
from jaxcon.native.rules.table import COVERS, RULES
from jaxcon.native.tensors import Unrolling, stored_type
from jaxcon.staging.code import Traced
from jaxcon.staging.extents import VIEWS, extent_of, kinds_of, work_of
from jaxcon.staging.operations import FACTORIZATIONS
from jaxcon.staging.stages import Stages

_DTYPES = {
    np.dtype(name) for name in ["?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8"]
}

# The first that keeps the code within the budget is used: compiling takes 0.1 ms for each entry.
UNROLLINGS = [Unrolling(*pair) for pair in ((12, 64), (8, 36), (6, 16), (4, 8), (2, 2), (1, 1))]
_UNROLLED_ENTRIES = 25_000
# XLA's threaded BLAS and vector loops overtake a kernel beyond this much work in one operation.
_MOST_PRODUCTS, _MOST_ENTRIES = 30_000_000, 1_000_000
_SHORT_AXIS = 12
# Below this many problems most lanes would idle, and above these bytes an array leaves the cache.
FEWEST_PROBLEMS, _LARGEST_VECTOR_ARRAY = 3, 2**24
# With larger arrays a sparse step waits for memory, and AVX-512's vectors are better halved.
_LARGEST_WIDE_ARRAY, _NARROW_BYTES = 2**17, 32
# A step of so few operations mostly waits for its own results, so a large batch takes two vectors.
_SHORT_STEP, _MANY_PROBLEMS = 1_000, 1_024


class Plan(NamedTuple):
    width: int
    unrolling: Unrolling
    refill_cost: int  # in steps of one lane
    work: int  # operations in one step, roughly


def _evaluated(stages: Iterable[Traced | None]) -> list[tuple[JaxprEqn, int]]:
    return [pair for stage in stages if stage for pair in stage.code.evaluated]


def missing_rule(stages: Stages) -> str | None:
    """What the native route cannot compile, if anything."""
    outer = [kind for stage in stages if stage for kind in stage.outputs]
    for kind in outer:
        if kind.dtype not in _DTYPES:
            return f"values of type {kind.dtype} are not supported"
    for equation, _ in _evaluated(stages):
        name = equation.primitive.name
        if name not in RULES:
            return f"the operation `{name}` has no native rule"
        if name in COVERS and not COVERS[name](equation):
            if name == "jaxcon_pooled":
                return "its functions contain another solve"
            return f"the operation `{name}` has no native rule as it is used here"
        for kind in kinds_of(equation):
            if stored_type(kind) not in _DTYPES:
                return f"the operation `{name}` works on {kind.str_short()}, which is not supported"
    return None


def better_left_to_xla(stages: Stages) -> str | None:
    equations = [equation for equation, _ in _evaluated(stages)]
    if any(equation.primitive.name == "sparse_ldl" for equation in equations):
        return None
    unknowns = max(kind.size for kind in stages.begin.outputs)
    for equation in equations:
        name, long_axes = (
            equation.primitive.name,
            [n for n in extent_of(equation) if n > _SHORT_AXIS],
        )
        # A kernel sums over tall data in one pass, where XLA would store every intermediate array.
        if stages.advance and len(long_axes) == 1 and long_axes[0] > unknowns:
            continue
        is_dense_algebra = name in FACTORIZATIONS or name in ("dot_general", "symmetric_product")
        if math.prod(extent_of(equation)) > (_MOST_PRODUCTS if is_dense_algebra else _MOST_ENTRIES):
            return f"the operation `{name}` is so large that XLA runs it faster"
    return None


def products_in_light_step(stages: Stages) -> int:
    """The multiplications in a step's largest dense algebra, or zero if it takes Newton's.

    The other steps are many, and all their time is in the user's functions.
    """
    found = _evaluated([stages.advance])
    if any(equation.primitive.name in ("dense_ldl", "sparse_ldl") for equation, _ in found):
        return 0
    dense = (e for e, _ in found if e.primitive.name in (*FACTORIZATIONS, "dot_general"))
    return max(map(work_of, dense), default=0)


def _extents(stage: Traced | None) -> tuple[Counter[tuple[Shape, Shape]], int]:
    """How often each extent is written, and the operations that running them all takes."""
    counted = [(e, n) for e, n in _evaluated([stage]) if e.primitive.name not in VIEWS]
    work = sum(times * math.prod(extent_of(equation)) for equation, times in counted)
    return Counter(_outer_and_inner(equation) for equation, _ in counted), work


def _outer_and_inner(equation: JaxprEqn) -> tuple[Shape, Shape]:
    """A product's sum is unrolled apart from its result."""
    extent, is_product = extent_of(equation), equation.primitive.name == "dot_general"
    rank = len(kinds_of(equation)[-1].shape) if is_product else len(extent)
    return extent[:rank], extent[rank:]


def rounded_down(problems: int) -> int:
    """The fewest problems that get the same plan, so that batches of many sizes share a kernel."""
    return max(count for count in (1, FEWEST_PROBLEMS, _MANY_PROBLEMS) if count <= problems)


def make_plan(stages: Stages, problems: int, vector_bytes: int) -> Plan:
    written, (begin, running, advance, finish) = zip(*map(_extents, stages), strict=True)
    extents, total = (
        sum(written, Counter[tuple[Shape, Shape]]()),
        1 + begin + running + advance + finish,
    )
    step = 1 + advance if stages.advance else total
    unrolling = next(
        (
            limits
            for limits in UNROLLINGS
            if sum(limits.copies(a) * limits.copies(b) * n for (a, b), n in extents.items())
            <= _UNROLLED_ENTRIES
        ),
        UNROLLINGS[-1],
    )
    width = _width(stages, problems, vector_bytes, step)
    # A start and an end take about a step at the least, whatever the counts say.
    return Plan(width, unrolling, round(width * max((total - step) / step, 1)), step)


def _width(stages: Stages, problems: int, vector_bytes: int, step: int) -> int:
    if problems < FEWEST_PROBLEMS:
        return 1
    kinds = [kind for equation in stages.evaluated() for kind in kinds_of(equation)]
    largest = max((kind.size for kind in kinds), default=1)
    is_sparse = any(equation.primitive.name == "sparse_product" for equation in stages.evaluated())
    if is_sparse and largest * vector_bytes > _LARGEST_WIDE_ARRAY:
        vector_bytes = min(vector_bytes, _NARROW_BYTES)
    if largest * vector_bytes > _LARGEST_VECTOR_ARRAY:
        return 1
    floats = [kind for kind in kinds if stored_type(kind).kind == "f" and kind.shape]
    itemsize = max((kind.dtype.itemsize for kind in floats), default=8)
    vectors = 2 if step <= _SHORT_STEP and problems >= _MANY_PROBLEMS else 1
    return vectors * vector_bytes // itemsize
