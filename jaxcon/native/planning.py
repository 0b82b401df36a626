"""Whether a task suits the native route, and how wide and how unrolled its kernel should be."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from jaxcon.arrays import Shape
from jaxcon.native import rules  # noqa: F401
from jaxcon.native.rules.table import COVERS, RULES
from jaxcon.native.tensors import Unrolling
from jaxcon.staging.calls import evaluated_equations
from jaxcon.staging.stages import Stages

_DTYPES = {
    np.dtype(name) for name in ["?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8"]
}
_VIEWS = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "split", "concatenate"}
_VIEWS |= {"rev", "iota", "convert_element_type", "cond", "while", "scan", "stack", "unstack"}
_FACTORIZATIONS = {
    "cholesky",
    "lu",
    "qr",
    "eigh",
    "triangular_solve",
    "dense_ldl",
    "unit_substitute",
}

# The first that keeps the code within the budget is used: compiling takes 0.1 ms for each entry.
_UNROLLINGS = [Unrolling(*pair) for pair in ((12, 64), (8, 36), (6, 16), (4, 8), (2, 2), (1, 1))]
_UNROLLED_ENTRIES = 25_000
# XLA's threaded BLAS and vector loops overtake a kernel beyond this much work in one operation.
_MOST_PRODUCTS, _MOST_ENTRIES = 30_000_000, 1_000_000
# Below this many problems most lanes would idle, and above these bytes an array leaves the cache.
_FEWEST_PROBLEMS, _LARGEST_VECTOR_ARRAY = 3, 2**24


class Plan(NamedTuple):
    width: int
    unrolling: Unrolling
    refill_cost: int  # in steps of one lane
    work: int  # operations in one step, roughly


def _kinds(equation: JaxprEqn) -> list[Any]:
    return [atom.aval for atom in (*equation.invars, *equation.outvars)]


def _extent(equation: JaxprEqn) -> Shape:
    """The shape of the loops that it takes."""
    name, kinds = equation.primitive.name, _kinds(equation)
    if name == "dot_general":
        summed = equation.params["dimension_numbers"][0][0]
        return (*kinds[-1].shape, *(kinds[0].shape[axis] for axis in summed))
    shape = max((kind.shape for kind in kinds), key=math.prod, default=())
    return (*shape, max(min(kinds[0].shape[-2:]) // 3, 1)) if name in _FACTORIZATIONS else shape


def missing_rule(stages: Stages) -> str | None:
    """What the native route cannot compile, if anything."""
    outer = [kind for stage in stages if stage for kind in stage.outputs]
    for kind in outer:
        if kind.dtype not in _DTYPES:
            return f"values of type {kind.dtype} are not supported"
    for equation, _ in evaluated_equations(list(stages.equations())):
        name = equation.primitive.name
        if name not in RULES or not COVERS.get(name, bool)(equation):
            return f"the operation `{name}` has no native rule" + " as it is used here" * (
                name in RULES
            )
        for kind in _kinds(equation):
            if getattr(kind, "dtype", None) not in _DTYPES:
                return f"the operation `{name}` works on {kind.str_short()}, which is not supported"
    return None


def better_left_to_xla(stages: Stages) -> str | None:
    equations = [equation for equation, _ in evaluated_equations(list(stages.equations()))]
    if any(equation.primitive.name == "sparse_ldl" for equation in equations):
        return None
    for equation in equations:
        name = equation.primitive.name
        is_dense_algebra = name in _FACTORIZATIONS or name == "dot_general"
        if math.prod(_extent(equation)) > (_MOST_PRODUCTS if is_dense_algebra else _MOST_ENTRIES):
            return f"the operation `{name}` is so large that XLA runs it faster"
    return None


def _extents(equations: Iterable[JaxprEqn]) -> tuple[Counter[Shape], int]:
    """How often each extent is written, and the operations that running them all takes."""
    written: Counter[Shape] = Counter()
    work = 1
    for equation, times in evaluated_equations(list(equations)):
        if equation.primitive.name not in _VIEWS:
            extent = _extent(equation)
            written[extent] += 1
            work += times * math.prod(extent)
    return written, work


def make_plan(stages: Stages, problems: int, vector_bytes: int) -> Plan:
    extents, total = _extents(stages.equations())
    step = _extents(stages.advance.code.equations)[1] if stages.advance else total
    unrolling = next(
        (
            limits
            for limits in _UNROLLINGS
            if sum(limits.copies(shape) * n for shape, n in extents.items()) <= _UNROLLED_ENTRIES
        ),
        _UNROLLINGS[-1],
    )
    kinds = [kind for equation in stages.equations() for kind in _kinds(equation)]
    floats = [kind for kind in kinds if kind.dtype.kind == "f" and kind.shape]
    itemsize = max((kind.dtype.itemsize for kind in floats), default=8)
    largest = max((kind.size for kind in kinds), default=1)
    in_lanes = problems >= _FEWEST_PROBLEMS and largest * vector_bytes <= _LARGEST_VECTOR_ARRAY
    width = vector_bytes // itemsize if in_lanes else 1
    return Plan(width, unrolling, max(1, round(width * (total - step) / step)), step)
